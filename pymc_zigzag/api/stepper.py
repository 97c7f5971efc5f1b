"""One chain, driven a draw at a time by `pm.sample`, whose other steps may move in between."""

import io
from typing import Any

import cloudpickle
import numpy as np

from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.process.state import Draws
from pymc_zigzag.skeleton.records import Recorder


class Stepper:
    def __init__(
        self, source: Source, point: Point, rng: np.random.Generator, tune: int | None
    ) -> None:
        self.chain = Chain(source, point, rng, tune, record=source.options.skeleton)
        self._recorder = Recorder()
        self._returned: list[bytes] | None = None  # Our variables, as we last left them.
        self._row: Draws | None = Draws.empty(1, source.returned.size)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_row": None}

    def to_bytes(self) -> bytes:
        """A pickle. Equal states give equal bytes."""
        pickler = cloudpickle.Pickler(stream := io.BytesIO())
        pickler.fast = not callable(self.chain.options.excess_rate)  # No memo, but for cycles.
        pickler.dump(self)
        return stream.getvalue()

    def draw(
        self, source: Source, point: Point, rng: np.random.Generator, tune: bool
    ) -> tuple[dict[str, np.ndarray], tuple[Any, ...], bytes]:
        """The next values of our variables, their stats, and their part of the skeleton."""
        chain, moved = self.chain, False
        if self._row is None:
            chain.attach(source, point, rng)
            self._row = Draws.empty(1, source.returned.size)
        if self._returned is not None:
            held = [
                np.asarray(point[block.value_name]).tobytes() for block in source.returned.blocks
            ]
            moved = held != self._returned
            chain.follow(point, moved)
        chain.fill(self._row, tune)

        values = source.returned.split(self._row.x[0])
        self._returned = [value.tobytes() for value in values.values()]
        record = b""
        if chain.record and chain.warmup is None:
            record = self._recorder.record(source.path_layout, chain.departure, chain.engine, moved)
        return values, self._row.stats.item(), record

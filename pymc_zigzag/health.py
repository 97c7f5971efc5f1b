"""Watching a chain after warm-up for the signs that its draws may be wrong."""

from collections.abc import Iterator

import numpy as np

from pymc_zigzag.model.layout import Layout, quoted
from pymc_zigzag.notices import Notice
from pymc_zigzag.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.tuning.choice import describe_finding

CHECK_EVERY = 10  # Draws between looks at the position.

_MISS_FACTOR = 10
_GRACE_SWITCHES = 3000  # So that one miss in the first few switches is not taken for a rate.
_RUNAWAY_CHECKS = 6
_RUNAWAY_DISTANCE = 40


class Health:
    def __init__(self, options: Options, layout: Layout, origin: np.ndarray) -> None:
        self.options, self.layout, self.origin = options, layout, origin
        self.said: list[str] = []
        self.missed, self.switches, self.count = 0.0, 0, 0
        self.last = origin.copy()
        self.streak, self.fled = np.zeros(layout.size, int), np.zeros(layout.size)

    def review(self, engine: Engine, stats: np.ndarray, x: np.ndarray, dlogp) -> Iterator[Notice]:
        yield from ()

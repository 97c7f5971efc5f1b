"""One chain, from its start through warm-up to its draws. Both ways in run this code."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.health import Health
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.target import Binding
from pymc_zigzag.notices import Notice
from pymc_zigzag.options import Options, checked_excess_rates
from pymc_zigzag.process.engine import BoundViolated, Engine
from pymc_zigzag.process.foreign import Callback, Random
from pymc_zigzag.process.state import Draws, Links
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.pace import Q
from pymc_zigzag.tuning.start import find_start, jitter
from pymc_zigzag.tuning.warmup import Warmup, install

_PAUSE_EVERY = 0.05  # Seconds that a compiled call may last, deaf to Ctrl-C.
_FIRST_STEP_LENGTH = 0.3


class Chain:
    """Call `attach`, then `start`, then `fill` as often as needed, with `end_warmup` in between.

    A chain can be copied or pickled between calls; the copy must be attached again.
    """

    def __init__(self, options: Options, layout: Layout) -> None:
        self.options, self.layout = options, layout
        self.engine = Engine(layout.size)
        self.warmup: Warmup | None = None
        self.notices: list[Notice] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    def attach(
        self, binding: Binding, rng: np.random.Generator, poll: Callable[[], None] = lambda: None
    ) -> None:
        """Connect to a model and a generator. `poll` runs at each pause, and may raise."""
        self._binding, self._rng, self._poll, self._budget = binding, rng, poll, 8
        size, rate = self.layout.size, self.options.excess_rate
        self._excess = None
        if callable(rate):
            self._excess = Callback(functools.partial(checked_excess_rates, rate), size, size)
        self._link()

    def _link(self) -> None:
        binding, excess = self._binding, self._excess
        links = Links(
            binding.address,
            binding.callback.address,
            binding.context,
            excess.address if excess else 0,
            Random.of(self._rng),
        )
        self.engine.link(links, binding.callback, excess)

    def start(self, point: Point, tune: bool) -> None:
        """Begin at `point`, or with `tune` wherever a jitter and the optimiser lead from there."""
        engine, options, size = self.engine, self.options, self.layout.size
        settings = engine.settings
        settings["interval"] = options.interval or Q["interval"]
        settings["tolerance"] = options.tolerance
        settings["precision"] = self._binding.target.precision
        settings["adjusted"] = options.method == "adjusted"
        settings["stated_bound"] = options.bound is not None
        settings["predicts"] = options.bound is None or options.bound.predicts
        settings["tuning"] = tune
        engine.progress["step_length"] = _FIRST_STEP_LENGTH
        engine.state.particle["velocity"] = self._rng.choice([-1.0, 1.0], size)
        engine.state.particle["clock"] = self._rng.standard_exponential(size)

        x = self.layout.flatten(point)
        whitening = Whitening.diagonal(x, np.ones(size))
        output = engine.place(x)
        moved = jitter(self._evaluate, x, self._rng) if tune and np.isfinite(output[0]) else None
        if moved is None and not np.isfinite(output).all():
            raise self._binding.bad_start(point, output)
        if tune:
            kind = options.whitening_kind(size)
            found, gaussian = find_start(
                self._evaluate,
                x if moved is None else moved,
                "diagonal" if kind == "none" else kind,
                self._rng,
            )
            whitening = whitening if kind == "none" else found
            engine.place(found.centre)
            self.warmup = Warmup(options, self.layout, gaussian)
            self.warmup.limit_work(engine)
        install(engine, options, whitening, np.ones(size), afresh=True)
        self.health = Health(options, self.layout, engine.anchor.x.copy())
        if not tune:
            self._begin_draws()

    def end_warmup(self) -> None:
        if self.warmup is not None:
            self.warmup.choose_method(self.engine, self.warmup.windows.recent())
            self.warmup = None
            self._begin_draws()

    def _begin_draws(self) -> None:
        settings = self.engine.settings
        settings["tuning"], settings["max_grad"] = False, self.options.max_grad

    def fill(self, draws: Draws) -> None:
        """Make the next draws."""
        if self.warmup is None:
            return self._run(draws)
        windows, done = self.warmup.windows, 0
        while done < len(draws.x):
            rows = windows.room().rows(0, len(draws.x) - done)
            self._run(rows)
            filled = slice(done, done + len(rows.x))
            draws.x[filled], draws.stats[filled] = rows.x, rows.stats
            done += len(rows.x)
            windows.count += len(rows.x)
            if windows.count == windows.end:
                self.warmup.close_window(self.engine)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self._poll()
        return self.engine.evaluate(x)

    def _run(self, draws: Draws) -> None:
        row = 0
        while row < len(draws.x):
            began = time.perf_counter()
            row = self.engine.run(draws, row, self._budget)
            if row < len(draws.x):
                speed_up = _PAUSE_EVERY / (time.perf_counter() - began + 1e-9)
                self._budget = int(np.clip(self._budget * min(speed_up, 8), 1, 1e6))
                self._poll()

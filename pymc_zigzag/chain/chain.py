"""One chain, from its start through warm-up to its draws. Both ways in run this code."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.base.checks import checked_excess_rates
from pymc_zigzag.chain.health import Health, misled, runaway
from pymc_zigzag.chain.notices import Notice
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.target import Binding
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import BoundViolated, Engine
from pymc_zigzag.process.foreign import Callback, Random
from pymc_zigzag.process.state import TRIAL, Draws, Links, point
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.choice import false_gradient
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL
from pymc_zigzag.tuning.start import jitter
from pymc_zigzag.tuning.warmup import Warmup, install

_PAUSE_EVERY = 0.05  # Seconds that a compiled call may last, deaf to Ctrl-C.
_FIRST_STEP_LENGTH = 0.3


class Chain:
    """Call `attach`, `place` and `start`, then `fill` as often as needed, and `end_warmup` once.

    A chain can be copied or pickled between calls. The copy must be attached again.
    """

    def __init__(self, options: Options, layout: Layout, record: bool) -> None:
        self.options, self.layout, self.record = options, layout, record
        self.engine = Engine(layout.size)
        self.warmup: Warmup | None = None
        self.count = 0  # Draws so far, those of warm-up included.
        self.notices: list[Notice] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    def attach(
        self, binding: Binding, rng: np.random.Generator, poll: Callable[[], None] = lambda: None
    ) -> None:
        """Connect to a model and a generator. `poll` runs at each pause, and may raise."""
        self._binding, self._rng, self._poll, self._budget = binding, rng, poll, 4
        size, rate = self.layout.size, self.options.excess_rate
        excess = None
        if callable(rate):
            excess = Callback(functools.partial(checked_excess_rates, rate), size, size)
        binding.connect(self.engine, Random.of(rng), excess)

    def place(self, values: Point) -> None:
        """Go to the initial point, and refuse one without density."""
        output = self.engine.place(self.layout.flatten(values))
        if not np.isfinite(output[0]):
            raise self._binding.bad_start(values, output)

    def start(self, tune: bool) -> None:
        """Begin there, or with `tune` wherever a jitter and the optimiser lead from there."""
        self._configure(tune)
        x = self.engine.anchor.x.copy()
        output = self.engine.anchor.output
        if tune:
            output = self.engine.place(jitter(self._evaluate, x, self._rng))
        if not np.isfinite(output).all():
            raise self._binding.bad_start(self.layout.split(x), output)
        if tune:
            self.warmup = Warmup(self.options, self.layout)
            self.warmup.begin(self.engine, self._evaluate, self._rng)
        else:
            install(self.engine, self.options, Whitening.diagonal(x, np.ones(len(x))), afresh=True)
            self._begin_draws()

    def _configure(self, tune: bool) -> None:
        options, settings, particle = self.options, self.engine.settings, self.engine.state.particle
        settings["interval"] = options.interval or SHORTEST_INTERVAL
        settings["tolerance"] = options.tolerance
        settings["precision"] = self._binding.target.precision
        settings["adjusted"] = options.method == "adjusted"
        settings["stated_bound"] = options.bound is not None
        settings["predicts"] = options.bound is None or options.bound.predicts
        settings["tuning"] = tune
        self.engine.progress["step_length"] = _FIRST_STEP_LENGTH
        particle["velocity"] = self._rng.choice([-1.0, 1.0], len(particle))
        particle["clock"] = self._rng.standard_exponential(len(particle))

    def follow(self, values: Point, moved: bool) -> None:
        """Catch up with changes to the data, to other steps' variables or, if `moved`, to ours."""
        if not (self._binding.refresh(values) or moved):
            return
        engine = self.engine
        output = engine.place(self.layout.flatten(values)) if moved else engine.reevaluate()
        if not np.isfinite(output[:1] if engine.settings["adjusted"] else output).all():
            raise self._binding.bad_start(values, output)

    def end_warmup(self) -> None:
        if self.warmup is None:
            return
        self._announce(self.warmup.choose_method(self.engine))
        if self.options.method == "thinning" and (
            fault := false_gradient(self.engine, self.layout)
        ):
            self.notices.append(misled(fault))
        if names := self.warmup.unsettled(self.engine):
            self.notices.append(runaway(names))
        self.warmup = None
        self._begin_draws()

    def _begin_draws(self) -> None:
        engine = self.engine
        settings, state = engine.settings, engine.state
        settings["tuning"], settings["max_grad"] = False, self.options.max_grad
        settings["recording"] = self.record and not settings["adjusted"]
        engine.progress["time"] = 0.0
        state.finding.logp[:] = -np.inf
        engine.whiten(state.whitening)
        # The path starts at z = 0 in these coordinates, with this velocity.
        self.departure = engine.state.whitening, state.particle["velocity"].copy()
        self.health = Health(self.options, self.layout, engine.anchor.x)

    def fill(self, draws: Draws) -> None:
        """Make the next draws."""
        done = 0
        while done < len(draws.x):
            advance = self._draw if self.warmup is None else self._warm_up
            made = advance(draws.rows(done, len(draws.x)) if done else draws)
            done += made
            self.count += made
            self._poll()

    def _warm_up(self, draws: Draws) -> int:
        assert self.warmup is not None
        windows = self.warmup.windows
        room = windows.room()
        made = self._run(room, min(len(room.x), len(draws.x)))
        draws.x[:made], draws.stats[:made] = room.x[:made], room.stats[:made]
        windows.count += made
        if windows.count == windows.end:
            self._announce(self.warmup.choose_method(self.engine))
            self.warmup.close_window(self.engine)
        return made

    def _draw(self, draws: Draws) -> int:
        made = self._run(draws, min(len(draws.x), self.health.next_look - self.health.count))
        if made:
            self.notices += self.health.review(self.engine, draws.stats[:made])
        return made

    def _run(self, draws: Draws, most: int) -> int:
        """One compiled call, sized to last about `_PAUSE_EVERY`. Returns the draws made."""
        began = time.perf_counter()
        try:
            made = self.engine.run(draws, most, self._budget)
        except BoundViolated:
            assert self.options.bound is not None
            trial = point(self.engine.state, TRIAL)
            complaint = self.options.bound.complaint(self.engine.anchor, trial, self.layout)
            raise SamplingError(
                f"{complaint} Raise it (it applies on PyMC's unconstrained scale), or leave "
                "`bound` out and ZigZag will learn an envelope."
            ) from None
        if made < most:
            speed_up = _PAUSE_EVERY / (time.perf_counter() - began + 1e-9)
            self._budget = max(min(int(self._budget * min(speed_up, 8)), 10**6), 1)
        return made

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """The model at each row of `x`, with pauses."""
        parts = []
        for first in range(0, len(x), 4):
            self._poll()
            parts.append(self.engine.evaluate(x[first : first + 4]))
        return np.concatenate(parts)

    def _announce(self, reason: str | None) -> None:
        if reason is None:
            return
        text = f"ZigZag: {reason}. Changing from thinning to the exact method='adjusted'."
        if self.options.skeleton:
            self.notices.append(Notice("method", f"{text} It records no skeleton."))
        else:
            self.notices.append(Notice("method", text, "info"))


def load_kernel() -> None:
    """Compile the kernel, or load it from the cache, so that forked workers inherit it."""
    engine = Engine(1)
    callback = Callback(lambda x: 0.0, 1, 2)
    links = Links(0, callback.address, np.zeros(1, np.int64), 0, Random(0, 0))
    engine.link(links, callback, None)
    engine.place(np.zeros(1))
    engine.reevaluate()
    engine.run(Draws.empty(0, 1), 0, 0)

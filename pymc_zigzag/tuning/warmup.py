"""What warm-up does to an engine at the start and at the end of each window."""

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.options import Options
from pymc_zigzag.process.bend import NO_BENDS, straighten
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.excess import HEADROOM
from pymc_zigzag.process.state import Draws
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.bends import fit_bends
from pymc_zigzag.tuning.choice import reason_to_adjust
from pymc_zigzag.tuning.estimate import estimate
from pymc_zigzag.tuning.pace import Q, choose_pace
from pymc_zigzag.tuning.windows import Windows

_SEARCHING_DRAWS = 100  # Without a Gaussian start, this many draws go to finding the posterior.
_SEARCHING_WORK = 150
_WARMUP_WORK = 3000
_DRAWS_TO_BEND = 100


class Warmup:
    def __init__(self, options: Options, layout: Layout, gaussian: bool) -> None:
        self.options, self.layout, self.gaussian = options, layout, gaussian
        self.windows = Windows(layout.size, gaussian)
        self.bendable = np.zeros(layout.size, bool)
        if options.may_bend(layout.size):
            for block, span in layout.spans:
                self.bendable[span] = bool(block.transform)
        self.reason: str | None = None  # Why the method changed, once it has.

    @property
    def searching(self) -> bool:
        return not self.gaussian and self.windows.count < _SEARCHING_DRAWS

    def limit_work(self, engine: Engine) -> None:
        limit = _SEARCHING_WORK if self.searching else _WARMUP_WORK
        engine.settings["max_grad"] = min(limit, self.options.max_grad)

    def close_window(self, engine: Engine) -> None:
        draws = self.windows.recent()
        self.choose_method(engine, draws)
        self._fit(engine, draws)
        self.windows.open_next()
        self.limit_work(engine)

    def choose_method(self, engine: Engine, draws: Draws) -> None:
        options = self.options
        if options.method == "auto" and not engine.settings["adjusted"]:
            kinks = not options.skeleton and options.bound is None
            self.reason = reason_to_adjust(engine, draws.stats["lp"], self.layout, kinks)
            engine.settings["adjusted"] = self.reason is not None

    def _fit(self, engine: Engine, draws: Draws) -> None:
        settings, old = engine.settings, engine.state.whitening
        usable = np.isfinite(draws.gradient).all(axis=1)
        if usable.sum() < 5:
            return
        x, gradient = draws.x[usable], draws.gradient[usable]
        bends = fit_bends(x, self.bendable) if len(x) >= _DRAWS_TO_BEND else NO_BENDS
        x, gradient, _ = straighten(bends, x, gradient)
        kind = self.options.whitening_kind(self.layout.size)
        bounded = bool(engine.progress["met_discontinuity"] or settings["adjusted"])
        if self.searching and kind == "low-rank":
            kind = "diagonal"
        new = (
            old
            if kind == "none"
            else estimate(kind, old, x, gradient, bounded and not self.searching)
        )
        curvature = np.ones(len(new.speed))
        if self.windows.count >= _SEARCHING_DRAWS:
            interval = settings["interval"]
            rate = np.mean(draws.stats["n_grad"][-30:]) / interval
            speed, curvature, interval = choose_pace(
                new.inverse(x - new.centre),
                new.transpose(gradient),
                np.mean(np.diff(draws.time)) or interval,
                old.speed,
                rate,
            )
            new = new._replace(speed=speed)
            if self.options.interval is None:
                settings["interval"] = interval
        install(engine, self.options, new._replace(bends=bends), curvature, afresh=self.searching)


def install(
    engine: Engine, options: Options, whitening: Whitening, curvature: np.ndarray, afresh: bool
) -> None:
    """Change the whitening, and with it everything that is measured in whitened units."""
    old = engine.state.whitening
    engine.whiten(whitening)
    settings, progress, envelope = engine.settings, engine.progress, engine.state.envelope
    if options.bound is not None:
        envelope["offset"], envelope["slope"] = options.bound.widths(whitening)
    elif afresh:
        envelope["offset"], envelope["slope"] = 0.0, 1.0
        envelope["recent"] = envelope["typical"] = 0.3
        envelope["curvature"] = envelope["usual"] = 1.0
        progress["n_learnt"] = progress["log_safety"] = progress["debt"] = 0
    else:
        gain = whitening.speed / old.speed
        envelope["offset"] *= gain * whitening.scale / old.scale
        for field in ("slope", "recent", "typical", "curvature", "usual"):
            envelope[field] *= gain**2
        progress["n_learnt"] = min(progress["n_learnt"], 50)
    if afresh:
        progress["n_tuned"] = 0
    if options.excess_rate:
        settings["excess_scale"] = speed = whitening.mean_speed()
        rate = options.excess_rate
        settings["excess_rate"] = speed * rate if not callable(rate) else HEADROOM

"""What warm-up does to an engine at its start and at the end of each window."""

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.bend import NO_BENDS, straighten
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.bends import fit_bends
from pymc_zigzag.tuning.choice import false_gradient, reason_to_adjust
from pymc_zigzag.tuning.estimate import LEAST_EIGENVALUE, estimate
from pymc_zigzag.tuning.pace import choose_interval, choose_speeds
from pymc_zigzag.tuning.start import Evaluate, find_start
from pymc_zigzag.tuning.windows import Windows

_SEARCHING_WORK = 150  # Caps on the gradients per draw.
_WARMUP_WORK = 3000
_DRAWS_TO_BEND = 100
_WIDEST_ANGLE = np.pi / np.sqrt(3)  # The standard deviation of a uniform angle.


class Warmup:
    def __init__(self, options: Options, layout: Layout) -> None:
        self.options, self.layout = options, layout
        self.kind = options.whitening_kind(layout.size)
        self.growing = np.zeros(layout.size, int)  # Windows in a row in which each scale tripled.
        self.angles = layout.angles
        self.bendable = ~layout.transformed_by("") & ~self.angles & options.may_bend(layout.size)

    def begin(self, engine: Engine, evaluate: Evaluate, rng: np.random.Generator) -> None:
        unwhitened = self.kind == "none"
        whitening, gaussian = find_start(
            evaluate, engine.anchor.x.copy(), "diagonal" if unwhitened else self.kind, rng
        )
        engine.place(whitening.centre)
        install(engine, self.options, engine.state.whitening if unwhitened else whitening, True)
        self.windows = Windows(self.layout.size, gaussian)
        self._limit_work(engine)

    def choose_method(self, engine: Engine) -> str | None:
        """Change to the adjusted method if there is a reason to, and return that reason."""
        options = self.options
        if options.method != "auto" or engine.settings["adjusted"]:
            return None
        # A kink costs in proportion to the scale, which the first windows can overshoot tenfold.
        kinks = not (options.skeleton or self.windows.searching) and options.bound is None
        reason = reason_to_adjust(engine, self.windows.recent_logp(), self.layout, kinks)
        if reason or not self.windows.searching:  # Bisection takes a false gradient for a jump.
            reason = false_gradient(engine, self.layout) or reason
        engine.settings["adjusted"] = reason is not None
        return reason

    def close_window(self, engine: Engine) -> None:
        old = engine.state.whitening
        with np.errstate(all="ignore"):
            new = self._fit(engine)
        new.scale[self.angles] = np.minimum(new.scale[self.angles], _WIDEST_ANGLE)
        if all(np.isfinite(part).all() for part in new):
            self.growing = (self.growing + 1) * (new.scale > 3 * old.scale)
            if self.growing.any():
                self.windows.gaussian = False
            install(engine, self.options, new, afresh=self.windows.searching)
        self.windows.open_next()
        self._limit_work(engine)

    def unsettled(self, engine: Engine) -> list[str]:
        """Variables whose scale never stopped growing, or that only a combination pins down."""
        whitening = engine.state.whitening
        singular = (1 + whitening.stretch) ** 2 < 2 * LEAST_EIGENVALUE
        on_a_ridge = (whitening.basis[singular] ** 2).sum(axis=0) > 0.1 / self.layout.size
        return self.layout.owners((self.growing >= 4) | on_a_ridge)

    def _limit_work(self, engine: Engine) -> None:
        limit = _SEARCHING_WORK if self.windows.searching else _WARMUP_WORK
        engine.settings["max_grad"] = min(limit, self.options.max_grad)

    def _fit(self, engine: Engine) -> Whitening:
        settings, old, draws = engine.settings, engine.state.whitening, self.windows.recent()
        usable = np.isfinite(draws.gradient).all(axis=1)
        if usable.sum() < 5:
            return old
        x, gradient = draws.x[usable], draws.gradient[usable]
        x[:, self.angles] = _within_one_turn(x[:, self.angles])
        if self.windows.searching:
            kind = "diagonal" if self.kind == "low-rank" else self.kind
            return estimate(kind, old, x, gradient, bounded=False)

        bends = fit_bends(x, self.bendable) if len(x) >= _DRAWS_TO_BEND else NO_BENDS
        y, gradient, _ = straighten(bends, x, gradient)
        bounded = bool(engine.progress["met_discontinuity"] or settings["adjusted"])
        new = estimate(self.kind, old, y, gradient, bounded)._replace(bends=bends)
        z = new.inverse(y - y[-1])
        if self.options.interval is None:
            # Only this window's draws are `interval` apart. With older ones, a single slow
            # excursion would double the interval again at each window that still holds it.
            latest = z[self.windows.start - self.windows.count :]
            cost = np.mean(draws.stats["n_grad"][-30:])
            settings["interval"] = choose_interval(latest, settings["interval"], cost)
        if self.kind == "none":
            return new
        return new._replace(speed=choose_speeds(z, new.transpose(gradient)))


def _within_one_turn(angles: np.ndarray) -> np.ndarray:
    """Columns of angles, each within π of its mean direction. Whole turns are no spread."""
    mean = np.angle(np.exp(1j * angles).sum(axis=0))
    return mean + (angles - mean + np.pi) % (2 * np.pi) - np.pi


def install(engine: Engine, options: Options, whitening: Whitening, afresh: bool) -> None:
    """Change the whitening, and with it everything that is measured in whitened units.

    `afresh` says that what was learnt in the old coordinates is of no use in the new.
    """
    old = engine.state.whitening
    engine.whiten(whitening)
    settings, progress, envelope = engine.settings, engine.progress, engine.state.envelope
    if options.bound is not None:
        envelope["offset"], envelope["slope"] = options.bound.widths(whitening)
    elif afresh:
        envelope["offset"] = envelope["peak"] = envelope["caution"] = 0.0
        envelope["recent"] = envelope["typical"] = 0.3
        envelope["slope"] = envelope["curvature"] = envelope["usual"] = 1.0
        progress["n_learnt"] = progress["log_safety"] = progress["debt"] = 0
    else:
        gain = whitening.speed / old.speed
        envelope["offset"] *= gain * whitening.scale / old.scale
        for field in ("slope", "recent", "typical", "peak", "curvature", "usual"):
            envelope[field] *= gain**2
        progress["n_learnt"] = min(progress["n_learnt"], 50)
    if afresh:
        progress["n_tuned"] = 0
    if options.excess_rate:
        settings["excess_scale"] = speed = whitening.mean_speed()
        # For a function this is only the first ceiling, which rises to fit what it returns.
        rate = options.excess_rate
        settings["excess_rate"] = 2.0 if callable(rate) else speed * rate

"""What warm-up does to an engine at its start and at the end of each window."""

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.options.options import Options
from pymc_zigzag.process import adjusted, envelope
from pymc_zigzag.process.bend import NO_BENDS, straighten
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.bends import fit_bends
from pymc_zigzag.tuning.choice import false_gradient, reason_to_adjust
from pymc_zigzag.tuning.estimate import LEAST_EIGENVALUE
from pymc_zigzag.tuning.guide import Guide
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL
from pymc_zigzag.tuning.start import Evaluate
from pymc_zigzag.tuning.windows import Windows

# Caps on the gradients per draw. Higher lets a badly scaled chain get farther, at that cost.
_SEARCHING_WORK, _WARMUP_WORK = 150, 3000
_DRAWS_TO_FIT, _DRAWS_TO_BEND = 5, 100  # Fewer would fit noise.
_DRAWS_FOR_COST = 30  # The latest draws, whose mean cost limits the interval.
_GROWTH, _GROWING_WINDOWS = 3, 4  # A scale that grows so, for so long, is taken to have no end.
_RIDGE_SHARE = 0.1  # Of an even share in a flat direction, what names a variable.
_FIRST_CEILING = 2.0  # Of an excess rate that is a function. It rises to fit what that returns.
_WIDEST_ANGLE = np.pi / np.sqrt(3)  # The standard deviation of a uniform angle.


class Warmup:
    def __init__(self, options: Options, layout: Layout, guide: Guide) -> None:
        self.options, self.layout, self.guide = options, layout, guide
        self.growing = np.zeros(layout.size, int)  # Windows in a row in which each scale grew.
        self.angles = layout.angles

    def begin(self, engine: Engine, evaluate: Evaluate, rng: np.random.Generator) -> None:
        whitening, gaussian = self.guide.start(evaluate, engine.anchor.x.copy(), rng)
        engine.place(whitening.centre)
        unwhitened = self.guide.kind == "none"
        install(engine, self.options, engine.state.whitening if unwhitened else whitening, True)
        self.windows = Windows(self.layout.size, gaussian)
        self._limit_work(engine)

    def choose_method(self, engine: Engine) -> str | None:
        """Change to the adjusted method if there is a reason to, and return that reason."""
        options = self.options
        if not options.may_adjust or engine.settings["adjusted"]:
            return None
        # A kink costs in proportion to the scale, which the first windows can overshoot tenfold.
        kinks = not (options.skeleton or self.windows.searching) and options.bound is None
        reason = reason_to_adjust(engine, self.windows.recent_stats()["lp"], self.layout, kinks)
        if reason or not self.windows.searching:  # Bisection takes a false gradient for a jump.
            reason = false_gradient(engine, self.layout) or reason
        if kinks and not reason and self.windows.count > _DRAWS_FOR_COST:
            cost = np.median(self.windows.recent_stats()["n_grad"][-_DRAWS_FOR_COST:])
            reason = self.guide.objection(cost / engine.settings["interval"])
        engine.settings["adjusted"] = reason is not None
        return reason

    def close_window(self, engine: Engine) -> None:
        old = engine.state.whitening
        with np.errstate(all="ignore"):
            new = self._fit(engine)
        new.scale[self.angles] = np.minimum(new.scale[self.angles], _WIDEST_ANGLE)
        if all(np.isfinite(part).all() for part in new):
            self.growing = (self.growing + 1) * (new.scale > _GROWTH * old.scale)
            if self.growing.any():
                self.windows.gaussian = False
            install(engine, self.options, new, afresh=self.windows.searching)
        self.windows.open_next()
        self._limit_work(engine)

    def unsettled(self, engine: Engine) -> list[str]:
        """Variables whose scale never stopped growing, or that only a combination pins down."""
        whitening = engine.state.whitening
        singular = (1 + whitening.stretch) ** 2 < 2 * LEAST_EIGENVALUE
        on_a_ridge = (whitening.basis[singular] ** 2).sum(axis=0) > _RIDGE_SHARE / self.layout.size
        return self.layout.owners((self.growing >= _GROWING_WINDOWS) | on_a_ridge)

    def _limit_work(self, engine: Engine) -> None:
        limit = _SEARCHING_WORK if self.windows.searching else _WARMUP_WORK
        engine.settings["max_grad"] = min(limit, self.options.max_grad)

    def _fit(self, engine: Engine) -> Whitening:
        settings, old, draws = engine.settings, engine.state.whitening, self.windows.recent()
        usable = np.isfinite(draws.gradient).all(axis=1)
        if usable.sum() < _DRAWS_TO_FIT:
            return old
        x, gradient = draws.x[usable], draws.gradient[usable]
        x[:, self.angles] = _within_one_turn(x[:, self.angles])
        cost = float(np.mean(draws.stats["n_grad"][-_DRAWS_FOR_COST:]))
        self.guide.review(engine, x, cost, self.windows.searching)
        if self.windows.searching:
            return self.guide.whitening(old, x, gradient, bounded=False, searching=True)

        bends = fit_bends(x, self.guide.bendable) if len(x) >= _DRAWS_TO_BEND else NO_BENDS
        y, gradient, _ = straighten(bends, x, gradient)
        bounded = bool(engine.progress["met_discontinuity"] or settings["adjusted"])
        new = self.guide.whitening(old, y, gradient, bounded, searching=False)._replace(bends=bends)
        if self.options.interval is None:
            # Only this window's draws are `interval` apart. With older ones, a single slow
            # excursion would double the interval again at each window that still holds it.
            latest = y[self.windows.start - self.windows.count :]
            settings["interval"] = self.guide.interval(new, latest, settings["interval"], cost)
        return new._replace(speed=self.guide.speeds(new, y, gradient))


def _within_one_turn(angles: np.ndarray) -> np.ndarray:
    """Columns of angles, each within π of its mean direction. Whole turns are no spread."""
    mean = np.angle(np.exp(1j * angles).sum(axis=0))
    return mean + (angles - mean + np.pi) % (2 * np.pi) - np.pi


def configure(engine: Engine, options: Options, tune: bool) -> None:
    settings = engine.settings
    settings["interval"] = options.interval or SHORTEST_INTERVAL
    settings["tolerance"] = options.tolerance
    settings["adjusted"] = options.method == "adjusted"
    settings["stated_bound"] = options.bound is not None
    settings["predicts"] = options.bound is None or options.bound.predicts
    settings["tuning"] = tune


def install(engine: Engine, options: Options, whitening: Whitening, afresh: bool) -> None:
    """Change the whitening, and with it everything that is measured in whitened units.

    `afresh` says that what was learnt in the old coordinates is of no use in the new.
    """
    old = engine.state.whitening
    engine.whiten(whitening)
    if options.bound is not None:
        envelope.fix(engine.state, *options.bound.widths(whitening))
    elif afresh:
        envelope.reset(engine.state)
    else:
        envelope.rescale(engine.state, whitening.speed / old.speed, whitening.scale / old.scale)
    if afresh:
        adjusted.reset(engine.state)
    if rate := options.excess_rate:
        engine.settings["excess_scale"] = speed = whitening.mean_speed()
        engine.settings["excess_rate"] = _FIRST_CEILING if callable(rate) else speed * rate

"""What warm-up does to an engine at its start and at the end of each window."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.options.options import Options
from pymc_zigzag.process import shear
from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.marginal import NO_MARGINALS, invert
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.estimate import LEAST_EIGENVALUE
from pymc_zigzag.tuning.length import tune_length, watch_widest
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL, Pace
from pymc_zigzag.tuning.start import Evaluate
from pymc_zigzag.tuning.windows import Windows

# Caps on the gradients per draw. Higher lets a badly scaled chain get farther, at that cost.
_SEARCHING_WORK, _WARMUP_WORK = 150, 3000
_COSTLY = 30  # Gradients per draw, from which on a window is not waited out for kinks.
_DRAWS_TO_FIT, _DRAWS_FOR_MARGINALS = 5, 100  # Fewer would fit noise.
_WORTH_A_STEP = 1.5  # A lower speed gains less than it costs the adjusted method's step.
_ROWS_FOR_HASTE = 400  # A very large model keeps fewer draws, and needs them all far apart.
DRAWS_FOR_COST = 30  # The latest draws, whose mean cost limits the interval.
_GROWTH, _GROWING_WINDOWS = 3, 4  # A scale that grows so, for so long, is taken to have no end.
_RIDGE_SHARE = 0.1  # Of an even share in a flat direction, what names a variable.
_FIRST_CEILING = 2.0  # Of an excess rate that is a function. It rises to fit what that returns.
_WIDEST_ANGLE = np.pi / np.sqrt(3)  # The standard deviation of a uniform angle.
# An angle with a wider scale than the first number may circle with no gradient to turn it, and so
# in step with any other. It also switches at random, at the rate of the second.
_LOOSE_ANGLE, _RATE_OF_ANGLES = 0.7, 0.3


class Warmup:
    def __init__(self, options: Options, layout: Layout, adaptation: Adaptation) -> None:
        self.options, self.layout, self.adaptation = options, layout, adaptation
        self.growing = np.zeros(layout.size, int)  # Windows in a row in which each scale grew.
        self.angles, self.is_costly = layout.angles, True

    def begin(
        self, engine: Engine, evaluate: Evaluate, rng: np.random.Generator, length: int | None
    ) -> None:
        """`length` is that of warm-up, if it is known."""
        self.pace = Pace(engine.process.interval, engine.process.interval)
        whitening, gaussian = self.adaptation.start(evaluate, engine.anchor.x.copy(), rng)
        engine.place(whitening.centre)
        unwhitened = self.adaptation.kind == "none"
        if (whitening.scale[self.angles] > _WIDEST_ANGLE).any():  # It has found a flat direction.
            diagonal = Whitening.diagonal(whitening.centre, whitening.scale)
            whitening, gaussian = _narrowed(diagonal, self.angles), False
        first = engine.whitening if unwhitened else whitening
        install(engine, self.options, self.angles, first, afresh=True)
        self.windows = Windows(self.layout.size, gaussian, length, self.adaptation.shows_climb)
        self._limit_work(engine)

    def end(self, engine: Engine) -> None:
        engine.process.interval = self.pace.kept

    def cost(self, average: Callable[[np.ndarray], Any] = np.mean) -> float:
        """The gradients that a kept draw would take now. One of them is that at the draw itself."""
        latest = float(average(self.windows.recent_stats()["n_grad"][-DRAWS_FOR_COST:]))
        return 1 + (latest - 1) * self.pace.kept / self.pace.warmup

    def close_window(self, engine: Engine) -> None:
        with np.errstate(all="ignore"):
            if not (self.pace.is_settled and self._next_pace(engine.whitening).is_settled):
                self._adapt(engine)
        self.windows.open_next()
        self._limit_work(engine)

    def _adapt(self, engine: Engine) -> None:
        old, method = engine.whitening, engine.method
        if isinstance(method, Adjusted) and not self.windows.searching:
            tune_length(method, self._whitened(old), self.options.interval)
        new = self._fit(engine)
        new = _narrowed(new, self.angles)
        if all(np.isfinite(part).all() for part in new):
            self.growing = (self.growing + 1) * (new.scale > _GROWTH * old.scale)
            if self.growing.any():
                self.windows.gaussian = False
            install(engine, self.options, self.angles, new, afresh=self.windows.searching)
        if isinstance(method, Adjusted):
            watch_widest(method, self._whitened(engine.whitening))
            if self.options.interval is None:
                engine.process.interval = kept = max(self.pace.kept, method.length)
                self.pace = Pace(kept, kept)

    def _whitened(self, whitening: Whitening) -> np.ndarray:
        """The recent draws in these coordinates."""
        x = self.windows.recent().x
        x[:, self.angles] = _within_one_turn(x[:, self.angles])
        y = whitening.unbend(x, np.zeros_like(x))[0]
        return whitening.inverse(y - y[-1])

    def unsettled(self, engine: Engine) -> list[str]:
        """Variables whose scale never stopped growing, or that only a combination pins down."""
        whitening = engine.whitening
        singular = (1 + whitening.stretch) ** 2 < 2 * LEAST_EIGENVALUE
        on_a_ridge = (whitening.basis[singular] ** 2).sum(axis=0) > _RIDGE_SHARE / self.layout.size
        return self.layout.owners((self.growing >= _GROWING_WINDOWS) | on_a_ridge)

    def _limit_work(self, engine: Engine) -> None:
        limit = _SEARCHING_WORK if self.windows.searching else _WARMUP_WORK
        engine.process.max_grad = min(limit, self.options.max_grad)

    def _fit(self, engine: Engine) -> Whitening:
        old, draws = engine.whitening, self.windows.recent()
        # Draws that are closer than any kept ones would pass for more evidence than they are.
        usable = self.windows.apart(min(self.pace.kept, SHORTEST_INTERVAL))
        usable &= np.isfinite(draws.gradient).all(axis=1)
        if usable.sum() < _DRAWS_TO_FIT:
            return old
        x, gradient = draws.x[usable], draws.gradient[usable]
        x[:, self.angles] = _within_one_turn(x[:, self.angles])
        cost = self.cost()
        self.is_costly = cost > _COSTLY
        self.adaptation.review(engine, x, cost, self.windows.searching)
        is_periodic = bool(self.angles.any())  # A circle confines an angle, as walls would.
        if self.windows.searching:
            return self.adaptation.whitening(old, x, gradient, is_periodic, searching=True)

        has_walls = engine.method.has_met_walls()
        bounded = has_walls or is_periodic
        sheared = None if has_walls else self.adaptation.sheared(old, x, gradient)
        shears = sheared.shears if sheared else shear.NO_SHEARS
        x, gradient = shear.invert(shears, x, gradient)
        marginals = (
            self.adaptation.marginals(sheared or old, x, gradient)
            if len(x) >= _DRAWS_FOR_MARGINALS
            else NO_MARGINALS
        )
        y, gradient, _ = invert(marginals, x, gradient)
        new = self.adaptation.whitening(old, y, gradient, bounded, searching=False)._replace(
            marginals=marginals, shears=shears
        )
        if self.options.interval is None:
            self.pace = self._next_pace(new)
            engine.process.interval = self.pace.warmup
        speed = self.adaptation.speeds(new, y, gradient)
        if isinstance(engine.method, Adjusted):
            speed = np.where(speed > _WORTH_A_STEP, speed, 1.0)
        return new._replace(speed=speed)

    def _next_pace(self, new: Whitening) -> Pace:
        """From the last window alone, whose draws are evenly spaced.

        With older ones, one slow excursion would raise the interval again at each window.
        """
        latest = self.windows.latest()
        latest[:, self.angles] = _within_one_turn(latest[:, self.angles])
        y = new.unbend(latest, np.zeros_like(latest))[0]
        pace = self.adaptation.pace(new, y, self.pace, self.cost())
        return pace if self.windows.capacity >= _ROWS_FOR_HASTE else Pace(pace.kept, pace.kept)


def _narrowed(whitening: Whitening, angles: np.ndarray) -> Whitening:
    most = np.where(angles, _WIDEST_ANGLE, np.inf)
    return whitening._replace(scale=np.minimum(whitening.scale, most))


def _within_one_turn(angles: np.ndarray) -> np.ndarray:
    """Columns of angles, each within π of its mean direction. Whole turns are no spread."""
    mean = np.angle(np.exp(1j * angles).sum(axis=0))
    return mean + (angles - mean + np.pi) % (2 * np.pi) - np.pi


def configure(engine: Engine, options: Options, tune: bool) -> None:
    engine.process.interval, engine.process.tuning = options.interval or SHORTEST_INTERVAL, tune


def install(
    engine: Engine, options: Options, angles: np.ndarray, whitening: Whitening, afresh: bool
) -> None:
    """Change the whitening, and with it everything that is measured in whitened units.

    `afresh` says that what was learnt in the old coordinates is of no use in the new.
    """
    old = engine.whitening
    engine.whiten(whitening)
    engine.method.rescale(old, whitening, afresh)
    if rate := options.excess_rate:
        engine.process.excess_scale = speed = whitening.mean_speed()
        engine.process.excess_rate = _FIRST_CEILING if callable(rate) else speed * rate
    elif angles.any():
        engine.process.in_excess = np.flatnonzero(angles & (whitening.scale > _LOOSE_ANGLE))
        engine.process.excess_rate = _RATE_OF_ANGLES

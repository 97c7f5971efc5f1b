"""What the draws of a window teach one engine: its whitening, its speeds and its pace."""

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.marginal import NO_MARGINALS, invert
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.estimate import LEAST_EIGENVALUE
from pymc_zigzag.tuning.length import tune_length, watch_widest
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL, Pace, pace_with_momentum
from pymc_zigzag.tuning.start import Start
from pymc_zigzag.tuning.windows import Windows
from pymc_zigzag.tuning.work import Misfit

DRAWS_FOR_MARGINALS = 100  # Fewer would fit noise.
_DRAWS_TO_FIT = 5
_STEPS_IN_SEARCH = 20  # The adjusted method takes so many for each draw of the search.
_ROWS_FOR_HASTE = 400  # A very large model keeps fewer draws, and needs them all far apart.
_GROWTH, _GROWING_WINDOWS = 3, 4  # A scale that grows so, for so long, is taken to have no end.
_RIDGE_SHARE = 0.1  # A variable is named if it has this much of an even share in a flat direction.
_MOST_DOUBT = 0.2  # The share of the work that a fit is taken to waste if its draws hardly mixed.
_DRAWS_PER_TAIL = 20  # Over the draws so far, this is the share that an unseen tail may waste.
_STILL_GROWING = 1.7  # An interval that has grown by this factor has not found its length yet.
_FIRST_CEILING = 2.0  # For an excess rate that is a function. It rises to fit what that returns.
_WIDEST_ANGLE = np.pi / np.sqrt(3)  # The standard deviation of a uniform angle.
# An angle with a wider scale than the first number may circle with no gradient to turn it, and so
# in step with any other. It also switches at random, at the rate of the second.
_LOOSE_ANGLE, _RATE_OF_ANGLES = 0.7, 0.3


class Tuner:
    def __init__(
        self, options: Options, layout: Layout, adaptation: Adaptation, engine: Engine, start: Start
    ) -> None:
        """Put the engine at the `start`, with the whitening that was found there."""
        self.options, self.layout, self.adaptation = options, layout, adaptation
        self.growing = np.zeros(layout.size, int)  # The windows in a row in which each scale grew.
        self.pace = Pace(engine.process.interval, engine.process.interval)
        whitening, gaussian = start.whitening, start.gaussian
        engine.place(whitening.centre)
        if (whitening.scale[layout.angles] > _WIDEST_ANGLE).any():  # It has found a flat direction.
            whitening = self._narrowed(Whitening.diagonal(whitening.centre, whitening.scale))
            gaussian = False
        first = engine.whitening if adaptation.kind == "none" else whitening
        install(engine, options, layout.angles, first, afresh=True)
        self.windows = Windows(layout.size, gaussian, adaptation.shows_climb)

    def open_window(self, engine: Engine, length: int) -> None:
        self.windows.open(length)
        engine.process.n_evaluations = 0

    def gradients_per_draw(self, engine: Engine) -> float:
        n_draws = max(self.windows.count - self.windows.start, 1)
        return max(engine.process.n_evaluations / n_draws, 1.0)

    def gradients_per_kept_draw(self, engine: Engine) -> float:
        """One gradient is at the draw itself, and the others are in proportion to the interval."""
        return 1 + (self.gradients_per_draw(engine) - 1) * self.pace.kept / self.pace.warmup

    @np.errstate(all="ignore")
    def learn(self, engine: Engine) -> float:
        """Learn from the window, and return the share of the work that a later one might save."""
        old, windows = engine.whitening, self.windows
        spacing = engine.process.interval
        self.tune_trajectories(engine, watch=False)
        x, gradient = self._evidence()
        if len(x) < _DRAWS_TO_FIT:
            return 1.0
        new = self._narrowed(self._fit(engine, x, gradient))
        if not all(np.isfinite(part).all() for part in new):
            return 1.0
        self.growing = (self.growing + 1) * (new.scale > _GROWTH * old.scale)
        windows.gaussian &= not self.growing.any()
        install(engine, self.options, self.layout.angles, new, afresh=windows.is_searching)
        if isinstance(engine.method, Adjusted):
            watch_widest(engine.method, self._whitened(new, windows.recent().x))
        if windows.is_searching:
            return 1.0
        self._set_pace(engine, spacing)
        is_lengthening = not engine.method.has_path and self.pace.warmup > _STILL_GROWING * spacing
        if self.growing.any() or is_lengthening or not self.adaptation.may_end_early:
            return 1.0
        # The new fit flatters itself on these draws by about as much as it really gains.
        before, after = (Misfit.of_bent(whitening, x, gradient).work for whitening in (old, new))
        unseen = _DRAWS_PER_TAIL * (1 - 2 / max(self.gradients_per_kept_draw(engine), 2))
        doubt = min(max(self.pace.memory / self.pace.warmup, unseen) / windows.settled, _MOST_DOUBT)
        return float(np.fmax((1 - after / before) / 2, doubt))

    @np.errstate(all="ignore")
    def tune_trajectories(self, engine: Engine, watch: bool = True) -> None:
        """Choose their length. With `watch`, also choose the directions to judge the next by."""
        method = engine.method
        if not isinstance(method, Adjusted):
            return
        if self.windows.is_searching:  # Only the redrawing of the stores lets a chain lose height.
            shortest = _STEPS_IN_SEARCH * method.step_size
        else:
            z = self._whitened(engine.whitening, self.windows.recent().x)
            tune_length(method, z, self.options.interval)
            if watch:
                watch_widest(method, z)
            shortest = method.length
        engine.process.interval = self.options.interval or max(SHORTEST_INTERVAL, shortest)
        self.pace = self.pace._replace(warmup=engine.process.interval)

    def misfit(self, engine: Engine) -> Misfit:
        return Misfit.of_bent(engine.whitening, *self._evidence())

    def unsettled(self, engine: Engine) -> list[str]:
        """The variables whose scale never stopped growing, or that only a combination pins down."""
        whitening = engine.whitening
        singular = (1 + whitening.stretch) ** 2 < 2 * LEAST_EIGENVALUE
        on_a_ridge = (whitening.basis[singular] ** 2).sum(axis=0) > _RIDGE_SHARE / self.layout.size
        return self.layout.owners((self.growing >= _GROWING_WINDOWS) | on_a_ridge)

    def _evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """Recent draws and their gradients. Closer ones would pass for more evidence."""
        draws = self.windows.recent()
        usable = self.windows.apart(min(self.pace.kept, SHORTEST_INTERVAL))
        usable &= np.isfinite(draws.gradient).all(axis=1)
        return within_one_turn(draws.x[usable], self.layout.angles), draws.gradient[usable]

    def _fit(self, engine: Engine, x: np.ndarray, gradient: np.ndarray) -> Whitening:
        old, adaptation = engine.whitening, self.adaptation
        adaptation.review(engine, x)
        is_periodic = bool(self.layout.angles.any())  # A circle confines an angle, as walls would.
        if self.windows.is_searching:
            return adaptation.whitening(old, x, gradient, is_periodic, searching=True)
        has_enough = len(x) >= DRAWS_FOR_MARGINALS
        marginals = adaptation.marginals(old, x, gradient) if has_enough else NO_MARGINALS
        y, gradient, _ = invert(marginals, x, gradient)
        bounded = is_periodic or engine.method.has_met_walls()
        new = adaptation.whitening(old, y, gradient, bounded, searching=False)
        return new._replace(marginals=marginals, speed=adaptation.speeds(new, y, gradient))

    def _set_pace(self, engine: Engine, spacing: float) -> None:
        """With older windows, one slow excursion would raise the interval again at each."""
        whitening = engine.whitening
        latest = within_one_turn(self.windows.latest(), self.layout.angles)
        y = whitening.unbend(latest, np.zeros_like(latest))[0]
        memory = spacing * self.adaptation.memory(whitening, y)
        if self.options.interval is not None:
            self.pace = self.pace._replace(memory=memory)
        elif isinstance(engine.method, Adjusted):
            self.pace = pace_with_momentum(memory, engine.method)
        else:
            may_hurry = self.adaptation.may_end_early and self.windows.capacity >= _ROWS_FOR_HASTE
            cost = self.gradients_per_kept_draw(engine)
            self.pace = self.pace.following(memory, len(y), cost, may_hurry)
        engine.process.interval = self.pace.warmup

    def _whitened(self, whitening: Whitening, x: np.ndarray) -> np.ndarray:
        y = whitening.unbend(within_one_turn(x, self.layout.angles), np.zeros_like(x))[0]
        return whitening.inverse(y - y[-1])

    def _narrowed(self, whitening: Whitening) -> Whitening:
        most = np.where(self.layout.angles, _WIDEST_ANGLE, np.inf)
        return whitening._replace(scale=np.minimum(whitening.scale, most))


def within_one_turn(x: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Bring each angle within π of its mean direction, in place. Whole turns are no spread."""
    mean = np.angle(np.exp(1j * x[:, angles]).sum(axis=0))
    x[:, angles] = mean + (x[:, angles] - mean + np.pi) % (2 * np.pi) - np.pi
    return x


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

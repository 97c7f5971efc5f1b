"""Scouts, which climb from many starts in search of hills that a chain does not yet know.

They only propose. How high a hill is says little of its mass, which `region.py` measures.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.runner import Evaluate, Evaluator
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.regions.chart import nearest_turn
from pymc_zigzag.tuning.descent import Summit
from pymc_zigzag.tuning.start import Start
from pymc_zigzag.tuning.windows import logp_spread
from pymc_zigzag.warmup.candidate import Candidate, Home

_log = logging.getLogger("pymc.zigzag")

_REACHES = (1.0, 3.0, 10.0)  # A round has a pair of opposite jitters of each width.
_REACH_IF_TRANSFORMED = 2.0  # Farther out on a log scale, a model overflows or turns stiff.
_RAY = np.append(0, 1.5 ** np.arange(-3.0, 10))  # The unit is a top's distance from the origin.
_MOST_ROUNDS, _MOST_RAYS = 16, 3
_ROUNDS_IN_VAIN = 3  # Once there is a second mode, so many rounds with no new hill end the search.
_TRIES, _NARROWING = 3, 0.3  # A start with no density is drawn towards the origin.
# A climb takes the first number of gradients, and then the second if a valley is behind it.
_LEGS = 40, 200
_NEAR = 2.0  # A climb that comes within so many standard deviations of a mode is on its hill.
_ALL_ROUNDING = 1e14  # Where `x · ∇U` is larger, the last digit of `x` changes logp.
_DEPTH = 1.0  # This is a difference in logp. A chain soon crosses a shallower valley.
_CLOSE = np.array([2.0, 5.0])  # A narrow mode falls away within so many standard deviations.
# No volume makes up for a top that is lower by the first number, plus the second per coordinate.
_HOPELESS = 30.0, 10.0
_MANY = 100
_FIRST_WIDTH, _WIDE, _WIDENINGS = 8.0, 3.0, 5  # The widths are in standard deviations of a peak.


class Hill(NamedTuple):
    home: Home
    height: float
    is_top: bool  # Whether the climb had ended, and not only run out of gradients.
    width: Whitening | None = None  # A hill with no top of its own has this spread.
    is_given: bool = False  # Whether the initial point itself leads there.


class Scouts:
    """The `first` candidate has begun at `start`. The `origin` is the initial point."""

    def __init__(
        self,
        first: Candidate,
        start: Start,
        origin: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        setting, self.layout = first.setting, first.layout
        self.terrain = setting.source.terrain(first.density, first.plan, setting.point, rng)
        self.evaluate = Evaluator(self.terrain.foreign, setting.poll, setting.ledger.tally)
        self.adaptation = self.terrain.adaptation(first.options)
        assert start.hill is not None
        self.hill, self.is_sound = (hill := start.hill), start.is_sound
        # Far from any Gaussian and in many dimensions, the chain's own search leaves the mode.
        self.may_be_a_peak = start.gaussian or len(origin) < _MANY
        # Under `subsample` scouts climb on one batch, whose top is far above the posterior's mode.
        self._is_of_a_batch = first.density.noisy
        self.origin, self.point, self.rng = origin, setting.point, rng
        # The tops of all known hills, even hopeless ones, are kept in the terrain's coordinates.
        self.tops = [hill.centre]
        # This is the height of the first hill, or of any higher one that has proved a sound mode.
        self.best = self.evaluate(hill.centre[None])[0, 0]
        self._hopeless = _HOPELESS[0] + _HOPELESS[1] * len(origin)
        self.given_top = 0  # The initial point leads to this one.
        self._n_opposed = 0  # So many tops have had a ray sent away from them.
        self._limit = np.where(self.layout.transformed_by(""), np.inf, _REACH_IF_TRANSFORMED)
        self._limit[self.layout.angles] = np.pi

    @np.errstate(all="ignore")
    def go_out(self, budget: float, is_guided: Callable[[], bool]) -> list[Hill]:
        """Return the new hills that might matter, that of the initial point and the highest first.

        Rounds go on while they find hills, however low, until they have spent `budget` gradients.
        `is_guided` says whether the user gave a part of the initial point.
        """
        tally, quiet = self.evaluate.tally, 0
        budget += tally.n_grad
        given = self._send(0 * self.origin, is_guided)
        self.given_top = len(self.tops) - 1
        hills = [given and given._replace(is_given=True)]
        with _survived():
            hills.append(self._look_around_peak())
        for _ in range(_MOST_ROUNDS):
            count = len(self.tops)
            hills += map(self._send, self._shifts())
            found = [hill for hill in hills if hill and not self.is_hopeless(hill)]
            quiet = 0 if len(self.tops) > count else quiet + 1
            is_modal = len(self.tops) > 2 or any(hill.is_top for hill in found)
            if quiet >= (_ROUNDS_IN_VAIN if is_modal else 1) or tally.n_grad > budget:
                break
        return sorted(found, key=lambda hill: (not hill.is_given, -hill.height))

    def _shifts(self) -> Iterator[np.ndarray]:
        size = len(self.origin)
        for reach in _REACHES:
            shift = self.rng.choice([-1, 1], size) * self.rng.uniform(0.4, 1, size)
            shift *= np.minimum(reach, self._limit)
            yield from (shift, -shift)
        tops = self.terrain.to_plain(np.array(self.tops))
        new, self._n_opposed = tops[self._n_opposed :], len(tops)
        for top in [*new[:_MOST_RAYS], *[tops.mean(axis=0)] * (len(new) and len(tops) > 1)]:
            with _survived():
                yield from self._look_opposite(top)

    def _look_opposite(self, top: np.ndarray) -> list[np.ndarray]:
        """PyMC starts a mixture at its mean, so its other modes lie opposite those that are known.

        Return the highest place on that ray at which logp rises again, if there is one.
        """
        limit = np.maximum(self._limit, np.abs(self.origin - top))
        shifts = np.clip(np.outer(_RAY, self.origin - top), -limit, limit)
        u = np.array([self.terrain.from_plain(self.origin + s, self.point) for s in shifts])
        outputs = np.nan_to_num(self.evaluate(u), nan=-np.inf)
        heights, slopes = outputs[1:, 0], np.sum(np.diff(u, axis=0) * outputs[1:, 1:], axis=1)
        rises = (slopes > 0) | (heights > outputs[:-1, 0])
        return [shifts[1:][rises][np.argmax(heights[rises])]] if rises.any() else []

    def _send(self, shift: np.ndarray, is_guided: Callable[[], bool] = bool) -> Hill | None:
        with _survived():
            for narrowing in _NARROWING ** np.arange(_TRIES):
                start = self.origin + narrowing * shift
                u = self.terrain.from_plain(start, self.point)
                if np.isfinite(self.evaluate(u[None])).all():
                    top = self._climb(u, is_guided)
                    to_plain = self.terrain.to_plain
                    return top and Hill(Home(start, to_plain(top.x)), top.height, top.is_top)
        return None

    def _climb(self, u: np.ndarray, is_guided: Callable[[], bool]) -> Summit | None:
        """Return the summit above `u`, if that is of a new hill."""
        near = _NEAR if self.is_sound else 1e-3
        for most in _LEGS:
            summit = self.adaptation.climb(self.evaluate, u, self.hill, most, near)
            u = self.hill.centre + nearest_turn(summit.x - self.hill.centre, self.layout.angles)
            if summit.is_known or not np.isfinite(summit.height):
                return None
            if not self._towers(summit) and self._is_on_known_hill(u):
                return None
            if summit.is_top:
                break
        # A climb that is not over says nothing, unless it is high already or the user began it.
        lead = (summit.height - self.best) / logp_spread(len(u))
        if not (summit.is_top or lead > 1 or (lead > -1 and is_guided())):
            return None
        if not np.abs(u * self.evaluate(u[None])[0, 1:]).sum() < _ALL_ROUNDING:
            return None
        self.tops.append(u)
        return summit._replace(x=u)

    def _towers(self, summit: Summit) -> bool:
        """Say whether a top is so far above all others that their climbs must have got stuck."""
        is_high = summit.is_top and summit.height > self.best + self._hopeless
        if self._is_of_a_batch or not is_high:
            return False
        return summit.height > np.nanmax(self.evaluate(np.array(self.tops))[:, 0]) + self._hopeless

    def _is_on_known_hill(self, u: np.ndarray) -> bool:
        gaps = nearest_turn(np.array(self.tops) - u, self.layout.angles)
        distances = np.linalg.norm(self.hill.inverse(gaps), axis=1)
        nearest = np.argsort(distances)[:2]
        return any(has_no_valley(self.evaluate, u, u + gaps[k], distances[k]) for k in nearest)

    def is_hopeless(self, hill: Hill) -> bool:
        return hill.height < self.best - self._hopeless

    def _look_around_peak(self) -> Hill | None:
        """Find a wide hill on which the first one stands, as a spike does on a slab.

        Far outside a lone peak, gradients still show its own curvature, and the widths return to 1.
        """
        if not (self.is_sound and self.may_be_a_peak):
            return None
        hill, width = self.hill, np.full(len(self.origin), _FIRST_WIDTH)
        for _ in range(_WIDENINGS):
            z = width * self.rng.choice([-1.0, 1.0], (2, len(width)))
            points = hill.position(np.vstack([z, -z]))
            outputs = self.evaluate(points)
            slopes = np.sqrt(np.mean(hill.transpose(outputs[:, 1:]) ** 2, axis=0))
            volume = np.log(width).sum()
            width = width * np.clip(np.nan_to_num((slopes * width) ** -0.5), 1 / 3, 10)
            width[width < _WIDE] = 1.0
            if (width == 1).all():
                return None
        if not np.median(outputs[:, 0]) + volume > self.best - len(width) / 2 - _HOPELESS[0] / 3:
            return None
        start = points[np.nanargmax(outputs[:, 0])]
        wide = Whitening.diagonal(start, hill.scale * width)
        return Hill(Home(*[self.terrain.to_plain(start)] * 2), self.best, False, wide)


@contextlib.contextmanager
def _survived() -> Iterator[None]:
    """A model written in Python may raise anything at a place that no chain would come to."""
    try:
        yield
    except Exception:
        _log.debug("A scout was lost.", exc_info=True)


def has_no_valley(evaluate: Evaluate, new: np.ndarray, known: np.ndarray, distance: float) -> bool:
    """Say whether two points, which are `distance` standard deviations apart, are on one hill.

    The line goes on beyond the `known` point, where it rises once more if that is a saddle.
    """
    close = _CLOSE[distance > 2 * _CLOSE] / max(distance, 1.0)
    shares = np.sort(np.r_[np.linspace(0, 1, 7), close, 1 - close, 1.5, 2.0])
    heights = np.nan_to_num(evaluate(new + np.outer(shares, known - new))[:, 0], nan=-np.inf)
    rim = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return not (heights < rim - _DEPTH)[shares <= 1].any()

"""A band around the gradient, and how its width is learnt.

At time `t` after the anchor, each coordinate of the whitened gradient is taken to satisfy

    |g - prediction| ≤ width,   prediction = base + curvature · (z - origin),
                                width = offset + slope · t.

`base` and `origin` are the gradient and position at the anchor. While the band holds, thinning
simulates the Zig-Zag process exactly, however the band was chosen, so it may learn for ever.

Each number below trades gradients, which a wider band costs, against missed switches.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.process.foreign import copy_vector
from pymc_zigzag.process.jit import inline, inner, vectorised
from pymc_zigzag.process.state import (
    ANCHOR,
    BASE,
    CAUTION,
    CURVATURE,
    NOISE,
    OFFSET,
    OFFSET_SUM,
    ORIGIN,
    PEAK,
    POSITION,
    RECENT,
    SLOPE,
    SLOPE_SUM,
    TIME,
    TRIAL,
    TYPICAL,
    USUAL,
    VELOCITY,
    Point,
    State,
    point,
    size_of,
)

_LEAST_SLOPE = 1e-6  # Keeps candidates coming on an exact Gaussian, at next to no cost.
_FIRST_ERROR = 0.3  # The slope of the error that is assumed before any has been seen.
_MEMORY = 1000  # Gradients. Longer remembers rare steep places, and pays for them everywhere.
_MEMORY_KEPT = 50  # The gradients that old evidence is worth after a change of whitening.
_RECENT_DECAY = 0.9  # Slower covers a rough region longer after the chain has left it.
_PEAK_SHARE = 0.15  # Of the worst error remembered, what the band always covers.
_ROUGHNESS_DECAY = 0.7  # As _RECENT_DECAY, for the errors of all coordinates pooled.
_CALM_SHARE, _ROUGH_SHARE = 0.6, 1.15  # Of the typical error: always, and per unit of roughness.
_UNUSUAL_SHARE = 0.27  # Of the curvature's distance from its usual value, where it changes fast.
_CURVATURE_GAIN = 0.2  # Higher follows the local curvature sooner, and other coordinates' noise.
_CURVATURE_RETURN = 0.02  # The pull back to the usual curvature.
_MOST_SURPRISE = 10  # Slopes. One wild gradient may widen the band by about this factor.
_SAFETY_PATIENCE = 10_000  # Switches without a miss that lower the safety factor by e.
_LARGEST_RISE = 0.3  # In the log of the safety factor, for one miss. More overreacts to bad luck.
_MOST_CAUTION = 1e4  # With the next line: caps, so that a hopeless target still ends.
_LEAST_LOG_SAFETY, _MOST_LOG_SAFETY = -0.2, 10.0
_LONGEST_STRIDE = 8  # In standard deviations of the stiffest coordinate. The log must hold it.
_NOISE_WIDTH = 3.2  # The offset, in standard deviations of the gap between two noisy gradients.
_NOISE_MEMORY = 200  # Pairs of noisy gradients.
_RETREAT = 4  # The factor on the slope after a stride over a cliff.


def reset(state: State) -> None:
    """Forget all that was learnt, and expect a standard normal."""
    band, progress = state.envelope, state.progress
    band[[OFFSET, PEAK, CAUTION]] = 0.0
    band[[RECENT, TYPICAL]] = _FIRST_ERROR
    band[[SLOPE, CURVATURE, USUAL]] = 1.0
    progress["n_learnt"] = progress["n_probes"] = progress["log_safety"] = progress["debt"] = 0


def rescale(state: State, speed_up: np.ndarray, stretch: np.ndarray) -> None:
    """Carry what was learnt over to coordinates with these factors on their speed and scale."""
    state.envelope[OFFSET] *= speed_up * stretch
    state.envelope[[SLOPE, RECENT, TYPICAL, PEAK, CURVATURE, USUAL]] *= speed_up**2
    state.progress["n_learnt"] = np.minimum(state.progress["n_learnt"], _MEMORY_KEPT)
    state.progress["n_probes"] = 0


def fix(state: State, offset: ArrayLike, slope: ArrayLike) -> None:
    """Take the widths of a stated bound."""
    state.envelope[OFFSET], state.envelope[SLOPE] = offset, slope


@inline
def prediction(band: np.ndarray, i: int, position: float) -> float:
    return band[BASE, i] + band[CURVATURE, i] * (position - band[ORIGIN, i])


@inline
def width(band: np.ndarray, i: int, time: float) -> float:
    return band[OFFSET, i] + band[SLOPE, i] * time


@inline
def total_width(band: np.ndarray, last: int, time: float) -> float:
    """The sum of the widths up to and including coordinate `last`."""
    return band[OFFSET_SUM, last] + band[SLOPE_SUM, last] * time


@inline
def centre_on_anchor(state: State) -> None:
    """Start the band, and the particle's time, from the anchor."""
    band, anchor = state.envelope, point(state, ANCHOR)
    if state.settings[0]["predicts"]:
        copy_vector(anchor.gradient, band[BASE])
    copy_vector(anchor.z, band[ORIGIN])
    copy_vector(anchor.z, state.particle[POSITION])
    state.progress[0]["horizon"] = _LONGEST_STRIDE / math.sqrt(_add_up(band, state.particle))


@inner
def _add_up(band: np.ndarray, particle: np.ndarray) -> float:
    """Accumulate the widths of the moving coordinates, and return their largest curvature."""
    offset_sum, slope_sum, stiffest = 0.0, 0.0, 1e-100
    for i in range(band.shape[1]):
        particle[TIME, i] = 0.0
        moving = abs(particle[VELOCITY, i])
        offset_sum += moving * band[OFFSET, i]
        slope_sum += moving * band[SLOPE, i]
        band[OFFSET_SUM, i], band[SLOPE_SUM, i] = offset_sum, slope_sum
        if moving * band[CURVATURE, i] > stiffest:
            stiffest = band[CURVATURE, i]
    return stiffest


@inline
def pick_coordinate(band: np.ndarray, time: float, share: float) -> int:
    """A coordinate in proportion to its width, from a uniform `share`."""
    low, high = 0, band.shape[1] - 1
    goal = share * total_width(band, high, time)
    while low < high:
        middle = (low + high) // 2
        if total_width(band, middle, time) > goal:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def _allowed(band: np.ndarray, i: int, time: float, gradient: float, rounding: float) -> float:
    return width(band, i, time) + rounding * (1.0 + abs(gradient))


@vectorised
def _count_outside(
    band: np.ndarray, velocity: np.ndarray, trial: Point, time: float, rounding: float
) -> int:
    z, gradient = trial.z, trial.gradient
    count = 0
    for i in range(len(z)):
        error = abs(velocity[i] * (gradient[i] - prediction(band, i, z[i])))
        count += error > _allowed(band, i, time, gradient[i], rounding)
    return count


@inline
def audit(state: State, time: float) -> tuple[float, float]:
    """Compare the band with the gradient at the trial point, `time` after the anchor.

    Returns an estimate of the switches wrongly made or left out since the anchor, and the largest
    ratio of an error to its width. The estimate takes the rate's distance from the band to have
    grown linearly from zero, or under noise to have been there all along. A coordinate that has a
    part in it becomes more cautious.
    """
    band, trial = state.envelope, point(state, TRIAL)
    rounding = math.sqrt(state.settings[0]["precision"])
    missed, worst, span = 0.0, 0.0, time if state.settings[0]["noisy"] else 0.5 * time
    if not _count_outside(band, state.particle[VELOCITY], trial, time, rounding):
        return missed, worst
    for i in range(size_of(state)):
        gradient, velocity = trial.gradient[i], state.particle[VELOCITY, i]
        centre, half = prediction(band, i, trial.z[i]), width(band, i, time)
        error, allowed = abs(gradient - centre), _allowed(band, i, time, gradient, rounding)
        if velocity != 0.0 and error > allowed:
            rate = max(velocity * gradient, 0.0)
            lower, upper = max(velocity * centre - half, 0.0), max(velocity * centre + half, 0.0)
            own = span * max(lower - rate, rate - upper, 0.0)
            _raise_caution(band, i, own / state.settings[0]["tolerance"])
            missed += own
            worst = max(worst, error / allowed)
    return missed, worst


@inline
def learn(state: State, time: float, missed: float, switches: int) -> None:
    """Update each coordinate's curvature and slope from its error at the trial point.

    The slope is the shared safety factor, times the coordinate's own, times a sum of four terms:
    the recent errors; the peak error, with a long memory for rare steep places; the typical error,
    scaled by how rough all coordinates have lately been; and how far the curvature is from its
    usual value.
    """
    progress, trial = state.progress[0], point(state, TRIAL)
    _control_safety(progress, missed / state.settings[0]["tolerance"], switches)
    progress["n_learnt"] += 1
    weight = 1.0 / min(progress["n_learnt"] + 1, _MEMORY)
    per_time = 1.0 / max(time, 1e-100)
    roughness = _take_errors(state.envelope, state.particle[VELOCITY], trial, per_time, weight)
    progress["roughness"] = max(_ROUGHNESS_DECAY * progress["roughness"], roughness)
    share = _CALM_SHARE + _ROUGH_SHARE * progress["roughness"]
    calm = 1 / (1 + time / _SAFETY_PATIENCE)
    _set_slopes(state.envelope, math.exp(progress["log_safety"]), share, calm)


@vectorised
def _take_errors(
    band: np.ndarray, velocity: np.ndarray, trial: Point, per_time: float, weight: float
) -> float:
    """Returns the sum of the errors over that of the typical errors. Nothing at rest learns."""
    z, gradient, errors, typicals = trial.z, trial.gradient, 0.0, 0.0
    for i in range(len(z)):
        moving = abs(velocity[i])
        slope, curvature, usual = band[SLOPE, i], band[CURVATURE, i], band[USUAL, i]
        surprise = gradient[i] - prediction(band, i, z[i])
        error = max(abs(surprise) - band[OFFSET, i], 0.0) * per_time
        error = moving * min(error, _MOST_SURPRISE * slope + 1)
        secant = math.copysign(error, surprise) * (z[i] - band[ORIGIN, i]) * per_time
        curvature += _CURVATURE_GAIN * secant + moving * _CURVATURE_RETURN * (usual - curvature)
        typical = band[TYPICAL, i] + moving * weight * (min(error, slope) - band[TYPICAL, i])
        band[CURVATURE, i] = curvature
        band[USUAL, i] = usual + moving * weight * (curvature - usual)
        band[RECENT, i] = max((1 - moving * (1 - _RECENT_DECAY)) * band[RECENT, i], error)
        band[PEAK, i] = max((1 - moving / _MEMORY) * band[PEAK, i], error)
        band[TYPICAL, i] = typical
        errors += error
        typicals += moving * typical
    return errors / (typicals + _LEAST_SLOPE)


@vectorised
def _set_slopes(band: np.ndarray, safety: float, typical_share: float, calm: float) -> None:
    for i in range(band.shape[1]):
        seen = band[RECENT, i] + _PEAK_SHARE * band[PEAK, i] + typical_share * band[TYPICAL, i]
        unusual = _UNUSUAL_SHARE * abs(band[CURVATURE, i] - band[USUAL, i])
        caution = max((1 + band[CAUTION, i]) * calm - 1, 0.0)
        band[CAUTION, i] = caution
        band[SLOPE, i] = safety * (1 + caution) * (seen + unusual + _LEAST_SLOPE)


@inline
def _control_safety(progress: Any, missed: float, switches: int) -> None:
    """Hold `missed`, in units of the tolerance, to one per switch in the long run.

    One miss raises the safety factor by a bounded amount. The rest of a large miss becomes a debt,
    which switches must pay off before the factor falls again.
    """
    rise, fall = missed / _SAFETY_PATIENCE, switches / _SAFETY_PATIENCE
    debt = min(progress["debt"] + max(rise - _LARGEST_RISE, 0.0), _MOST_LOG_SAFETY)
    progress["debt"] = max(debt - fall, 0.0)
    level = progress["log_safety"] + min(rise, _LARGEST_RISE) - max(fall - debt, 0.0)
    progress["log_safety"] = min(max(level, _LEAST_LOG_SAFETY), _MOST_LOG_SAFETY)


@inline
def _raise_caution(band: np.ndarray, i: int, missed: float) -> None:
    """Hold one coordinate's `missed`, in units of the tolerance, to one per unit of time.

    Its own safety factor is `1 + caution`. Under the shared factor alone, one awkward coordinate
    could make the misses allowed to a hundred easy ones, and be biased.
    """
    rise = min(missed / _SAFETY_PATIENCE, 1.0)
    band[CAUTION, i] = min((1 + band[CAUTION, i]) * (1 + rise) - 1, _MOST_CAUTION)


@inner
def widen(band: np.ndarray) -> None:
    """Shorten the next stride, after one that ended where the density is nil."""
    for i in range(band.shape[1]):
        band[SLOPE, i] = min(_RETREAT * band[SLOPE, i] + 1, 1e100)
        band[RECENT, i] = max(band[RECENT, i], band[SLOPE, i] / 2)


@inline
def cover(band: np.ndarray, i: int, gap: float) -> None:
    """Give coordinate `i` a constant width of at least `gap`."""
    band[OFFSET, i] = max(band[OFFSET, i], gap)


@inner
def learn_noise(state: State, first: np.ndarray, second: np.ndarray) -> None:
    """Set the offsets to cover the noise, of which two gradients at one point are a new sample."""
    band, progress = state.envelope, state.progress[0]
    progress["n_probes"] += 1
    weight = 1 / min(progress["n_probes"], _NOISE_MEMORY)
    safety = _NOISE_WIDTH * math.exp(progress["log_safety"])
    for i in range(len(first)):
        band[NOISE, i] += weight * ((first[i] - second[i]) ** 2 - band[NOISE, i])
        band[OFFSET, i] = safety * (1 + band[CAUTION, i]) * math.sqrt(band[NOISE, i])

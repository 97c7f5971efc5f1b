"""A band around the gradient, and how its width is learnt.

At time `t` after the anchor, each coordinate of the whitened gradient is taken to satisfy

    |g - prediction| ≤ width,   prediction = base + curvature · (z - origin),
                                width = offset + slope · t.

`base` and `origin` are the gradient and position at the anchor. While the band holds, thinning
simulates the Zig-Zag process exactly, however the band was chosen, so it may learn for ever.
"""

import math
from typing import Any

import numpy as np

from pymc_zigzag.process.jit import inline, inner
from pymc_zigzag.process.state import ANCHOR, TRIAL, State, point

_LEAST_SLOPE = 1e-6
_MEMORY = 1000  # Gradients.
_SAFETY_PATIENCE = 10_000  # Switches without a miss that lower the safety factor by e.
_LARGEST_RISE = 0.3
_MOST_CAUTION = 1e4
_LEAST_LOG_SAFETY, _MOST_LOG_SAFETY = -0.2, 10.0


@inline
def prediction(band: Any, position: float) -> float:
    return band["base"] + band["curvature"] * (position - band["origin"])


@inline
def width(band: Any, time: float) -> float:
    return band["offset"] + band["slope"] * time


@inline
def centre_on_anchor(state: State) -> None:
    """Start the band, and the particle's time, from the anchor."""
    predicts, anchor = state.settings[0]["predicts"], point(state, ANCHOR)
    offset_sum = slope_sum = stiffest = 0.0
    for i in range(len(state.envelope)):
        band, coordinate = state.envelope[i], state.particle[i]
        band["base"] = anchor.gradient[i] if predicts else 0.0
        band["origin"] = coordinate["position"] = anchor.z[i]
        coordinate["time"] = 0.0
        offset_sum += band["offset"]
        slope_sum += band["slope"]
        band["offset_sum"], band["slope_sum"] = offset_sum, slope_sum
        stiffest = max(stiffest, band["curvature"])
    # A few periods of the stiffest coordinate, so that the switches of one stride fit in the log.
    state.progress[0]["horizon"] = 8 / math.sqrt(stiffest + 1e-100)


@inline
def pick_coordinate(envelope: np.ndarray, time: float, share: float) -> int:
    """A coordinate in proportion to its width, from a uniform `share`."""
    low, high = 0, len(envelope) - 1
    goal = share * (envelope[high]["offset_sum"] + envelope[high]["slope_sum"] * time)
    while low < high:
        middle = (low + high) // 2
        if envelope[middle]["offset_sum"] + envelope[middle]["slope_sum"] * time > goal:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def audit(state: State, time: float) -> tuple[float, float]:
    """Compare the band with the gradient at the trial point, `time` after the anchor.

    Returns an estimate of the switches wrongly made or left out since the anchor, and the largest
    ratio of an error to its width. The estimate takes the rate's distance from the band to have
    grown linearly from zero. A coordinate that has a part in it becomes more cautious.
    """
    rounding, trial = math.sqrt(state.settings[0]["precision"]), point(state, TRIAL)
    missed, worst = 0.0, 0.0
    for i in range(len(state.envelope)):
        band, gradient = state.envelope[i], trial.gradient[i]
        centre, half = prediction(band, trial.z[i]), width(band, time)
        error = abs(gradient - centre)
        allowed = half + rounding * (1.0 + abs(gradient))
        if error > allowed:
            velocity = state.particle[i]["velocity"]
            rate = max(velocity * gradient, 0.0)
            lower, upper = max(velocity * centre - half, 0.0), max(velocity * centre + half, 0.0)
            own = 0.5 * time * max(lower - rate, rate - upper, 0.0)
            _raise_caution(band, own / state.settings[0]["tolerance"])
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
    errors = typicals = 0.0
    for i in range(len(state.envelope)):
        band = state.envelope[i]
        surprise = trial.gradient[i] - prediction(band, trial.z[i])
        error = min(max(abs(surprise) - band["offset"], 0.0) * per_time, 10 * band["slope"] + 1)
        secant = math.copysign(error, surprise) * (trial.z[i] - band["origin"]) * per_time
        band["curvature"] += 0.2 * secant + 0.02 * (band["usual"] - band["curvature"])
        band["usual"] += weight * (band["curvature"] - band["usual"])
        band["recent"] = max(0.9 * band["recent"], error)
        band["peak"] = max((1 - 1 / _MEMORY) * band["peak"], error)
        band["typical"] += weight * (min(error, band["slope"]) - band["typical"])
        errors += error
        typicals += band["typical"]
    progress["roughness"] = max(0.7 * progress["roughness"], errors / (typicals + _LEAST_SLOPE))
    calm = 1 / (1 + time / _SAFETY_PATIENCE)
    safety, factor = math.exp(progress["log_safety"]), 0.6 + 1.15 * progress["roughness"]
    for i in range(len(state.envelope)):
        band = state.envelope[i]
        seen = band["recent"] + 0.15 * band["peak"] + factor * band["typical"]
        unusual = 0.27 * abs(band["curvature"] - band["usual"])
        band["caution"] = max((1 + band["caution"]) * calm - 1, 0.0)
        band["slope"] = safety * (1 + band["caution"]) * (seen + unusual + _LEAST_SLOPE)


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
def _raise_caution(band: Any, missed: float) -> None:
    """Hold one coordinate's `missed`, in units of the tolerance, to one per unit of time.

    Its own safety factor is `1 + caution`. Under the shared factor alone, one awkward coordinate
    could make the misses allowed to a hundred easy ones, and be biased.
    """
    rise = min(missed / _SAFETY_PATIENCE, 1.0)
    band["caution"] = min((1 + band["caution"]) * (1 + rise) - 1, _MOST_CAUTION)


@inner
def widen(state: State) -> None:
    """Shorten the next stride, after one that ended where the density is nil."""
    for i in range(len(state.envelope)):
        band = state.envelope[i]
        band["slope"] = min(4 * band["slope"] + 1, 1e100)
        band["recent"] = max(band["recent"], band["slope"] / 2)

"""Learning the bound on the rate from the gradients that thinning evaluates anyway.

While the bound holds, thinning simulates the Zig-Zag process exactly, however the bound was chosen.
So it may learn for ever. With `e` a coordinate's error of prediction per unit of time,

    slope = safety · (1 + caution) · (recent e + a · peak e + b · typical e + c · u),

where `u` is the distance of the curvature from its usual value. `b` grows with how rough all
coordinates were just now. The shared `safety` holds the missed switches to `tolerance` per
switch, and each coordinate's `caution` holds its own.
"""

import math

import numpy as np

from pymc_zigzag.native.jit import inline, inner, vectorised
from pymc_zigzag.native.structs import Struct, Vector
from pymc_zigzag.process.rate_bound import RateBound, prediction, width
from pymc_zigzag.process.state import Process
from pymc_zigzag.tuned import TUNED, Tuned

# Guards, which no ordinary run meets.
_LEAST_SLOPE = 1e-6  # Keeps candidates coming on an exact Gaussian, at next to no cost.
_MOST_CAUTION, _MOST_LOG_SAFETY = 1e4, 10.0  # So that a hopeless target still ends.
_RETREAT = 4.0  # The factor on the slope after a stride over a cliff.


class Learner(Struct):
    tuned: Tuned
    tolerance: float
    recent: Vector
    peak: Vector
    typical: Vector
    usual: Vector  # Curvature.
    caution: Vector
    log_safety: float
    debt: float  # What a large miss still owes to `log_safety`.
    count: float  # The long memories rest on so many gradients.
    # What the last audit found:
    missed: float  # An estimate of the switches wrongly made or left out since the anchor.
    worst: float  # The largest ratio of an error to its width, if that is above 1.

    def __init__(self, size: int, tolerance: float) -> None:
        super().__init__(tuned=TUNED, tolerance=tolerance)
        self.recent, self.peak, self.typical, self.usual, self.caution = np.zeros((5, size))

    def reset(self, bound: RateBound) -> None:
        """Forget all that was learnt, and expect a standard normal."""
        bound.offset[:] = self.recent[:] = self.peak[:] = self.typical[:] = self.caution[:] = 0.0
        bound.slope[:] = bound.curvature[:] = self.usual[:] = 1.0
        self.count = self.log_safety = self.debt = 0.0

    def rescale(self, bound: RateBound, speed_up: np.ndarray, stretch: np.ndarray) -> None:
        """Carry it over to coordinates with these factors on their speed and scale."""
        bound.offset[:] *= speed_up * stretch
        for row in (bound.slope, bound.curvature, self.recent, self.typical, self.peak, self.usual):
            row *= speed_up**2


@inline
def _allowed(bound: RateBound, i: int, time: float, gradient: float, rounding: float) -> float:
    return width(bound, i, time) + rounding * (1.0 + abs(gradient))


@vectorised
def _count_outside(process: Process, bound: RateBound, time: float, rounding: float) -> int:
    z, gradient, count = process.trial.z, process.trial.gradient, 0
    for i in range(len(z)):
        error = abs(process.particle.velocity[i] * (gradient[i] - prediction(bound, i, z[i])))
        count += error > _allowed(bound, i, time, gradient[i], rounding)
    return count


@inner
def audit(process: Process, bound: RateBound, learner: Learner, time: float, span: float) -> None:
    """Compare the bound with the gradient at the trial point, `time` after the anchor.

    The missed switches are `span` times the rate's distance from its bounds. A coordinate that has
    a part in them becomes more cautious: under the shared safety alone, one awkward coordinate
    could make the misses that are allowed to a hundred easy ones, and be biased.
    """
    trial = process.trial
    rounding = math.sqrt(process.precision)
    learner.missed = learner.worst = 0.0
    if not _count_outside(process, bound, time, rounding):
        return
    for i in range(len(trial.z)):
        gradient, velocity = trial.gradient[i], process.particle.velocity[i]
        centre = prediction(bound, i, trial.z[i])
        half = width(bound, i, time)
        error = abs(gradient - centre)
        allowed = _allowed(bound, i, time, gradient, rounding)
        if velocity != 0.0 and error > allowed:
            rate = max(velocity * gradient, 0.0)
            lower = max(velocity * centre - half, 0.0)
            upper = max(velocity * centre + half, 0.0)
            missed = span * max(max(lower - rate, rate - upper), 0.0)
            rise = min(missed / learner.tolerance / learner.tuned.patience, 1.0)
            learner.caution[i] = min((1.0 + learner.caution[i]) * (1.0 + rise) - 1.0, _MOST_CAUTION)
            learner.missed += missed
            learner.worst = max(learner.worst, error / allowed)
    process.tally.n_violations += learner.missed > 0.0
    process.tally.missed_switches += learner.missed


@inner
def learn(process: Process, bound: RateBound, learner: Learner, time: float) -> None:
    """After the audit, update each coordinate's curvature and slope from its error."""
    tuned = learner.tuned
    _control_safety(learner, process.log.n_logged - process.log.n_settled)
    learner.count += 1.0
    weight = 1.0 / min(learner.count + 1.0, tuned.memory)
    roughness = _take_errors(process, bound, learner, 1.0 / max(time, 1e-100), weight)
    _set_slopes(bound, learner, roughness, 1.0 / (1.0 + time / tuned.patience))


@vectorised
def _take_errors(
    process: Process, bound: RateBound, learner: Learner, per_time: float, weight: float
) -> float:
    """Returns the sum of the errors over that of the typical errors. Nothing at rest learns."""
    tuned, z, gradient = learner.tuned, process.trial.z, process.trial.gradient
    gain, pull, most = tuned.curvature_gain, tuned.curvature_return, tuned.most_surprise
    recent_loss = 1.0 - tuned.recent_decay
    peak_loss = 1.0 / tuned.memory
    errors = typicals = 0.0
    for i in range(len(z)):
        moving = abs(process.particle.velocity[i])
        slope = bound.slope[i]
        curvature, usual, typical = bound.curvature[i], learner.usual[i], learner.typical[i]
        surprise = gradient[i] - prediction(bound, i, z[i])
        error = max(abs(surprise) - bound.offset[i], 0.0) * per_time
        error = moving * min(error, most * slope + 1.0)
        secant = math.copysign(error, surprise) * (z[i] - bound.origin[i]) * per_time
        curvature += gain * secant + moving * pull * (usual - curvature)
        typical += moving * weight * (min(error, slope) - typical)
        bound.curvature[i], learner.typical[i] = curvature, typical
        learner.usual[i] = usual + moving * weight * (curvature - usual)
        learner.recent[i] = max((1.0 - moving * recent_loss) * learner.recent[i], error)
        learner.peak[i] = max((1.0 - moving * peak_loss) * learner.peak[i], error)
        errors += error
        typicals += moving * typical
    return errors / (typicals + _LEAST_SLOPE)


@vectorised
def _set_slopes(bound: RateBound, learner: Learner, roughness: float, calm: float) -> None:
    tuned = learner.tuned
    safety = math.exp(learner.log_safety)
    a, c = tuned.peak_share, tuned.unusual_share
    b = tuned.calm_share + tuned.rough_share * roughness
    for i in range(len(bound.slope)):
        seen = learner.recent[i] + a * learner.peak[i] + b * learner.typical[i]
        unusual = c * abs(bound.curvature[i] - learner.usual[i])
        caution = learner.caution[i] = max((1.0 + learner.caution[i]) * calm - 1.0, 0.0)
        bound.slope[i] = safety * (1.0 + caution) * (seen + unusual + _LEAST_SLOPE)


@inner
def _control_safety(learner: Learner, switches: int) -> None:
    """Hold the missed switches to `tolerance` per switch in the long run.

    One miss raises the safety by a bounded amount. The rest of a large miss becomes a debt, which
    switches must pay off before the safety falls again.
    """
    tuned = learner.tuned
    rise = learner.missed / learner.tolerance / tuned.patience
    fall = switches / tuned.patience
    debt = min(learner.debt + max(rise - tuned.largest_rise, 0.0), _MOST_LOG_SAFETY)
    learner.debt = max(debt - fall, 0.0)
    level = learner.log_safety + min(rise, tuned.largest_rise) - max(fall - debt, 0.0)
    learner.log_safety = min(max(level, tuned.least_log_safety), _MOST_LOG_SAFETY)


@inner
def retreat(bound: RateBound, learner: Learner) -> None:
    """Shorten the next stride, after one that ended where the density is nil."""
    for i in range(len(bound.slope)):
        bound.slope[i] = min(_RETREAT * bound.slope[i] + 1.0, 1e100)
        learner.recent[i] = max(learner.recent[i], 0.5 * bound.slope[i])

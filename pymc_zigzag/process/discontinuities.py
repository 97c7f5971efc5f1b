"""What thinning does about walls, jumps and kinks.

The particle crosses a jump of `ΔU` with probability `min(1, exp(-ΔU))`, and otherwise reverses.
That keeps the target invariant (Chevallier, Power, Wang and Fearnhead 2024), as long as no crossing
goes unnoticed.
"""

import math

import numpy as np

from pymc_zigzag.native.foreign import copy_vector, exponential, uniform
from pymc_zigzag.native.jit import inner
from pymc_zigzag.process.bisection import (
    BREAK,
    FAILED,
    Search,
    is_beyond_reach,
    jump_between,
    locate,
)
from pymc_zigzag.process.evaluation import is_finite
from pymc_zigzag.process.learning import Learner, retreat
from pymc_zigzag.process.motion import flip, rewind, settle
from pymc_zigzag.process.rate_bound import RateBound, total_width
from pymc_zigzag.process.state import GOING, MODEL_FAILED, TURNED_BACK, Process

# The alarm level rises with each false alarm and sinks with each gradient, which holds false alarms
# to one in this many gradients, whatever the model.
_ALARM_SPACING_TUNING = 60.0
_ALARM_SPACING = 400.0
# This is added to its log. More finds the right level sooner, and holds it less steadily.
_ALARM_RISE = 0.5
_ALARM_DROP = 0.1  # After a real jump, what is this much fainter is searched too.
_LEAST_ALARM = 1e-4  # Lower would search an exact Gaussian for rounding errors.
_LEAST_EXPECTED = 1e-3  # Keeps the shortest strides from setting off every alarm.
_KINK_MARGIN = 1.1  # More covers a kink whose size varies, and costs gradients in proportion.
_REFRESHMENT = 0.1  # Flips per coordinate and draw beside a wall. More makes the path diffusive.


@inner
def check_for_jump(
    process: Process, bound: RateBound, learner: Learner, search: Search, time: float
) -> int:
    """Look for a wall or jump between the anchor and the trial point, and act on one.

    After TURNED_BACK the anchor has moved, and the trial point is void.
    """
    expected = 2.0 * total_width(bound, 0.5 * time) * time + _LEAST_EXPECTED
    score = jump_between(process, process.anchor, process.trial) / expected
    spacing = _ALARM_SPACING_TUNING if process.tuning else _ALARM_SPACING
    search.alarm = max(search.alarm * (1.0 - _ALARM_RISE / spacing), _LEAST_ALARM)
    if score <= search.alarm and not is_beyond_reach(process, process.trial):
        return GOING
    return investigate(process, bound, learner, search, time, score)


@inner
def investigate(
    process: Process, bound: RateBound, learner: Learner, search: Search, time: float, score: float
) -> int:
    left = search.left
    right = search.right
    lost = is_beyond_reach(process, process.trial)
    found, when = locate(process, bound, search, time, np.False_)
    if found == FAILED:
        return MODEL_FAILED
    if found == BREAK:
        _note(process, search)
        search.alarm = min(search.alarm, _ALARM_DROP * score)
        if not is_finite(right) or right.potential - left.potential > exponential(process.random):
            rewind(process, when)
            for i in range(len(left.z)):
                if process.particle.velocity[i] != 0.0:
                    flip(process, i)
            settle(process, left, when)
            return TURNED_BACK
    elif not lost:
        search.alarm *= math.exp(_ALARM_RISE)
    if not lost:
        return GOING
    # A smooth cliff, which the true process would never have climbed: try a shorter stride.
    process.tally.n_violations += 1
    process.tally.missed_switches += 1.0
    rewind(process, 0.0)
    retreat(bound, learner)
    settle(process, process.anchor, 0.0)
    return TURNED_BACK


@inner
def _note(process: Process, search: Search) -> None:
    process.tally.n_discontinuities += 1
    search.has_met_any = True
    if process.anchor.output[0] > search.logp_before:
        copy_vector(search.left.x, search.before)
        copy_vector(search.right.x, search.after)
        search.logp_before = process.anchor.output[0]
        search.logp_after = search.right.output[0] if is_finite(search.right) else -math.inf


@inner
def cover_kink(process: Process, bound: RateBound, search: Search, time: float) -> bool:
    """If a kink broke the bound, give it an offset that covers the kink from now on.

    No slope could: the gradient jumps however short the stride. False if the model is broken.
    """
    found, _ = locate(process, bound, search, time, np.True_)
    if found == BREAK:
        for i in range(len(bound.offset)):
            gap = process.particle.velocity[i] * (
                search.right.gradient[i] - search.left.gradient[i]
            )
            bound.offset[i] = max(bound.offset[i], _KINK_MARGIN * abs(gap))
    return found != FAILED


@inner
def refresh(process: Process) -> None:
    """Flip a few coordinates. Reversals alone would keep a flat target's path on one line."""
    for i in range(len(process.particle.velocity)):
        if process.particle.velocity[i] != 0.0 and uniform(process.random) < _REFRESHMENT:
            flip(process, i)

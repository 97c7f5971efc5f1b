"""What thinning does about walls, jumps and kinks."""

import math

import numpy as np

from pymc_zigzag.process.bisection import BREAK, FAILED, is_beyond_reach, jump_between, locate
from pymc_zigzag.process.envelope import cover, total_width, widen
from pymc_zigzag.process.evaluation import is_finite, potential
from pymc_zigzag.process.foreign import copy_vector, exponential
from pymc_zigzag.process.jit import inline, inner
from pymc_zigzag.process.motion import flip, rewind, settle, stay
from pymc_zigzag.process.state import (
    ANCHOR,
    LEFT,
    RIGHT,
    TRIAL,
    VELOCITY,
    Links,
    Point,
    State,
    point,
    size_of,
)

PASSED, TURNED_BACK, BROKEN = range(3)

# The alarm level rises with each false alarm and sinks with each gradient, which holds false alarms
# to one in this many gradients, whatever the model.
_ALARM_SPACING_TUNING = 60
_ALARM_SPACING = 400
_ALARM_RISE = 0.5  # In its log. More finds the right level sooner, and holds it less steadily.
_ALARM_DROP = 0.1  # After a real jump, what is this much fainter is searched too.
_LEAST_ALARM = 1e-4  # Lower would search an exact Gaussian for rounding errors.
_LEAST_EXPECTED = 1e-3  # Keeps the shortest strides from setting off every alarm.
_KINK_MARGIN = 1.1  # More covers a kink whose size varies, and costs gradients in proportion.


@inline
def check_stride(state: State, links: Links, time: float) -> int:
    """Look for a wall or jump between the anchor and the trial point, and act on one.

    The particle crosses a rise `ΔU` with probability `exp(-ΔU)` and otherwise reverses, which
    keeps the target invariant as long as no crossing goes unnoticed. After TURNED_BACK the anchor
    has moved, and the trial point is void.
    """
    progress = state.progress[0]
    lost = is_beyond_reach(state, point(state, TRIAL))
    expected = (
        2 * total_width(state.envelope, size_of(state) - 1, time / 2) * time + _LEAST_EXPECTED
    )
    score = jump_between(state, point(state, ANCHOR), point(state, TRIAL)) / expected
    spacing = _ALARM_SPACING_TUNING if state.settings[0]["tuning"] else _ALARM_SPACING
    progress["alarm"] = max(progress["alarm"] * (1 - _ALARM_RISE / spacing), _LEAST_ALARM)
    if not lost and (score <= progress["alarm"] or state.settings[0]["noisy"]):
        return PASSED
    return _investigate(state, links, time, score, lost)


@inner
def _investigate(state: State, links: Links, time: float, score: float, lost: bool) -> int:
    progress, tally = state.progress[0], state.tally[0]
    left, right = point(state, LEFT), point(state, RIGHT)
    verdict, when = locate(state, links, time, np.False_)
    if verdict == FAILED:
        return BROKEN
    if verdict != BREAK and not lost:
        progress["alarm"] *= math.exp(_ALARM_RISE)
        return PASSED
    if verdict == BREAK:
        _note_finding(state, left, right)
        progress["alarm"] = min(progress["alarm"], _ALARM_DROP * score)
        if not is_finite(right) or potential(right) - potential(left) > exponential(links.random):
            rewind(state, links.random, when)
            for i in range(size_of(state)):
                if state.particle[VELOCITY, i]:
                    flip(state, i)
            settle(state, left, when)
            return TURNED_BACK
        if not lost:
            return PASSED
    # A smooth cliff, which the true process would never have climbed: try a shorter stride.
    tally["n_violations"] += 1
    tally["missed_switches"] += 1.0
    rewind(state, links.random, 0.0)
    widen(state.envelope)
    stay(state)
    return TURNED_BACK


@inner
def _note_finding(state: State, left: Point, right: Point) -> None:
    state.tally[0]["n_discontinuities"] += 1
    state.progress[0]["met_discontinuity"] = True
    finding, logp = state.finding, point(state, ANCHOR).output[0]
    if logp > finding.logp[0]:
        copy_vector(left.x, finding.x[0])
        copy_vector(right.x, finding.x[1])
        finding.logp[0] = logp
        finding.logp[1] = right.output[0] if is_finite(right) else -math.inf


@inner
def cover_kink(state: State, links: Links, time: float) -> bool:
    """If a kink broke the envelope, give it a constant width that covers the kink from now on.

    No slope could: the gradient jumps however short the stride. False if the model is broken.
    """
    verdict, _ = locate(state, links, time, np.True_)
    if verdict == BREAK:
        before, after = point(state, LEFT).gradient, point(state, RIGHT).gradient
        for i in range(size_of(state)):
            gap = state.particle[VELOCITY, i] * (after[i] - before[i])
            cover(state.envelope, i, _KINK_MARGIN * abs(gap))
    return verdict != FAILED

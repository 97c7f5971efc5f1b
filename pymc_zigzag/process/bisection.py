"""Telling a wall, a jump or a kink from a stretch that is merely steep.

Gradients cannot see a jump in `U`, but `U` comes free with each gradient. On a smooth stretch the
change in `U` differs from the trapezoid rule by the cube of its length. A difference that survives
bisection is a jump; likewise, a change in the gradient that survives is a kink.

A steep sigmoid is as invisible to gradients as a jump, and so is a stair of many tiny steps. So a
difference that merely divides itself between the halves, several times in a row, counts as a jump
too, even if it fades later.
"""

import math

import numpy as np

from pymc_zigzag.native.jit import inline, inner, shared, vectorised
from pymc_zigzag.native.structs import Struct, Vector
from pymc_zigzag.process.evaluation import copy_evaluation, evaluate, is_finite
from pymc_zigzag.process.motion import position_at
from pymc_zigzag.process.rate_bound import RateBound
from pymc_zigzag.process.state import Evaluation, Process

SMOOTH, BREAK, FAILED = range(3)

_HALVINGS = 24  # Each costs a gradient, and halves the width of what passes for a jump.
_STEADY_HALVINGS = 4  # Fewer catch gentler sigmoids, and also some smooth stretches.
_STEADY_WITHIN = 0.1  # The share by which the halves may miss the whole, and still be steady.
_FADING = 6  # A smooth difference shrinks eightfold per halving. This much ends the search.
_NOISE_SHARE = 0.2  # A dropped half with this much of the difference shows it to be noise.
_TREMORS, _TREMOR = 4, 1e-9  # Moves that change the roundings, and nothing else.
_ROUNDING_SHARE = 0.01  # Of a gap, what they must show. The search ends at the worst rounding.
# This is a difference in logp. Smaller jumps bias next to nothing, and are let pass.
_LEAST_JUMP = 2e-3
# This is a change in the whitened gradient. A smaller kink is left to the slope.
_LEAST_KINK = 0.05
_OUT_OF_REACH = 100.0  # A rise in U, beyond one per coordinate, that no path would climb.


class Search(Struct):
    """The search for walls and jumps, and what it has found."""

    alarm: float  # The level at which a stride is searched.
    left: Evaluation
    right: Evaluation
    has_met_any: bool
    # The wall or jump that was met from the highest density: a point on each side, and logp at the
    # anchor before it and just beyond it.
    before: Vector
    after: Vector
    logp_before: float = -math.inf
    logp_after: float = -math.inf

    def __init__(self, size: int) -> None:
        super().__init__(left=Evaluation(size), right=Evaluation(size))
        self.before, self.after = np.zeros((2, size))


@inline
def is_beyond_reach(process: Process, end: Evaluation) -> bool:
    """Whether the density at `end` is nil, or so far below the anchor's as to be as good."""
    rise = end.potential - process.anchor.potential
    return not (is_finite(end) and rise < _OUT_OF_REACH + len(end.z))


@shared
def rounding_in_logp(precision: float, logp: float, leverage: float) -> float:
    """How far rounding alone can move logp. `leverage` is `Σ |xᵢ ∂logp/∂xᵢ|`."""
    return 8 * precision * (abs(logp) + leverage)


@vectorised
def _unexplained(a: Evaluation, b: Evaluation) -> float:
    """The change in `U` from `a` to `b` that the trapezoid rule on their gradients leaves."""
    trapezoid = 0.0
    for i in range(len(a.z)):
        trapezoid += 0.5 * (a.gradient[i] + b.gradient[i]) * (b.z[i] - a.z[i])
    return abs(b.potential - a.potential - trapezoid)


@vectorised
def jump_between(process: Process, a: Evaluation, b: Evaluation) -> float:
    """The change in `U` that the gradients do not explain; 0 if it is tiny or could be rounding."""
    gap = _unexplained(a, b)
    leverage = 0.0
    for i in range(len(a.z)):
        leverage += abs(a.x[i] * a.output[i + 1])
    if math.isnan(gap):
        return math.inf
    rounding = rounding_in_logp(process.precision, a.potential, leverage)
    return gap if gap > _LEAST_JUMP + rounding else 0.0


@inner
def _surprise(
    process: Process, bound: RateBound, a: Evaluation, b: Evaluation, kink: np.bool_
) -> float:
    """Measure a kink by the largest change in a moving gradient that curvature does not explain."""
    if not kink:
        return jump_between(process, a, b)
    worst = 0.0
    for i in range(len(a.z)):
        change = b.gradient[i] - a.gradient[i] - bound.curvature[i] * (b.z[i] - a.z[i])
        worst = max(worst, abs(process.particle.velocity[i] * change))
    return worst if worst > _LEAST_KINK else 0.0


@inner
def locate(
    process: Process, bound: RateBound, search: Search, time: float, kink: np.bool_
) -> tuple[int, float]:
    """Bisect the path from the anchor to the trial point, for a kink or else for a jump or wall.

    Returns what it found, and the time of `search.left`. A BREAK lies between that and
    `search.right`. (For a Python `bool`, Numba would compile one version per value.)
    """
    left, middle, right = search.left, process.spare, search.right
    copy_evaluation(process.anchor, left)
    copy_evaluation(process.trial, right)
    start, end = 0.0, time
    held = _surprise(process, bound, left, right, kink)
    steady = 0
    right_lost = is_beyond_reach(process, right)
    fades_at = 0.0 if right_lost else held / _FADING
    for halving in range(_HALVINGS):
        half = 0.5 * (start + end)
        position_at(process, half, middle.z)
        if not evaluate(process, middle):
            return FAILED, start
        before = _surprise(process, bound, left, middle, kink)
        after = _surprise(process, bound, middle, right, kink)
        if not kink and abs(before + after - held) < _STEADY_WITHIN * held:
            steady += 1
        elif steady >= _STEADY_HALVINGS:
            break
        else:
            steady = 0
        middle_lost = is_beyond_reach(process, middle)
        if middle_lost or (before > after and not right_lost):
            end, held, dropped, right_lost = half, before, after, middle_lost
            copy_evaluation(middle, right)
        else:
            start, held, dropped = half, after, before
            copy_evaluation(middle, left)
        # Numerical noise also survives bisection, but it shows in both halves.
        noise = 2 * halving >= _HALVINGS and dropped > _NOISE_SHARE * held
        if is_finite(right) and not steady and (held <= fades_at or noise):
            return SMOOTH, start
    return BREAK if kink or right_lost else _unless_rounding(process, search, held), start


@inner
def _unless_rounding(process: Process, search: Search, gap: float) -> int:
    """BREAK, unless the slightest move on the near side changes `U` or its slope about as much.

    Deep in a funnel's neck, `U` is a small difference of huge terms, and has few digits left.
    """
    left, near, velocity = search.left, process.spare, process.particle.velocity
    for k in range(1, _TREMORS + 1):
        for i in range(len(near.z)):
            side = search.right.z[i] - left.z[i]
            near.z[i] = left.z[i] - k * _TREMOR * math.copysign(velocity[i], side)
        if not evaluate(process, near):
            return FAILED
        noise = _unexplained(left, near)
        for i in range(len(near.z)):
            noise += abs((near.gradient[i] - left.gradient[i]) * (search.right.z[i] - left.z[i]))
        if is_finite(near) and noise > _ROUNDING_SHARE * gap:
            return SMOOTH
    return BREAK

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

from pymc_zigzag.process.evaluation import copy_point, evaluate, is_finite, potential
from pymc_zigzag.process.jit import inline, inner, shared, vectorised
from pymc_zigzag.process.motion import position_at
from pymc_zigzag.process.state import (
    ANCHOR,
    CURVATURE,
    LEFT,
    MIDDLE,
    RIGHT,
    TRIAL,
    VELOCITY,
    Links,
    Point,
    State,
    point,
)

SMOOTH, BREAK, FAILED = range(3)

_HALVINGS = 24  # Each costs a gradient, and halves the width of what passes for a jump.
_STEADY_HALVINGS = 4  # Fewer catch gentler sigmoids, and also some smooth stretches.
_STEADY_WITHIN = 0.1  # The share by which the halves may miss the whole, and still be steady.
_FADING = 6  # A smooth difference shrinks eightfold per halving. This much ends the search.
_NOISE_SHARE = 0.2  # A dropped half with this much of the difference shows it to be noise.
_LEAST_JUMP = 2e-3  # In logp. Smaller jumps bias next to nothing, and are let pass.
_LEAST_KINK = 0.05  # In the whitened gradient. A smaller kink is left to the slope.
_OUT_OF_REACH = 100.0  # A rise in U, beyond one per coordinate, that no path would climb.


@inline
def is_beyond_reach(state: State, end: Point) -> bool:
    """Whether the density at `end` is nil, or so far below the anchor's as to be as good."""
    rise = potential(end) - potential(point(state, ANCHOR))
    return not (is_finite(end) and rise < _OUT_OF_REACH + len(end.z))


@shared
def rounding_in_logp(precision: float, logp: float, leverage: float) -> float:
    """How far rounding alone can move logp. `leverage` is `Σ |xᵢ ∂logp/∂xᵢ|`."""
    return 8 * precision * (abs(logp) + leverage)


@vectorised
def _trapezoid(a: Point, b: Point) -> tuple[float, float]:
    """The integral of the gradient from `a` to `b`, and the leverage at `a`."""
    rise = leverage = 0.0
    for i in range(len(a.z)):
        rise += 0.5 * (a.gradient[i] + b.gradient[i]) * (b.z[i] - a.z[i])
        leverage += abs(a.x[i] * a.output[i + 1])
    return rise, leverage


@inline
def jump_between(state: State, a: Point, b: Point) -> float:
    """The change in `U` that the gradients do not explain; 0 if it is tiny or could be rounding."""
    rise, leverage = _trapezoid(a, b)
    gap = abs(potential(b) - potential(a) - rise)
    if math.isnan(gap):
        return math.inf
    rounding = rounding_in_logp(state.settings[0]["precision"], potential(a), leverage)
    return gap if gap > _LEAST_JUMP + rounding else 0.0


@inner
def _kink_between(state: State, a: Point, b: Point) -> float:
    """The largest change in a moving coordinate's gradient that its curvature does not explain."""
    worst = 0.0
    for i in range(len(a.z)):
        expected = state.envelope[CURVATURE, i] * (b.z[i] - a.z[i])
        moving = state.particle[VELOCITY, i]
        worst = max(worst, abs(moving * (b.gradient[i] - a.gradient[i] - expected)))
    return worst if worst > _LEAST_KINK else 0.0


@inline
def _surprise(state: State, a: Point, b: Point, kink: np.bool_) -> float:
    return _kink_between(state, a, b) if kink else jump_between(state, a, b)


@inner
def locate(state: State, links: Links, time: float, kink: np.bool_) -> tuple[int, float]:
    """Bisect the path from the anchor to the trial point, for a kink or else for a jump or wall.

    Returns the verdict and the time of the LEFT point. After BREAK, the break lies between
    the LEFT and RIGHT points. (For a Python `bool`, Numba would compile one version per value.)
    """
    left, middle, right = point(state, LEFT), point(state, MIDDLE), point(state, RIGHT)
    copy_point(point(state, ANCHOR), left)
    copy_point(point(state, TRIAL), right)
    start, end = 0.0, time
    held, steady = _surprise(state, left, right, kink), 0
    fades_at = 0.0 if is_beyond_reach(state, right) else held / _FADING
    for halving in range(_HALVINGS):
        half = 0.5 * (start + end)
        position_at(state, half, middle.z)
        if not evaluate(state, links, middle):
            return FAILED, start
        before, after = _surprise(state, left, middle, kink), _surprise(state, middle, right, kink)
        if not kink and abs(before + after - held) < _STEADY_WITHIN * held:
            steady += 1
        elif steady >= _STEADY_HALVINGS:
            return BREAK, start
        else:
            steady = 0
        if is_beyond_reach(state, middle) or (before > after and not is_beyond_reach(state, right)):
            end, kept, dropped = half, before, after
            copy_point(middle, right)
        else:
            start, kept, dropped = half, after, before
            copy_point(middle, left)
        held = kept
        if not is_finite(right):
            continue
        # Numerical noise also survives bisection, but it shows in both halves.
        noise = halving >= _HALVINGS // 2 and dropped > _NOISE_SHARE * kept
        if not steady and (kept <= fades_at or noise):
            return SMOOTH, start
    return BREAK, start

"""Looking for the jumps, walls and kinks that a batch would hide.

The table of Ops says where they could be: at comparisons, roundings, extremes and so on, and inside
any Op that it does not know. Bisection to a point where one of those turns says whether the term
really breaks there, or only changes formula.
"""

from collections.abc import Callable, Iterable

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between, toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.crossings import has_last_digit, overflows, piece_of
from pymc_zigzag.graph.interpreter import Values, descendants, run
from pymc_zigzag.graph.ops import Kind, core_meaning, core_op, meaning, value_inputs
from pymc_zigzag.graph.rewriting import rebuilt

JUMP, WALL, KINK = "it jumps", "it has a wall, beyond which its density is nil", "it has kinks"

_HALVINGS = 48
_LEAST_JUMP = 1e-6  # This is relative to one row's logp. Less could be a change of formula.
_HOPELESS = 100.0  # Beside a row's logp of less than minus this, no density is taken for overflow.
_LAST_DIGIT = -15.0  # Above the log of one, in single precision too.
_SMOOTH = 40  # An eighth of the scale leaves all of a jump, 1/8 of a kink, and 1/512 of a curve.
_KINK_STEP = 1e-3  # This is a share of the segment.


def _piece(node: Apply, values: Values) -> np.ndarray:
    return piece_of(node, *(values[v] for v in (node.outputs[0], *node.inputs)))


def _may_hide_one(node: Apply) -> bool:
    op = core_op(node)
    if not isinstance(op, HasInnerGraph):
        return meaning(node).kind is Kind.OPAQUE
    inner = applys_between(op.inner_inputs, op.inner_outputs)
    return any(core_meaning(part).piece or _may_hide_one(part) for part in inner)


def _without_checks(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    return inputs[:1] if meaning(node).kind is Kind.CHECK else None


def find_corners(
    term: Variable,
    free: list[Variable],
    at: Callable[[np.ndarray], Values],
    segments: Iterable[np.ndarray],
) -> set[str]:
    """What `term` does along the segments: pairs of flat points, which `at` makes values of."""
    (term,) = rebuilt([term], _without_checks)
    nodes = list(toposort([term]))
    found = set()
    rng = np.random.default_rng(0)
    moving = descendants(nodes, free)
    suspects = [node for node in nodes if moving.intersection(value_inputs(node))]
    opaque = [v for node in filter(_may_hide_one, suspects) for v in node.outputs if is_dense(v)]
    suspects = [node for node in suspects if meaning(node).piece]
    for start, end in segments if suspects or opaque else ():

        def along(t: float, start: np.ndarray = start, end: np.ndarray = end) -> Values:
            return run(nodes, at(start + t * (end - start)))

        first, last = along(0.0), along(1.0)
        places = [_bisect(node, along, first, last, rng) for node in suspects]
        for place in filter(None, [*places, _zoom(opaque, along) if opaque else None]):
            is_rounding = any(has_last_digit(along(t), moving) for t in place)
            floor = _LAST_DIGIT if is_rounding else -np.inf
            kinds = _classify(lambda t: np.ravel(along(t)[term]), *place, floor)
            if WALL not in kinds or not overflows(along(place[0]), moving):
                found |= kinds
    return found


def _bisect(
    node: Apply,
    along: Callable[[float], Values],
    first: Values,
    last: Values,
    rng: np.random.Generator,
) -> tuple[float, float] | None:
    """A place where an entry of a piecewise Op changes its piece."""
    pieces = _piece(node, first)
    if not len(turning := np.flatnonzero(pieces != _piece(node, last))):
        return None
    entry = rng.choice(turning)
    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        same = _piece(node, along(middle))[entry] == pieces[entry]
        low, high = (middle, high) if same else (low, middle)
    return low, high


def _zoom(outputs: list[Variable], along: Callable[[float], Values]) -> tuple[float, float] | None:
    """A place where outputs of unknown Ops stay irregular, however closely one looks."""
    low, high, last = 0.0, 1.0, 0.0
    for _ in range(_HALVINGS // 3):
        ts = np.linspace(low, high, 9)
        values = [np.concatenate([np.ravel(at[v]) for v in outputs]) for at in map(along, ts)]
        steps = np.nan_to_num(np.diff(np.array(values, float), axis=0), posinf=0, neginf=0)
        trend = np.median(np.diff(steps, axis=0), axis=0) * np.arange(8)[:, None]
        odd = np.abs(steps - trend - np.median(steps - trend, axis=0)).max(axis=1, initial=0)
        if odd.max() <= last / _SMOOTH:
            return None
        (low, high) = ts[odd.argmax() :][:2]
        last = odd.max()
    return low, high


def _classify(
    logp: Callable[[float], np.ndarray], low: float, high: float, floor: float
) -> set[str]:
    """Rows that stay below the `floor` are left out."""
    with np.errstate(all="ignore"):
        before, after = logp(low), logp(high)
        before, after = np.where(np.fmax(before, after) < floor, np.nan, [before, after])
        both = np.isfinite(before) & np.isfinite(after)
        if (~both & (np.fmax(before, after) > -_HOPELESS)).any():
            return {WALL}
        if (both & (np.abs(after - before) > _LEAST_JUMP * (1 + np.abs(before)))).any():
            return {JUMP}
        # A second difference shrinks with the square of its step, but at a kink only with the step.
        wide, narrow = (
            np.abs(logp(low + h) + logp(low - h) - 2 * before) for h in (_KINK_STEP, _KINK_STEP / 8)
        )
        kinked = (narrow > wide / 16) & (narrow > 1e-11 * (1 + np.abs(before)))
    return {KINK} if kinked.any() else set()

"""Looking for the jumps, walls and kinks that a batch would hide.

The graph says where they could be: at comparisons, roundings and absolute values. Bisection to a
point where one of those turns says whether the term really breaks there, or only changes formula.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pymc_zigzag.model.interpreter import Values, descendants, run, value_inputs
from pymc_zigzag.model.rewriting import op_name, rebuilt

JUMP, WALL, KINK = "it jumps", "it has a wall, beyond which its density is nil", "it has kinks"

_STEPS = {
    "LT", "GT", "LE", "GE", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero",
    "Sign", "IntDiv", "Argmax", "SearchsortedOp",
}  # fmt: skip
_HALVINGS = 48
_LEAST_JUMP = 1e-6  # In one row's logp, and relative to it. Less could be a change of formula.
_HOPELESS = 100.0  # Beside a row's logp of less than minus this, no density is taken for overflow.
_KINK_STEP = 1e-3  # As a share of the segment.


def _side(node: Any, values: Values) -> Any:
    """Which piece of a piecewise Op each entry is on; None for any other Op."""
    name, output = op_name(node), node.outputs[0]
    inputs = [values[source] for source in node.inputs]
    if name in _STEPS or (
        name == "Cast" and "int" in output.dtype and "float" in node.inputs[0].dtype
    ):
        return np.ravel(values[output])
    if name == "Mod":
        return np.ravel(inputs[0] // inputs[1])
    if name == "Abs":
        return np.ravel(inputs[0] > 0)
    if name in ("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip"):
        return np.ravel(values[output] == inputs[0])
    return None


def find_corners(
    term: Any, free: list[Any], at: Callable[[np.ndarray], Values], segments: Iterable[np.ndarray]
) -> set[str]:
    """What `term` does along the segments: pairs of flat points, which `at` makes values of."""
    term = rebuilt(
        [term], lambda n, inputs: inputs[:1] if isinstance(n.op, CheckAndRaise) else None
    )[0]
    nodes, found, rng = list(toposort([term])), set(), np.random.default_rng(0)
    moving = descendants(nodes, free)
    suspects = [node for node in nodes if any(source in moving for source in value_inputs(node))]
    for start, end in segments:

        def along(t: float, start: np.ndarray = start, end: np.ndarray = end) -> Values:
            return run(nodes, at(start + t * (end - start)))

        first = along(0.0)
        suspects = [node for node in suspects if _side(node, first) is not None]
        if not suspects:
            break
        last = along(1.0)
        for node in suspects:
            sides = _side(node, first)
            turning = np.flatnonzero(sides != _side(node, last))
            if len(turning):
                entry, low, high = rng.choice(turning), 0.0, 1.0
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    same = _side(node, along(middle))[entry] == sides[entry]
                    low, high = (middle, high) if same else (low, middle)
                found |= _classify(lambda t: np.ravel(along(t)[term]), low, high)
    return found


def _classify(logp: Callable[[float], np.ndarray], low: float, high: float) -> set[str]:
    with np.errstate(all="ignore"):
        before, after = logp(low), logp(high)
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

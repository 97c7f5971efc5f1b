"""Probabilities on the log and logit scales, with fewer exponentials than PyMC's graph has.

Each rule is an identity, for a graph that PyTensor has stabilised and not yet differentiated.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Constant, Variable, equal_computations
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.graph.ops import op_name


def fewer_exponentials(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule for `rebuilt`."""
    return _one_softplus(node, inputs) or _one_shift(node, inputs) or _no_check(node, inputs)


def _one_softplus(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """For a Bernoulli, PyMC computes the log probability of both outcomes.

    In PyMC 5 one of the two also rounds to -inf beyond a logit of 37, which would look like a wall.
    """
    if _name(node) == "Switch":
        outcome, if_one, if_zero = inputs
        x = _inside(if_zero, "Neg", "Softplus") or _inside(if_zero, "Log1p", "Neg", "Sigmoid")
        if x and x == _inside(if_one, "Neg", "Softplus", "Neg"):
            sign = pt.switch(outcome, -1, 1).astype(x[0].dtype)
            return [-pt.softplus(sign * x[0]).astype(node.outputs[0].dtype)]
    return None


def _one_shift(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """`log Σ exp x = m + log Σ exp(x - m)` for any `m`, so no gradient need go through that."""
    if _name(node) == "LogSumExp":
        x = inputs[0]
        axes = _axes(node)
        has_entries = all(x.type.shape[axis] for axis in axes)  # Or there may be no largest.
        return [_log_sum_exp(x, x.max(axes), axes)] if has_entries else None
    if _name(node) != "Add":
        return None
    logarithms = [term for term in inputs if _inside(term, "Log", "Sum", "Switch")]
    for logarithm in logarithms:  # PyTensor 2 spells it so.
        for shift in inputs:
            if _inside(shift, "Max") and _is_shifted_sum(logarithm, shift):
                others = list(inputs)
                others.remove(logarithm)
                others.remove(shift)
                x = shift.owner.inputs[0]
                axes = _axes(shift.owner)
                return [sum(others, _log_sum_exp(x, shift, axes))]
    return None


def _log_sum_exp(x: Variable, largest: Variable, axis: tuple[int, ...]) -> Variable:
    """The switch inside the sum also keeps PyTensor from shifting it once more."""
    largest = disconnected_grad(largest)
    shift = pt.expand_dims(largest, axis)
    terms = pt.switch(pt.isinf(shift), 1, pt.exp(x - pt.switch(pt.isinf(shift), 0, shift)))
    return largest + pt.log(terms.sum(axis))


def _is_shifted_sum(logarithm: Variable, shift: Variable) -> bool:
    x, axis = shift.owner.inputs[0], shift.owner.op.axis
    kept = pt.expand_dims(shift, _axes(shift.owner))
    terms = pt.switch(pt.isinf(kept), pt.exp(kept), pt.exp(x - kept))
    return equal_computations([logarithm], [pt.log(terms.sum(axis))])


def _no_check(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """PyMC checks that a sigmoid or a softmax lies in [0, 1], and that the latter adds up to 1."""
    name = _name(node)
    if name in ("GE", "LE"):
        is_probability = _inside(inputs[0], "Sigmoid") or _inside(inputs[0], "Softmax")
        is_one = is_probability and _is(inputs[1], name == "LE")
    else:
        is_softmax = name == "Sum" and _inside(inputs[0], "Softmax")
        is_one = is_softmax and _axes(node) == _axes(inputs[0].owner)
    return [pt.ones_like(node.op(*inputs))] if is_one else None


def _name(node: Apply) -> str:
    """A batched Op has other axes than it says."""
    return "" if isinstance(node.op, Blockwise) else op_name(node)


def _axes(node: Apply) -> tuple[int, ...]:
    every = np.arange(node.inputs[0].ndim)
    chosen = every if node.op.axis is None else every[np.ravel(node.op.axis).astype(int)]
    return tuple(sorted(chosen.tolist()))


def _is(variable: Variable, value: float) -> bool:
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


def _inside(variable: Variable, *names: str) -> list[Variable]:
    """`[x]` if `variable` is these functions of `x`, the outermost first, and otherwise `[]`."""
    for name in names:
        if (node := variable.owner) is None:
            return []
        negates = _name(node) == "Mul" and len(node.inputs) == 2 and _is(node.inputs[0], -1)
        if name != ("Neg" if negates and all(node.inputs[0].broadcastable) else _name(node)):
            return []
        variable = node.inputs[-1]
    return [variable]

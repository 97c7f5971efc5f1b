"""Copies of a graph with some nodes changed, which leave the model's own graph alone."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.ops import Kind, is_float, meaning, op_name

# A rule maps a node and its new inputs to its new outputs, or to None to keep its Op.
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def rebuilt(
    outputs: Sequence[Variable],
    rule: Rule | None = None,
    given: Mapping[Variable, Variable] | None = None,
) -> list[Variable]:
    """`outputs` with the `given` variables replaced, and `rule` applied from the inputs up."""
    new = dict(given or {})
    for node in toposort(outputs, list(new)):
        inputs = [new.get(source, source) for source in node.inputs]
        results = rule(node, inputs) if rule else None
        if results is None and inputs != list(node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or (), strict=False):
            new.setdefault(old, result)
    return [new.get(output, output) for output in outputs]


def afresh(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """A rule that makes every node anew. Those of PyTensor 3's inner graphs cannot be cloned."""
    return node.op.make_node(*inputs).outputs


def inlined(op: HasInnerGraph, inputs: Sequence[Variable], rule: Rule = afresh) -> list[Variable]:
    """The outputs of an Op's inner graph at `inputs`. The `rule` must make every node anew."""
    return rebuilt(op.inner_outputs, rule, dict(zip(op.inner_inputs, inputs, strict=True)))


def unchecked(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule that takes every parameter, and every value, to be valid."""
    if meaning(node).kind is Kind.CHECK:
        return inputs[:1]
    if op_name(node) == "Switch":
        for kept, other in (inputs[1:], inputs[:0:-1]):
            nil = isinstance(other, Constant) and np.all(other.data == -np.inf)
            if nil and kept.type.broadcastable == node.outputs[0].type.broadcastable:
                return [kept]
    return None


def sparse_with_matrices(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule for a sparse matrix times a vector, whose gradient PyTensor has only for matrices."""
    if op_name(node) != "sparse.Dot" or node.outputs[0].ndim == 2:
        return None
    left, right = inputs
    return [
        node.op(left[None], right)[0] if left.ndim == 1 else node.op(left, right[:, None])[:, 0]
    ]


def resized(node: Apply, inputs: list[Variable], shape: Sequence[Variable]) -> Variable:
    """The output of a node that states its shape, with this `shape` in place of that."""
    if op_name(node) == "SpecifyShape":
        return inputs[0]
    return pt.alloc(inputs[0], *shape) if op_name(node) == "Alloc" else inputs[0].reshape(shape)


def in_double_precision(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule that keeps all the digits of inputs that have been replaced by doubles."""
    if inputs == list(node.inputs):
        return None
    wide = [v.astype("float64") if is_float(v) and is_dense(v) else v for v in inputs]
    op = node.op
    if op_name(node) == "Cast" and is_float(node.outputs[0]):
        return [wide[0].astype("float64")]
    if op_name(node) == "MakeVector":
        return [pt.stack(wide)]
    if meaning(node).kind is Kind.REDUCTION and is_float(node.outputs[0]):
        op = op.clone(dtype="float64", acc_dtype="float64")  # It has kept its first input's.
    elif isinstance(op, HasInnerGraph):
        wide = [
            new.astype(old.dtype) if is_float(old) else new
            for old, new in zip(node.inputs, inputs, strict=True)
        ]
    return op.make_node(*wide).outputs

"""Copies of a graph with some nodes changed, which leave the model's own graph alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pymc_zigzag.model.interpreter import scalar_op

# From a node and its new inputs to its new outputs, or None to keep its Op.
Rule = Callable[[Any, list[Any]], Sequence[Any] | None]


def rebuilt(
    outputs: Sequence[Any], rule: Rule | None = None, given: Mapping[Any, Any] | None = None
) -> list[Any]:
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


def inlined(node: Any, inputs: list[Any]) -> list[Any] | None:
    """A rule that opens every `OpFromGraph`."""
    if not isinstance(node.op, OpFromGraph):
        return None
    given = dict(zip(node.op.inner_inputs, inputs, strict=True))

    def afresh(inner: Any, sources: list[Any]) -> list[Any]:
        return inlined(inner, sources) or inner.op.make_node(*sources).outputs

    return rebuilt(node.op.inner_outputs, afresh, given)


def unchecked(node: Any, inputs: list[Any]) -> list[Any] | None:
    """A rule that takes every parameter, and every value, to be valid."""
    if isinstance(node.op, CheckAndRaise):
        return inputs[:1]
    if isinstance(scalar_op(node), ps.Switch):
        for kept, other in (inputs[1:], inputs[:0:-1]):
            nil = isinstance(other, Constant) and np.all(other.data == -np.inf)
            if nil and kept.type.broadcastable == node.outputs[0].type.broadcastable:
                return [kept]
    return None


def op_name(node: Any) -> str:
    """The class of a node's Op; for one that is applied to each entry or batch, of the inner Op."""
    return type(scalar_op(node) or getattr(node.op, "core_op", node.op)).__name__

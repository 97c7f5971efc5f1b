"""One spelling for equal graphs, before the transport, subsampling or sticking reads them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.compat.versions import has_dims
from pymc_zigzag.graph.interpreter import descendants, evaluate
from pymc_zigzag.graph.ops import Kind, meaning, op_name, operands, value_inputs
from pymc_zigzag.graph.rewriting import Rule, afresh, inlined, rebuilt

# PyTensor 2 and 3 differ in these names.
_OVERRIDES = ("lop_overrides", "grad_overrides", "pullback_overrides")
_GRADIENTS = ("L_op", "grad", "pullback")


def as_tensor(variable: Variable) -> Variable:
    """A plain tensor, also from a variable of `pymc.dims`."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def like(variable: Variable, tensor: Variable) -> Variable:
    """A plain tensor that can stand in for `variable`, with its type of entry and any dims."""
    tensor = pt.cast(tensor, variable.dtype)
    return variable.type.filter_variable(tensor) if has_dims(variable) else tensor


def lowered(outputs: Iterable[Variable]) -> list[Variable]:
    """Return the graphs as plain tensors. Of `pymc.dims` only the inputs remain."""
    plain = [as_tensor(output) for output in outputs]
    if not any(map(has_dims, ancestors(plain))):
        return plain
    return list(rewrite_graph(clone_replace(plain), include=("lower_xtensor",)))


def canonical(outputs: Iterable[Variable], indicators: Sequence[Variable] = ()) -> list[Variable]:
    """Graphs with the same values and gradients, in which

    - `pymc.dims` is lowered, and inner graphs are open unless they state their gradient;
    - a broadcast to one shape in every batch is a plain broadcast;
    - a dot product of two vectors is the sum of their product, as a mean already is;
    - for a `g` among the `indicators`, `g == 1` and `g > 0` are `g`, and `switch(g, b, 0)` is
      `g * b`. That holds where `b` is finite.
    """
    outputs = rebuilt(lowered(outputs), _respelt)
    return rebuilt(outputs, _multiplying(indicators)) if indicators else outputs


def unknown_ops(outputs: Sequence[Variable], variables: Sequence[Variable]) -> list[str]:
    """The Ops that are not in the table, on the way from `variables` to canonical `outputs`."""
    nodes = list(toposort(outputs))
    moving = descendants(nodes, variables)
    names = (
        op_name(node).rpartition(".")[2]
        for node in nodes
        if meaning(node).kind is Kind.OPAQUE and moving.intersection(value_inputs(node))
    )
    return list(dict.fromkeys(names))


def _respelt(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    found = meaning(node)
    if isinstance(node.op, OpFromGraph) and (found.opens or _may_open(node.op)):
        return inlined(node.op, inputs, _afresh)
    batched_fill = op_name(node) == "Alloc" and isinstance(node.op, Blockwise)
    if batched_fill and all(all(length.broadcastable) for length in inputs[1:]):
        value = inputs[0]
        batch = node.op.batch_ndim(node)
        shape = [*tuple(value.shape)[:batch], *(length.squeeze() for length in inputs[1:])]
        new_axes = range(batch, batch + len(shape) - value.ndim)
        return [pt.alloc(pt.expand_dims(value, tuple(new_axes)), *shape)]
    if op_name(node) == "Dot" and node.outputs[0].broadcastable == (True, True):
        return [(inputs[0][0] * inputs[1][:, 0]).sum().astype(node.outputs[0].dtype)[None, None]]
    return None


def _afresh(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    return _respelt(node, inputs) or afresh(node, inputs)


def _may_open(op: OpFromGraph) -> bool:
    """Opening an Op that states its gradient would lose that; a random one is not for reading."""
    stated = any(getattr(op, name, None) is not None for name in _OVERRIDES) or any(
        getattr(type(op), name, None) is not getattr(OpFromGraph, name, None) for name in _GRADIENTS
    )
    return not (stated or any(isinstance(v.type, RandomType) for v in op.inner_inputs))


def _multiplying(indicators: Sequence[Variable]) -> Rule:
    """A rule that follows the entries of 0 or 1, and what they select, through a graph."""
    binary = set(indicators)
    opposites: dict[Variable, Variable] = {}

    def rule(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        name = op_name(node)
        dtype = getattr(node.outputs[0].type, "dtype", None)
        if name == "Switch":
            test, if_true, if_false = inputs
            if test in opposites:
                test, if_true, if_false = opposites[test], if_false, if_true
            if test in binary and is_constant(if_false, 0):
                product = test.astype(dtype) * if_true
                return [product if all(if_false.broadcastable) else pt.second(if_false, product)]
        if not (binary & set(inputs) or opposites.keys() & set(inputs)):
            return None
        result = node.clone_with_new_inputs(inputs, strict=False).outputs
        node = result[0].owner
        varying = [v for v in value_inputs(node) if v in binary]
        if len(varying) != 1 or not (meaning(node).moves or meaning(node).kind is Kind.ENTRYWISE):
            return result
        if meaning(node).moves:
            binary.update(result if [node.inputs[k] for k in operands(node)] == varying else ())
        elif (table := _truth_table(node, varying[0])) == (0, 1):
            result = [varying[0].astype(dtype)]
            binary.update(result)
        elif table == (1, 0):
            opposites[result[0]] = varying[0]
        return result

    return rule


def _truth_table(node: Apply, flag: Variable) -> tuple[Variable, ...] | None:
    """An entrywise node at `flag` = 0 and 1, if its other inputs are single constants."""
    others = [source for source in node.inputs if source is not flag]
    if not all(all(v.broadcastable) for v in others) or not all(
        isinstance(source, Constant) for source in graph_inputs(others)
    ):
        return None
    ends = (np.full((1,) * flag.ndim, value, flag.dtype) for value in (0, 1))
    return tuple(evaluate(node.outputs[:1], {flag: end})[0].item() for end in ends)


def is_constant(variable: Variable, value: float) -> bool:
    """Whether every entry is `value`, by its spelling."""
    while variable.owner and op_name(variable.owner) in ("DimShuffle", "Alloc", "Cast", "Second"):
        variable = value_inputs(variable.owner)[0]
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))

"""PyTensor's own rewrites of a graph, up to the point where it would fuse it."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import applys_between

from pymc_zigzag.compat.versions import numba_mode
from pymc_zigzag.graph.axes import index_of, is_mask
from pymc_zigzag.graph.gaussians import FactorPullback
from pymc_zigzag.graph.ops import core_op, op_name
from pymc_zigzag.graph.rewriting import afresh, inlined, rebuilt

_LEFT_OUT = ("fusion", "inplace", "numba", "compile_inner_graph", "local_pow_to_nested_squaring")
_SOFTMAXES = ("Softmax", "LogSoftmax", "SoftmaxGrad")


def prepared(outputs: Sequence[Variable], check_bounds: bool) -> list[Variable]:
    """Make graphs as stable as PyTensor would, and open each Op that has an inner graph."""
    outputs = _rewritten(outputs, check_bounds)
    if any(map(_has_inner_graph, applys_between([], outputs))):
        outputs = _rewritten(rebuilt(outputs, _opened), check_bounds)
    graph = _graph_of(rebuilt(rebuilt(rebuilt(outputs, _opened), _softmax_by_parts), _by_switch))
    MergeOptimizer().rewrite(graph)  # A softmax and its logarithm share their exponentials.
    return graph.outputs


def _graph_of(outputs: Sequence[Variable]) -> FunctionGraph:
    return FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)


def _rewritten(outputs: Sequence[Variable], check_bounds: bool) -> list[Variable]:
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    graph = _graph_of(outputs)
    numba_mode().including(checks).excluding(*_LEFT_OUT).optimizer.rewrite(graph)
    return graph.outputs


def _has_inner_graph(node: Apply) -> bool:
    """A softmax is opened last, or PyTensor would find it again and shift it a second time."""
    is_kept = op_name(node) in _SOFTMAXES or isinstance(node.op, FactorPullback)
    return isinstance(node.op, OpFromGraph) and not is_kept


def _opened(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if not _has_inner_graph(node):
        return None
    return inlined(node.op, inputs, lambda *new: _opened(*new) or afresh(*new))


def _by_switch(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Write one number under a mask as a switch, whose work does not depend on the mask."""
    if op_name(node) != "AdvancedIncSubtensor" or len(inputs) != 3 or core_op(node) is not node.op:
        return None
    whole, value, mask = inputs
    if not (len(index_of(node)) == 1 and is_mask(mask) and all(value.type.broadcastable)):
        return None
    new = value.reshape(()) if node.op.set_instead_of_inc else whole + value.reshape(())
    mask = pt.shape_padright(mask, whole.ndim - mask.ndim)
    return [pt.switch(mask, new.astype(whole.dtype), whole)]


def _softmax_by_parts(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if (name := op_name(node)) not in _SOFTMAXES or not hasattr(node.op, "axis"):
        return None
    axis = node.op.axis
    if name == "SoftmaxGrad":
        product = inputs[0] * inputs[1]
        return [product - product.sum(axis, keepdims=True) * inputs[1]]
    shifted = inputs[0] - inputs[0].max(axis, keepdims=True)
    total = (exponential := pt.exp(shifted)).sum(axis, keepdims=True)
    return [exponential / total if name == "Softmax" else shifted - pt.log(total)]

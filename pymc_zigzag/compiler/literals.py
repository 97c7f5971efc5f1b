"""Keeping a model's numbers out of its machine code, and so out of the cache on disk."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor
from numpy.typing import ArrayLike
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.tensor.type import TensorType

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.frozen import folded
from pymc_zigzag.graph.ops import Kind, core_meaning, core_op, is_float, operands
from pymc_zigzag.graph.rewriting import rebuilt

_LARGEST_LITERAL = 8


def is_literal(value: ArrayLike) -> bool:
    """Whether it is one number of the kind that formulas have, such as 0, -0.5, 2 or infinity."""
    if np.size(value) != 1:
        return np.size(value) == 0
    number = float(np.ravel(value)[0])
    return not np.isfinite(number) or (abs(number) <= _LARGEST_LITERAL and number % 0.5 == 0)


def may_be_data(variable: Variable) -> bool:
    """Whether it is a constant array that could have come from the user."""
    is_array = isinstance(variable, Constant) and isinstance(variable.type, TensorType)
    return is_array and not (is_dense(variable) and is_literal(variable.data))


def with_data_as_inputs(outputs: Sequence[Variable]) -> list[Variable]:
    """Put shared variables in place of the graphs' data. Shapes and axes stay constant."""
    outputs = folded(outputs)  # Functions of inputs would be computed again at every call.
    data: set[Variable] = set()
    for node in applys_between([], outputs):
        found = core_meaning(node)
        for slot, source in enumerate(node.inputs):
            if not (may_be_data(source) and is_dense(source)):
                continue
            is_entry = found.kind is Kind.ENTRYWISE and (source.ndim or is_float(node.outputs[0]))
            is_shape = found.shaped and slot not in operands(node)
            if is_float(source) or is_entry or (source.data.size > 1 and not is_shape):
                data.add(source)
    shared = {v: pytensor.shared(v.data, v.name, borrow=True, shape=v.data.shape) for v in data}
    return rebuilt(outputs, given=shared)


def hides_data(outputs: Sequence[Variable]) -> bool:
    """Whether the graphs have data that cannot become inputs: sparse, or in an inner graph."""
    sparse = (v for v in graph_inputs(outputs) if may_be_data(v) and not is_dense(v))
    return any(True for _ in sparse) or any(v.data.size > 1 for v in _inner_data(outputs))


def _inner_data(outputs: Sequence[Variable]) -> Iterator[Variable]:
    for node in applys_between([], outputs):
        if isinstance(op := core_op(node), HasInnerGraph):
            yield from filter(may_be_data, graph_inputs(op.inner_outputs))
            yield from _inner_data(op.inner_outputs)

"""Doing once what depends on the data alone, for a run in which they do not change.

The results end up as inputs of the compiled code, and not as constants in it. So new data of the
same shape need no new code.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.type import TensorType

from pymc_zigzag.graph.interpreter import descendants, survey
from pymc_zigzag.graph.ops import op_name
from pymc_zigzag.graph.rewriting import rebuilt


def precomputed(outputs: Sequence[Variable], lengths: Collection[Variable]) -> list[Variable]:
    """`lengths` are those of the model's dims. They become constants, as all shapes do."""
    nodes, leaves = list(toposort(outputs)), list(graph_inputs(outputs))
    data = {leaf for leaf in leaves if isinstance(leaf, SharedVariable)}
    live = {leaf for leaf in leaves if not isinstance(leaf, SharedVariable | Constant)}
    of_values = descendants(nodes, data - set(lengths))
    frontier: dict[Variable, None] = {}
    for node in nodes:
        # A slice, or a shape, must go on showing which of its parts are constant.
        bundles = op_name(node) in ("MakeVector", "MakeSlice")
        if live.intersection(node.inputs) or (bundles and data.intersection(node.inputs)):
            live.update(node.outputs)
            frontier |= {v: None for v in node.inputs if v in data and type(v.type) is TensorType}
        elif data.intersection(node.inputs):
            data.update(node.outputs)
    values = survey(list(frontier), {})[0]
    given = {
        v: _stand_in(v, value, v in of_values) for v, value in zip(frontier, values, strict=True)
    }
    return rebuilt(outputs, given=given)


def folded(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace each part of the graphs that depends on constants alone by its value."""
    live = {leaf for leaf in graph_inputs(outputs) if not isinstance(leaf, Constant)}
    frontier: dict[Variable, None] = {}
    for node in toposort(outputs):
        if live.intersection(node.inputs):
            live.update(node.outputs)
            frontier |= {v: None for v in node.inputs if v not in live and _is_worked_out(v)}
    values = survey(list(frontier), {})[0]
    given = {v: _stand_in(v, value, False) for v, value in zip(frontier, values, strict=True)}
    return rebuilt(outputs, given=given)


def _is_worked_out(variable: Variable) -> bool:
    """Say whether it is a computed array. One that repeats a value is not worth keeping."""
    is_array = variable.owner is not None and type(variable.type) is TensorType
    return is_array and op_name(variable.owner) not in ("Alloc", "AllocEmpty", "Second")


def _stand_in(variable: Variable, value: np.ndarray, varies: bool) -> Variable:
    """A condition that holds in all rows or in none is a constant too, so that its branch goes."""
    value = np.asarray(value, variable.dtype, order="C")
    if not varies or (value.dtype == bool and (value.all() or not value.any())):
        return pt.constant(value, variable.name, dtype=variable.dtype)
    return pytensor.shared(value, variable.name, borrow=True, shape=value.shape)

"""PyTensor's own code, through Numba, for the nodes that have no vector code."""

import functools
from collections.abc import Collection

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph

from pymc_zigzag.compat.entry_points import entry_for_node, entry_for_scalars
from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.compiler.codegen.preparation import prepared
from pymc_zigzag.compiler.literals import may_be_data
from pymc_zigzag.compiler.whole import with_numba
from pymc_zigzag.graph.entries import may_change_shape
from pymc_zigzag.graph.ops import Kind, core_meaning, core_op, scalar_op


class Unsupported(Exception):
    """The text says why PyTensor must compile the whole graph."""


class Calls:
    """PyTensor's rewrites and its compiler, with the settings of one model."""

    def __init__(self, model: Model) -> None:
        self.prepare = functools.partial(prepared, check_bounds=model.check_bounds)
        self._compile = functools.partial(with_numba, model)
        self._addresses: dict[tuple[object, ...], int] = {}

    def address(self, node: Apply, moving: Collection[Variable], whole: bool = False) -> int:
        """Return the address of the code for one entry of a node, or else for all of it."""
        op = scalar_op(node)
        if op and node.nout == 1 and not whole:
            dtypes = [source.dtype for source in node.inputs]
            if (key := (op, *dtypes)) not in self._addresses:
                inputs = [ps.get_scalar_type(dtype)() for dtype in dtypes]
                self._addresses[key] = entry_for_scalars(self._compile(inputs, [op(*inputs)]))
            return self._addresses[key]
        if may_change_shape(node, moving):  # The call checks its shapes as well.
            raise Unsupported(f"the shape of {node.op} may depend on the point")
        if (key := (node, *(source in moving for source in node.inputs))) not in self._addresses:
            pairs = {source: _stand_in(source, node) for source in self.arguments(node)}
            inputs = [pairs[source][1] if source in pairs else source for source in node.inputs]
            outputs = [pt.as_tensor(output) for output in node.op.make_node(*inputs).outputs]
            function = self._compile([array for array, _ in pairs.values()], outputs)
            are_doubles = [source in moving for source in pairs]
            self._addresses[key] = entry_for_node(function, are_doubles)
        return self._addresses[key]

    @staticmethod
    def arguments(node: Apply) -> list[Variable]:
        """The inputs that are passed. Literals, slices and sparse constants stay in the code."""
        return [
            source
            for source in dict.fromkeys(node.inputs)
            if not isinstance(source, Constant) or (is_dense(source) and may_be_data(source))
        ]


def _stand_in(source: Variable, node: Apply) -> tuple[Variable, Variable]:
    """An array, and it as `source`. With no lengths in its type, the code serves other models."""
    if isinstance(source.type, ps.ScalarType):
        return (array := pt.scalar(dtype=source.dtype)), pt.scalar_from_tensor(array)
    if not isinstance(source.type, pt.TensorType) or not is_dense(source):
        raise Unsupported(f"{source} is not a dense array")
    shape = [1 if length == 1 else None for length in source.type.shape]
    keeps_type = isinstance(core_op(node), HasInnerGraph) or core_meaning(node).kind is Kind.OPAQUE
    array = source.type() if keeps_type else pt.tensor(dtype=source.dtype, shape=shape)
    return array, array

"""The graph of some rows of a term, by pushing the index of the rows down to the data.

Replacing the data at the leaves would fail on static shapes, and would get a mean over all rows
wrong. Here whatever depends on no free variable is computed once on all rows, and then indexed.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.type import TensorType

from pymc_zigzag.model.indexing import READS, WRITES, index_of
from pymc_zigzag.model.interpreter import scalar_op
from pymc_zigzag.model.rewriting import op_name

_ALONG_ONE_AXIS = {"Softmax", "LogSoftmax", "CumOp", "SortOp"}


class Entangled(Exception):
    """The text says what keeps the rows from being taken apart."""


class Rows:
    """`moving` variables depend on free ones, and the `tall` ones among them on many rows."""

    def __init__(
        self, shapes: dict[Any, tuple[int, ...]], moving: set[Any], tall: set[Any]
    ) -> None:
        self.shapes, self.moving, self.tall = shapes, moving, tall
        self.data: dict[Any, Any] = {}  # An input for each expression in the data alone.
        self.parameters: dict[Any, None] = {}  # What all rows share, and depends on free variables.
        self.conditions: list[Any] = []  # On the parameters alone, for the density not to be nil.
        self._made: dict[tuple[Any, ...], Any] = {}

    def _input(self, expression: Any) -> Any:
        kind = expression.type
        if not isinstance(kind, TensorType):
            raise Entangled("it has a sparse matrix or another input that is not a dense array")
        if expression not in self.data:
            shape = [1 if length == 1 else None for length in kind.shape]
            self.data[expression] = pt.tensor(dtype=kind.dtype, shape=shape)
        return self.data[expression]

    def whole(self, variable: Any) -> Any:
        """A variable that all rows share."""
        node = variable.owner
        if variable in self.tall:
            raise Entangled("its rows depend on each other")
        if variable not in self.moving:
            if node is None and not hasattr(variable, "get_value"):
                return variable
            if node is not None and (
                isinstance(node.op, DimShuffle) or not isinstance(variable.type, TensorType)
            ):
                return self._again(variable, [self.whole(source) for source in node.inputs])
            return self._input(variable)
        if variable.type.dtype.startswith("float") and not (
            node and isinstance(node.op, DimShuffle)
        ):
            self.parameters[variable] = None
            return variable
        if node is None:
            raise Entangled(f"its rows depend on the discrete variable '{variable.name}'")
        return self._again(variable, [self.whole(source) for source in node.inputs])

    def take(self, variable: Any, axis: int, rows: Any) -> Any:
        """`variable` with only these `rows` along `axis`."""
        if (variable, axis, rows) not in self._made:
            self._made[variable, axis, rows] = self._take(variable, axis, rows)
        return self._made[variable, axis, rows]

    def _again(self, variable: Any, inputs: list[Any]) -> Any:
        return variable.owner.op.make_node(*inputs).outputs[variable.index]

    def _take(self, variable: Any, axis: int, rows: Any) -> Any:
        node = variable.owner
        if variable.type.broadcastable[axis]:
            return self.whole(variable)
        if variable in self.shapes and self.shapes[variable][axis] == 1:
            return pt.specify_broadcastable(self.whole(variable), axis)
        if variable not in self.moving and not (node and isinstance(node.op, DimShuffle)):
            key = (variable, axis)
            if key not in self._made:
                self._made[key] = pt.moveaxis(variable, axis, 0) if axis else variable
            return pt.moveaxis(self._input(self._made[key])[rows], 0, axis)
        if node is None:
            raise Entangled(
                f"each row has an entry of its own in the free variable '{variable.name}'"
            )
        op, name, inputs = node.op, op_name(node), node.inputs
        if isinstance(op, CheckAndRaise):
            return self._checked(node, axis, rows)
        if name == "SpecifyShape":
            return self.take(inputs[0], axis, rows)
        if isinstance(op, READS):
            return self._read(variable, axis, rows)
        if name in ("Alloc", "Reshape"):
            return self._reshaped(variable, axis, rows)
        axes = self._axes(variable, axis)
        if axes is None:
            raise Entangled(f"its rows depend on each other, or may do so, through {op}")
        taken = [
            self.whole(v) if k is None else self.take(v, k, rows)
            for v, k in zip(inputs, axes, strict=True)
        ]
        return self._again(variable, taken)

    def _axes(self, variable: Any, axis: int) -> list[int | None] | None:
        """The axis of each input that is `axis` of the output, for an Op that keeps rows apart."""
        node = variable.owner
        op, name, inputs = node.op, op_name(node), node.inputs
        if (
            scalar_op(node)
            or name == "ViewOp"
            or (isinstance(op, Blockwise) and axis < op.batch_ndim(node))
        ):
            return [axis] * len(inputs)
        if isinstance(op, DimShuffle):
            return [op.new_order[axis]]
        if isinstance(op, CAReduce):
            return [[k for k in range(inputs[0].ndim) if k not in op.axis][axis]]
        if name == "Dot":
            left, right = inputs
            if left.ndim > 1 and axis == left.ndim - 2:
                return [axis, None]
            return [None, right.ndim - 1]
        if name in _ALONG_ONE_AXIS and getattr(op, "axis", None) is not None:
            along = op.axis if isinstance(op.axis, tuple) else (op.axis,)
            return None if axis in [k % variable.ndim for k in along] else [axis]
        if name == "Join" and self.shapes[inputs[-1]][axis] == self.shapes[variable][axis]:
            return [axis if source.ndim else None for source in inputs]
        if isinstance(op, WRITES) and _is_full(index := index_of(node), axis):
            later = sum(isinstance(entry, slice) for entry in index[axis + 1 :])
            k = inputs[1].ndim - 1 - later - (variable.ndim - max(len(index), axis + 1))
            if all(isinstance(entry, slice) or not entry.type.ndim for entry in index):
                return [axis, k if k >= 0 else None] + [None] * len(inputs[2:])
        return None

    def _checked(self, node: Any, axis: int, rows: Any) -> Any:
        """Checks of the rows stay with the batch, and the others go to the exact part."""
        length, value = self.shapes[node.outputs[0]][axis], self.take(node.inputs[0], axis, rows)
        stack, kept = list(node.inputs[1:]) if isinstance(node.op, CheckParameterValue) else [], []
        while stack:
            condition = stack.pop()
            shape = self.shapes[condition]
            if condition not in self.tall:
                self.conditions += [pt.all(pt.as_tensor(condition))] * (condition in self.moving)
            elif length in shape:
                kept.append(self.take(condition, shape.index(length), rows).all())
            elif op_name(condition.owner) in (
                "All",
                "AND",
                "MakeVector",
                "ScalarFromTensor",
                "DimShuffle",
                "Cast",
            ):
                stack.extend(condition.owner.inputs)
            else:
                raise Entangled("a check of its parameters ties its rows together")
        return node.op(value, *kept) if kept else value

    def _reshaped(self, variable: Any, axis: int, rows: Any) -> Any:
        source, shape = variable.owner.inputs[0], self.shapes[variable]
        own = axis - (variable.ndim - source.ndim) * (op_name(variable.owner) == "Alloc")
        wanted = [rows.shape[0] if k == axis else length for k, length in enumerate(shape)]
        if op_name(variable.owner) == "Alloc":
            return pt.alloc(
                self.whole(source) if own < 0 else self.take(source, own, rows), *wanted
            )
        if self.shapes[source][: axis + 1] != shape[: axis + 1]:
            raise Entangled("it is reshaped across its rows")
        return self.take(source, axis, rows).reshape(wanted)

    def _read(self, variable: Any, axis: int, rows: Any) -> Any:
        """`source[index]`, where the rows are those of the source, of the index, or of both."""
        source, index = variable.owner.inputs[0], list(index_of(variable.owner))
        index = [_as_slice(entry) for entry in index]
        index += [slice(None)] * (source.ndim - len(index))
        arrays = [k for k, entry in enumerate(index) if not isinstance(entry, slice)]
        if any(getattr(index[k].type, "dtype", None) is None for k in arrays):
            raise Entangled("it adds an axis while it indexes")
        if any(index[k].type.dtype == "bool" for k in arrays):
            if len(arrays) > 1 or index[arrays[0]].ndim > 1:
                raise Entangled("it is indexed by a mask of several dimensions")
            index[arrays[0]] = self._derived(pt.flatnonzero(index[arrays[0]]), index[arrays[0]])
        depth = max((index[k].type.ndim for k in arrays), default=0)
        sliced = [k for k, entry in enumerate(index) if isinstance(entry, slice)]
        first = arrays[0] if arrays and arrays[-1] - arrays[0] < len(arrays) else 0
        new: list[Any] = [
            _each_bound(self.whole, e) if isinstance(e, slice) else e for k, e in enumerate(index)
        ]
        if not first <= axis < first + depth:
            k = sliced[axis if axis < first else axis - depth]
            if not _is_full(index, k):
                positions = pt.arange(source.shape[k])[index[k]]
                rows = self.take(
                    self._derived(positions, index[k].start, index[k].stop, index[k].step), 0, rows
                )
            new = [
                slice(None) if j == k else self.whole(e) if j in arrays else e
                for j, e in enumerate(new)
            ]
            return self.take(source, k, rows)[tuple(new)]
        for k in arrays:
            own = axis - first - (depth - index[k].type.ndim)
            new[k] = self.whole(index[k]) if own < 0 else self.take(index[k], own, rows)
        if source not in self.tall:
            return self.whole(source)[tuple(new)]
        k = max(arrays, key=lambda k: self.shapes[source][k])
        if index[k] in self.moving or sum(not flag for flag in new[k].type.broadcastable) != 1:
            raise Entangled("its rows depend on each other")
        picked = new[k].ravel()
        new[k] = pt.arange(rows.shape[0]).dimshuffle(
            ["x" if flag else 0 for flag in new[k].type.broadcastable]
        )
        return self.take(source, k, picked)[tuple(new)]

    def _derived(self, index: Any, *sources: Any) -> Any:
        if any(source in self.moving for source in sources):
            raise Entangled("a free variable chooses its rows")
        return index


def _as_slice(entry: Any) -> Any:
    """PyTensor 2 holds a slice among arrays as a variable."""
    if isinstance(entry, slice) or type(entry.type).__name__ != "SliceType":
        return entry
    if entry.owner is None:
        return entry.data
    return slice(*(None if getattr(v, "data", 0) is None else v for v in entry.owner.inputs))


def _each_bound(function: Any, entry: slice) -> slice:
    bounds = (entry.start, entry.stop, entry.step)
    return slice(*(function(bound) if hasattr(bound, "owner") else bound for bound in bounds))


def _is_full(index: Any, axis: int) -> bool:
    return axis >= len(index) or (isinstance(index[axis], slice) and index[axis] == slice(None))

"""The graph of some rows of a term, by pushing the index of the rows down to the data.

Replacing the data at the leaves would fail on static shapes, and would get a mean over all rows
wrong. Here whatever depends on no free variable is computed once on all rows, and then indexed.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.interpreter import Values, descendants, evaluate
from pymc_zigzag.graph.ops import Kind, is_float, meaning, op_name, operands
from pymc_zigzag.graph.rewriting import in_double_precision, resized
from pymc_zigzag.rewrites.subsampling.padding import Padded


class Entangled(Exception):
    """The text says what keeps the rows from being taken apart."""


class Rows:
    """`moving` variables depend on free ones, and the `tall` ones among them on many rows."""

    def __init__(
        self, shapes: dict[Variable, tuple[int, ...]], moving: set[Variable], given: Values
    ) -> None:
        self.shapes, self.moving, self.given = shapes, moving, given
        self.data: dict[Variable, Variable] = {}  # An input for each expression in the data alone.
        self.parameters: dict[Variable, None] = {}  # What all rows share, and is moving.
        self.long: set[Variable] = set()
        self.tall: set[Variable] = set()
        self._made: dict[tuple[Any, ...], Variable] = {}

    def length(self, variable: Variable) -> int:
        return max(self.shapes.get(variable, ()), default=0)

    def focus(self, outputs: Iterable[Variable], many: float) -> None:
        """Turn to these graphs, in which moving variables are long if they have `many` rows."""
        nodes = list(toposort(outputs))
        seen = (v for node in nodes for v in (*node.inputs, *node.outputs) if v in self.moving)
        self.long = {variable for variable in seen if self.length(variable) >= many}
        self.tall = descendants(nodes, self.long)

    def forget(self, data: dict[Variable, Variable], parameters: dict[Variable, None]) -> None:
        """Go back to these, after a term that could not be taken apart."""
        self.data, self.parameters, self._made = data, parameters, {}

    def _input(self, expression: Variable) -> Variable:
        if not is_dense(expression):
            raise Entangled("it has an input that is not a dense array, other than in a product")
        if expression not in self.data:
            shape = [1 if length == 1 else None for length in expression.type.shape]
            self.data[expression] = pt.tensor(dtype=expression.type.dtype, shape=shape)
        return self.data[expression]

    def whole(self, variable: Variable) -> Variable:
        """A variable that all rows share."""
        node = variable.owner
        if variable in self.long:
            raise Entangled("its rows depend on each other")
        if variable in self.tall and meaning(node).moves and self.long.intersection(node.inputs):
            return self._gathered(variable, None, None)
        shuffles = node is not None and op_name(node) == "DimShuffle"
        if variable not in self.moving:
            if isinstance(variable, Constant):
                return variable
            if not (shuffles or (node and not isinstance(variable.type, pt.TensorType))):
                return self._input(variable)
        elif is_float(variable) and not (shuffles or variable in self.tall):
            if not is_dense(variable):
                raise Entangled("it has a sparse matrix of free variables")
            if node is None or not self._may_be_infinite(variable):
                self.parameters[variable] = None
                return variable
        if op_name(node) == "Second":  # Its first input is only a shape, which is known.
            return pt.broadcast_to(self.whole(node.inputs[1]), self.shapes[variable])
        return _again(variable, [self.whole(source) for source in node.inputs])

    def _may_be_infinite(self, variable: Variable) -> bool:
        """Say whether a value is infinite in any branch of a switch, and so has no expansion."""
        suspects = [variable]
        stack = [variable]
        seen = set()
        while stack:
            if (node := stack.pop().owner) is None or node in seen:
                continue
            seen.add(node)
            if meaning(node).moves or meaning(node).kind is Kind.ENTRYWISE:
                inputs = [node.inputs[k] for k in operands(node) if is_float(node.inputs[k])]
                stack += [v for v in inputs if v in self.moving]
                if op_name(node) == "Switch":
                    suspects += [v for v in inputs if v not in self.moving]
        return not all(np.isfinite(value).all() for value in evaluate(suspects, self.given))

    def take(self, variable: Variable, axis: int, rows: Variable) -> Variable:
        """`variable` with only these `rows` along `axis`."""
        if (variable, axis, rows) not in self._made:
            self._made[variable, axis, rows] = self._take(variable, axis, rows)
        return self._made[variable, axis, rows]

    def _take(self, variable: Variable, axis: int, rows: Variable) -> Variable:
        node = variable.owner
        if variable.type.broadcastable[axis]:
            return self.whole(variable)
        if variable in self.shapes and self.shapes[variable][axis] == 1:
            return pt.specify_broadcastable(self.whole(variable), axis)
        if variable not in self.moving and not (node and op_name(node) == "DimShuffle"):
            if (key := (variable, axis)) not in self._made:
                self._made[key] = pt.moveaxis(variable, axis, 0) if axis else variable
            return pt.moveaxis(self._input(self._made[key])[rows], 0, axis)
        if variable in self.moving and variable not in self.tall and is_dense(variable):
            return self.whole(variable)[(slice(None),) * axis + (rows,)]
        if node is None:
            raise Entangled(
                f"each row has an entry of its own in the free variable '{variable.name}'"
            )
        found = meaning(node)
        if found.kind is Kind.CHECK:
            return self._checked(node, axis, rows)
        axes = found.axes(node, axis, self.shapes) if found.axes else None
        pairs = list(zip(node.inputs, axes or (), strict=False))
        if found.moves and (axes is None or any(k is None and v in self.long for v, k in pairs)):
            return self._gathered(variable, axis, rows)
        if axes is None:
            raise Entangled(f"its rows depend on each other, or may do so, through {node.op}")
        if found.kind is Kind.DOT and not all(map(is_dense, node.inputs)):
            return self._sparse_product(node, axis, rows)
        broadcasts = op_name(node) == "Second"
        pairs = pairs[1:] if broadcasts else pairs[:1] if found.shaped else pairs
        inputs = [self.whole(v) if k is None else self.take(v, k, rows) for v, k in pairs]
        if not (found.shaped or broadcasts):
            return _again(variable, inputs)
        shape = [rows.shape[0] if k == axis else n for k, n in enumerate(self.shapes[variable])]
        return pt.broadcast_to(inputs[0], shape) if broadcasts else resized(node, inputs, shape)

    def _checked(self, node: Apply, axis: int, rows: Variable) -> Variable:
        """A check of all rows' parameters becomes one of the batch's. Assertions are left out."""
        length = self.shapes[node.outputs[0]][axis]
        value = self.take(node.inputs[0], axis, rows)
        stack = list(node.inputs[1:]) if op_name(node) == "CheckParameterValue" else []
        kept = []
        while stack:
            condition = stack.pop()
            shape, inner = self.shapes[condition], condition.owner
            if condition not in self.tall:
                kept.append(self.whole(condition) if shape == () else self.whole(condition).all())
            elif length in shape:
                kept.append(self.take(condition, shape.index(length), rows).all())
            elif meaning(inner).moves or op_name(inner) in ("All", "AND", "Cast", "Second"):
                stack.extend(inner.inputs[k] for k in operands(inner))
            else:
                kept.append(pt.all(self.whole(condition)))
        return node.op(value, *kept) if kept else value

    def _gathered(self, variable: Variable, axis: int | None, rows: Variable | None) -> Variable:
        """Send the entries' numbers through an Op that moves them, and see where they land."""
        node = variable.owner
        slots = operands(variable.owner)
        if any(v in self.moving for k, v in enumerate(node.inputs) if k not in slots):
            raise Entangled("a free variable chooses its rows")

        def sent(changes: dict[int, Variable]) -> Variable:
            zeros = {k: pt.zeros(self.shapes[node.inputs[k]], "float64") for k in slots}
            inputs = [(zeros | changes).get(k, source) for k, source in enumerate(node.inputs)]
            return (in_double_precision(node, inputs) or node.outputs)[variable.index]

        def part(data: Variable) -> Variable:
            return self.whole(data) if axis is None else self.take(data, axis, rows)

        fixed = {k: node.inputs[k] for k in slots if node.inputs[k] not in self.moving}
        parts = [part(sent(fixed))] if fixed else []
        for slot in (k for k in slots if k not in fixed):
            source, shape = node.inputs[slot], self.shapes[node.inputs[slot]]
            if np.max(evaluate([sent({slot: pt.ones(shape)})], self.given)[0], initial=0) > 1:
                raise Entangled("it adds several rows into one")
            numbers = pt.arange(1, math.prod(shape) + 1, dtype="float64").reshape(shape)
            numbers = part(sent({slot: numbers}).astype("int64"))
            if meaning(node).kind is Kind.WRITE and slot == 0 and axis is not None:
                entries = self.take(source, axis, rows)
            else:
                entries = self._entries(source, pt.maximum(numbers - 1, 0))
            parts.append(entries if len(slots) == 1 else pt.switch(numbers > 0, entries, 0))
        return pt.add(*parts).astype(variable.dtype)

    def _entries(self, source: Variable, flat: Variable) -> Variable:
        if source not in self.long:
            return self.whole(source).ravel()[flat]
        shape = self.shapes[source]
        each = flat.ravel()
        index = [each // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape)]
        axis = shape.index(max(shape))
        rows = index[axis] if len(shape) > 1 else each
        index[axis] = pt.arange(each.shape[0])
        taken = self.take(source, axis, rows)
        if taken.broadcastable[axis]:
            index[axis] = 0 * each
        return taken[tuple(index)].reshape(flat.shape, ndim=flat.ndim)

    def _sparse_product(self, node: Apply, axis: int, rows: Variable) -> Variable:
        left, right = node.inputs
        on_the_right = is_dense(left)
        matrix, dense = (right, left) if on_the_right else (left, right)
        if matrix in self.moving or axis != on_the_right * (node.outputs[0].ndim - 1):
            raise Entangled("it has a sparse matrix that does not run along its rows")
        values, columns = (self.take(v, 0, rows) for v in Padded(on_the_right)(matrix))
        factor = self.whole(dense).T if on_the_right else self.whole(dense)
        product = (pt.shape_padright(values, factor.ndim - 1) * factor[columns]).sum(axis=1)
        return product.T if on_the_right else product


def _again(variable: Variable, inputs: list[Variable]) -> Variable:
    return variable.owner.op.make_node(*inputs).outputs[variable.index]

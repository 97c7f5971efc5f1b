"""Which entries of a node's inputs reach which of its output, for the compiler and the rewrites.

An array of positions stands in for each array of numbers, and goes through the node as that would.
"""

import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.axes import index_of, is_mask
from pymc_zigzag.graph.interpreter import Values, apply_node
from pymc_zigzag.graph.ops import Kind, core_meaning, core_op, is_float, meaning, op_name, operands

MOST_ENTRIES = 20_000_000  # A reader holds up to 32 bytes for each.


class TooLarge(Exception):
    """Reading a graph, or using what was read, would take too much. The text says where."""


class Lookup(NamedTuple):
    """This describes `source[index]`, where some arrays of the index may move."""

    base: np.ndarray  # These are the flat positions in the source if all of those are 0.
    # Each moving array has its axis of the source, and its flat position for each of `base`.
    indices: list[tuple[Variable, int, np.ndarray]]


def positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def written(node: Apply, output: np.ndarray, values: Values) -> np.ndarray:
    """Return the positions of the `output` of `source[index] = new` that receive `new`."""
    return np.asarray(output[index_of(node, [values[source] for source in node.inputs])])


def reduced(node: Apply, output: np.ndarray) -> np.ndarray:
    """Return the positions of a reduction's `output`, in a shape that broadcasts to its input's."""
    axes = range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis
    return np.expand_dims(output, tuple(axes))


def moved(output: Variable, slot: int, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Pair the flat positions in the output of a node that moves entries with those in an input."""
    node = output.owner
    source = positions(np.shape(values[node.inputs[slot]]))
    if meaning(node).kind is Kind.WRITE and slot == 1:
        target = written(node, positions(np.shape(values[output])), values)
        target, source = np.broadcast_arrays(target, source)
        return target.ravel(), source.ravel()
    inputs = [values[variable] for variable in node.inputs]
    for k in operands(node):
        inputs[k] = source + 1.0 if k == slot else np.zeros(np.shape(inputs[k]))
    numbers = np.ravel(apply_node(node, inputs)[output.index]).astype(np.int64)
    target = np.flatnonzero(numbers)
    return target, numbers[target] - 1


def contraction(output: Variable, values: Values) -> list[np.ndarray]:
    """List the entries of a matrix product and of each side, for each product of two numbers."""
    node = output.owner
    left, right = (positions(np.shape(values[source])) for source in node.inputs)
    if meaning(node).kind is Kind.SOLVE and core_op(node).b_ndim == 1:
        right = right[..., None]
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    target = positions((*batch, left.shape[-2], 1, right.shape[-1]))
    if target.size * left.shape[-1] > MOST_ENTRIES:
        raise TooLarge("it multiplies by too large a matrix")
    return [a.ravel() for a in np.broadcast_arrays(target, left[..., None], right[..., None, :, :])]


def lookup(node: Apply, values: Values, moving: Container[Variable]) -> Lookup | None:
    """Return None unless the node indexes, and what moves in its index are arrays of positions."""
    if meaning(node).kind not in (Kind.READ, Kind.WRITE) or may_change_shape(node, moving):
        return None
    shape = np.shape(values[node.inputs[0]])
    index = list(index_of(node, [values[source] for source in node.inputs]))
    axis, found = 0, []
    for k, entry in enumerate(index_of(node)):
        if isinstance(entry, Variable) and entry in moving:
            found.append((entry, axis, k))
            index[k] = np.zeros(np.shape(index[k]), int)
        axis += entry.type.ndim if is_mask(entry) else entry is not None

    def spread(axis: int, k: int) -> np.ndarray:
        own = positions(np.shape(index[k]))
        counter = own.reshape(-1, *[1] * len(shape[axis + 1 :]))
        source = np.broadcast_to(counter, (*shape[:axis], own.size, *shape[axis + 1 :]))
        return np.asarray(source[(*index[:k], own, *index[k + 1 :])])

    base = np.asarray(positions(shape)[tuple(index)])
    return Lookup(base, [(entry, axis, spread(axis, k)) for entry, axis, k in found])


def may_change_shape(node: Apply, moving: Container[Variable]) -> bool:
    """Say whether the shapes that a node works with may follow the values of `moving` inputs."""
    if not all(is_dense(v) or isinstance(v.type, ps.ScalarType) for v in node.outputs):
        return True
    kind, name = core_meaning(node).kind, op_name(node)
    if kind in (Kind.READ, Kind.WRITE):
        slices = [entry for entry in index_of(node) if isinstance(entry, slice)]
        ends = [end for cut in slices for end in (cut.start, cut.stop, cut.step)]
        return any(v in moving for v in [*ends, *filter(is_mask, index_of(node))])
    if kind in (Kind.ENTRYWISE, Kind.CHECK, Kind.REDUCTION, Kind.RUNNING, Kind.DOT, Kind.SHAPE):
        return False
    if name == "Scan" and not isinstance(node.op, Blockwise):
        return node.op.info.as_while or node.inputs[0] in moving
    if name in ("Nonzero", "Unique", "ARange"):
        return True
    if name in ("PivotToPermutations", "SortOp", "ArgSortOp"):
        return any(v in moving for v in node.inputs[1:])
    entries = operands(node) if meaning(node).moves else ()
    return any(
        v in moving and not is_float(v) for k, v in enumerate(node.inputs) if k not in entries
    )

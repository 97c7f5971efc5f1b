"""How an axis of an Op's output comes from its inputs, for the table in `ops.py`.

A rule gives, for each input, the axis that is `axis` of the output, or None for an input that all
entries along it share. It gives None in place of that list if the Op mixes those entries.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from pytensor.graph.basic import Apply, Variable

Shapes = Mapping[Variable, tuple[int, ...]]
Axes = Sequence[int | None] | None
Rule = Callable[[Apply, int, Shapes], Axes]


def _only(node: Apply, slot: int, axis: int | None) -> Axes:
    return [axis if k == slot else None for k in range(len(node.inputs))]


def same(node: Apply, axis: int, shapes: Shapes) -> Axes:
    return [axis] * len(node.inputs)


def first(node: Apply, axis: int, shapes: Shapes) -> Axes:
    return _only(node, 0, axis)


def shuffled(node: Apply, axis: int, shapes: Shapes) -> Axes:
    source = node.op.new_order[axis]
    return [None if source == "x" else source]


def broadcast(node: Apply, axis: int, shapes: Shapes) -> Axes:
    own = axis - node.outputs[0].ndim + node.inputs[0].ndim
    return _only(node, 0, own if own >= 0 else None)


def reshaped(node: Apply, axis: int, shapes: Shapes) -> Axes:
    old, new = shapes[node.inputs[0]], shapes[node.outputs[0]]
    for k, length in enumerate(old):
        if length == new[axis] and math.prod(old[:k]) == math.prod(new[:axis]):
            return _only(node, 0, k)
    return None


def joined(node: Apply, axis: int, shapes: Shapes) -> Axes:
    if shapes[node.inputs[-1]][axis] != shapes[node.outputs[0]][axis]:
        return None
    return [axis if source.ndim else None for source in node.inputs]


def reduced(node: Apply, axis: int, shapes: Shapes) -> Axes:
    ndim = node.inputs[0].ndim
    gone = [k % ndim for k in node.op.axis]
    return [[k for k in range(ndim) if k not in gone][axis]]


def along(node: Apply, axis: int, shapes: Shapes) -> Axes:
    """This is the rule for an Op that works along some axes of its first input, and keeps them."""
    own = node.op.axis if hasattr(node.op, "axis") else getattr(node.inputs[-1], "data", None)
    if own is None:
        return None
    mixed = [int(k) % node.inputs[0].ndim for k in (own if isinstance(own, tuple) else [own])]
    return None if axis in mixed else _only(node, 0, axis)


def looked_up(node: Apply, axis: int, shapes: Shapes) -> Axes:
    return _only(node, 1, axis)


def dot(node: Apply, axis: int, shapes: Shapes) -> Axes:
    left, right = node.inputs
    if left.ndim > 1 and axis == left.ndim - 2:
        return [axis, None]
    return [axis, axis] if axis < left.ndim - 2 else [None, right.ndim - 1]


def solved(node: Apply, axis: int, shapes: Shapes) -> Axes:
    """Each column on the right is solved for on its own."""
    b_ndim = getattr(node.op, "core_op", node.op).b_ndim
    return [None, axis] if b_ndim == 2 and axis == node.outputs[0].ndim - 1 else None


def batched(core: Rule | None) -> Rule:
    def rule(node: Apply, axis: int, shapes: Shapes) -> Axes:
        if axis < node.op.batch_ndim(node):
            return same(node, axis, shapes)
        return core(node, axis, shapes) if core else None

    return rule


def index_of(node: Apply, inputs: Sequence[Any] | None = None) -> tuple[Any, ...]:
    """A node's index as NumPy would write it, from its own inputs or from stand-ins for them."""
    op = getattr(node.op, "core_op", node.op)
    given = iter(
        (node.inputs if inputs is None else inputs)[1 + hasattr(op, "set_instead_of_inc") :]
    )

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        return None if entry is None else next(given)

    template = getattr(op, "idx_list", None)
    if template is None or type(op).__name__.endswith("1"):
        return tuple(map(_plain, given))
    return tuple(map(fill, template))


def _plain(entry: Any) -> Any:
    """Among arrays, PyTensor 2 holds a slice or a None as a variable."""
    if not isinstance(entry, Variable) or hasattr(entry.type, "dtype"):
        return entry
    return slice(*map(_plain, entry.owner.inputs)) if entry.owner else entry.data


def _indexed_axes(node: Apply) -> list[dict[Hashable, int] | None]:
    """List, for each axis of `source[index]`, the inputs that run along it, with their own axes.

    None stands for an axis that is cut out of the source, by a slice or a mask.
    """
    source, arrays, places, axis = node.inputs[0], [], [], 0
    sliced: list[dict[Variable, int] | None] = []
    for entry in index_of(node):
        if entry is None:
            sliced.append({})
            continue
        if isinstance(entry, slice):
            sliced.append({source: axis} if entry == slice(None) else None)
        else:
            arrays.append(entry)
            places.append(len(sliced))
        axis += entry.type.ndim if is_mask(entry) else 1
    sliced += [{source: k} for k in range(axis, source.ndim)]
    depth = max((1 if is_mask(a) else a.type.ndim for a in arrays), default=0)
    picked = [
        None
        if any(map(is_mask, arrays))
        else {a: own for a in arrays if (own := k - depth + a.type.ndim) >= 0}
        for k in range(depth)
    ]
    place = places[0] if len(set(places)) == 1 else 0
    return sliced[:place] + picked + sliced[place:]


def is_mask(entry: Any) -> bool:
    return isinstance(entry, Variable) and entry.type.dtype == "bool"


def read(node: Apply, axis: int, shapes: Shapes) -> Axes:
    found = _indexed_axes(node)[axis]
    return None if found is None else [found.get(source) for source in node.inputs]


def written(node: Apply, axis: int, shapes: Shapes) -> Axes:
    indexed = _indexed_axes(node)
    if {node.inputs[0]: axis} not in indexed:
        return None
    own = indexed.index({node.inputs[0]: axis}) - len(indexed) + node.inputs[1].ndim
    return [axis, own if own >= 0 else None] + [None] * len(node.inputs[2:])

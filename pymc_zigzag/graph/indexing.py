"""Indices out of range, which compiled code would follow out of the array without a word."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType

from pymc_zigzag.compat.versions import with_inner_outputs
from pymc_zigzag.graph.axes import index_of, is_mask
from pymc_zigzag.graph.interpreter import descendants, run
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.graph.ops import Kind, core_meaning, core_op
from pymc_zigzag.graph.rewriting import afresh, rebuilt

_ADVICE = "Indices count from 0: if these are codes that count from 1, subtract 1."


def _indexes(node: Apply) -> bool:
    if isinstance(op := core_op(node), HasInnerGraph):
        return any(map(_indexes, applys_between(op.inner_inputs, op.inner_outputs)))
    return core_meaning(node).kind in (Kind.READ, Kind.WRITE) and not all(
        isinstance(entry, slice) for entry in index_of(node)
    )


def check_indices(outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> None:
    """Run the indexing behind `outputs` in NumPy, at the `given` values and the present data."""
    risky = [node.outputs[0] for node in toposort(outputs) if _indexes(node)]
    values = dict(given)
    for node in toposort(risky):
        try:
            run([node], values)
        except IndexError as error:
            names = quoted(_named_sources(node.inputs)) or "the model"
            problem = str(error).partition("\n")[0]
            raise IndexError(f"An index is out of range at {names}: {problem}. {_ADVICE}") from None
        except Exception:  # Anything else is for the compiled model to report.
            continue


def _named_sources(variables: Sequence[Variable]) -> list[str]:
    names = []
    seen = set()
    stack = list(reversed(variables))
    while stack:
        if (variable := stack.pop()) not in seen:
            seen.add(variable)
            if variable.name:
                names.append(variable.name)
            elif variable.owner is not None:
                stack.extend(reversed(variable.owner.inputs))
    return list(dict.fromkeys(names))


def guard_moving_indices(
    outputs: Sequence[Variable], variables: Sequence[Variable]
) -> list[Variable]:
    """Check in the graph those indices that depend on `variables`, as no one point vouches for."""
    return _guarded(outputs, variables, [])


def with_indices_clipped(
    outputs: Sequence[Variable], variables: Sequence[Variable]
) -> list[Variable]:
    """Keep those indices within range, for graphs that are tried where the model has no density."""
    return _guarded(outputs, variables, None)


def _guarded(
    outputs: Sequence[Variable], variables: Sequence[Variable], names: list[str] | None
) -> list[Variable]:
    """An error gives the `names`, or else those nearest to the index. With None, it is clipped."""
    moving = descendants(toposort(outputs), variables)

    def guard(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not (moving.intersection(node.inputs) and _indexes(node)):
            return None
        op = core_op(node)
        own = None if names is None else names or _named_sources(node.inputs)
        if not isinstance(op, HasInnerGraph):
            checked = _checked_inputs(node, inputs, moving, own)
            return None if checked == inputs else node.clone_with_new_inputs(checked).outputs
        # A loop can hand anything that moves on to any of its inputs.
        plain = rebuilt(op.inner_outputs, afresh)
        inner = _guarded(plain, op.inner_inputs, own)
        if inner == plain:
            return None
        op = with_inner_outputs(op, inner)
        op = Blockwise(op, signature=node.op.signature) if isinstance(node.op, Blockwise) else op
        return op.make_node(*inputs).outputs

    return rebuilt(outputs, guard)


def _checked_inputs(
    node: Apply, inputs: list[Variable], moving: set[Variable], names: list[str] | None
) -> list[Variable]:
    check = CheckAndRaise(
        IndexError, f"An index is out of range at {quoted(names or ())}. {_ADVICE}"
    )
    axis = batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
    checked = list(inputs)
    for entry in index_of(node):
        if not (isinstance(entry, slice) or is_mask(entry)) and entry in moving:
            slot = node.inputs.index(entry)
            length = inputs[0].shape[axis]
            index = pt.as_tensor(checked[slot])
            if names is None:
                index = pt.clip(index, -length, length - 1).astype(index.dtype)
            else:
                index = check(index, pt.all((index >= -length) & (index < length)))
            is_tensor = isinstance(entry.type, TensorType)
            checked[slot] = index if is_tensor else pt.scalar_from_tensor(index)
        axis += entry.type.ndim - batch if is_mask(entry) else entry is not None
    return checked

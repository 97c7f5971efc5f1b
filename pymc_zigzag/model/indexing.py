"""Indices out of range, which compiled code would follow out of the array without a word."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType

from pymc_zigzag.model.interpreter import descendants, run
from pymc_zigzag.model.layout import quoted
from pymc_zigzag.model.rewriting import rebuilt


def _ops(*names: str) -> tuple[type, ...]:
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


READS = _ops("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITES = _ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")

_ADVICE = "Indices count from 0: if these are codes that count from 1, subtract 1."


def index_of(node: Any, inputs: Sequence[Any] | None = None) -> tuple[Any, ...]:
    """A node's index as NumPy would write it, from its own inputs or from stand-ins for them."""
    given = iter((node.inputs if inputs is None else inputs)[1 + isinstance(node.op, WRITES) :])

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        return None if entry is None else next(given)

    template = getattr(node.op, "idx_list", None)
    if template is None or type(node.op).__name__.endswith("1"):
        return tuple(given)
    return tuple(map(fill, template))


def _indexes(node: Any) -> bool:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if isinstance(op, HasInnerGraph):
        return any(map(_indexes, applys_between(op.inner_inputs, op.inner_outputs)))
    if op is node.op and isinstance(op, READS + WRITES):
        return not all(isinstance(entry, slice) for entry in index_of(node))
    return isinstance(op, READS + WRITES)


def check_indices(outputs: Sequence[Any], given: Mapping[Any, Any]) -> None:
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


def _named_sources(variables: Sequence[Any]) -> list[str]:
    names, seen, stack = [], set(), list(reversed(variables))
    while stack:
        if (variable := stack.pop()) not in seen:
            seen.add(variable)
            if variable.name:
                names.append(variable.name)
            elif variable.owner is not None:
                stack.extend(reversed(variable.owner.inputs))
    return list(dict.fromkeys(names))


def guard_moving_indices(output: Any, variables: Sequence[Any]) -> Any:
    """Check in the graph those indices that depend on `variables`, as no one point vouches for."""
    moving = descendants(toposort([output]), variables)

    def guard(node: Any, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, READS + WRITES):
            return None
        axis, guarded = 0, list(inputs)
        for entry in index_of(node):
            dtype = getattr(getattr(entry, "type", None), "dtype", None)
            if dtype not in (None, "bool") and entry in moving:
                slot = node.inputs.index(entry)
                guarded[slot] = _guarded(inputs[slot], inputs[0].shape[axis], node)
            if not (isinstance(entry, Constant) and entry.data is None):
                axis += entry.type.ndim if dtype == "bool" else 1
        return None if guarded == inputs else node.clone_with_new_inputs(guarded).outputs

    return rebuilt([output], guard)[0]


def _guarded(index: Any, length: Any, node: Any) -> Any:
    message = f"An index is out of range at {quoted(_named_sources(node.inputs))}. {_ADVICE}"
    tensor = pt.as_tensor(index)
    inside = pt.all((tensor >= -length) & (tensor < length))
    checked = CheckAndRaise(IndexError, message)(tensor, inside)
    return checked if isinstance(index.type, TensorType) else pt.scalar_from_tensor(checked)

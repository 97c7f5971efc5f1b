"""Reading and adding at positions that are only known as the code runs, as in `mu[label]`."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from pytensor.graph.basic import Apply

from pymc_zigzag.compiler.codegen.statements import (
    REQUIRE,
    Access,
    Buffer,
    NodeCall,
    Operand,
    in_c_order,
)
from pymc_zigzag.graph import entries
from pymc_zigzag.native.foreign import Pointer
from pymc_zigzag.native.jit import Address

if TYPE_CHECKING:
    from pymc_zigzag.compiler.codegen.lowering import Lowering

_CALL, _PER_ENTRY = 10, 1.0  # These are counts of operations.


def _gather(count: Pointer, places: Pointer, source: Pointer, out: Pointer) -> None:
    for i in range(int(count[0])):
        out[i] = source[int(places[i])]


def _scatter(count: Pointer, places: Pointer, source: Pointer, out: Pointer) -> None:
    for i in range(int(count[0])):
        out[int(places[i])] += source[i]


_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4)
_GATHER, _SCATTER = Address(_gather, _SIGNATURE), Address(_scatter, _SIGNATURE)


def lower_read(lowering: "Lowering", node: Apply) -> list[Operand] | None:
    if (places := _places(lowering, node)) is None:
        return None
    source = _copy(lowering, lowering.operand(node.inputs[0]), lowering.shape(node.inputs[0]))
    return [_call(lowering, _GATHER, places, source, lowering.contiguous(node.outputs[0]))]


def lower_addition(lowering: "Lowering", node: Apply) -> Access | None:
    if (places := _places(lowering, node)) is None:
        return None
    whole, new = map(lowering.operand, node.inputs[:2])
    total = _copy(lowering, whole, lowering.shape(node.outputs[0]))
    return _call(lowering, _SCATTER, places, _copy(lowering, new, places.index.shape), total)


def require(lowering: "Lowering", condition: Operand) -> None:
    """Give up the call unless all of `condition` holds. NumPy then raises the model's own error."""
    holds = _copy(lowering, 1.0, ())
    lowering.assign(holds, "NEQ", [condition, 0.0], "Minimum")
    lowering.steps.append(NodeCall(REQUIRE, (holds,), [], _CALL))


def _places(lowering: "Lowering", node: Apply) -> Access | None:
    """Compute the flat positions, which stay within the source even if the call is given up."""
    found = entries.lookup(node, lowering.values, lowering.held)
    if found is None or not found.base.size:
        return None
    shape, compute = lowering.shape(node.inputs[0]), lowering.computed
    total: Operand = found.base.astype(float)
    for variable, axis, spread in found.indices:
        index, length = lowering.held[variable], float(shape[axis])
        index = compute("Add", [index, compute("Mul", [compute("LT", [index, 0.0]), length])])
        is_valid = compute("AND", [compute("GE", [index, 0.0]), compute("LT", [index, length])])
        require(lowering, is_valid)
        stride = float(math.prod(shape[axis + 1 :]))
        offset = compute("Switch", [is_valid, compute("Mul", [index, stride]), 0.0])
        each = np.broadcast_to(offset.index, lowering.shape(variable)).ravel()[spread]
        total = compute("Add", [total, Access(offset.buffer, np.asarray(each))])
    return _copy(lowering, total, found.base.shape)


def _copy(lowering: "Lowering", operand: Operand, shape: tuple[int, ...]) -> Access:
    return lowering.assign(in_c_order(Buffer(math.prod(shape)), shape), "Identity", [operand])


def _call(
    lowering: "Lowering", loop: Address, places: Access, source: Access, out: Access
) -> Access:
    count = places.index.size
    operands = np.array([float(count)]), places, source, out
    lowering.steps.append(NodeCall(loop(), operands, [out], _CALL + _PER_ENTRY * count, True))
    return out

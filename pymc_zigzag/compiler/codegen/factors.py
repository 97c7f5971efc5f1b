"""Cholesky factors and their derivatives by our own loops, which beat LAPACK's within the cache.

The way back through a factor also takes a third of the work of the two solves that PyTensor writes.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import types
from pytensor.graph.basic import Apply

from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    NodeCall,
    Operand,
    array_of,
    in_c_order,
    with_array,
)
from pymc_zigzag.native import panels
from pymc_zigzag.native.foreign import Pointer
from pymc_zigzag.native.jit import Address
from pymc_zigzag.native.structs import view

if TYPE_CHECKING:
    from pymc_zigzag.compiler.codegen.lowering import Lowering

LARGEST = 400  # LAPACK is as fast or faster for a larger factor, and for its inverse.
_CALL, _PER_ENTRY, _PER_PRODUCT = 60, 0.5, 0.07  # These are counts of operations.


def _factorise(lengths: Pointer, matrix: Pointer, unused: Pointer) -> None:
    size, width = int(lengths[0]), int(lengths[1])
    block = view(matrix, width * width)
    panels.factorise(block, size, width, 0)
    for k in range(size):
        block[k * width + k] = 1 / block[k * width + k]
        for j in range(k - k % panels.PANEL, k):
            block[k * width + j] = 0.0
    for k in range(0 if block[(size - 1) * (width + 1)] > 0 else len(block)):
        block[k] = np.nan


def _sweep_back(lengths: Pointer, matrix: Pointer, slopes: Pointer) -> None:
    size, width = int(lengths[0]), int(lengths[1])
    block = view(matrix, width * width)
    for k in range(size):
        block[k * width + k] = 1 / block[k * width + k]
    panels.sweep_back(block, view(slopes, width * width), size, width, 0)


_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 3)
_FACTORISE, _SWEEP_BACK = Address(_factorise, _SIGNATURE), Address(_sweep_back, _SIGNATURE)


def factor(lowering: "Lowering", matrix: Operand, is_lower: bool) -> Operand:
    """It is all NaN for a matrix that is not positive definite, as in PyTensor."""
    block, lower = _block(lowering, _turned(matrix, is_lower))
    _call(lowering, _FACTORISE, lower, [block], 1 / 6)
    return _turned(lower, is_lower)


def inverse(lowering: "Lowering", root: Operand, is_lower: bool) -> Operand:
    """It is twice the derivative of the log of the factor's determinant."""
    diagonal = with_array(root, np.diagonal(array_of(root))[:, None])
    slopes = lowering.computed(
        "Mul", [lowering.computed("Reciprocal", [diagonal]), np.eye(len(array_of(root)))]
    )
    return _back(lowering, _turned(root, is_lower), slopes)


def pullback(lowering: "Lowering", node: Apply) -> Operand:
    """Lower a `FactorPullback`."""
    both = _back(lowering, *map(lowering.entries, node.inputs))
    size = len(array_of(both))
    return lowering.computed("Mul", [both, np.tri(size) - np.eye(size) / 2])


def _back(lowering: "Lowering", root: Operand, slopes: Operand) -> Operand:
    """Return a symmetric matrix of the slopes in the lower triangle, with the diagonal doubled."""
    (block, _), (bar, result) = _block(lowering, root), _block(lowering, slopes)
    _call(lowering, _SWEEP_BACK, result, [block, bar], 1 / 3)
    return _turned(result, is_lower=False)  # This way its rows lie in memory.


def _turned(matrix: Operand, is_lower: bool) -> Operand:
    return matrix if is_lower else with_array(matrix, array_of(matrix).T)


def _block(lowering: "Lowering", matrix: Operand) -> tuple[Access, Access]:
    """Copy a lower triangle into a padded block. Return that, and the matrix within it."""
    size = len(array_of(matrix))
    width = -(-size // panels.PANEL) * panels.PANEL
    block = in_c_order(Buffer(width * width), (width, width))
    lower = Access(block.buffer, block.index[:size, :size].T)
    lowering.assign(lower, "Switch", [np.tri(size), matrix, 0.0])
    for padding in (block.index[size:], block.index[:size, size:]):
        lowering.assign(Access(block.buffer, padding), "Identity", [0.0])
    return block, lower


def _call(
    lowering: "Lowering", loop: Address, matrix: Access, blocks: list[Access], share: float
) -> None:
    size = len(matrix.index)
    lengths = np.array([size, len(blocks[0].index)], float)
    cost = _CALL + _PER_ENTRY * size**2 + _PER_PRODUCT * share * size**3
    lowering.steps.append(NodeCall(loop(), (lengths, blocks[0], blocks[-1]), blocks, cost, True))

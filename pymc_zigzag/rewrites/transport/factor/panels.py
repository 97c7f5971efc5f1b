"""The dense corner of a Cholesky factor, and its reverse sweep, four columns at a time.

Row `k` of `block` holds a column of the factor, in the rows of the corner. First come the earlier
columns that update the corner this way, and from `first` on its own. All lengths are padded to
whole vectors, which spares these short loops their remainders. What lies left of the diagonal in
the corner's rows is never used.
"""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_zigzag.compat.linking import BaseContext, Signature, TypingContext
from pymc_zigzag.native.jit import inline, vectorised
from pymc_zigzag.native.structs import Intrinsic, Struct, Vector

PANEL = 4


class Corner(Struct):
    size: int  # The corner has so many columns.
    width: int  # It has so many rows, with the right-hand sides and the padding.
    first: int
    block: Vector  # Flat.
    bar: Vector  # A derivative in each entry.


@intrinsic
def _subtract_vector(
    typing: TypingContext,
    array: types.Type,
    goal: types.Type,
    sources: types.Type,
    factors: types.Type,
) -> Intrinsic:
    """`array[goal + i] -= Σ factors[k] · array[sources[k] + i]`, for four `i` at once."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        kind = _VECTOR

        def place(index: ir.Value) -> ir.Value:
            return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

        total = builder.load(place(args[1]), align=8)
        for k in range(PANEL):
            factor = builder.insert_element(kind(None), builder.extract_value(args[3], k), _LANE(0))
            factor = builder.shuffle_vector(factor, factor, ir.VectorType(_LANE, PANEL)(None))
            source = builder.load(place(builder.extract_value(args[2], k)), align=8)
            product = builder.fmul(factor, source, flags=["contract"])
            total = builder.fsub(total, product, flags=["contract"])
        builder.store(total, place(args[1]), align=8)
        return context.get_dummy_value()

    return types.void(array, goal, sources, factors), generate


_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), PANEL), ir.IntType(32)


@inline
def _subtract(
    array: Vector, width: int, goal: int, source: int, start: int, factors: tuple[float, ...]
) -> None:
    """Subtract multiples of four rows, from `source` on, from row `goal` beyond `start`."""
    if factors[0] != 0.0 or factors[1] != 0.0 or factors[2] != 0.0 or factors[3] != 0.0:
        for b in range(start, width, PANEL):
            at = source * width + b
            sources = at, at + width, at + 2 * width, at + 3 * width
            _subtract_vector(array, goal * width + b, sources, factors)


@inline
def _four(array: Vector, at: int, step: int) -> tuple[float, ...]:
    i, n = np.uint64(at), np.uint64(step)
    return array[i], array[i + n], array[i + n + n], array[i + n + n + n]


@vectorised
def factorise(corner: Corner) -> None:
    """The diagonal receives reciprocals."""
    block, width, first = corner.block, corner.width, corner.first
    for panel in range(0, first + corner.size, PANEL):
        after = max(panel - first + PANEL, 0)
        for k in range(max(panel - first, 0), min(after, corner.size)):
            own = block[(first + k) * width :][k:width]
            inverse = 1 / math.sqrt(own[0])
            for b in range(len(own)):
                own[b] *= inverse
            own[0] = inverse
            for a in range(k + 1, min(after, corner.size)):
                source = own[a - k :]
                goal = block[(first + a) * width :][a:width]
                factor = source[0]
                for b in range(len(goal)):
                    goal[b] -= factor * source[b]
        for a in range(after, corner.size):
            factors = _four(block, panel * width + a, width)
            _subtract(block, width, first + a, panel, a - a % PANEL, factors)


@vectorised
def sweep_back(corner: Corner) -> None:
    """Turn derivatives in the factor into those in the matrix, with twice that on the diagonal.

    They are mirrored as they are done. So the earlier columns meet a symmetric matrix.
    """
    block, bar, width, first = corner.block, corner.bar, corner.width, corner.first
    for k in range(first + corner.size - 1, -1, -1):
        j = k - first
        after = max(j - j % PANEL + PANEL, 0)
        for a in range(after, width, PANEL):
            _subtract(bar, width, k, first + a, after, _four(block, k * width + a, 1))
        if j < 0:
            continue
        own = block[k * width :][j + 1 : width]
        back = bar[k * width + j + 1 :]
        for a in range(after - j - 1):  # The rest of its own panel.
            done = bar[(k + 1 + a) * width + j + 1 :]
            factor = own[a]
            total = 0.0
            for b in range(len(own)):
                back[b] -= factor * done[b]
                total += done[b] * own[b] * (b >= after - j - 1)
            back[a] -= total
        inverse = block[k * width + j]
        total = 0.0
        for b in range(len(own)):
            back[b] *= inverse
            total += back[b] * own[b]
        for b in range(len(own)):
            bar[np.uint64((k + 1 + b) * width + j)] = back[b]
        bar[k * width + j] = inverse * (bar[k * width + j] - total)

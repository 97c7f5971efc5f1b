"""A dense Cholesky factor, or the dense corner of a sparse one, and its reverse sweep.

Both take four columns at a time. Row `k` of `block` holds a column of the factor, in the rows of
the corner. First come the earlier columns that update the corner this way, and from `first` on its
own. All lengths are padded to whole vectors, which spares these short loops their remainders. What
lies left of the diagonal in the corner's rows is never used.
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
def _subtract_tile(
    typing: TypingContext,
    array: types.Type,
    width: types.Type,
    goal: types.Type,
    source: types.Type,
    factors: types.Type,
) -> Intrinsic:
    """From the vectors of four rows at `goal`, subtract `factors` times those at `source`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data

        def places(first: ir.Value) -> list[ir.Value]:
            starts = (builder.add(first, builder.mul(args[1], first.type(k))) for k in range(PANEL))
            return [builder.bitcast(builder.gep(data, [i]), _VECTOR.as_pointer()) for i in starts]

        sources = [builder.load(place, align=8) for place in places(args[3])]
        for row, place in enumerate(places(args[2])):
            total = builder.load(place, align=8)
            for k, vector in enumerate(sources):
                number = builder.extract_value(args[4], [row, k])
                factor = builder.insert_element(_VECTOR(None), number, _LANE(0))
                factor = builder.shuffle_vector(factor, factor, ir.VectorType(_LANE, PANEL)(None))
                product = builder.fmul(factor, vector, flags=["contract"])
                total = builder.fsub(total, product, flags=["contract"])
            builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.void(array, width, goal, source, factors), generate


_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), PANEL), ir.IntType(32)
Four = tuple[float, float, float, float]


@inline
def _four(array: Vector, at: int, step: int) -> Four:
    i, n = np.uint64(at), np.uint64(step)
    return array[i], array[i + n], array[i + n + n], array[i + n + n + n]


@inline
def _sixteen(array: Vector, at: int, down: int, across: int) -> tuple[Four, Four, Four, Four]:
    return (
        _four(array, at, across),
        _four(array, at + down, across),
        _four(array, at + 2 * down, across),
        _four(array, at + 3 * down, across),
    )


@vectorised
def factorise(block: Vector, size: int, width: int, first: int) -> None:
    """The diagonal receives reciprocals."""
    for panel in range(0, first + size, PANEL):
        after = max(panel - first + PANEL, 0)
        for k in range(max(panel - first, 0), min(after, size)):
            own = block[(first + k) * width :][k:width]
            inverse = 1 / math.sqrt(own[0])
            for b in range(len(own)):
                own[b] *= inverse
            own[0] = inverse
            for a in range(k + 1, min(after, size)):
                source = own[a - k :]
                goal = block[(first + a) * width :][a:width]
                factor = source[0]
                for b in range(len(goal)):
                    goal[b] -= factor * source[b]
        for a in range(after, size, PANEL):
            factors = _sixteen(block, panel * width + a, 1, width)
            for b in range(a, width, PANEL):
                _subtract_tile(block, width, (first + a) * width + b, panel * width + b, factors)
    for b in range((first + size) * width, len(block)):
        block[b] = 0.0


@vectorised
def sweep_back(block: Vector, bar: Vector, size: int, width: int, first: int) -> None:
    """Turn derivatives in the factor into those in the matrix, with twice that on the diagonal.

    They are mirrored as they are done. So the earlier columns meet a symmetric matrix.
    """
    for k in range(first + size - 1, -1, -1):
        j = k - first
        after = max(j - j % PANEL + PANEL, 0)
        if k % PANEL == PANEL - 1 or j == size - 1:  # All of a panel meets the later ones at once.
            panel = (k - k % PANEL) * width
            for a in range(after, width, PANEL):
                factors = _sixteen(block, panel + a, width, 1)
                for b in range(after, width, PANEL):
                    _subtract_tile(bar, width, panel + b, (first + a) * width + b, factors)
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

"""A sparse Cholesky factorisation in place, its reverse sweep, and triangular solves.

The layout is that of `Pattern`. The factor holds the reciprocal of each diagonal entry. Indices are
unsigned, which spares every access a test for a negative one.
"""

import math
from typing import Any

import numpy as np

from pymc_zigzag.native import panels
from pymc_zigzag.native.jit import inline, vectorised
from pymc_zigzag.native.panels import Corner
from pymc_zigzag.native.structs import Indices, Struct, Vector

_ONE = np.uint64(1)
SHORTEST_RUN = 12  # Fewer updates in a row are not worth a loop of vectors.


class Factor(Struct):
    start: Indices
    row: Indices
    target: Indices
    listed: Indices
    dense: int
    border: int
    value: Vector
    bar: Vector  # A derivative in each entry.
    corner: Corner
    entry: Indices  # Those that are in the corner's block,
    spot: Indices  # and where.


@inline
def _is_run(factor: Factor, a: Any, end: Any) -> bool:
    """Say whether the column that entry `a` updates is long, and has just the rows from `a` on."""
    row = np.uint64(factor.row[a])
    return end - a >= SHORTEST_RUN and factor.start[row + _ONE] - factor.start[row] == end - a


@vectorised
def factorise(factor: Factor) -> float:
    """Turn `Q` into `L`, and each right-hand side into `L⁻¹` times it. Returns `log det L`."""
    start = factor.start
    target = factor.target
    value = factor.value
    done = np.uint64(0)
    for j in range(factor.dense):
        first = np.uint64(start[j])
        end = np.uint64(start[j + 1])
        inverse = value[first] = 1 / math.sqrt(value[first])
        for a in range(first + _ONE, end):
            value[a] *= inverse
        for a in range(first + _ONE, first + _ONE + np.uint64(factor.listed[j])):
            own = value[a]
            if _is_run(factor, a, end):
                source, goal = value[a:end], value[start[factor.row[a]] :]
                for i in range(len(source)):
                    goal[i] -= own * source[i]
            else:
                for b in range(a, end):
                    value[target[done]] -= own * value[b]
                    done += _ONE

    block, entry, spot = factor.corner.block, factor.entry, factor.spot
    for k in range(np.uint64(factor.corner.first * factor.corner.width), np.uint64(len(block))):
        block[k] = 0.0  # A NaN must not linger in the padding.
    for k in range(len(entry)):
        block[spot[k]] = value[entry[k]]
    panels.factorise(block, factor.corner.size, factor.corner.width, factor.corner.first)
    for k in range(np.uint64(len(entry) - len(value) + start[factor.dense]), np.uint64(len(entry))):
        value[entry[k]] = block[spot[k]]

    log_determinant, product = 0.0, 1.0
    for j in range(len(start) - 1):
        product *= value[start[j]]
        if not 1e-100 < product < 1e100:  # A logarithm for every pivot would double the time.
            log_determinant = log_determinant - math.log(product)
            product = 1.0
    return log_determinant - math.log(product)


@vectorised
def sweep_back(factor: Factor) -> None:
    """Turn derivatives in the entries of `L` into those in the entries of `Q`, in place."""
    start, target, value, bar = factor.start, factor.target, factor.value, factor.bar
    back, entry, spot = factor.corner.bar, factor.entry, factor.spot
    for k in range(len(back)):
        back[k] = 0.0
    for k in range(len(entry)):
        back[spot[k]] = bar[entry[k]]
    corner = factor.corner
    panels.sweep_back(corner.block, back, corner.size, corner.width, corner.first)
    for k in range(len(entry)):
        bar[entry[k]] = back[spot[k]]
    for j in range(factor.dense, len(start) - 1):
        bar[start[j]] *= 0.5

    left = np.uint64(len(target))
    for j in range(factor.dense - 1, -1, -1):
        first = np.uint64(start[j])
        end = np.uint64(start[j + 1])
        count = np.uint64(factor.listed[j])
        for behind in range(count):
            a = first + count - np.uint64(behind)
            own, total = value[a], 0.0
            if _is_run(factor, a, end):
                source, goal, above = value[a:end], bar[a:end], bar[start[factor.row[a]] :]
                for i in range(len(source)):
                    total += above[i] * source[i]
                    goal[i] -= above[i] * own
            else:
                left -= end - a
                done = left
                for b in range(a, end):
                    upstream = bar[target[done]]
                    total += upstream * value[b]
                    bar[b] -= upstream * own
                    done += _ONE
            bar[a] -= total
        inverse, total = value[first], 0.0
        for b in range(first + _ONE, end):
            bar[b] *= inverse
            total += bar[b] * value[b]
        bar[first] = 0.5 * inverse * (bar[first] - total)


@vectorised
def solve_transposed(factor: Factor, vector: np.ndarray) -> None:
    """Replace `vector` by `L⁻ᵀ` times it."""
    start, row, value, border = factor.start, factor.row, factor.value, factor.border
    for j in range(len(vector) - 1, -1, -1):
        first = np.uint64(start[j])
        total = vector[j]
        for a in range(first + _ONE, np.uint64(start[j + 1] - border)):
            total -= value[a] * vector[row[a]]
        vector[j] = total * value[first]


@vectorised
def solve_back(factor: Factor, solution: np.ndarray, vector: np.ndarray) -> None:
    """The reverse sweep of `solve_transposed`, which gave `solution`, and of `log det L`.

    `vector` goes from the derivative in the solution to that in the right-hand side, and the
    factor's `bar` receives the derivatives in `L`.
    """
    start, row, value, border = factor.start, factor.row, factor.value, factor.border
    for j in range(len(vector)):
        first = np.uint64(start[j])
        own = vector[j] = vector[j] * value[first]
        factor.bar[first] = value[first] - solution[j] * own
        for a in range(first + _ONE, np.uint64(start[j + 1] - border)):
            vector[row[a]] -= value[a] * own
            factor.bar[a] = -solution[row[a]] * own

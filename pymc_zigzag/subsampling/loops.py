"""The estimate of logp and its gradient from one batch, compiled and free of allocation.

The rows see the free variables through a few shared parameters `θ`. With `δ = θ - c`, the gradient
`G` and Hessian `H` of all rows at the centre `c`, and each row's gradient `gⱼ`,

    estimate = G + H δ + Σ over the batch of wⱼ [gⱼ(θ) - gⱼ(c) - (gⱼ(c + ε δ) - gⱼ(c)) / ε].

The chain rule through `θ`, and the prior, are exact.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_zigzag.process.foreign import Random, call_nested, foreign, row_of, uniform, view
from pymc_zigzag.process.jit import inner, vectorised, viewing

EPSILON = 1e-4  # Smaller leaves less of a third derivative in a second, and more rounding.


class Arrays(NamedTuple):
    """All that the loops read and write. A table of their addresses stands for it."""

    outer: np.ndarray  # From `x` and `pull` to `theta`, and the prior plus `pull · theta`.
    batch: np.ndarray  # From `θ`, `rows` and their weights to the batch's logp.
    random: np.ndarray
    first: np.ndarray
    span: np.ndarray
    rows: np.ndarray
    order: np.ndarray
    centre: np.ndarray
    at_centre: np.ndarray  # The logp of all rows, and then `G`.
    hessian: np.ndarray  # With no entries, the estimate leaves out the terms of second order.
    theta: np.ndarray
    pull: np.ndarray
    delta: np.ndarray
    probe: np.ndarray
    output: np.ndarray


@viewing
def _unpack(table: Any) -> Arrays:
    return Arrays(
        row_of(table, 0, np.int64),
        row_of(table, 1, np.int64),
        row_of(table, 2, np.int64),
        row_of(table, 3, np.int64),
        row_of(table, 4, np.int64),
        row_of(table, 5, np.int64),
        row_of(table, 6, np.uint32),
        row_of(table, 7, np.float64),
        row_of(table, 8, np.float64),
        row_of(table, 9, np.float64),
        row_of(table, 10, np.float64),
        row_of(table, 11, np.float64),
        row_of(table, 12, np.float64),
        row_of(table, 13, np.float64),
        row_of(table, 14, np.float64),
    )


@vectorised
def _expand(m: Arrays) -> float:
    """Put the gradient of the expansion in `pull`, and return its value."""
    size, value = len(m.theta), m.at_centre[0]
    for i in range(size):
        m.delta[i] = m.theta[i] - m.centre[i]
    for i in range(size):
        row, bend = m.hessian[i * size : (i + 1) * size], 0.0
        for j in range(len(row)):
            bend += row[j] * m.delta[j]
        m.pull[i] = m.at_centre[i + 1] + bend
        value += (m.at_centre[i + 1] + 0.5 * bend) * m.delta[i]
    return value


@inner
def _add_batch(m: Arrays, along: float, factor: float) -> tuple[bool, float]:
    """Add `factor` times the batch's gradient at `c + along · δ`. Returns its slope along `δ`."""
    for i in range(len(m.probe)):
        m.probe[i] = m.centre[i] + along * m.delta[i]
    finished, slope = call_nested(m.batch, m.probe, m.output) > 0, 0.0
    for i in range(len(m.probe)):
        m.pull[i] += factor * m.output[i + 1]
        slope += m.output[i + 1] * m.delta[i]
    return finished, slope


@foreign
def estimate(position: Any, out: Any, table: Any) -> None:
    m, size = _unpack(table), row_of(table, 0, np.int64)[3]
    x, output = view(position, size), view(out, size + 1)
    if not call_nested(m.outer, x, output):
        return
    value = _expand(m)
    if len(m.rows):
        random, second = Random(m.random[0], m.random[1]), 1 / EPSILON if len(m.hessian) else 0.0
        for k in range(len(m.rows)):
            m.rows[k] = m.first[k] + int(uniform(random) * m.span[k])
        for k in range(len(m.rows)):  # A loop of its own lets the reads from memory overlap.
            m.rows[k] = m.order[m.rows[k]]
        finished, _ = _add_batch(m, 1.0, 1.0)
        value += m.output[0]
        also, slope = _add_batch(m, 0.0, second - 1)
        value -= m.output[0] + slope
        if second and finished and also:
            also, later = _add_batch(m, EPSILON, -second)
            value -= 0.5 * second * (later - slope)
        if not (finished and also):
            return
    if call_nested(m.outer, x, output):
        for i in range(len(m.pull)):
            value -= m.pull[i] * m.theta[i]
        output[0] += value
        table[0] = 1
    for i in range(len(m.pull)):
        m.pull[i] = 0.0

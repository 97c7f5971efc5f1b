"""The estimate of logp and its gradient from one batch, compiled and free of allocation.

The rows see the free variables through a few shared parameters `θ`. With `δ = θ - c`, the gradient
`G` and Hessian `H` of all rows at the centre `c`, and each row's gradient `gⱼ`,

    estimate = G + H δ + Σ over the batch of wⱼ [gⱼ(θ) - gⱼ(c) - (gⱼ(c + ε δ) - gⱼ(c)) / ε].

The chain rule through `θ`, and the prior, are exact. These are the control variates of Bierkens,
Fearnhead and Roberts (2019), taken to second order.
"""

from pymc_zigzag.native.foreign import Context, Foreign, Pointer, Random, call, foreign, uniform
from pymc_zigzag.native.jit import inner, vectorised
from pymc_zigzag.native.structs import Indices, Integers, Vector, view

EPSILON = 1e-4  # Smaller leaves less of a third derivative in a second, and more rounding.


class Estimator(Context):
    size: int  # This is the length of `x`.
    outer: Foreign  # It maps `x` and `pull` to `theta`, and the prior plus `pull · theta`.
    batch: Foreign  # It maps `θ`, `rows` and their weights to the batch's logp.
    random: Random
    first: Integers  # `Design` explains this and the next two.
    span: Integers
    order: Indices
    rows: Integers
    centre: Vector
    at_centre: Vector  # The logp of all rows, and then `G`.
    hessian: Vector  # Flat. With no entries, the estimate leaves out the terms of second order.
    theta: Vector
    pull: Vector
    delta: Vector
    probe: Vector
    output: Vector


@vectorised
def _expand(m: Estimator) -> float:
    """Put the gradient of the expansion in `pull`, and return its value."""
    size = len(m.theta)
    value = m.at_centre[0]
    for i in range(size):
        m.delta[i] = m.theta[i] - m.centre[i]
    for i in range(size):
        row = m.hessian[i * size : (i + 1) * size]
        product = 0.0
        for j in range(len(row)):
            product += row[j] * m.delta[j]
        m.pull[i] = m.at_centre[i + 1] + product
        value += (m.at_centre[i + 1] + 0.5 * product) * m.delta[i]
    return value


@inner
def _add_batch(m: Estimator, along: float, factor: float) -> tuple[bool, float]:
    """Add `factor` times the batch's gradient at `c + along · δ`. Returns its slope along `δ`."""
    for i in range(len(m.probe)):
        m.probe[i] = m.centre[i] + along * m.delta[i]
    finished = call(m.batch, m.probe, m.output) > 0
    slope = 0.0
    for i in range(len(m.probe)):
        m.pull[i] += factor * m.output[i + 1]
        slope += m.output[i + 1] * m.delta[i]
    return finished, slope


@foreign
def estimate(position: Pointer, out: Pointer, m: Estimator) -> None:
    x = view(position, m.size)
    output = view(out, m.size + 1)
    if not call(m.outer, x, output):
        return
    value = _expand(m)
    if len(m.rows):
        random = m.random
        second = 1 / EPSILON if len(m.hessian) else 0.0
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
    if call(m.outer, x, output):
        for i in range(len(m.pull)):
            value -= m.pull[i] * m.theta[i]
        output[0] += value
        m.evaluations = 1
    for i in range(len(m.pull)):
        m.pull[i] = 0.0

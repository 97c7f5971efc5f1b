"""The map, its inverse and its reverse sweep, compiled and free of allocation.

With `c = L⁻¹ b`, and `v = L⁻¹ a` for a long row `a` that is kept out of `Q` (or else 0),

    y = L⁻ᵀ (c + ξ - v (β v·c + α v·ξ)),   β = 1 / (1 + v·v),   α = β / (1 + √β),
    V(h, ξ) = U(h, x) + log det L - ½ log β.

That makes `y` Gaussian with the precision `Q + a aᵀ` if `ξ` is standard. The latent variables `x`
are `y`, or its differences for the steps of a walk.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_zigzag.process.foreign import call_nested, copy_vector, foreign, row_of, view
from pymc_zigzag.process.jit import entry, inline, inner, vectorised, viewing
from pymc_zigzag.transport import cholesky
from pymc_zigzag.transport.tape import replay, replay_back


class Arrays(NamedTuple):
    """All that the loops read and write. A table of their addresses stands for it."""

    nested: np.ndarray  # The density inside; see `call_nested`.
    sizes: np.ndarray  # The pattern's `dense` and `border`.
    scales: np.ndarray  # The coordinate of each scale.
    latent: np.ndarray  # The coordinate of each column of `L`.
    steps: np.ndarray  # Pairs of columns, the second of which is taken from the first.
    code: np.ndarray
    results: np.ndarray
    ends: np.ndarray  # For each node, where its entries end.
    place: np.ndarray  # Of each entry in the factor.
    start: np.ndarray
    row: np.ndarray
    target: np.ndarray
    constant: np.ndarray
    coefficient: np.ndarray
    inputs: np.ndarray  # The variables of other steps.
    nodes: np.ndarray
    slopes: np.ndarray
    node_bar: np.ndarray
    value: np.ndarray
    value_bar: np.ndarray
    y: np.ndarray
    y_bar: np.ndarray
    x: np.ndarray
    log_determinant: np.ndarray


@viewing
def _unpack(table: Any) -> Arrays:
    return Arrays(
        row_of(table, 0, np.int64),
        row_of(table, 1, np.uint32),
        row_of(table, 2, np.uint32),
        row_of(table, 3, np.uint32),
        row_of(table, 4, np.uint32),
        row_of(table, 5, np.uint32),
        row_of(table, 6, np.uint32),
        row_of(table, 7, np.uint32),
        row_of(table, 8, np.uint32),
        row_of(table, 9, np.uint32),
        row_of(table, 10, np.uint32),
        row_of(table, 11, np.uint32),
        row_of(table, 12, np.float64),
        row_of(table, 13, np.float64),
        row_of(table, 14, np.float64),
        row_of(table, 15, np.float64),
        row_of(table, 16, np.float64),
        row_of(table, 17, np.float64),
        row_of(table, 18, np.float64),
        row_of(table, 19, np.float64),
        row_of(table, 20, np.float64),
        row_of(table, 21, np.float64),
        row_of(table, 22, np.float64),
        row_of(table, 23, np.float64),
    )


@inline
def _factor(m: Arrays) -> cholesky.Factor:
    return cholesky.Factor(
        m.start, m.row, m.target, m.value, np.int64(m.sizes[0]), np.int64(m.sizes[1])
    )


@vectorised
def _factorise_at(m: Arrays, u: np.ndarray) -> None:
    for k in range(len(m.scales)):
        m.nodes[1 + k] = u[m.scales[k]]
    copy_vector(m.inputs, m.nodes[1 + len(m.scales) :])
    replay(m.code, m.constant, m.nodes, m.slopes)
    for k in range(len(m.value)):
        m.value[k] = 0.0
    first = np.uint64(0)
    for k in range(len(m.nodes)):
        node, end = m.nodes[k], np.uint64(m.ends[k])
        for e in range(first, end):
            m.value[m.place[e]] += m.coefficient[e] * node
        first = end
    m.log_determinant[0] = cholesky.factorise(_factor(m)) - m.nodes[m.results[-1]]


@inline
def _borders(m: Arrays, j: int) -> tuple[float, float]:
    """`c` and `v` in column `j`, if there is a long row."""
    return m.value[m.start[j + 1] - 2], m.value[m.start[j + 1] - 1]


@vectorised
def _long_row(m: Arrays, u: np.ndarray) -> tuple[float, float, float, float]:
    """`α`, `β`, `v·c` and `v·ξ`."""
    vv = vc = vu = 0.0
    for j in range(len(m.y)):
        c, v = _borders(m, j)
        vv, vc, vu = vv + v * v, vc + v * c, vu + v * u[m.latent[j]]
    beta = 1 / (1 + vv)
    return beta / (1 + math.sqrt(beta)), beta, vc, vu


@inner
def _place_latent(m: Arrays, u: np.ndarray, x: np.ndarray) -> float:
    """With the factor in place, map `u` to `x`. Returns the long row's part of the log Jacobian."""
    border, log_determinant = m.sizes[1], 0.0
    for j in range(len(m.y)):
        m.y[j] = m.value[m.start[j + 1] - border] + u[m.latent[j]]
    if border == 2:
        alpha, beta, vc, vu = _long_row(m, u)
        for j in range(len(m.y)):
            m.y[j] -= _borders(m, j)[1] * (beta * vc + alpha * vu)
        log_determinant = -0.5 * math.log(beta)
    cholesky.solve_transposed(_factor(m), m.y)
    for k in range(len(m.scales)):
        x[m.scales[k]] = m.nodes[m.results[k]]
    for j in range(len(m.y)):
        x[m.latent[j]] = m.y[j]
    for k in range(0, len(m.steps), 2):
        x[m.latent[m.steps[k]]] -= m.y[m.steps[k + 1]]
    return log_determinant


@vectorised
def _pull_back_latent(m: Arrays, u: np.ndarray, gradient: np.ndarray) -> None:
    """Turn the gradient of logp in `x` into that of `-V` in `ξ`, in place."""
    for j in range(len(m.y)):
        m.y_bar[j] = -gradient[m.latent[j]]
    for k in range(0, len(m.steps), 2):
        m.y_bar[m.steps[k + 1]] += gradient[m.latent[m.steps[k]]]
    cholesky.solve_back(_factor(m), m.y, m.y_bar, m.value_bar)
    if m.sizes[1] == 2:
        _pull_back_long_row(m, u, gradient)
    else:
        for j in range(len(m.y)):
            m.value_bar[m.start[j + 1] - 1] = m.y_bar[j]
            gradient[m.latent[j]] = -m.y_bar[j]


@vectorised
def _pull_back_scales(m: Arrays, gradient: np.ndarray) -> None:
    """Go on from `_pull_back_latent`, back through the factorisation and the tape."""
    cholesky.sweep_back(_factor(m), m.value_bar)
    first = np.uint64(0)
    for k in range(len(m.nodes)):
        total, end = 0.0, np.uint64(m.ends[k])
        for e in range(first, end):
            total += m.coefficient[e] * m.value_bar[m.place[e]]
        m.node_bar[k], first = total, end
    m.node_bar[m.results[-1]] -= 1.0
    for k in range(len(m.scales)):
        m.node_bar[m.results[k]] -= gradient[m.scales[k]]
    replay_back(m.code, m.constant, m.nodes, m.slopes, m.node_bar)
    for k in range(len(m.scales)):
        gradient[m.scales[k]] = -m.node_bar[1 + k]


@inner
def _pull_back_long_row(m: Arrays, u: np.ndarray, gradient: np.ndarray) -> None:
    alpha, beta, vc, vu = _long_row(m, u)
    along, root = 0.0, math.sqrt(beta)
    for j in range(len(m.y)):
        along += _borders(m, j)[1] * m.y_bar[j]
    alpha_slope = -0.5 * beta * beta * (2 + root) / (1 + root) ** 2  # In v·v.
    radial = beta - 2 * along * (alpha_slope * vu - beta * beta * vc)
    for j in range(len(m.y)):
        (c, v), own, end = _borders(m, j), m.y_bar[j], m.start[j + 1]
        m.value_bar[end - 2] = own - beta * along * v
        m.value_bar[end - 1] = (
            radial * v
            - (beta * vc + alpha * vu) * own
            - along * (beta * c + alpha * u[m.latent[j]])
        )
        gradient[m.latent[j]] = alpha * along * v - own


@inline
def _is_factorised(m: Arrays, u: np.ndarray) -> bool:
    same = not math.isnan(m.log_determinant[0])
    for k in range(len(m.scales)):
        same = same and u[m.scales[k]] == m.nodes[1 + k]
    return same


@inner
def _evaluate(table: Any, position: Any, out: Any, whole: np.bool_) -> None:
    m = _unpack(table)
    u, output = view(position, len(m.x)), view(out, len(m.x) + 1)
    if whole or not _is_factorised(m, u):
        _factorise_at(m, u)
    log_determinant = m.log_determinant[0] + _place_latent(m, u, m.x)
    if not math.isfinite(log_determinant):
        for k in range(len(output)):
            output[k] = math.nan
        table[0] = 1
        return
    table[0] = call_nested(m.nested, m.x, output)
    output[0] -= log_determinant
    _pull_back_latent(m, u, output[1:])
    if whole:
        _pull_back_scales(m, output[1:])


@foreign
def transported(position: Any, out: Any, table: Any) -> None:
    """`-V` and its gradient, as a foreign function."""
    _evaluate(table, position, out, np.True_)


@foreign
def transported_at_rest(position: Any, out: Any, table: Any) -> None:
    """The same with a meaningless gradient in the scales, which needs no new factorisation."""
    _evaluate(table, position, out, np.False_)


@entry
def forward(table: np.ndarray, u: np.ndarray, log_determinant: np.ndarray) -> None:
    """Turn each row of `u` into `x`, and add `log |du/dx|` to `log_determinant`."""
    m = _unpack(table)
    for r in range(len(u)):
        if r == 0 or not _is_factorised(m, u[r]):
            _factorise_at(m, u[r])
        log_determinant[r] += m.log_determinant[0] + _place_latent(m, u[r], m.x)
        copy_vector(m.x, u[r])


@entry
def backward(table: np.ndarray, u: np.ndarray, y: np.ndarray) -> None:
    """Fill in the latent coordinates of `u`, whose scales are set, from `y`."""
    m = _unpack(table)
    _factorise_at(m, u)
    cholesky.multiply_transposed(_factor(m), y)
    for j in range(len(y)):
        u[m.latent[j]] = y[j] - m.value[m.start[j + 1] - m.sizes[1]]
    if m.sizes[1] == 2:
        alpha, beta, vc, vu = _long_row(m, u)
        shift = beta * vc + alpha * (vu + (1 - beta) * vc) / math.sqrt(beta)
        for j in range(len(y)):
            u[m.latent[j]] += _borders(m, j)[1] * shift

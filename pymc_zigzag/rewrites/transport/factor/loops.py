"""The map and its reverse sweep, compiled and free of allocation.

With `c = L⁻¹ b`, and `v = L⁻¹ a` for a low-rank term `a aᵀ` that is kept out of `Q` (or else 0),

    y = L⁻ᵀ (c + ξ - v (β v·c + α v·ξ)),   β = 1 / (1 + v·v),   α = β / (1 + √β),
    V(h, ξ) = U(h, x) + log det L - ½ log β.

That makes `y` Gaussian with the precision `Q + a aᵀ` if `ξ` is standard. The latent variables `x`
are `y`, or its differences for the steps of a walk.
"""

import math

import numpy as np

from pymc_zigzag.native.foreign import Context, Foreign, Pointer, call, foreign
from pymc_zigzag.native.jit import inline, inner, vectorised
from pymc_zigzag.native.structs import Indices, Vector, view
from pymc_zigzag.rewrites.transport.factor import cholesky
from pymc_zigzag.rewrites.transport.factor.cholesky import Factor
from pymc_zigzag.rewrites.transport.factor.tape import Replay, replay, replay_back


class CompiledMap(Context):
    """A `Map` with room to work in. A name that ends in `bar` is of a derivative of `V`."""

    hyper: Indices
    latent: Indices
    steps: Indices  # Flat.
    inputs: Vector
    tape: Replay
    results: Indices
    ends: Indices  # Each node's entries end here.
    place: Indices  # Each entry has this place in the factor.
    coefficient: Vector
    factor: Factor
    log_determinant: float = math.nan  # NaN says that the factor is out of date.
    y: Vector
    y_bar: Vector


class Composition(Context):
    map: CompiledMap
    forward: Foreign
    mapped: Vector  # What that gives.
    x: Vector  # All of that but its first entry.
    model: Foreign


@inner
def _is_factorised(m: CompiledMap, u: np.ndarray) -> bool:
    same = not math.isnan(m.log_determinant)
    for k in range(len(m.hyper)):
        same = same and u[m.hyper[k]] == m.tape.value[1 + k]
    return same


@inner
def _factorise_at(m: CompiledMap, u: np.ndarray) -> None:
    nodes, value = m.tape.value, m.factor.value
    for k in range(len(m.hyper)):
        nodes[1 + k] = u[m.hyper[k]]
    for k in range(len(m.inputs)):
        nodes[1 + len(m.hyper) + k] = m.inputs[k]
    replay(m.tape)
    for k in range(len(value)):
        value[k] = 0.0
    first = np.uint64(0)
    for k in range(len(nodes)):
        node = nodes[k]
        end = np.uint64(m.ends[k])
        for e in range(first, end):
            value[m.place[e]] += m.coefficient[e] * node
        first = end
    m.log_determinant = cholesky.factorise(m.factor) - nodes[m.results[-1]]


@inline
def _borders(factor: Factor, j: int) -> tuple[float, float]:
    """`c` and `v` in column `j`, if there is a low-rank term."""
    return factor.value[factor.start[j + 1] - 2], factor.value[factor.start[j + 1] - 1]


@vectorised
def _low_rank(m: CompiledMap, u: np.ndarray) -> tuple[float, float, float, float]:
    """`α`, `β`, `v·c` and `v·ξ`."""
    vv = vc = vu = 0.0
    for j in range(len(m.y)):
        c, v = _borders(m.factor, j)
        vv = vv + v * v
        vc = vc + v * c
        vu = vu + v * u[m.latent[j]]
    beta = 1.0 / (1.0 + vv)
    return beta / (1.0 + math.sqrt(beta)), beta, vc, vu


@foreign
def forward(position: Pointer, out: Pointer, m: CompiledMap) -> None:
    """Map `u = (h, ξ)` to `log |du/dx|` and then the model's coordinates."""
    u = view(position, len(m.hyper) + len(m.y))
    factor = m.factor
    border = m.factor.border
    if not _is_factorised(m, u):
        _factorise_at(m, u)
    out[0], m.evaluations = m.log_determinant, 1
    for j in range(len(m.y)):
        m.y[j] = factor.value[factor.start[j + 1] - border] + u[m.latent[j]]
    if border == 2:
        alpha, beta, vc, vu = _low_rank(m, u)
        for j in range(len(m.y)):
            m.y[j] -= _borders(factor, j)[1] * (beta * vc + alpha * vu)
        out[0] -= 0.5 * math.log(beta)
    cholesky.solve_transposed(factor, m.y)
    for k in range(len(m.hyper)):
        out[1 + m.hyper[k]] = m.tape.value[m.results[k]]
    for j in range(len(m.y)):
        out[1 + m.latent[j]] = m.y[j]
    for k in range(0, len(m.steps), 2):
        out[1 + m.latent[m.steps[k]]] -= m.y[m.steps[k + 1]]


@foreign
def transported(position: Pointer, out: Pointer, both: Composition) -> None:
    """`-V` and its gradient."""
    m = both.map
    u = view(position, len(both.x))
    output = view(out, len(both.mapped))
    call(both.forward, u, both.mapped)
    if not math.isfinite(both.mapped[0]):
        for k in range(len(output)):
            output[k] = math.nan
        both.evaluations = 1
        return
    both.evaluations = call(both.model, both.x, output)
    output[0] -= both.mapped[0]
    gradient = output[1:]
    _pull_back_latent(m, u, gradient)
    if len(m.hyper):
        _pull_back_hyper(m, gradient)


@inner
def _pull_back_latent(m: CompiledMap, u: np.ndarray, gradient: np.ndarray) -> None:
    """Turn the gradient of logp in `x` into that of `-V` in `ξ`, in place."""
    factor = m.factor
    for j in range(len(m.y)):
        m.y_bar[j] = -gradient[m.latent[j]]
    for k in range(0, len(m.steps), 2):
        m.y_bar[m.steps[k + 1]] += gradient[m.latent[m.steps[k]]]
    cholesky.solve_back(factor, m.y, m.y_bar)
    if factor.border == 2:
        _pull_back_low_rank(m, u, gradient)
    else:
        for j in range(len(m.y)):
            factor.bar[factor.start[j + 1] - 1] = m.y_bar[j]
            gradient[m.latent[j]] = -m.y_bar[j]


@vectorised
def _pull_back_hyper(m: CompiledMap, gradient: np.ndarray) -> None:
    """Go on from `_pull_back_latent`, back through the factorisation and the tape."""
    cholesky.sweep_back(m.factor)
    first = np.uint64(0)
    bar = m.tape.bar
    for k in range(len(bar)):
        total = 0.0
        end = np.uint64(m.ends[k])
        for e in range(first, end):
            total += m.coefficient[e] * m.factor.bar[m.place[e]]
        bar[k], first = total, end
    bar[m.results[-1]] -= 1.0
    for k in range(len(m.hyper)):
        bar[m.results[k]] -= gradient[m.hyper[k]]
    replay_back(m.tape)
    for k in range(len(m.hyper)):
        gradient[m.hyper[k]] = -bar[1 + k]


@inner
def _pull_back_low_rank(m: CompiledMap, u: np.ndarray, gradient: np.ndarray) -> None:
    alpha, beta, vc, vu = _low_rank(m, u)
    factor = m.factor
    along = 0.0
    root = math.sqrt(beta)
    for j in range(len(m.y)):
        along += _borders(factor, j)[1] * m.y_bar[j]
    # It is the slope in v·v.
    alpha_slope = -0.5 * beta * beta * (2.0 + root) / ((1.0 + root) * (1.0 + root))
    radial = beta - 2.0 * along * (alpha_slope * vu - beta * beta * vc)
    for j in range(len(m.y)):
        (c, v) = _borders(factor, j)
        own = m.y_bar[j]
        end = factor.start[j + 1]
        factor.bar[end - 2] = own - beta * along * v
        factor.bar[end - 1] = (
            radial * v
            - (beta * vc + alpha * vu) * own
            - along * (beta * c + alpha * u[m.latent[j]])
        )
        gradient[m.latent[j]] = alpha * along * v - own

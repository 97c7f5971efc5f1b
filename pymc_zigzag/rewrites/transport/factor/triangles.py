"""Better coordinates for the Cholesky factor of a covariance.

PyMC samples the entries below the diagonal as they are, so their spread follows their row's length:
a funnel among the hyperparameters themselves. The chain samples the log of each row's length `r`
and the inverse tanh `uⱼ` of its partial correlations, which an LKJ prior leaves independent:

    Lᵢⱼ = r tanh(uⱼ) Π_{k<j} sech(uₖ),      Lᵢᵢ = r Π sech(uₖ).
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.rewrites.transport.factor.tape import EXP, SOFTPLUS, TANH, Scalars, Tape

TRANSFORM = "CholeskyCovPacked"


def _rows(size: int) -> Iterator[slice]:
    """Each row of a packed factor but the first. Its last entry is the log of the diagonal."""
    for i in range(1, math.isqrt(2 * size)):
        yield slice(i * (i + 1) // 2, (i + 1) * (i + 2) // 2)


def warp(packed: Scalars, tape: Tape) -> tuple[Scalars, Scalars]:
    """PyMC's coordinates from the chain's, and the log of the Jacobian."""
    result = Scalars(packed.coefficient.copy(), packed.node.copy())
    jacobian = Scalars.constant(0.0)
    for row in _rows(len(packed.node)):
        last = row.stop - 1
        rest = packed.take([last])  # The log of the length that the row has left.
        for j in range(row.start, last):
            u = packed.take([j])
            jacobian = tape.add(jacobian, rest)
            result.coefficient[[j]], result.node[[j]] = tape.mul(
                tape.apply(EXP, rest), tape.apply(TANH, u)
            )
            log_cosh = tape.add(
                tape.add(u, tape.apply(SOFTPLUS, u.times(-2))), Scalars.constant(-math.log(2))
            )
            rest = tape.add(rest, log_cosh.times(-1))
        result.coefficient[[last]], result.node[[last]] = rest
    return result, jacobian


def unwarp(x: np.ndarray, layout: Layout, hyper: np.ndarray) -> np.ndarray:
    """A copy of `x` with the chain's coordinates for those factors that are among the `hyper`."""
    u = x.copy()
    for block, span in layout.spans:
        if block.transform == TRANSFORM and len(block.shape) == 1 and span.start in hyper:
            for row in _rows(block.shape[0]):
                own = u[span][row]
                left = np.hypot.accumulate(np.append(own[:-1], np.exp(own[-1]))[::-1])[::-1]
                own[:-1], own[-1] = np.arcsinh(own[:-1] / left[1:]), np.log(left[0])
    return u

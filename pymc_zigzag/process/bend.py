"""A bend of one coordinate that makes an exponential tail Gaussian.

PyMC's log and logit transforms give a variable an exponential tail wherever its density does not
vanish at the boundary. At constant speed Zig-Zag crosses such a tail slowly, and that one
coordinate then limits the run. So the process moves in `y`, with

    x = origin + unit · f(u),   u = (y - origin) / unit,
    f(u) = u + right · r(u)² - left · r(-u)²,   r(u) = (u + sqrt(1 + u²)) / 2.

Since `f' ≥ 1`, a bend can only make a tail lighter. A set of bends is an array with the four rows
`origin, unit, left, right` and a column per coordinate, or no columns if nothing is bent.
"""

from typing import Any

import numpy as np

from pymc_zigzag.process.jit import shared

NO_BENDS = np.zeros((4, 0))


@shared
def curve(u: Any, left: Any, right: Any) -> tuple[Any, Any, Any]:
    """`f(u)`, `f'(u)` and `f''(u)`."""
    root = np.sqrt(1 + u * u)
    above, below = right * (root + u) ** 2 / 4, left * (root - u) ** 2 / 4
    second = 2 * (above * (2 - u / root) - below * (2 + u / root)) / root**2
    return u + above - below, 1 + 2 * (above + below) / root, second


def bent(bends: np.ndarray) -> np.ndarray:
    """The indices of the coordinates that are bent."""
    return np.flatnonzero(bends[2] + bends[3])


def apply(bends: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Turn rows of `y` into rows of `x`, in place."""
    index = bent(bends)
    origin, unit, left, right = bends[:, index]
    y[..., index] = origin + unit * curve((y[..., index] - origin) / unit, left, right)[0]
    return y


def straighten(
    bends: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From rows of `x` and `∇U`: `y`, the gradient of its potential, and `log |dx/dy|`."""
    index = bent(bends)
    if not len(index):
        return x, gradient, np.zeros(x.shape[:-1])
    origin, unit, left, right = bends[:, index]
    goal = (x[..., index] - origin) / unit
    u = 2 * goal / (1 + np.sqrt(1 + 4 * np.abs(goal) * np.where(goal < 0, left, right)))
    for _ in range(50):  # Newton's method, from the root of the asymptote.
        value, first, second = curve(u, left, right)
        if not (np.abs(value - goal) > 1e-14 * (1 + np.abs(goal) + left + right)).any():
            break
        u -= (value - goal) / first
    y, pulled = x.copy(), gradient.copy()
    y[..., index] = origin + unit * u
    pulled[..., index] = gradient[..., index] * first - second / (unit * first)
    return y, pulled, np.log(first).sum(axis=-1)

"""Marginal transforms, each of which lightens the tails of one coordinate.

PyMC's log and logit transforms give a variable an exponential tail wherever its density does not
vanish at the boundary. At constant speed Zig-Zag crosses such a tail slowly, and that one
coordinate then limits the run. So the process moves in `y`, with

    x = origin + unit · f(u),   u = (y - origin) / unit,
    f(u) = u + right · r(u)² - left · r(-u)²,   r(u) = (u + sqrt(1 + u²)) / 2.

Since `f' ≥ 1`, it can only make a tail lighter. `marginals` is an array with the four rows
`origin, unit, left, right` and a column per coordinate, or no columns if none is transformed.
"""

from typing import TypeVar

import numpy as np

from pymc_zigzag.native.jit import shared

NO_MARGINALS = np.zeros((4, 0))
_CELLS_AT_ONCE = 12_000  # So many stay in the cache, through all steps of an inversion.

Real = TypeVar("Real", float, np.ndarray)


@shared
def warp(u: Real, left: Real | float, right: Real | float) -> tuple[Real, Real, Real]:
    """`f(u)`, `f'(u)` and `f''(u)`."""
    root = np.sqrt(1 + u * u)
    inverse = 1 / root
    above = right * (root + u) * (root + u) / 4
    below = left * (root - u) * (root - u) / 4
    second = 2 * (above * (2 - u * inverse) - below * (2 + u * inverse)) * inverse * inverse
    return u + above - below, 1 + 2 * (above + below) * inverse, second


def transformed(marginals: np.ndarray) -> np.ndarray:
    """The indices of the coordinates that have a marginal transform."""
    return np.flatnonzero(marginals[2] + marginals[3])


def restricted_to(marginals: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Drop the transforms outside `mask`."""
    return marginals * mask if mask[transformed(marginals)].any() else NO_MARGINALS


def apply(marginals: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Turn rows of `y` into rows of `x`, in place."""
    index = transformed(marginals)
    origin, unit, left, right = marginals[:, index]
    y[..., index] = origin + unit * warp((y[..., index] - origin) / unit, left, right)[0]
    return y


def invert(
    marginals: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn rows of `x` and `∇U` into `y`, the gradient of its potential, and `log |dx/dy|`."""
    index = transformed(marginals)
    if not len(index):
        return x, gradient, np.zeros(x.shape[:-1])
    if x.ndim == 2 and len(x) > 1 and len(x) * len(index) > _CELLS_AT_ONCE:
        count = min(len(x), -(-2 * len(x) * len(index) // _CELLS_AT_ONCE))
        blocks = zip(np.array_split(x, count), np.array_split(gradient, count), strict=True)
        y, pulled, log_slope = zip(*(invert(marginals, *block) for block in blocks), strict=True)
        return np.vstack(y), np.vstack(pulled), np.concatenate(log_slope)
    origin, unit, left, right = marginals[:, index]
    goal = (x[..., index] - origin) / unit
    u = 2 * goal / (1 + np.sqrt(1 + 4 * np.abs(goal) * np.where(goal < 0, left, right)))
    for _ in range(50):  # Halley's method, from the root of the asymptote.
        value, first, second = warp(u, left, right)
        if not (np.abs(value - goal) > 1e-14 * (1 + np.abs(goal) + left + right)).any():
            break
        step = (value - goal) / first
        u -= step / np.maximum(1 - step * second / (2 * first), 0.5)
    y, pulled = x.copy(), gradient.copy()
    y[..., index] = origin + unit * u
    pulled[..., index] = gradient[..., index] * first - second / (unit * first)
    return y, pulled, np.log(first).sum(axis=-1)

"""Shears, which straighten a curved ridge.

A shear adds a smooth function of one coordinate, its source, to another, its target:

    x[target] += slope · u + Σ weight[k] · sqrt(1 + (u - KNOTS[k])²),
    u = (x[source] - origin) / unit.

It keeps volumes, and subtracting the same undoes it. Beyond the knots the function is nearly
linear, so a ridge goes straight on where warm-up has not seen it. `shears` is an array with the row
`target, source, origin, unit, slope, *weight` for each, in the order in which they are applied.
"""

import numpy as np

from pymc_zigzag.process.jit import inline, inner, shared
from pymc_zigzag.process.marginal import Real

KNOTS = (-1.0, 0.0, 1.0)
NO_SHEARS = np.zeros((0, 5 + len(KNOTS)))


@shared
def hyperbola(distance: Real) -> tuple[Real, Real]:
    """The function that a weight multiplies, and its derivative."""
    root = np.sqrt(1 + distance * distance)
    return root, distance / root


@shared
def _shift(shear: np.ndarray, source: Real) -> tuple[Real, Real]:
    """What one shear adds to its target, and the derivative of that."""
    per_unit = 1 / shear[3]
    u = (source - shear[2]) * per_unit
    shift, slope = shear[4] * u, shear[4]
    for k in range(len(KNOTS)):
        value, first = hyperbola(u - KNOTS[k])
        shift, slope = shift + shear[5 + k] * value, slope + shear[5 + k] * first
    return shift, slope * per_unit


def apply(shears: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Shear each row of `x`, in place."""
    for shear in shears:
        x[..., int(shear[0])] += _shift(shear, x[..., int(shear[1])])[0]
    return x


def invert(
    shears: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From rows of `x` and `∇U`, the same before the shears."""
    if len(shears):
        x, gradient = x.copy(), gradient.copy()
    for shear in shears[::-1]:
        target, source = int(shear[0]), int(shear[1])
        shift, slope = _shift(shear, x[..., source])
        x[..., target] -= shift
        gradient[..., source] += slope * gradient[..., target]
    return x, gradient


@inner
def apply_to_point(shears: np.ndarray, x: np.ndarray, slopes: np.ndarray) -> None:
    """As `apply`. It leaves each shear's derivative in `slopes`."""
    for k in range(len(shears)):
        shift, slopes[k] = _shift(shears[k], x[int(shears[k, 1])])
        x[int(shears[k, 0])] += shift


@inline
def pull_back(shears: np.ndarray, slopes: np.ndarray, gradient: np.ndarray) -> None:
    """Turn a gradient into that before the shears, in place."""
    for k in range(len(shears) - 1, -1, -1):
        gradient[int(shears[k, 1])] += slopes[k] * gradient[int(shears[k, 0])]

"""The mean slope and curvature of many small functions at once, from their values alone.

Each function has `k` arguments, and each argument a normal spread of its own. Gauss-Hermite
quadrature with three points, on every axis and every pair of axes, gives the means. Fitting a
quadratic to those is Gaussian variational inference by natural gradients (Khan and Lin 2017), and
it also rounds off kinks.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

NODE = math.sqrt(3)  # The quadrature has its nodes at so many standard deviations.

# This maps -1, 0 or 1 step in each argument to the value of each function.
Functions = Callable[[np.ndarray], np.ndarray]

_LEAST_SHARE = 0.3  # Of the sizes of an argument's curvatures, what is left if their signs cancel.


def differences(
    functions: Functions, present: np.ndarray, crossed: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients and Hessians, in units of a step. `present` says which arguments each one has."""
    count, k = present.shape
    axes = np.eye(k)
    middle = functions(np.zeros(k))
    up, down = (np.column_stack([functions(s * axis) - middle for axis in axes]) for s in (1, -1))
    slope = (up - down) / 2
    hessian = np.zeros((count, k, k))
    hessian[:, range(k), range(k)] = up + down
    for i, j in itertools.combinations(range(k), 2) if crossed else ():
        if (present[:, i] & present[:, j]).any():
            pp, pm, mp, mm = (
                functions(a * axes[i] + b * axes[j]) - middle for a in (1, -1) for b in (1, -1)
            )
            hessian[:, i, j] = hessian[:, j, i] = (pp - pm - mp + mm) / 4
            # Average over the other argument's spread. Without this, two factors of a product would
            # drift
            # apart, the one to zero and the other without end.
            slope[:, i] += ((pp + pm - mp - mm) / 2 - up[:, i] + down[:, i]) / 6
            slope[:, j] += ((pp + mp - pm - mm) / 2 - up[:, j] + down[:, j]) / 6
    both = present[:, :, None] & present[:, None, :]
    return np.where(present, slope, 0.0), np.where(both, hessian, 0.0)


def semi_definite(hessian: np.ndarray, argument: np.ndarray) -> np.ndarray:
    """Matrices near these, which keep the sum of the diagonal entries for each `argument`."""
    k = hessian.shape[1]
    diagonal = hessian[:, range(k), range(k)]
    total, size = (np.bincount(argument.ravel(), d.ravel()) for d in (diagonal, np.abs(diagonal)))
    share = np.maximum(np.abs(total) / (size + 1e-300), _LEAST_SHARE)
    root = np.sqrt(np.abs(diagonal) * share[argument])
    outer = root[:, :, None] * root[:, None, :]
    if k == 1:
        return outer
    correlation = np.clip(hessian, -outer, outer) / (outer + 1e-300)
    correlation[:, range(k), range(k)] = 1.0
    if k > 2:
        values, vectors = np.linalg.eigh(correlation)
        vectors *= np.sqrt(np.maximum(values, 0))[:, None, :]
        vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
        correlation = vectors @ vectors.swapaxes(1, 2)
    return correlation * outer


def conditional_share(moves: np.ndarray) -> np.ndarray:
    """Each argument's spread given the others, over its own. `moves` is `count × k × draws`."""
    unit = moves / (np.linalg.norm(moves, axis=2, keepdims=True) + 1e-300)
    k = moves.shape[1]
    correlation = unit @ unit.swapaxes(1, 2)
    correlation[:, range(k), range(k)] = 1 + 1e-3  # A floor, for arguments that are tied.
    freedom = moves.shape[2] / (moves.shape[2] - k + 1)
    return np.sqrt(np.minimum(freedom / np.linalg.inv(correlation)[:, range(k), range(k)], 1.0))

"""Fitting the bends of `process/bend.py` to the draws of warm-up."""

import numpy as np
from scipy.special import ndtri

from pymc_zigzag.process.bend import NO_BENDS, curve

_LEAST, _MOST = 0.05, 2.0  # The coefficients that are worth having, and that are safe.


def fit_bends(x: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Bends for the `allowed` columns of `x` that are skewed or heavy-tailed.

    Each is a least-squares fit to the column's normal Q-Q plot, with no negative coefficient.
    """
    if not allowed.any():
        return NO_BENDS
    u = ndtri((np.arange(len(x)) + 0.5) / len(x))
    design = np.column_stack([u, curve(u, 1, 0)[0] - u, curve(u, 0, 1)[0] - u])
    quantiles = np.sort(x[:, allowed], axis=0)
    unit, left, right = _fit_nonnegative(design - design.mean(axis=0), quantiles)
    unit = np.maximum(unit, np.maximum(left, right) / _MOST)
    origin = quantiles.mean(axis=0) - design.mean(axis=0) @ [unit, left, right]
    worthwhile = np.maximum(left, right) > _LEAST * unit
    if not worthwhile.any():
        return NO_BENDS
    unit = np.where(worthwhile, unit, 1.0)
    bends = np.zeros((4, x.shape[1]))
    bends[:, allowed] = origin, unit, worthwhile * left / unit, worthwhile * right / unit
    return bends


def _fit_nonnegative(design: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Least squares for all columns at once, with the last two coefficients at least 0."""
    gram, moments = design.T @ design, design.T @ (columns - columns.mean(axis=0))
    best, explained = np.zeros(moments.shape), np.zeros(moments.shape[1])
    for active in ([0], [0, 1], [0, 2], [0, 1, 2]):
        fit = np.zeros(moments.shape)
        fit[active] = np.linalg.solve(gram[np.ix_(active, active)], moments[active])
        gain = np.sum(fit * moments, axis=0)
        better = (fit[1:] >= 0).all(axis=0) & (gain > explained)
        best[:, better], explained[better] = fit[:, better], gain[better]
    return best

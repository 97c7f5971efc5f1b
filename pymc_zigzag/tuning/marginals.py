"""Fitting the transforms of `maps/marginal.py` to the draws of warm-up."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.maps.marginal import NO_MARGINALS, warp
from pymc_zigzag.maps.whitening import Whitening

_LEAST, _MOST = 0.05, 2.0  # The coefficients that are worth having, and that are safe.
# On PyMC's own scale a coordinate is often Gaussian, and is then better left linear. A coefficient
# must exceed `a + b / draws` there, which Gaussian draws do less than once in a thousand times.
_BEYOND_CHANCE = 0.1, 100
_ERRORS = 2.0  # Standard errors by which the draws may claim more of a bend than the scores show.
_FAR = 5.0  # A tail is measured where the density is a Gaussian's at this many standard deviations.
_TAILS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5)  # The coefficients that are tried for it.


def fit_marginals(
    x: np.ndarray, score: np.ndarray, allowed: np.ndarray, likely: np.ndarray, tails: np.ndarray
) -> np.ndarray:
    """Transforms for the `allowed` columns of `x` that are skewed or heavy-tailed.

    Each is a least-squares fit to the column's normal Q-Q plot, with no negative coefficient, and
    is shrunk to what its `score` bears out. The `likely` columns need less evidence, and `tails`
    has the least coefficients of each.
    """
    quantiles = np.sort(x, axis=0)
    mean = quantiles.mean(axis=0)
    design = _design(len(x))
    unit, *bends = _fit_nonnegative(design, quantiles - mean)
    unit = np.maximum(unit, np.max(bends, axis=0) / _MOST)
    allowed = allowed & (unit > 0)
    unit = np.where(allowed, unit, 1.0)
    least = np.where(likely, _LEAST, _BEYOND_CHANCE[0] + _BEYOND_CHANCE[1] / len(x))

    coefficients = np.array(bends) / unit
    bent = allowed & (coefficients.max(axis=0) > least)
    coefficients[:, bent] *= _borne_out(x[:, bent], score[:, bent], *coefficients[:, bent])
    worthwhile = allowed & ((coefficients.max(axis=0) > least) | tails.any(axis=0))
    if not worthwhile.any():
        return NO_MARGINALS
    coefficients = np.maximum(coefficients, tails) * worthwhile
    return np.vstack([mean - unit * (design.mean[1:] @ coefficients), unit, coefficients])


def marginal_scores(whitening: Whitening, gradient: np.ndarray) -> np.ndarray:
    """`Σ ∇U`. The mean of column `i` given `xᵢ` is, up to a factor, the slope of that coordinate's
    marginal potential. On a Gaussian with the covariance `Σ` there is no noise about that mean."""
    whitening = whitening._replace(speed=np.ones(len(whitening.speed)))
    return whitening.forward(whitening.transpose(gradient))


def _borne_out(x: np.ndarray, score: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The largest share of each transform's bend that the scores leave plausible.

    A few hundred Gaussian draws look skewed by chance, and a needless transform costs gradients.
    Their scores show far more sharply that they are not. So the score's departure from a straight
    line is regressed on the departure that the transform predicts.
    """
    order = np.argsort(x, axis=0)
    u = _design(len(x)).centred[0][:, None]
    fitted, first, second = warp(u, left, right)
    predicted = _departure(fitted, (u + second / first) / first)
    found = np.take_along_axis(_departure(x, score), order, axis=0)
    size = np.sum(predicted**2, axis=0)
    slope = np.sum(found * predicted, axis=0) / size
    error = np.linalg.norm((found - slope * predicted) * predicted, axis=0) / size
    return np.clip(np.nan_to_num(slope + _ERRORS * error, nan=1.0), 0.0, 1.0)


def _departure(x: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return each score's departure from its regression on `x`, in units of that line's spread."""
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    score = score - score.mean(axis=0)
    return score / np.mean(z * score, axis=0) - z


def least_tails(evaluate: Evaluate, gaussian: Whitening) -> np.ndarray:
    """The `left` and `right` that the density itself calls for, along each axis from its mode.

    A scale that is seldom near 0 still has an exponential tail there. Warm-up's draws may never
    enter it, and one later visit then costs most of the effective sample size.
    """
    size = len(gaussian.centre)
    tails = np.zeros((2, size))
    if not size:
        return tails
    # Each axis in its own standard deviation, with the others following as under the Gaussian.
    covariance = gaussian.forward(gaussian.transpose(np.eye(size)))
    axes = covariance / np.sqrt(np.diag(covariance))[:, None]
    floor = evaluate(gaussian.centre[None])[0, 0] - _FAR**2 / 2
    for side, sign in enumerate((-1, 1)):
        heavy = np.arange(size)
        for tail in _TAILS:
            reach = warp(_FAR, 0, tail)[0]
            if len(heavy):
                heavy = heavy[evaluate(gaussian.centre + sign * reach * axes[heavy])[:, 0] > floor]
            tails[side, heavy] = tail
    return tails


class _Design(NamedTuple):
    centred: np.ndarray  # Normal quantiles, their left term and their right term, as rows.
    mean: np.ndarray
    inverses: np.ndarray  # The Gram matrix has one for each choice of the terms to leave at 0.


@functools.lru_cache(maxsize=16)
def _design(count: int) -> _Design:
    u = ndtri((np.arange(count) + 0.5) / count)
    rows = np.array([u, warp(u, 1, 0)[0] - u, warp(u, 0, 1)[0] - u])
    centred = rows - rows.mean(axis=1, keepdims=True)
    inverses = np.zeros((4, 3, 3))
    for inverse, active in zip(inverses, ([0], [0, 1], [0, 2], [0, 1, 2]), strict=True):
        inverse[np.ix_(active, active)] = np.linalg.inv(centred[active] @ centred[active].T)
    return _Design(centred, rows.mean(axis=1), inverses)


def _fit_nonnegative(design: _Design, columns: np.ndarray) -> np.ndarray:
    """Least squares for all columns at once, with the last two coefficients at least 0."""
    moments = design.centred @ columns
    fits = design.inverses @ moments
    explained = np.where((fits[:, 1:] >= 0).all(axis=1), (fits * moments).sum(axis=1), -np.inf)
    return fits[explained.argmax(axis=0), :, np.arange(columns.shape[1])].T

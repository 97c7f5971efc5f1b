"""Fitting the shears of `process/shear.py` to the draws of warm-up.

They lower the Fisher divergence, as the whitening does. With the covariance `Σ` that is the mean of
`eᵀ Σ e`, where the residual `e = Σ⁻¹ x - ∇U` vanishes on a Gaussian. Undoing the shear `f` takes
`f(xⱼ)` from its target `xᵢ`, and adds `f'(xⱼ) ∂ᵢU` to `∂ⱼU`. So given `Σ`, the weights of one
source's shears are a least-squares fit. Each round fits `Σ`, screens all pairs of coordinates, and
then fits the promising ones, a source at a time.

Arrays here have the draws along their last axis.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.process.shear import KNOTS, NO_SHEARS, hyperbola
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.work import Misfit, best_whitening

Index = int | np.ndarray

_FEWEST_DRAWS, _DRAWS_PER_COORDINATE = 200, 2  # With fewer, `Σ` takes up the residuals.
_SLOW = 2.0  # Where no coordinate is this slow, shears save less than their fit costs.
_ROUNDS, _PROGRESS = 3, 0.97  # A round that leaves more of the work than this is the last.
_MOST_TARGETS = 6  # Of one source in one round.
_LEAST_GAIN = 0.03  # Of one shear, in the divergence.
_ERRORS = 2.0, 3.0  # The same in its standard errors: from among few pairs, and among many.
_BATCHES = 20  # Of draws, for those errors. What one excursion alone shows then counts for little.
_PENALTY = 0.003  # On the squared weights. The hyperbolas are nearly collinear within the draws.
_SAVING = 0.8  # The share of the work that shears may leave. The draws flatter their own fit.
# A posterior is no bent Gaussian if shears leave this much surprise, and this share of it. It may
# have several regimes, as a mixture's does, and shears that suit one hinder the way to the others.
_MOST_SURPRISE, _MOST_UNEXPLAINED = 0.9, 2 / 3


def fit_shears(
    old: Whitening, x: np.ndarray, gradient: np.ndarray, allowed: np.ndarray
) -> Whitening | None:
    """A dense whitening with shears among the `allowed` columns, or None if none pay."""
    if len(x) < max(_FEWEST_DRAWS, _DRAWS_PER_COORDINATE * x.shape[1]):
        return None
    if Misfit.of(old._replace(speed=np.ones(x.shape[1])), x, gradient).slowest < _SLOW:
        return None
    draws = _Straightened(x, gradient)
    before = latest = draws.whiten()
    if not (before.slowest >= _SLOW and np.isfinite(before.work)):
        return None
    for _ in range(_ROUNDS):
        for source, targets in draws.promising(allowed):
            draws.straighten(source, targets)
        previous, latest = latest, draws.whiten()
        if not latest.work < _PROGRESS * previous.work:
            break
    most_surprise = max(_MOST_SURPRISE, _MOST_UNEXPLAINED * before.surprise.mean())
    if latest.work < _SAVING * before.work and latest.surprise.mean() < most_surprise:
        return draws.whitening._replace(shears=np.vstack(draws.undone)[::-1])
    return None


class _Curves(NamedTuple):
    """A source's hyperbolas less their regression on it, which is the whitening's to fit."""

    origin: np.ndarray
    unit: np.ndarray
    level: np.ndarray  # Of that regression.
    slope: np.ndarray
    values: np.ndarray  # knot × draw
    derivatives: np.ndarray

    @classmethod
    def of(cls, source: np.ndarray) -> "_Curves":
        """For one source, or for each row of several."""
        source = source[..., None, :]
        origin, unit = _mean(source), source.std(axis=-1, keepdims=True) + 1e-300
        u = (source - origin) / unit
        values, first = hyperbola(u - np.array(KNOTS)[:, None])
        level, slope = _mean(values), _mean(values * u)
        return cls(origin, unit, level, slope, values - level - slope * u, (first - slope) / unit)

    def gram(self) -> np.ndarray:
        return _mean_products(self.values, self.values) + _PENALTY * np.eye(len(KNOTS))


class _Straightened:
    """Draws and their gradients, with the shears that have been found so far undone."""

    def __init__(self, x: np.ndarray, gradient: np.ndarray) -> None:
        self.x, self.gradient, self.undone = x.T.copy(), gradient.T.copy(), [NO_SHEARS]
        self.errors = np.clip(np.sqrt(2 * np.log(x.shape[1] * (x.shape[1] - 1))), *_ERRORS)

    def whiten(self) -> Misfit:
        self.whitening = best_whitening(self.x.T, self.gradient.T, "dense")
        identity = np.eye(len(self.x))
        root, inverse = self.whitening.forward(identity), self.whitening.inverse(identity)
        self.covariance, self.precision = root.T @ root, inverse @ inverse.T
        return Misfit.of(self.whitening, self.x.T, self.gradient.T)

    def promising(self, allowed: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Sources with the targets whose shear would gain most alone, the best first."""
        each = np.arange(len(self.x))
        _, gain = self._alone(each, each, _Curves.of(self.x))
        gain = np.where(np.outer(allowed, allowed) & (each[:, None] != each), gain, 0.0)
        targets = np.argsort(-gain, axis=1)[:, :_MOST_TARGETS]
        best = np.take_along_axis(gain, targets, axis=1)
        sources = (j for j in np.argsort(-best[:, 0]) if best[j, 0] > _LEAST_GAIN)
        return [(j, targets[j, best[j] > _LEAST_GAIN]) for j in sources]

    def straighten(self, source: int, targets: np.ndarray) -> None:
        """Fit the shears of those `targets` that gain beyond chance together, and undo them."""
        curves = _Curves.of(self.x[source])
        weights, gain = self._alone(source, targets, curves)
        e, r = self._residuals(source, targets)
        pushes = self.gradient[targets, None] * curves.derivatives  # target × knot × draw
        descent = e[:, None] * curves.values + r * pushes
        shares = np.einsum("tk,tkn->tn", weights, descent) / len(r)  # Of the gain, by draw.
        batches = np.add.reduceat(shares, np.arange(_BATCHES) * len(r) // _BATCHES, axis=1)
        keep = gain > np.maximum(_LEAST_GAIN, self.errors * np.linalg.norm(batches, axis=1))
        if not keep.any():
            return

        targets, pushes = targets[keep], np.concatenate(pushes[keep])
        curvature = np.kron(self.precision[np.ix_(targets, targets)], curves.gram())
        curvature += self.covariance[source, source] * _mean_products(pushes, pushes)
        weights = np.linalg.solve(curvature, _mean(descent[keep]).ravel()).reshape(len(targets), -1)
        self.x[targets] -= weights @ (curves.values + curves.level)
        self.gradient[source] += weights.ravel() @ pushes
        shared = np.tile([source, curves.origin.item(), curves.unit.item()], (len(targets), 1))
        self.undone.append(np.column_stack([targets, shared, -weights @ curves.slope, weights]))

    def _residuals(self, sources: Index, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`e` of the targets, and `Σ e` of the sources."""
        e = self.precision[targets] @ self.x - self.gradient[targets]
        r = self.x[sources] - self.covariance[sources] @ self.gradient
        return e - _mean(e), r - _mean(r)

    def _alone(
        self, sources: Index, targets: np.ndarray, curves: _Curves
    ) -> tuple[np.ndarray, np.ndarray]:
        """By source and target, the weights and the gain of a shear if it were the only one."""
        (e, r), slopes = self._residuals(sources, targets), self.gradient[targets]
        first = curves.derivatives
        descent = _mean_products(curves.values, e) + _mean_products(first * r[..., None, :], slopes)
        pushed = _mean_products(first[..., None, :] * first[..., None, :, :], slopes**2)
        curvature = curves.gram()[..., None] * self.precision[targets, targets]
        curvature += self.covariance[sources, sources][..., None, None, None] * pushed
        descent, curvature = np.moveaxis(descent, -1, -2), np.moveaxis(curvature, -1, -3)
        weights = np.linalg.solve(curvature, descent[..., None])[..., 0]
        return weights, np.sum(weights * descent, axis=-1)


def _mean(rows: np.ndarray) -> np.ndarray:
    return rows.mean(axis=-1, keepdims=True)


def _mean_products(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return rows @ np.swapaxes(others, -1, -2) / rows.shape[-1]

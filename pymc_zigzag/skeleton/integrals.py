"""Integrals along paths, a chunk of pieces at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.skeleton.paths import Paths, grid, is_crowded, pieces
from pymc_zigzag.skeleton.scale import UserScale

# Maps rows of the unconstrained vector to rows of values.
Integrand = Callable[[np.ndarray], np.ndarray]

_LONGEST_CURVED_PIECE = 0.5  # In process time, where a unit is about a standard deviation.


class Batches(NamedTuple):
    """An integrand's averages over equal stretches of each chain, and its overall variance."""

    means: np.ndarray  # chain × batch × column
    duration: np.ndarray  # Each chain has its own.
    variance: np.ndarray

    def by_chain(self) -> np.ndarray:
        return self.means.mean(axis=1)

    def mean(self) -> np.ndarray:
        return np.average(self.by_chain(), axis=0, weights=self.duration)


def _nodes(
    paths: Paths, integrand: Integrand, degree: int | None, cells: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Values, weights and cells of Gauss-Legendre quadrature on every piece.

    It is exact for polynomials in time up to `degree`. None stands for any other function, for
    which the pieces are cut short.
    """
    if is_crowded(paths):
        yield from ((integrand(x), length, cell) for x, length, cell in grid(paths, cells))
        return
    if degree is None:
        longest = _LONGEST_CURVED_PIECE / paths.whitening.speed.max()
        # With many coordinates, switches have cut the pieces far shorter than that already.
        count = 2 if len(paths.time) * longest > 10 * np.sum(paths.end) else 3
    else:
        longest = np.inf
        count = degree // 2 + 1
    points, weights = np.polynomial.legendre.leggauss(count)
    for y, length, cell in pieces(paths, cells, longest):
        change = np.diff(y, axis=0)
        change[length == 0] = 0.0
        for point, weight in zip((points + 1) / 2, weights / 2, strict=True):
            x = change * point
            x += y[:-1]
            yield integrand(paths.unfold(x)), weight * length, cell


def integrate(
    bundles: Sequence[Paths], integrand: Integrand, degree: int | None, batches: int
) -> Batches:
    """`degree` is that of the integrand's square."""
    duration = np.concatenate([paths.end - paths.begin for paths in bundles])
    sums, squares, reference = [], 0.0, None
    for paths in bundles:
        total = None
        for values, weight, cell in _nodes(paths, integrand, degree, batches):
            if reference is None:  # Sums about a typical value do not cancel.
                reference = np.nan_to_num(np.median(values[:1000], axis=0), posinf=0, neginf=0)
            if total is None:
                total = np.zeros((len(paths.end) * batches, values.shape[1]))
            centred = values - reference
            weighted = centred * weight[:, None]
            squares = squares + np.einsum("ij,ij->j", weighted, centred)
            firsts = np.flatnonzero(np.diff(cell, prepend=-1))
            total[cell[firsts]] += np.add.reduceat(weighted, firsts)
        assert total is not None
        sums.append(total.reshape(len(paths.end), batches, -1))
    integrals = np.concatenate(sums)
    variance = squares / duration.sum() - (integrals.sum(axis=(0, 1)) / duration.sum()) ** 2
    means = reference + integrals * (batches / duration[:, None, None])
    return Batches(means, duration, np.maximum(variance, 0.0))


def cross_moments(
    bundles: Sequence[Paths], scale: UserScale, centre: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    """A block of the time average of `(x - centre) (x - centre)ᵀ`."""
    total, duration = 0.0, 0.0
    for paths in bundles:
        for values, weight, _ in _nodes(paths, scale, 2 if scale.is_linear_along(paths) else None):
            centred = values - centre
            total = total + (centred[:, rows].T * weight) @ centred[:, columns]
            duration += weight.sum()
    return np.asarray(total) / duration

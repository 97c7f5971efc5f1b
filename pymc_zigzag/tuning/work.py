"""What sampling would cost in some coordinates, from draws and their gradients in those."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.estimate import estimate


class Misfit(NamedTuple):
    """How far whitened draws are from a standard normal's."""

    surprise: np.ndarray  # The spread of each slope about its regression on its own coordinate.
    slowest: float  # The largest spread of a coordinate times that of its slope, and at least 1.

    @classmethod
    def of(cls, whitening: Whitening, x: np.ndarray, gradient: np.ndarray) -> "Misfit":
        z = whitening.inverse(x - x.mean(axis=0))
        pulled = whitening.transpose(gradient - gradient.mean(axis=0))
        surprise = pulled - z * (np.sum(z * pulled, axis=0) / np.sum(z * z, axis=0))
        return cls(surprise.std(axis=0), max(np.max(z.std(axis=0) * pulled.std(axis=0)), 1.0))

    @property
    def work(self) -> float:
        """Gradients per unit of time, times the slowest coordinate's time."""
        return (0.5 + np.sqrt(self.surprise.sum())) * self.slowest


def best_whitening(x: np.ndarray, gradient: np.ndarray, kind: str) -> Whitening:
    return estimate(kind, Whitening.diagonal(x[0], x.std(axis=0) + 1e-300), x, gradient, False)


def work(x: np.ndarray, gradient: np.ndarray, kind: str) -> tuple[float, int]:
    """The work under the best whitening of this `kind`, and its rank."""
    whitening = best_whitening(x, gradient, kind)
    return Misfit.of(whitening, x, gradient).work, len(whitening.stretch)

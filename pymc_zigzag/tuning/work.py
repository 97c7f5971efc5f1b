"""What sampling would cost in some coordinates, from draws and their gradients in those."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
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

    @classmethod
    def of_bent(cls, whitening: Whitening, x: np.ndarray, gradient: np.ndarray) -> "Misfit":
        """Measure it after the marginal transforms, and at a speed of 1 in all coordinates."""
        level = whitening._replace(speed=np.ones(len(whitening.speed)))
        return cls.of(level, *whitening.unbend(x, gradient)[:2])

    @property
    def rate(self) -> float:
        """This is about the number of gradients that thinning takes per unit of time."""
        return 0.5 + np.sqrt(self.surprise.sum())

    @property
    def work(self) -> float:
        return self.rate * self.slowest


def best_whitening(x: np.ndarray, gradient: np.ndarray, kind: str) -> Whitening:
    return estimate(kind, Whitening.diagonal(x[0], x.std(axis=0) + 1e-300), x, gradient, False)


def work(x: np.ndarray, gradient: np.ndarray, kind: str) -> tuple[float, float]:
    """The work under the best whitening of this `kind`, and that whitening's own cost."""
    whitening = best_whitening(x, gradient, kind)
    return Misfit.of(whitening, x, gradient).work, whitening.cost

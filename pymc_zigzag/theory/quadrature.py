"""Adaptive panels on the line, with running integrals and a test of divergence.

Each panel holds values at Chebyshev points, ends included so that no discontinuity can hide there.
Past the last panel an integrand is continued as a power law, which either has an integral or not.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

# The ends are nudged inwards, since a mode is an edge and a function may be singular just there.
_NODES = -np.cos(np.pi * np.arange(9) / 8) * (1 - 1e-9)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, 8))
_ANTIDERIVATIVE = chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1)
_UP_TO_NODE = chebyshev.chebval(_NODES, _ANTIDERIVATIVE)
_WEIGHTS = chebyshev.chebval(1.0, _ANTIDERIVATIVE)

_MOST_HALVINGS = 60
_MOST_PANELS = 200_000
_NEGLIGIBLE = 1e-12
_UNRESOLVED = 1e-4


class Panels:
    def __init__(self, edges: np.ndarray, centre: float) -> None:
        self.edges, self.centre = edges, centre
        self.half = np.diff(edges) / 2
        self.x = (edges[:-1] + self.half)[:, None] + self.half[:, None] * _NODES

    def refined(self, too_coarse: Callable[["Panels"], np.ndarray]) -> "Panels":
        """Halve the panels that `too_coarse` marks, until none is left or numbers run out."""
        panels = self
        for _ in range(_MOST_HALVINGS):
            middles = panels.edges[:-1] + panels.half
            split = too_coarse(panels) & (panels.half > 16 * np.spacing(np.abs(middles)))
            if not split.any():
                break
            if len(middles) > _MOST_PANELS:
                raise ValueError("The quadrature does not converge: `f` or logp varies too fast.")
            panels = Panels(np.sort(np.concatenate([panels.edges, middles[split]])), self.centre)
        return panels

    def each(self, values: np.ndarray) -> np.ndarray:
        return values @ _WEIGHTS * self.half

    def error(self, values: np.ndarray) -> np.ndarray:
        """An estimate of each panel's error, from its last two Chebyshev coefficients."""
        return np.abs(values @ _TO_COEFFICIENTS[-2:].T).sum(axis=1) * self.half

    def total(self, values: np.ndarray) -> float:
        """The integral over the line; infinite unless it converges absolutely."""
        size = self.each(np.abs(values)).sum()
        # A singularity that halving could not resolve has no integral.
        if not (np.isfinite(size) and self.error(values).max() <= _UNRESOLVED * size):
            return np.inf
        tails = self._tails(values)
        return float(self.each(values).sum() + sum(tails)) if np.isfinite(tails).all() else np.inf

    def from_left_and_right(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integrals from -∞ to each node, and from each node to ∞."""
        each, (left, right) = self.each(values), self._tails(values)
        before = np.cumsum(np.concatenate([[left], each[:-1]]))
        after = np.cumsum(np.concatenate([[right], each[:0:-1]]))[::-1]
        forward = values @ _UP_TO_NODE * self.half[:, None]
        backward = (values[:, ::-1] @ _UP_TO_NODE)[:, ::-1] * self.half[:, None]
        return before[:, None] + forward, after[:, None] + backward

    def _tails(self, values: np.ndarray) -> tuple[float, float]:
        size = self.each(np.abs(values)).sum()
        tails = []
        for end, inner in (((0, 0), (0, -1)), ((-1, -1), (-1, 0))):
            far, near = abs(self.x[end] - self.centre), abs(self.x[inner] - self.centre)
            decay = np.log(np.abs(values[inner] / values[end])) / np.log(far / near)
            if values[end] != 0 and decay > 1 + 1e-6:
                tails.append(values[end] * far / (decay - 1))
            else:
                tails.append(0.0 if abs(values[end]) * far <= _NEGLIGIBLE * size else np.inf)
        return tails[0], tails[1]

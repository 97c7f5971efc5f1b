"""The coordinate in which a coefficient moves: the whole line, with zero where it is zero.

A slab on the whole line is its own coordinate `u`. Towards a bound `B` the coefficient is
`B tanh(u / B)`. If zero is itself a bound, both halves of the line stand for the one side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_zigzag.maps.reparameterization import Reparameterization
from pymc_zigzag.process.sticky import NUDGE


def fold(u: Any, lower: np.ndarray, upper: np.ndarray, *, xp: Any = np) -> tuple[Any, Any]:
    """The coefficients, and the log of the density's factor from them to `u`, in NumPy or `xp`."""
    if np.isinf(lower).all() and np.isinf(upper).all():
        return u, 0.0
    one_sided = (lower == 0) | (upper == 0)
    u = xp.where(lower == 0, abs(u), xp.where(upper == 0, -abs(u), u))
    left = np.where(lower == 0, upper, -lower)
    right = np.where(upper == 0, -lower, upper)
    reach = xp.where(u < 0, *(np.where(np.isinf(side), 1e150, side) for side in (left, right)))
    ratio = u / reach
    log_slope = 2 * (np.log(2) - xp.logaddexp(ratio, -ratio))
    return reach * xp.tanh(ratio), log_slope - np.log(2) * one_sided


@dataclass(frozen=True, eq=False)
class Slabs(Reparameterization):
    """All coefficients that have an indicator, in the order of the indicators."""

    coordinates: np.ndarray
    sticks: np.ndarray  # False for one that is in with probability 1.
    lower: np.ndarray
    upper: np.ndarray

    format, is_identity = 3, False

    @property
    def coefficients(self) -> np.ndarray:
        return self.coordinates

    @property
    def sticky(self) -> np.ndarray:
        return self.coordinates[self.sticks]

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        reach = [np.where(np.isinf(end), -1.0, np.abs(end)) for end in (self.lower, self.upper)]
        return [np.array([self.format]), start, self.coordinates, self.sticks, *reach]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Rows with the coefficients, which are 0 while they are out, and then the indicators."""
        own = u[..., self.coordinates]
        x = np.concatenate([u, (own != 0) | ~self.sticks], axis=-1)
        x[..., self.coordinates] = fold(own, self.lower, self.upper)[0]
        return x

    def unfold(self, coefficients: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The coordinates. One that is in at exactly 0, as at an initial point, is moved off it."""
        reach = np.minimum(np.where(coefficients < 0, -self.lower, self.upper), 1e150)
        with np.errstate(all="ignore"):
            u = np.where(coefficients == 0, NUDGE, reach * np.arctanh(coefficients / reach))
        return np.where(inside | ~self.sticks, u, 0.0)

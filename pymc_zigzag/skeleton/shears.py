"""The shears of format 4, which only stored skeletons have.

A shear adds a smooth function of one coordinate, its source, to another, its target:

    x[target] += slope · u + Σ weight[k] · sqrt(1 + (u - knot[k])²),
    u = (x[source] - origin) / unit.
"""

import numpy as np

from pymc_zigzag.maps.reparameterization import Reparameterization
from pymc_zigzag.skeleton.parsing import Parser, require

_KNOTS = np.array([-1.0, 0.0, 1.0])


class Shears(Reparameterization):
    """They are read from the stored form, and applied in its order."""

    format, is_identity = 4, False

    def __init__(self, parser: Parser, size: int) -> None:
        count = parser.length()
        target, source = parser.integers(size, 2, count)
        origin, unit, *weights = parser.floats(3 + len(_KNOTS), count)
        is_sound = count and (target != source).all() and (unit > 0).all()
        require(is_sound, "its shears are impossible")
        self.table = np.column_stack([target, source, origin, unit, *weights])

    def forward(self, rows: np.ndarray) -> float:
        for target, source, origin, unit, slope, *weights in self.table:
            u = (rows[:, int(source)] - origin) / unit
            rows[:, int(target)] += slope * u + np.hypot(1, u[:, None] - _KNOTS) @ weights
        return 0.0

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        return [np.array([self.format, len(self.table)]), self.table.T.ravel()]

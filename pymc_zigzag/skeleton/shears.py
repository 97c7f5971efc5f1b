"""The shears of format 4, which only stored skeletons have.

A shear adds a smooth function of one coordinate, its source, to another, its target:

    x[target] += slope · u + Σ weight[k] · sqrt(1 + (u - knot[k])²),
    u = (x[source] - origin) / unit.
"""

import numpy as np

from pymc_zigzag.density.reparameterization import Reparameterization
from pymc_zigzag.skeleton.parsing import Parser, require

_KNOTS = np.array([-1.0, 0.0, 1.0])


class Sheared(Reparameterization):
    """The shears in the rows of `table`, one after another, and then the map `outer`."""

    format, is_identity = 4, False

    def __init__(self, table: np.ndarray, outer: Reparameterization) -> None:
        self.table, self.outer, self.is_costly = table, outer, outer.is_costly

    def __call__(self, u: np.ndarray) -> np.ndarray:
        x = u.copy()
        for target, source, origin, unit, slope, *weights in self.table:
            scaled = (x[..., int(source)] - origin) / unit
            x[..., int(target)] += (
                slope * scaled + np.hypot(1, scaled[..., None] - _KNOTS) @ weights
            )
        return self.outer(x)

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        head = np.array([self.format, len(self.table)])
        return [head, self.table.T.ravel(), *self.outer.pack(start)]


def read_table(parser: Parser, size: int) -> np.ndarray:
    count = parser.length()
    target, source = parser.integers(size, 2, count)
    origin, unit, *weights = parser.floats(3 + len(_KNOTS), count)
    require(count and (target != source).all() and (unit > 0).all(), "its shears are impossible")
    return np.column_stack([target, source, origin, unit, *weights])

"""The map from a chain's coordinates to the model's, as data and as a function."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.process.foreign import Foreign, table_of
from pymc_zigzag.transport import loops
from pymc_zigzag.transport.pattern import Pattern, analyse
from pymc_zigzag.transport.triangles import unwarp

# Rough costs of the loops, in units of about a nanosecond. They only ever meet in ratios.
_COST_OF_SWEEPS, _COST_OF_ENTRY, _COST_OF_COLUMN, _COST_OF_NODE = 2.5, 2, 25, 6


class Map(NamedTuple):
    """All that defines the map. Its columns are the latent coordinates in order of elimination."""

    scales: np.ndarray  # The coordinate of each scale.
    latent: np.ndarray  # The coordinate of each column.
    # Rows of a column and the column that is taken from it, in order of the walk.
    steps: np.ndarray
    inputs: np.ndarray  # The variables of other steps, which follow the scales on the tape.
    code: np.ndarray  # The tape.
    constant: np.ndarray
    # The nodes with the model's coordinate of each scale, then the log Jacobian.
    results: np.ndarray
    # Each entry adds `coefficient · node` to `Q`, on or below the diagonal. The row after the last
    # is `b`, and the next is the long row. They are in order of `node`.
    row: np.ndarray
    column: np.ndarray
    node: np.ndarray
    coefficient: np.ndarray

    @property
    def n_nodes(self) -> int:
        return 1 + len(self.scales) + len(self.inputs) + len(self.constant)

    def pattern(self, **limit: float) -> Pattern:
        size = len(self.latent)
        return analyse(self.row, self.column, size, 1 + bool((self.row > size).any()), **limit)

    def cost(self, pattern: Pattern) -> float:
        """Of the map with its reverse sweep."""
        parts = (
            _COST_OF_ENTRY * (len(self.row) + 2 * len(pattern.row)) + _COST_OF_NODE * self.n_nodes
        )
        return _COST_OF_SWEEPS * pattern.updates() + _COST_OF_COLUMN * len(self.latent) + parts

    def cost_at_rest(self, pattern: Pattern) -> float:
        """The same while the scales do not move."""
        return _COST_OF_ENTRY * len(pattern.row) + _COST_OF_COLUMN / 2 * len(self.latent)


class Mapper:
    """A map with room to work in, for one thread. `coefficient` and `inputs` may be changed."""

    def __init__(self, map: Map, pattern: Pattern | None = None) -> None:
        self.map, self.pattern = map, pattern or map.pattern()
        pattern, size = self.pattern, len(map.latent)
        ends = np.searchsorted(map.node, np.arange(map.n_nodes), "right")
        indices = (
            *(
                [pattern.dense, pattern.border],
                map.scales,
                map.latent,
                map.steps,
                map.code,
                map.results,
                ends,
            ),
            *(pattern.position(map.row, map.column), *pattern[:3]),
        )
        lengths = (
            [map.n_nodes] * 3 + [len(pattern.row)] * 2 + [size] * 2 + [size + len(map.scales), 1]
        )
        arrays = [
            np.zeros(3, np.int64),
            *(np.ravel(index).astype(np.uint32) for index in indices),
            *(map.constant, map.coefficient, map.inputs),
            *(np.ones(length) for length in lengths),
        ]
        self.arrays = loops.Arrays._make(arrays)
        self.arrays.log_determinant[:] = np.nan  # Nothing has been factorised yet.
        self._table = table_of(self.arrays)

    def __reduce__(self) -> tuple[type, tuple[Map, Pattern]]:
        return Mapper, (self.map, self.pattern)

    def around(self, inner: Foreign) -> Foreign:
        """The density of the chain's coordinates, from that of the model's."""
        self.arrays.nested[:] = inner.nested()
        return Foreign(
            0,
            loops.transported(),
            self._table,
            inner.callbacks,
            loops.transported_at_rest(),
            inner.share,
        )

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Turn C-contiguous rows into the model's coordinates. Returns `log |du/dx|` of each."""
        loops.forward(self._table, rows, log_determinant := np.zeros(len(rows)))
        return log_determinant

    def __call__(self, u: np.ndarray) -> np.ndarray:
        x = np.array(u, float, order="C")
        self.forward(x.reshape(-1, x.shape[-1]))
        return x

    def columns(self, x: np.ndarray) -> np.ndarray:
        """`y`, from the model's coordinates along the last axis."""
        y = x[..., self.map.latent]
        for column, before in self.map.steps.tolist():
            y[..., column] += y[..., before]
        return y

    def backward(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        u = unwarp(x, layout, self.map.scales)
        loops.backward(self._table, u, self.columns(u))
        return u

    def nodes(self) -> np.ndarray:
        """The tape at the scales that were last mapped."""
        return self.arrays.nodes.copy()

    def least_pivot(self) -> float:
        """The smallest share of a diagonal entry of `Q` that its elimination last left."""
        on_diagonal = self.map.row == self.map.column
        parts = (self.map.coefficient * self.arrays.nodes[self.map.node])[on_diagonal]
        diagonal = np.bincount(self.map.row[on_diagonal], parts, len(self.map.latent))
        return float(np.min(self.arrays.value[self.pattern.start[:-1]] ** -2.0 / diagonal))


def load_loops() -> None:
    """Compile the loops, or load them from the cache."""
    none, one = np.zeros(0, np.int64), np.zeros(1, np.int64)
    empty = np.zeros(0)
    mapper = Mapper(
        Map(none, one, none.reshape(0, 2), empty, none, empty, one, one, one, one, np.ones(1))
    )
    mapper.backward(mapper(np.zeros(1)), Layout(()))
    loops.transported(), loops.transported_at_rest()

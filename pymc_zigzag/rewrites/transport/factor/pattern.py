"""The order and the pattern of a sparse Cholesky factor, and its operations as a flat list."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.native.panels import PANEL, Corner
from pymc_zigzag.rewrites.transport.factor.cholesky import SHORTEST_RUN

MOST_UPDATES = 20_000_000  # Each update takes 4 bytes and about a nanosecond.
_HUB = 10  # Times the root of the size: a degree from which minimum degree would be slow.
_DENSE_SHARE = 0.7  # From this share of entries on, the last columns are faster taken as dense.
# What a column costs in a panel, in listed updates: per entry of the corner, per row, and once.
_COST_OF_AREA, _COST_OF_WIDTH, _COST_OF_COLUMN = 0.03, 0.8, 20
_COST_IN_RUN = 0.15
_FITS_THE_CACHE = 200  # The columns of a corner.


class Pattern(NamedTuple):
    """Column `j` of `L` is the entries `start[j]` to `start[j + 1]`, in the rows `row`.

    It begins with the diagonal, and ends with `border` entries in the rows after the last. They
    hold right-hand sides, which the factorisation solves on its way. The columns from `dense` on
    are full, and make the corner. In an earlier column, each of the first `listed` entries below
    the diagonal pairs with itself and the later ones, and `target` has the entry that the pair
    updates. Any other pairs lie in the corner, and update it by panels. No target is listed for a
    *run*: an entry whose pairs update all of a long column, as they do within a dense block.
    """

    start: np.ndarray
    row: np.ndarray
    target: np.ndarray
    listed: np.ndarray
    dense: int
    border: int

    def position(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        size = len(self.start) - 1
        keys = np.repeat(np.arange(size), np.diff(self.start)) * (size + self.border) + self.row
        return np.searchsorted(keys, column.astype(np.int64) * (size + self.border) + row)

    @property
    def corner(self) -> int:
        return len(self.start) - 1 - self.dense

    @property
    def in_panels(self) -> np.ndarray:
        """The earlier columns that update the corner by panels."""
        return np.flatnonzero(self.listed < np.diff(self.start)[: self.dense] - 1 - self.border)

    def updates(self) -> float:
        panels = len(self.in_panels) * _cost_in_panel(self.corner + self.border)
        _, counts, is_run = self.pairs()
        return counts @ np.where(is_run, _COST_IN_RUN, 1) + panels + _cost_of_corner(self.corner)

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the listed entries, the number of pairs of each, and whether those are a run."""
        lengths = np.diff(self.start)
        owner = np.repeat(np.arange(self.dense), lengths[: self.dense])
        rank = np.arange(len(owner)) - self.start[owner]
        entry = np.flatnonzero((rank > 0) & (rank <= self.listed[owner]))
        counts = self.start[owner[entry] + 1] - entry
        return entry, counts, (counts >= SHORTEST_RUN) & (counts == lengths[self.row[entry]])

    def block(self) -> tuple[Corner, np.ndarray, np.ndarray]:
        """Room for the panels, the entries that go there, and their places."""
        columns = self.in_panels
        size = len(self.start) - 1
        first, width = (-(-n // PANEL) * PANEL for n in (len(columns), self.corner + self.border))
        line = np.full(size, -1)
        line[columns] = np.arange(len(columns))
        line[self.dense :] = first + np.arange(self.corner)
        line = np.repeat(line, np.diff(self.start))
        entry = np.flatnonzero((line >= 0) & (self.row >= self.dense))
        corner = Corner(size=self.corner, width=width, first=first)
        corner.block, corner.bar = np.zeros((2, (first + width) * width))
        return corner, entry, line[entry] * width + self.row[entry] - self.dense


def _cost_in_panel(width: int) -> float:
    return (_COST_OF_AREA * width + _COST_OF_WIDTH) * width + _COST_OF_COLUMN


def _cost_of_corner(size: int) -> float:
    area = _COST_OF_AREA * (2.5 if size > _FITS_THE_CACHE else 1)
    return (area * size / 3 + _COST_OF_WIDTH) * size**2


def choose_order(row: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """The variables in order of elimination: SuperLU's minimum degree, and then the hubs."""
    graph = sparse.csc_array(
        (np.ones(2 * len(row)), (np.r_[row, column], np.r_[column, row])), (size, size)
    )
    degree = np.diff(graph.indptr)
    hub = degree > min(_HUB * math.sqrt(size), _DENSE_SHARE * size)
    rest = np.flatnonzero(~hub)
    if len(rest) > 1:
        graph = graph[rest][:, rest] + sparse.eye_array(len(rest)) * (2.0 * graph.sum() + 1)
        options = {"drop_tol": 1.0, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A"}
        rest = rest[
            np.argsort(spilu(graph.tocsc(), **options, options={"SymmetricMode": True}).perm_c)
        ]
    return np.concatenate([rest, np.flatnonzero(hub)[np.argsort(degree[hub], kind="stable")]])


def analyse(
    row: np.ndarray, column: np.ndarray, size: int, border: int, most: float = MOST_UPDATES
) -> Pattern:
    """The pattern for a matrix with these entries below the diagonal, in at most `most` updates."""
    below: list[set[int]] = [set() for _ in range(size)]
    columns, rows = np.divmod(np.unique((column * size + row)[(row > column) & (row < size)]), size)
    for j, i in zip(columns.tolist(), rows.tolist(), strict=True):
        below[j].add(i)
    dense, updates, lists = size, 0.0, []
    for j, own in enumerate(below):
        if dense == size and len(own) >= _DENSE_SHARE * (size - j - 1):
            dense = j
            updates = updates + _cost_of_corner(size - j)
        if j < dense:
            updates += len(own) ** 2 * _COST_OF_AREA  # It is at least so much.
            if own:  # Elimination hands a column's rows to the first of them.
                parent = min(own)
                below[parent] |= own
                below[parent].remove(parent)
        if updates > most:
            raise TooLarge("its factor fills in too much")
        lists.append(
            [j, *(sorted(own) if j < dense else range(j + 1, size)), *range(size, size + border)]
        )
    start = np.cumsum([0, *map(len, lists)])
    rows = np.array([i for own in lists for i in own])
    entry = np.arange(start[dense])
    owner = np.repeat(np.arange(dense), np.diff(start[: dense + 1]))
    in_corner = np.bincount(owner, rows[entry] >= dense, dense).astype(int) - border
    by_panels = in_corner * (in_corner + 1 + 2 * border) / 2 > _cost_in_panel(size - dense + border)
    listed = np.diff(start[: dense + 1]) - 1 - border - in_corner * by_panels
    pattern = Pattern(start, rows, np.zeros(0), listed, dense, border)
    if pattern.updates() > most:
        raise TooLarge("its factor fills in too much")
    entry, counts, is_run = pattern.pairs()
    counts[is_run] = 0
    a = np.repeat(entry, counts)
    b = a + np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts, counts)
    return pattern._replace(target=pattern.position(pattern.row[b], pattern.row[a]))

"""The order and the pattern of a sparse Cholesky factor, and its operations as a flat list."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_zigzag.transport.tape import TooLarge

MOST_UPDATES = 20_000_000  # Per factorisation, at 4 bytes and about a nanosecond each.
_HUB = 10  # Times the root of the size: a degree from which minimum degree would be slow.
_DENSE_SHARE = 0.7  # From this share of entries on, the last columns are faster taken as dense.
_DENSE_GAIN = 4  # How many updates of a dense block take the time of a listed one.


class Pattern(NamedTuple):
    """Column `j` of `L` is the entries `start[j]` to `start[j + 1]`, in the rows `row`.

    It begins with the diagonal, and ends with `border` entries in the rows after the last. They
    hold right-hand sides, which the factorisation solves on its way. The columns from `dense` on
    are full. For each earlier column, `target` lists the entry that each pair of its own updates.
    """

    start: np.ndarray
    row: np.ndarray
    target: np.ndarray
    dense: int
    border: int

    def position(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        size = len(self.start) - 1
        keys = np.repeat(np.arange(size), np.diff(self.start)) * (size + self.border) + self.row
        return np.searchsorted(keys, column.astype(np.int64) * (size + self.border) + row)

    def updates(self) -> float:
        return len(self.target) + (len(self.start) - self.dense) ** 3 / 6 / _DENSE_GAIN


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
            dense, updates = j, updates + (size - j) ** 3 / 6 / _DENSE_GAIN
        if j < dense:
            updates += len(own) * (len(own) + 1) / 2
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
    pattern = Pattern(
        start, np.array([i for own in lists for i in own]), np.zeros(0), dense, border
    )

    # Each entry `a` below the diagonal pairs with itself and the later entries of its column.
    entry = np.arange(start[dense])
    owner = np.repeat(np.arange(dense), np.diff(start[: dense + 1]))
    counts = (start[owner + 1] - entry) * (entry > start[owner]) * (pattern.row[entry] < size)
    a = np.repeat(entry, counts)
    b = a + np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts, counts)
    return pattern._replace(target=pattern.position(pattern.row[b], pattern.row[a]))

"""Making `Q(h)` positive semi-definite for every `h`, whatever the signs of the model's weights.

Where `Q` is not definite the map has no value, and the chain could never go there. A square enters
with the size of its weight, and so is safe. This module is for the other products. They sum to
`Σ node_k(h) A_k`, with constant matrices `A_k`, and each connected block of that is made safe in
one of two ways:

- If every `A_k` is semi-definite, as in `xᵀ P x`, each enters by its size.
- Otherwise the diagonal is raised wherever it does not dominate its row. A CAR prior's always does.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.rewrites.transport.factor.tape import Scalars, Tape
from pymc_zigzag.rewrites.transport.fit.gram import Entries

_LARGEST_BLOCK = 3000  # Whose eigenvalues are computed, in a few seconds.
_ROUNDING = 1e-13  # This is relative to the largest eigenvalue. The ridge on `Q` covers it.


def made_safe(entries: Entries, tape: Tape) -> list[Entries]:
    """Entries of `b` stay as they are."""
    of_b = entries.take(entries.row < 0)
    q = entries.take(entries.row >= 0)
    q = _merged(q) if len(q.row) else q
    if not len(q.row):
        return [of_b]
    size = int(q.column.max()) + 1
    graph = sparse.coo_array((np.ones(len(q.row)), (q.row, q.column)), (size, size))
    block = connected_components(graph, directed=False)[1][q.row]
    order = np.lexsort((q.node, block))
    q = q.take(order)
    block = block[order]
    starts = np.flatnonzero((np.diff(block, prepend=-1) != 0) | (np.diff(q.node, prepend=-1) != 0))
    sign = np.zeros(len(block))
    indefinite = set()
    for start, stop in zip(starts, [*starts[1:], len(block)], strict=True):
        if block[start] not in indefinite:
            sign[start:stop] = _sign(q.take(slice(start, stop)))
            indefinite.update([] if sign[start] else [block[start]])
    raised = np.isin(block, list(indefinite))
    sized = q._replace(node=tape.size(q.node), coefficient=sign * q.coefficient).take(~raised)
    return [of_b, sized, q.take(raised), *_shortfall(q.take(raised), size, tape)]


def _merged(q: Entries) -> Entries:
    keys, which = np.unique(np.array(q[:3]), axis=1, return_inverse=True)
    merged = Entries._make([*keys, np.bincount(which.ravel(), q.coefficient, keys.shape[1])])
    return merged.take(merged.coefficient != 0)


def _sign(q: Entries) -> float:
    """1 or -1 if the matrix of these coefficients is semi-definite of that sign, and else 0."""
    members, (row, column) = np.unique(np.array(q[:2]), return_inverse=True)
    size = len(members)
    off = row != column
    diagonal = np.bincount(row[~off], q.coefficient[~off], size)
    radius = sum(np.bincount(side[off], np.abs(q.coefficient[off]), size) for side in (row, column))
    sign = np.sign(diagonal[0])
    if (sign * diagonal >= radius).all():
        return sign
    if size > _LARGEST_BLOCK or (sign * diagonal <= 0).any():
        return 0.0
    matrix = np.zeros((size, size))
    matrix[column, row] = sign * q.coefficient
    values = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))
    return sign if values[0] >= -_ROUNDING * values[-1] else 0.0


def _shortfall(q: Entries, size: int, tape: Tape) -> list[Entries]:
    """Raise the diagonal by `max(d, 0) = (d + |d|) / 2` of each row's `d = Σ |Q_ij| - Q_ii`."""
    on = q.take(q.row == q.column)
    off = q.take(q.row != q.column)
    beside = Scalars(np.abs(off.coefficient), tape.size(off.node))
    terms = Scalars.joined([beside, beside, Scalars(-on.coefficient, on.node)])
    deficit = tape.total(terms, np.concatenate([off.row, off.column, on.row]), size)
    rows = np.flatnonzero(deficit.coefficient)
    coefficient, node = deficit.take(rows)
    return [
        Entries(rows, rows, node, coefficient / 2),
        Entries(rows, rows, tape.size(node), np.abs(coefficient) / 2),
    ]

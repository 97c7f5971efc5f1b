"""Which entries of its inputs each entry of a node can see, and a colouring of that pattern."""

from collections.abc import Container, Iterable

import numpy as np
from pytensor.graph.basic import Apply, Variable
from scipy import sparse

from pymc_zigzag.graph import entries
from pymc_zigzag.graph.entries import MOST_ENTRIES, TooLarge, positions
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.ops import Kind, meaning, operands, value_inputs

Seen = dict[Variable, sparse.csr_array]  # A row for each entry, and a column for each that it sees.


def pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def trace(nodes: Iterable[Apply], seen: Seen, values: Values, moving: Container[Variable]) -> Seen:
    """Add the outputs of `nodes`, which are in order, to `seen`.

    `values` has the shapes, and the numbers of whatever is not `moving`. No entry that can matter
    is left out, wherever the moving variables are.
    """
    for node in nodes:
        counted = value_inputs(node)
        slots = [k for k, source in enumerate(node.inputs) if source in seen and source in counted]
        for output in node.outputs if slots else ():
            parts = [_passed(output, k, seen[node.inputs[k]], values, moving) for k in slots]
            seen[output] = sum(parts[1:], parts[0])
    return seen


def _passed(
    output: Variable, slot: int, seen: sparse.csr_array, values: Values, moving: Container[Variable]
) -> sparse.csr_array:
    node, found = output.owner, meaning(output.owner)
    shapes = {v: np.shape(values[v]) for v in (*node.inputs, *node.outputs)}
    inner, outer = positions(shapes[node.inputs[slot]]), positions(shapes[output])
    if found.kind is Kind.ENTRYWISE or (found.kind is Kind.CHECK and slot == 0):
        spread = np.broadcast_to(inner, outer.shape)
        return seen if inner.size == outer.size else _rows(seen, spread.ravel())
    places = [v for k, v in enumerate(node.inputs) if k not in operands(node)]
    if found.moves and not any(v in moving for v in places):
        return _linked(seen, *entries.moved(output, slot, values), outer.size)
    if found.kind is Kind.DOT and (fixed := node.inputs[1 - slot]) not in moving:
        target, *sides = entries.contraction(output, values)
        matrix = values[fixed].toarray() if sparse.issparse(values[fixed]) else values[fixed]
        live = np.ravel(matrix)[sides[1 - slot]] != 0
        return _linked(seen, target[live], sides[slot][live], outer.size)
    if found.kind is Kind.READ and (lookup := entries.lookup(node, values, moving)):
        if slot:
            own = (spread for index, _, spread in lookup.indices if index is node.inputs[slot])
            return sum(_rows(seen, spread.ravel()) for spread in own)
        # A moving index may lead to any place on its axis.
        firsts = inner.min(tuple(axis for _, axis, _ in lookup.indices), keepdims=True)
        return _through(seen, np.broadcast_to(firsts, inner.shape), lookup.base)
    # An entry sees all of the input that has its own place on the axes that pass through.
    inner, outer, count = 0 * inner, 0 * outer, 1
    for axis, length in enumerate(outer.shape):
        own_axes = (found.axes and found.axes(node, axis, shapes)) or [None] * len(node.inputs)
        if (through := own_axes[slot]) is not None and inner.shape[through] == length:
            inner = inner + count * np.indices(inner.shape, sparse=True)[through]
            outer = outer + count * np.indices(outer.shape, sparse=True)[axis]
            count *= length
    return _through(seen, inner, outer)


def _through(seen: sparse.csr_array, inner: np.ndarray, outer: np.ndarray) -> sparse.csr_array:
    """Each entry of the output sees all entries of the input that have its number."""
    count = 1 + max(inner.max(initial=0), outer.max(initial=0))
    return _rows(_linked(seen, inner.ravel(), np.arange(inner.size), count), outer.ravel())


def _linked(
    seen: sparse.csr_array, target: np.ndarray, source: np.ndarray, size: int
) -> sparse.csr_array:
    _check(np.diff(seen.indptr)[source].sum())
    return pattern(target, source, (size, seen.shape[0])) @ seen


def _rows(seen: sparse.csr_array, index: np.ndarray) -> sparse.csr_array:
    _check(np.diff(seen.indptr)[index].sum())
    return seen[index]


def _check(count: int) -> None:
    if count > MOST_ENTRIES:
        raise TooLarge("its rows see too many entries")


def colour(seen: sparse.csr_array, most: int) -> np.ndarray:
    """A colour for each column, such that no row has two alike; -1 for a column in no row.

    Each colour is a maximal independent set, grown from columns that come first in all their rows.
    """
    (row, column) = seen.nonzero()
    (n_rows, size) = seen.shape
    colours = np.full(size, -1)
    rank = np.random.default_rng(0).permutation(size)
    if np.diff(seen.indptr).max(initial=0) > most:
        raise TooLarge("its rows see too many entries")
    for current in range(most + 1):
        waiting = colours[column] < 0
        row, column = r, c = row[waiting], column[waiting]
        if not len(r):
            return colours
        while len(r):
            first, beaten = np.full(n_rows, size), np.zeros(size, bool)
            np.minimum.at(first, r, rank[c])
            beaten[c[first[r] < rank[c]]] = True
            colours[c[~beaten[c]]] = current
            taken, barred = np.zeros(n_rows, bool), np.zeros(size, bool)
            taken[r[~beaten[c]]] = True
            barred[c[taken[r]]] = True
            r, c = r[~barred[c]], c[~barred[c]]
    raise TooLarge("its rows see too many entries")


def by_colour(seen: sparse.csr_array, colours: np.ndarray) -> np.ndarray:
    """Return, for each row and colour, the column that the row has of it, or -1."""
    table = np.full((seen.shape[0], colours.max(initial=-1) + 1), -1)
    (row, column) = seen.nonzero()
    table[row, colours[column]] = column
    return table

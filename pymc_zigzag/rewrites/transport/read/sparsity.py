"""Which entries of its inputs each entry of a node can see, and a colouring of that pattern."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph.basic import Apply, Variable
from scipy import sparse

from pymc_zigzag.graph.ops import Kind, is_linear, meaning, operands, value_inputs
from pymc_zigzag.rewrites.transport.factor.tape import TooLarge
from pymc_zigzag.rewrites.transport.read.affine import MOST_ENTRIES
from pymc_zigzag.rewrites.transport.read.reader import Reader

Seen = dict[Variable, sparse.csr_array]  # A row for each entry, and a column for each that it sees.


def pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def trace(reader: Reader, nodes: Iterable[Apply], seen: Seen) -> Seen:
    """Add the outputs of `nodes`, which are in order, to `seen`."""
    for node in nodes:
        counted = value_inputs(node)
        slots = [k for k, source in enumerate(node.inputs) if source in seen and source in counted]
        for output in node.outputs if slots else ():
            parts = [_passed(reader, output, slot, seen[node.inputs[slot]]) for slot in slots]
            seen[output] = sum(parts[1:], parts[0])
    return seen


def _passed(
    reader: Reader, output: Variable, slot: int, seen: sparse.csr_array
) -> sparse.csr_array:
    node = output.owner
    found = meaning(node)
    source = node.inputs[slot]
    if found.kind is Kind.ENTRYWISE or (found.kind is Kind.CHECK and slot == 0):
        same = reader.size(source) == reader.size(output)
        return seen if same else _rows(seen, reader.spread(source, output))
    fixed_others = not any(
        v in reader.roles.kinds or v in reader.roles.scaled for v in node.inputs if v is not source
    )
    if (found.moves and slot in operands(node)) or (fixed_others and is_linear(node, [slot])):
        target, entry, _ = reader.links(output, slot)
        _check(np.diff(seen.indptr)[entry].sum())
        return pattern(target, entry, (reader.size(output), seen.shape[0])) @ seen
    # An entry sees all of the input that has its own place on the axes that pass through.
    inner = np.zeros(reader.shape(source), int)
    outer = 0 * reader.index(output)
    count = 1
    shapes = {v: reader.shape(v) for v in (*node.inputs, *node.outputs)}
    for axis, length in enumerate(outer.shape):
        own = (found.axes and found.axes(node, axis, shapes)) or [None] * len(node.inputs)
        if (through := own[slot]) is not None and inner.shape[through] == length:
            inner = inner + count * np.indices(inner.shape, sparse=True)[through]
            outer = outer + count * np.indices(outer.shape, sparse=True)[axis]
            count *= length
    groups = pattern(inner.ravel(), np.arange(inner.size), (count, inner.size))
    return _rows(groups @ seen, outer.ravel())


def _rows(seen: sparse.csr_array, index: np.ndarray) -> sparse.csr_array:
    _check(np.diff(seen.indptr)[index].sum())
    return seen[index]


def _check(entries: int) -> None:
    if entries > MOST_ENTRIES:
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

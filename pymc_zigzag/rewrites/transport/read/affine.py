"""Vectors that are affine in the latent variables, given the hyperparameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_zigzag.graph.entries import MOST_ENTRIES, TooLarge
from pymc_zigzag.rewrites.transport.factor.tape import Scalars, Tape

ONE = -1  # The `column` of a part that has no latent variable in it.


class LinearMap(NamedTuple):
    """A linear map: `output[target] += factor · input[source]`."""

    target: np.ndarray
    source: np.ndarray
    factor: Scalars

    @classmethod
    def copying(cls, target: np.ndarray, source: np.ndarray, factor: float = 1.0) -> "LinearMap":
        return cls(target, source, Scalars.constant(np.full(len(target), factor)))


class Affine(NamedTuple):
    """Entry `r` is the sum of `coefficient · node · latent[column]` where `row` is `r`.

    The parts are in order of `row`.
    """

    size: int
    row: np.ndarray
    column: np.ndarray
    node: np.ndarray
    coefficient: np.ndarray

    @classmethod
    def of(cls, scalars: Scalars) -> "Affine":
        rows = np.flatnonzero(scalars.coefficient)
        coefficient, node = scalars.take(rows)
        return cls(len(scalars.node), rows, np.full(len(rows), ONE), node, coefficient)

    def mapped(self, links: LinearMap, size: int, tape: Tape) -> "Affine":
        """The image under `links`. Its parts are in order only if their targets are."""
        lengths = np.bincount(self.row, minlength=self.size)
        counts = lengths[links.source] * (links.factor.coefficient != 0)
        if (total := counts.sum()) > MOST_ENTRIES:
            raise TooLarge("its linear predictors have too many terms")
        link = np.repeat(np.arange(len(counts)), counts)
        shift = (np.cumsum(lengths) - lengths)[links.source] - (np.cumsum(counts) - counts)
        part = np.arange(total) + shift[link]
        node = tape.product(self.node[part], links.factor.node[link])
        coefficient = self.coefficient[part] * links.factor.coefficient[link]
        return Affine(size, links.target[link], self.column[part], node, coefficient)

    def scaled(self, factor: Scalars, tape: Tape) -> "Affine":
        rows = np.arange(self.size)
        return self.mapped(LinearMap(rows, rows, factor), self.size, tape)

    def matrix(self, nodes: np.ndarray, n_latent: int) -> sparse.csr_array:
        """The numbers at these values of the nodes, with a last column for ONE."""
        starts = np.searchsorted(self.row, np.arange(self.size + 1))
        parts = self.coefficient * nodes[self.node], self.column % (n_latent + 1), starts
        return sparse.csr_array(parts, (self.size, n_latent + 1))


def total(forms: Sequence[Affine], merge: bool = True) -> Affine:
    """The sum, in order. With `merge`, like parts become one, and those that cancel go."""
    size = forms[0].size
    row, column, node, coefficient = (
        np.concatenate(p) for p in zip(*(f[1:] for f in forms), strict=True)
    )
    if not len(row) or (not merge and (np.diff(row) >= 0).all()):
        return Affine(size, row, column, node, coefficient)
    columns, nodes = int(column.max()) + 2, int(node.max()) + 1
    if size * columns * nodes >= 2**63:
        raise TooLarge("its linear predictors have too many terms")
    key = (row * columns + column + 1) * nodes + node
    order = np.argsort(key, kind="stable")
    firsts = np.flatnonzero(np.diff(key[order], prepend=-1))
    sums = np.add.reduceat(coefficient[order], firsts)
    kept = order[firsts[sums != 0]]
    return Affine(size, row[kept], column[kept], node[kept], sums[sums != 0])


def stacked(forms: Sequence[Affine]) -> Affine:
    """One after another."""
    starts = np.cumsum([0, *(form.size for form in forms)])
    parts = [(form.row + start, *form[2:]) for form, start in zip(forms, starts, strict=False)]
    return Affine(int(starts[-1]), *map(np.concatenate, zip(*parts, strict=True)))

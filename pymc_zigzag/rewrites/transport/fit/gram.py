"""The entries of `Q` and `b` that a sum of products of affine vectors has."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.rewrites.transport.factor.tape import MOST_NODES, Tape
from pymc_zigzag.rewrites.transport.read.affine import ONE, Affine

# This relative amount keeps rounding from ending the factorisation, far out in a funnel.
_RIDGE = 1e-13
_DENSE = 0.15  # The share of entries from which BLAS is faster than a sparse product.
_MOST_PRODUCTS = 2e9  # Scalar products in one Gram matrix: a few seconds.


class Entries(NamedTuple):
    """`coefficient · node`, to add to `Q`, or where `row` is ONE to `b`, or LOW_RANK to `a`."""

    row: np.ndarray
    column: np.ndarray
    node: np.ndarray
    coefficient: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Entries":
        return Entries(*(array[index] for array in self))


class Gram:
    """`leftᵀ W right + linearᵀ left`, for any `W` with the pattern `coupling`, or else diagonal."""

    def __init__(
        self, left: Affine, right: Affine, tape: Tape, coupling: sparse.csr_array | None = None
    ) -> None:
        longest = left.row == np.bincount(left.row, minlength=1).argmax()
        is_square = coupling is not None or len(left.row) == len(right.row)
        if is_square and len(np.unique(left.node[longest])) ** 2 > 2 * MOST_NODES:
            raise TooLarge("its hyperparameters enter in too many ways")
        (self.left, a), (self.right, b) = _matrix(left), _matrix(right)
        self.coupling = sparse.eye_array(left.size, format="csr") if coupling is None else coupling
        self.dense = (
            self.left.nnz > _DENSE * np.prod(self.left.shape) or np.prod(self.left.shape) < 1e4
        )
        lengths = self.coupling @ np.diff(self.right.indptr).astype(float)
        if np.diff(self.left.indptr) @ lengths > _MOST_PRODUCTS:
            raise TooLarge("its linear predictors have too many terms")
        if self.dense:
            self.left, self.right = self.left.toarray(), self.right.toarray()
        self.left = self.left.T if self.dense else self.left.T.tocsr()
        k, m = (abs(self.left) @ (self.coupling @ abs(self.right))).nonzero()
        kept = (a[0][k] != ONE) | (b[0][m] != ONE)
        self.k = k[kept]
        self.m = m[kept]
        self.own = np.flatnonzero(a[0] != ONE)
        i = np.concatenate([a[0][self.k], a[0][self.own]])
        j = np.concatenate([b[0][self.m], np.full(len(self.own), ONE)])
        self.row, self.column = np.minimum(i, j), np.maximum(i, j)
        self.node = np.concatenate([tape.product(a[1][self.k], b[1][self.m]), a[1][self.own]])
        self.sign = np.select([i == j, self.row == ONE], [2 + 2 * _RIDGE, -1.0], 1.0)

    def coefficients(self, weight: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """`weight` has the entries of `W`, row by row."""
        coupling = self.coupling
        right = (
            sparse.csr_array((weight, coupling.indices, coupling.indptr), coupling.shape)
            @ self.right
        )
        product = self.left @ right
        if not self.dense:  # Or finding each entry would scan its row, which may hold all groups.
            product.sort_indices()
        gram = product[self.k, self.m] if len(self.k) else np.zeros(0)
        return self.sign * np.concatenate([gram, (self.left @ linear)[self.own]])

    def of_identity(self) -> np.ndarray:
        """The coefficients for `W = I / 2`."""
        row = np.repeat(np.arange(self.coupling.shape[0]), np.diff(self.coupling.indptr))
        return self.coefficients(
            (row == self.coupling.indices) / 2, np.zeros(self.coupling.shape[0])
        )

    def entries(self, weight: np.ndarray) -> Entries:
        coefficient = self.coefficients(weight, np.zeros(len(weight)))
        kept = coefficient != 0
        return Entries(self.row[kept], self.column[kept], self.node[kept], coefficient[kept])


def _matrix(form: Affine) -> tuple[sparse.csr_array, tuple[np.ndarray, np.ndarray]]:
    """A matrix with a column for each pair of a latent variable and a node, and those pairs."""
    pairs, which = np.unique(form.column * 2**24 + form.node, return_inverse=True)
    starts = np.searchsorted(form.row, np.arange(form.size + 1))
    matrix = sparse.csr_array((form.coefficient, which, starts), (form.size, len(pairs)))
    return matrix, np.divmod(pairs, 2**24)

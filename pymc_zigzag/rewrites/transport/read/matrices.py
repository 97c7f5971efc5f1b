"""Cholesky factors and inverses of small matrices of functions of the hyperparameters."""

import numpy as np

from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.rewrites.transport.factor.tape import Scalars, Tape

_MOST_ENTRIES = 1024  # Of a matrix that is worked through on the tape, at a cubic cost.


def _common_node(matrix: Scalars) -> Scalars | None:
    """The one node that every entry is a multiple of, for each entry; None if there is none."""
    nodes = np.unique(matrix.node[matrix.coefficient != 0])
    if len(nodes) == 1:
        return Scalars(np.ones(len(matrix.node)), np.full(len(matrix.node), nodes[0]))
    if len(matrix.node) > _MOST_ENTRIES:
        raise TooLarge("it factorises a large matrix that depends on the hyperparameters")
    return None


def _entries(matrix: Scalars, size: int) -> tuple[Scalars, np.ndarray]:
    """A copy to work in, and the index of each entry: batch × row × column."""
    copy = Scalars(matrix.coefficient.copy(), matrix.node.copy())
    return copy, np.arange(len(matrix.node)).reshape(-1, size, size)


def _put(matrix: Scalars, index: np.ndarray, values: Scalars) -> None:
    matrix.coefficient[index], matrix.node[index] = values


def cholesky(matrix: Scalars, size: int, lower: bool, tape: Tape) -> Scalars:
    work, index = _entries(matrix, size)
    if (common := _common_node(matrix)) is not None:
        root = Scalars.constant(np.linalg.cholesky(matrix.coefficient[index]))
        work = tape.mul(root, tape.power(common, 0.5))
    else:
        work.coefficient[index[:, *np.triu_indices(size, 1)]] = 0.0
        for j in range(size):
            column, pivot = (
                a.ravel() for a in np.broadcast_arrays(index[:, j:, j], index[:, j, j, None])
            )
            _put(work, column, tape.mul(work.take(column), tape.power(work.take(pivot), -0.5)))
            r, c = (j + 1 + k for k in np.tril_indices(size - j - 1))
            update = tape.mul(work.take(index[:, r, j].ravel()), work.take(index[:, c, j].ravel()))
            rest = index[:, r, c].ravel()
            _put(work, rest, tape.add(work.take(rest), update.times(-1)))
    return work if lower else work.take(index.swapaxes(1, 2).ravel())


def inverse(matrix: Scalars, size: int, tape: Tape) -> Scalars:
    """Invert by Gauss-Jordan elimination. A triangular or definite matrix needs no pivoting."""
    work, index = _entries(matrix, size)
    if (common := _common_node(matrix)) is not None:
        numbers = Scalars.constant(np.linalg.inv(matrix.coefficient[index]))
        return tape.mul(numbers, tape.power(common, -1))
    for j in range(size):
        others = np.delete(np.arange(size), j)
        pivot = tape.power(work.take(np.repeat(index[:, j, j], size)), -1)
        _put(work, index[:, j, j], Scalars.constant(np.ones(len(index))))
        _put(work, index[:, j].ravel(), tape.mul(work.take(index[:, j].ravel()), pivot))
        rest, left, top = (
            a.ravel()
            for a in np.broadcast_arrays(
                index[:, others], index[:, others, j, None], index[:, None, j]
            )
        )
        update = tape.mul(work.take(left), work.take(top)).times(-1)
        work.coefficient[index[:, others, j]] = 0.0
        _put(work, rest, tape.add(work.take(rest), update))
    return work

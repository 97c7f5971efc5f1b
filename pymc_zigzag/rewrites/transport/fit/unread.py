"""One quadratic for all the terms that cannot be read, such as a `scan` or a Python Op.

It is what the model's own gradient shows beyond the other terms, by differences. Its arguments are
the latent variables as those terms see them: offsets times their scale, for instance.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.rewrites.transport.fit.gram import Gram
from pymc_zigzag.rewrites.transport.fit.likelihood import Quadratic, Sample
from pymc_zigzag.rewrites.transport.read.affine import ONE, Affine, stacked
from pymc_zigzag.rewrites.transport.read.predictors import predictors_of
from pymc_zigzag.rewrites.transport.read.reader import Reader

# This maps a point of the model, and rows of moves of the latent variables, to `∇U` in those.
Slopes = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_ARGUMENTS = 600  # Each can cost a gradient per fit.
_STEP = 0.1  # The unit is a standard deviation.
_JITTER = 0.01  # Away from zeros, where products would hide what depends on what.


class UnreadTerms:
    def __init__(
        self, reader: Reader, outputs: Sequence[Variable], slopes: Slopes, x: np.ndarray
    ) -> None:
        predictors = [v for output in outputs for v in predictors_of(reader.roles, output)[0]]
        parts = stacked([reader.affine(predictor) for predictor in predictors])
        self.columns, first = np.unique(parts.column, return_index=True)
        self.columns, self.node = (
            a[self.columns != ONE] for a in (self.columns, parts.node[first])
        )
        if not 0 < (size := len(self.columns)) <= _MOST_ARGUMENTS:
            raise TooLarge("it sees too many entries")
        self.form = Affine(size, np.arange(size), self.columns, self.node, np.ones(size))

        jitter = np.random.default_rng(0).uniform(0, _JITTER, len(reader.before))
        moves = np.tile(jitter, (1 + size, 1))
        moves[1 + np.arange(size), self.columns] += _JITTER
        here, *there = slopes(x, moves)[:, self.columns]
        changed = (np.array(there) != here) | np.eye(size, dtype=bool)
        self.row, self.column = np.nonzero(changed | changed.T)
        coupling = sparsity.pattern(self.row, self.column, (size, size))
        self.colours = sparsity.colour(coupling, size)
        self.gram = Gram(self.form, self.form, reader.tape, coupling)

    def quadratic(self, at: Sample, slopes: Slopes, read: sparse.csr_array) -> Quadratic:
        """`read` is `Q` of all other terms, with `-b` in a last column."""
        columns, row, column = self.columns, self.row, self.column
        step = _STEP * np.sqrt(np.mean(at.moves[columns] ** 2, axis=1))
        moves = np.zeros((2 + self.colours.max(), len(at.mean) - 1))
        moves[1 + self.colours, columns] = step
        found = np.nan_to_num(slopes(at.x, moves)[:, columns], nan=0.0, posinf=0.0, neginf=0.0)
        hessian = np.zeros((len(columns), len(columns)))
        hessian[row, column] = (found[1:] - found[0])[self.colours[column], row] / step[column]
        whole = np.abs(np.diag(hessian)) + 1e-300
        hessian[row, column] -= read[columns[row], columns[column]]
        hessian = (hessian + hessian.T) / 2
        # Raising the diagonal makes it semi-definite, and keeps its pattern.
        least = np.linalg.eigvalsh(hessian / np.sqrt(whole) / np.sqrt(whole)[:, None])[0]
        hessian += np.diag(max(-least, 0) * whole + 1e-12 * np.abs(hessian).sum(axis=1))
        linear = found[0] - (read @ at.mean)[columns] - hessian @ at.mean[columns]
        scale = at.nodes[self.node]
        weights = hessian[row, column] / (2 * scale[row] * scale[column])
        return Quadratic(self.gram.coefficients(weights, linear / scale), {}, 0)

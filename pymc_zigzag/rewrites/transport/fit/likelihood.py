"""Terms that are not Gaussian, and the quadratic approximations that stand in for them.

Each block of a term's rows sees a few entries `η` of the linear predictors, and a few
hyperparameters. With `δ` the distance of the latter from where the fit was made, it is taken for

    exp(aᵀ δ) · (½ (η - m)ᵀ W (η - m) + (g + B δ)ᵀ (η - m)),      W ≥ 0.

A prior that is not Gaussian is a term like any other.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.rewrites.transport.factor.tape import ADD, EXP, Scalars
from pymc_zigzag.rewrites.transport.fit import curvature
from pymc_zigzag.rewrites.transport.fit.gram import Gram
from pymc_zigzag.rewrites.transport.read.affine import Affine, LinearMap, stacked
from pymc_zigzag.rewrites.transport.read.predictors import Blocks
from pymc_zigzag.rewrites.transport.read.reader import Reader

_RETRIES, _NARROWING = 3, 0.03  # For entries whose spread reaches where there is no density.
_HYPER_STEP = 0.3  # The unit is a standard deviation.
_STEEPEST = 3.0  # The most of `a`, per standard deviation.


class Sample(NamedTuple):
    """A fit is made about a mean, at some hyperparameters, with draws that show the spread."""

    x: np.ndarray  # The mean, in the model's coordinates.
    values: Values  # These are the values of other steps' variables.
    hyper: np.ndarray
    hyper_spread: np.ndarray
    nodes: np.ndarray  # The tape there.
    mean: np.ndarray  # The latent variables' means are followed by 1.
    moves: np.ndarray  # A column for each draw's distance from that.
    n_centres: int  # How many of those are the chain's own, to average a ridge's curvature over.
    # This gives the tape, and the move of the map's centre, at other hyperparameters.
    follow: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Quadratic(NamedTuple):
    coefficients: np.ndarray  # They belong to the term's `gram`.
    constants: dict[int, float]  # The key is a node of the tape.
    evaluations: int


class LikelihoodTerm(Blocks):
    """The term's `gram` is of one affine vector, which has each block's `η` and `δ`."""

    def __init__(self, reader: Reader, output: Variable, weight: Scalars) -> None:
        super().__init__(reader, output, weight)
        tape = reader.tape
        n_hyper = len(reader.results) - 1
        self.followed = np.unique(self.sees[self.sees >= 0])
        delta, growth = np.zeros((2, n_hyper + 1), np.int64)
        delta[self.followed] = tape.adjustable(ADD, reader.results[self.followed])
        growth[self.followed] = tape.adjustable(EXP, delta[self.followed])
        self.delta, self.growth, factor = delta[self.followed], growth[self.followed], self.size
        for column in self.sees.T:
            factor = tape.product(factor, growth[column])
        table = np.hstack([self.entries, np.where(self.sees < 0, -1, self.sees + self.form.size)])
        self.present = table >= 0
        block = np.nonzero(self.present)[0]
        slots = np.arange(self.present.sum())
        both = stacked([self.form, Affine.of(Scalars(np.ones(n_hyper), delta[:-1]))])
        right = both.mapped(LinearMap.copying(slots, table[self.present]), len(slots), tape)
        left = right.scaled(Scalars(np.ones(len(slots)), factor[block]), tape)
        slot = np.cumsum(self.present).reshape(table.shape) - 1
        self.pairs = self.present[:, :, None] & self.present[:, None, :]
        self.pairs[:, self.entries.shape[1] :, self.entries.shape[1] :] = False
        b, i, j = np.nonzero(self.pairs)
        self.gram = Gram(
            left, right, tape, sparsity.pattern(slot[b, i], slot[b, j], (len(slots),) * 2)
        )

    def quadratic(self, at: Sample, spread: np.ndarray) -> Quadratic:
        """`spread` is that of each entry of the predictors."""
        matrix = self.form.matrix(at.nodes, len(at.mean) - 1)
        k = self.entries.shape[1]
        mean = matrix @ at.mean
        step = curvature.NODE * spread
        evaluations = itertools.count()
        values = self.values(at.values, at.hyper)
        centres = np.zeros((1, len(mean)))
        if k > 1:  # A step of its whole spread would take an entry off any ridge.
            moves = matrix @ at.moves
            share = np.ones(self.form.size + 1)
            own = np.vstack([moves, np.zeros(moves.shape[1])])[self.entries]
            np.minimum.at(share, self.argument(), curvature.conditional_share(own))
            step = step * share[self.alike]
            if at.n_centres:
                centres = moves[:, : at.n_centres].T * np.sqrt(1 - share[self.alike] ** 2)
                mean = mean + centres.mean(axis=0)
                centres = centres - centres.mean(axis=0)
        derivatives = functools.partial(self._derivatives, at, evaluations)
        for _ in range(_RETRIES):
            fits = [derivatives(values, mean + centre, step) for centre in centres]
            slope, hessian = (np.mean(part, axis=0) for part in zip(*fits, strict=True))
            if (valid := np.isfinite(hessian).all(axis=(1, 2))).all():
                break
            step = step * np.where(np.isin(self.alike, self.argument()[~valid]), _NARROWING, 1)
        exponent, cross = self._sensitivity(at, derivatives, mean, step)
        slope, hessian = (np.where(np.isfinite(a), a, 0.0) for a in (slope, hessian))
        hessian = curvature.semi_definite(hessian, self.argument())

        whole = np.zeros(self.pairs.shape)
        whole[:, :k, :k] = hessian
        whole[:, :k, k:] = cross
        whole[:, k:, :k] = cross.swapaxes(1, 2)
        linear = np.zeros(self.present.shape)
        linear[:, :k] = slope - np.einsum("bij,bj->bi", hessian, mean[self.entries])
        size = np.maximum(at.nodes[self.size], 1e-300)[:, None]
        weights = (whole / (2 * size[..., None]))[self.pairs]
        constants = dict(zip(self.delta, -at.hyper[self.followed], strict=True))
        constants |= dict(zip(self.growth, exponent[self.followed], strict=True))
        coefficients = self.gram.coefficients(weights, (linear / size)[self.present])
        return Quadratic(coefficients, constants, next(evaluations))

    def _derivatives(
        self,
        at: Sample,
        evaluations: Iterator[int],
        values: Values,
        eta: np.ndarray,
        step: np.ndarray,
        crossed: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        def blocks(signs: np.ndarray) -> np.ndarray:
            next(evaluations)
            return self.evaluate(values, at.nodes, eta + np.append(signs, 0)[self.colours] * step)

        slope, hessian = curvature.differences(blocks, self.entries >= 0, crossed)
        unit = np.where(self.entries >= 0, step[self.entries], 1.0)
        return slope / unit, hessian / unit[:, :, None] / unit[:, None, :]

    def _sensitivity(
        self,
        at: Sample,
        derivatives: Callable[..., tuple[np.ndarray, np.ndarray]],
        eta: np.ndarray,
        step: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `a`, which all blocks share, and each block's `B`.

        The curvature is followed along the predictors' own move. At fixed predictors, that of Gamma
        effects would grow with their rate, and not with their shape. Summed over many effects, that
        error in `log det L` would put the hyperparameters' mode far from the posterior.
        """
        exponent = np.zeros(len(at.hyper))
        cross = np.zeros((*self.entries.shape, self.sees.shape[1]))
        if not self.sees.size:
            return exponent, cross
        moved = np.append(_HYPER_STEP * at.hyper_spread, 1.0)

        def probe(hyper: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slope, hessian = derivatives(self.values(at.values, hyper), eta, step, crossed=False)
            return slope, np.abs(np.einsum("bii,bi->bi", hessian, step[self.entries] ** 2)).sum(1)

        slope, size = probe(at.hyper, eta)
        n_latent = len(at.mean) - 1
        offset = eta - self.form.matrix(at.nodes, n_latent) @ at.mean
        for colour, seen in enumerate(self.sees.T):
            hyper = at.hyper + moved[:-1] * (self.hyper_colours == colour)
            nodes, move = at.follow(hyper)
            new_slope, _ = probe(hyper, eta)
            _, new_size = probe(
                hyper, offset + self.form.matrix(nodes, n_latent) @ (at.mean + move)
            )
            valid = (seen >= 0) & np.isfinite(size + new_size + new_slope.sum(axis=1))
            before, after = (
                np.bincount(seen[valid], s[valid], len(hyper)) + 1e-300 for s in (size, new_size)
            )
            limit = _STEEPEST * _HYPER_STEP
            rise = np.append(np.clip(np.log(after / before), -limit, limit), 0.0)
            exponent += (rise / moved)[:-1]
            change = (new_slope * np.exp(-rise[seen, None]) - slope) / moved[seen, None]
            cross[:, :, colour] = np.where(valid[:, None], change, 0.0)
        return exponent, cross

"""What warm-up does that depends on the kind of coordinates it is given."""

import numpy as np

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.marginal import NO_MARGINALS, invert, restricted_to, transformed
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.tuning.descent import Summit, descend
from pymc_zigzag.tuning.estimate import estimate
from pymc_zigzag.tuning.marginals import fit_marginals, marginal_scores
from pymc_zigzag.tuning.pace import choose_speeds, longest_memory
from pymc_zigzag.tuning.start import Start, find_start, jitter
from pymc_zigzag.tuning.work import work


class Adaptation:
    """This suits a model's own unconstrained coordinates. Other densities override what differs."""

    shows_climb = True  # Whether a low logp marks a draw from before the posterior was reached.
    may_end_early = True  # Whether warm-up may be hurried, and end before `tune` does.

    def __init__(self, options: Options, layout: Layout) -> None:
        self.kind = options.whitening_kind(layout.size)
        self.transformable = ~layout.angles & options.may_transform(layout.size)
        self.constrained = ~layout.transformed_by("")  # And so likely to have an exponential tail.
        self.tails = np.zeros((2, layout.size))  # The least `left` and `right` of each transform.

    def leave(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A chain's own valid point near the initial point `x`."""
        return jitter(evaluate, x, rng)

    def start(
        self, evaluate: Evaluate, x: np.ndarray, top: np.ndarray, rng: np.random.Generator
    ) -> Start:
        """Find where warm-up begins, and its first whitening. A climb from `x` led to `top`."""
        return find_start(evaluate, x, top, "diagonal" if self.kind == "none" else self.kind, rng)

    def climb(
        self, evaluate: Evaluate, x: np.ndarray, hill: Whitening, most: int, near: float
    ) -> Summit:
        """Take a scout uphill from `x`, until it is at a top or `near` that of the known `hill`."""
        return descend(evaluate, hill, x, most, near=near)

    def review(self, engine: Engine, x: np.ndarray) -> None:
        """Change the process, if the draws `x` call for it."""

    def whitening(
        self, old: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool, searching: bool
    ) -> Whitening:
        """A better whitening, from a window's draws and their gradients."""
        kind = "diagonal" if searching and self.kind == "low-rank" else self.kind
        return estimate(kind, old, x, gradient, bounded)

    def marginals(self, old: Whitening, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Marginal transforms for the draws `x`.

        They bend any straight ridge that their coordinates lie on. So those of unconstrained
        coordinates, where ridges are straight, are kept only if they save work.
        """
        if not self.transformable.any():
            return NO_MARGINALS
        score = marginal_scores(old, gradient)
        many = fit_marginals(x, score, self.transformable, self.constrained, self.tails)
        few = restricted_to(many, self.constrained | self.tails.any(axis=0))
        if len(transformed(many)) == len(transformed(few)):
            return few
        kind = "diagonal" if self.kind == "low-rank" else self.kind  # That would take far longer.
        return min(few, many, key=lambda m: work(*invert(m, x, gradient)[:2], kind)[0])

    def speeds(self, new: Whitening, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        if self.kind == "none":
            return new.speed
        return choose_speeds(new.inverse(y - y[-1]), new.transpose(gradient))

    def memory(self, whitening: Whitening, y: np.ndarray) -> float:
        """The longest autocorrelation time of the draws `y`, in draws."""
        return longest_memory(whitening.inverse(y - y[-1]))

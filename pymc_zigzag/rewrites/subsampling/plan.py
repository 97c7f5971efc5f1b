"""What a set-up leaves for the chains, and the noise and the bias of its estimates."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Random
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.state import Tally
from pymc_zigzag.rewrites.subsampling.centre import Approximation
from pymc_zigzag.rewrites.subsampling.density import Expansion, Subsampled
from pymc_zigzag.rewrites.subsampling.design import Design
from pymc_zigzag.rewrites.subsampling.functions import Functions, Passes
from pymc_zigzag.rewrites.transport.density import Transported
from pymc_zigzag.rewrites.transport.source import own_copy

REPEATS = 64  # Estimates whose mean is compared with the full gradient.
_ERRORS = 6.0  # Standard errors of that mean. Fewer would raise false alarms in 1,000 coordinates.
_HARMLESS = 0.02  # A bias, in standard deviations, and as a share of the gradient.


class Plan(NamedTuple):
    expansion: Expansion
    design: Design
    n_rows: int
    approximation: Approximation
    spread: np.ndarray  # Each shared parameter spreads so far under the approximation.
    # An estimate near the centre has so much, summed over the whitened coordinates.
    noise: float = 0.0
    mends: int = 0  # How many plans of this chain have failed their check.

    def copy(self) -> "Plan":
        """Return a plan that one chain, or one check, may change."""
        near = self.approximation
        return self._replace(approximation=near._replace(fit=near.fit and own_copy(near.fit)))

    def open(self, functions: Functions, point: Point) -> Density:
        gaussian, fit, _ = self.approximation
        density = Subsampled(functions, point, self.expansion, self.design, self.n_rows, gaussian)
        return density if fit is None else Transported(density, fit)

    def estimates(self, passes: Passes, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Estimate the gradient at each row of `u`, in the chain's coordinates."""
        density = self.copy().open(passes.functions, passes.point)
        tally = Tally()
        density.draw_from(Random.of(rng))
        gradients = evaluate_rows(density.foreign, tally, u)[:, 1:]
        passes.count += tally.n_passes
        return gradients

    def errors(
        self,
        passes: Passes,
        u: np.ndarray,
        totals: np.ndarray,
        whitening: Whitening,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, float]:
        """Return a mask of the biased coordinates and the noise, where all rows give `totals`."""
        theta = passes.theta(self.approximation.to_model(u))
        exact = self._replace(
            expansion=Expansion(theta, totals, np.zeros(0)), design=Design.empty()
        )
        full = whitening.transpose(exact.estimates(passes, u[None], rng))[0]
        gaps = whitening.transpose(self.estimates(passes, np.tile(u, (REPEATS, 1)), rng)) - full
        noise = gaps.std(axis=0)
        allowed = _ERRORS * noise / np.sqrt(REPEATS) + _HARMLESS * (1 + np.abs(full))
        return ~(np.abs(gaps.mean(axis=0)) <= allowed), float(noise.sum())

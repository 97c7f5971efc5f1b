"""Warm-up where coefficients stick at zero."""

import numpy as np

from pymc_zigzag.model.layout import Layout
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import LEAVING
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.selection.slabs import Slabs
from pymc_zigzag.tuning.estimate import estimate_blocks
from pymc_zigzag.tuning.guide import Guide
from pymc_zigzag.tuning.pace import choose_interval
from pymc_zigzag.tuning.start import Evaluate, Start, find_start

_DRAWS_IN = (
    10  # The weight, in draws, of a coefficient's old scale beside the draws where it is in.
)
_TOP_SPEED = 8.0  # Faster suits the indicators most in doubt, and starves all else of time.
_SURE = 0.05  # A coefficient that is out less often than this needs less speed in proportion.


class StickyGuide(Guide):
    """Zero must stay a plane of one coordinate, so the whitening leaves the coefficients apart."""

    def __init__(self, options: Options, layout: Layout, slabs: Slabs) -> None:
        super().__init__(options, layout)
        self.sticky = slabs.coordinates[slabs.sticks]
        self.rest = np.setdiff1d(np.arange(layout.size), self.sticky)
        self.kappa = np.ones(len(self.sticky))
        if self.kind != "none":
            self.kind = options.whitening_kind(len(self.rest))

    def start(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> Start:
        """With every coefficient in. The search then lets most of them go."""
        found = find_start(evaluate, x, "diagonal", rng).whitening
        return Start(found, False)

    def review(self, engine: Engine, cost: float) -> None:
        whitening = engine.state.whitening
        self.kappa = (engine.state.particle[LEAVING] / (whitening.scale * whitening.speed))[
            self.sticky
        ]

    def whitening(
        self, old: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool, searching: bool
    ) -> Whitening:
        """A coefficient's scale is its spread given the others, while it is in."""
        if self.kind == "none":
            return old
        kind = "diagonal" if searching and self.kind == "low-rank" else self.kind
        new = estimate_blocks([(kind, self.rest)], old, x, gradient, bounded)
        inside, scale = x[:, self.sticky] != 0, old.scale[self.sticky]
        steepness = np.sum((inside * gradient[:, self.sticky] * scale) ** 2, axis=0)
        new.scale[self.sticky] = scale * np.sqrt(
            (inside.sum(axis=0) + _DRAWS_IN) / (steepness + _DRAWS_IN)
        )
        return new

    def speeds(self, new: Whitening, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """An indicator with mean `p` gains effective samples at the rate `κ · speed / 2p`.

        So speeds in proportion to `p / κ` mix all alike, and spend little on those that stay out.
        """
        speed = np.ones(y.shape[1])
        if self.kind != "none" and len(self.sticky):
            share = ((y[:, self.sticky] != 0).sum(axis=0) + 0.5) / (len(y) + 1)
            wait = (
                share
                * np.minimum((1 - share) / _SURE, 1)
                / (self.kappa * new.scale[self.sticky] + 1e-300)
            )
            speed[self.sticky] = np.maximum(wait * min(1, _TOP_SPEED / wait.max()), 1.0)
        return speed

    def interval(self, new: Whitening, y: np.ndarray, interval: float, cost: float) -> float:
        """An indicator that seldom changes looks slower than it is, so it does not count."""
        inside = y[:, self.sticky] != 0
        doubtful = np.abs(inside.mean(axis=0) - 0.5) < 0.5 - _SURE
        series = np.hstack([new.inverse(y - y[-1])[:, self.rest], inside[:, doubtful]])
        return choose_interval(series, interval, cost) if series.shape[1] else interval

"""Warm-up where coefficients stick at zero."""

import numpy as np

from pymc_zigzag.density.runner import Evaluate, Restricted
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.rewrites.selection.gates import fit_gates, set_gates
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.descent import Summit, descend
from pymc_zigzag.tuning.estimate import estimate_blocks
from pymc_zigzag.tuning.pace import longest_memory
from pymc_zigzag.tuning.start import Start, find_start, jitter

_DRAWS_IN = 10  # The weight of a coefficient's measured spread, beside the draws in which it is in.
_TOP_SPEED = 8.0  # Faster suits the slowest indicator, and starves all else of time.
# The unit is a spread. An indicator that needs less mixes as well as other variables.
_USUAL_DISTANCE = 15.0
_SURE = 0.05  # An indicator this close to 0 or 1 seldom changes, and looks slower than it is.


class StickyAdaptation(Adaptation):
    """A gate must stay a plane of one coordinate, so the whitening leaves coefficients apart.

    `log_kappa` is infinite for one that must start in or out. `wide` says that the data are too few
    to fit all coefficients at once. Each evaluation of the model fills in `latest_log_kappa`.
    """

    shows_climb = False  # logp rises and falls with the number of coefficients that are in.
    may_end_early = False  # Warm-up must see rare coefficients come in.

    def __init__(
        self,
        options: Options,
        layout: Layout,
        sticky: np.ndarray,
        centred: np.ndarray,
        log_kappa: np.ndarray,
        wide: bool,
        latest_log_kappa: np.ndarray,
    ) -> None:
        super().__init__(options, layout)
        self.sticky = sticky
        self.centred = centred
        each = np.arange(layout.size)
        self.latest_log_kappa = latest_log_kappa
        self.transformable[sticky] = False  # A spike looks like a heavy tail, and must stay at 0.
        self.rest = np.setdiff1d(each, sticky)
        self.allowed = np.setdiff1d(each, sticky[log_kappa == -np.inf])
        self.first = np.union1d(self.rest, sticky[log_kappa == np.inf]) if wide else self.allowed
        if self.kind != "none":
            self.kind = options.whitening_kind(len(self.rest))

    def leave(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved = np.zeros(len(x))
        moved[self.allowed] = jitter(
            Restricted(evaluate, self.allowed, moved), x[self.allowed], rng
        )
        return moved if np.isfinite(evaluate(moved[None])).all() else x

    def start(
        self, evaluate: Evaluate, x: np.ndarray, top: np.ndarray, rng: np.random.Generator
    ) -> Start:
        """Start with every coefficient in, which finds those that only matter together.

        A wide model would fit its noise that way, and stay there, so it starts with none.
        """
        among = self._among(evaluate, x)
        free = among.index
        if not len(free):
            return Start(Whitening.diagonal(np.zeros(len(x)), np.ones(len(x))), False)
        whitening, _, hill, is_sound = find_start(among, x[free], top[free], "diagonal", rng)
        return Start(
            whitening.within(free, len(x)), False, hill and hill.within(free, len(x)), is_sound
        )

    def climb(
        self, evaluate: Evaluate, x: np.ndarray, hill: Whitening, most: int, near: float
    ) -> Summit:
        among = self._among(evaluate, x)
        free, top = among.index, np.zeros(len(x))
        own = Whitening.diagonal(hill.centre[free], hill.scale[free])
        summit = descend(among, own, x[free], most, near=near)
        top[free] = summit.x
        return summit._replace(x=top)

    def _among(self, evaluate: Evaluate, x: np.ndarray) -> Restricted:
        """Restrict the density to the coordinates that a climb from `x` is to move."""
        few = Restricted(evaluate, self.first, np.zeros(len(x)))
        is_valid = np.isfinite(few(x[self.first][None])).all()
        return few if is_valid else Restricted(evaluate, self.allowed, few.others)

    def review(self, engine: Engine, x: np.ndarray) -> None:
        self.gates = fit_gates(engine, x, self.sticky, self.centred, self.latest_log_kappa)
        set_gates(engine, self.sticky, self.gates.place, self.gates.ratio)

    def whitening(
        self, old: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool, searching: bool
    ) -> Whitening:
        """A coefficient's scale is its spread given the others, while it is in."""
        if self.kind == "none":
            return old
        kind = "diagonal" if searching and self.kind == "low-rank" else self.kind
        new = estimate_blocks([(kind, self.rest)], old, x, gradient, bounded)
        inside = x[:, self.sticky] != 0
        spread = self.gates.spread
        steepness = np.sum((inside * gradient[:, self.sticky] * spread) ** 2, axis=0)
        new.scale[self.sticky] = spread * np.sqrt(
            (inside.sum(axis=0) + _DRAWS_IN) / (steepness + _DRAWS_IN)
        )
        return new

    def speeds(self, new: Whitening, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Set speeds in proportion to the distance that an indicator needs, which mixes all alike.

        A coordinate costs gradients while it moves, so the median one by that time keeps speed 1.
        """
        distance, moving = np.zeros(y.shape[1]), np.ones(y.shape[1])
        if self.kind != "none":
            distance[self.sticky], moving[self.sticky] = self.gates.distance, self.gates.share
        usual = np.quantile(distance, 0.5, weights=moving + 1e-12, method="inverted_cdf")
        return np.clip(distance / max(usual, _USUAL_DISTANCE), 1.0, _TOP_SPEED)

    def memory(self, whitening: Whitening, y: np.ndarray) -> float:
        inside = y[:, self.sticky] != 0
        doubtful = np.abs(inside.mean(axis=0) - 0.5) < 0.5 - _SURE
        series = np.hstack([whitening.inverse(y - y[-1])[:, self.rest], inside[:, doubtful]])
        return longest_memory(series) if series.shape[1] else 1.0

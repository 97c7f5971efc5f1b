"""A region is what a short run of draws has seen, with the mass that it holds."""

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.marginal import NO_MARGINALS
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.regions.chart import Chart, nearest_turn
from pymc_zigzag.tuning.start import Start
from pymc_zigzag.tuning.tuner import within_one_turn
from pymc_zigzag.warmup.candidate import Candidate
from pymc_zigzag.warmup.loop import Warmup

_MOST_DRAWS = 48  # A region is judged by at most so many of its run's last draws.
_EXACT = 3  # With `subsample`, so many of those draws get the logp of all rows.
_APART = 2.0  # Two runs are apart if their means differ by so many times the sum of their spreads.
NEGLIGIBLE = 7.0  # A region whose log mass trails by more has under a thousandth of it.
_DOUBTS = 3.0  # An estimate of a log mass may be off by so many times its doubt.
_UNSETTLED = 0.15  # A short run from no close Gaussian has so much more doubt for each coordinate.
_SAME_MASS, _SAME_HEIGHT = 0.1, 0.01


class Region:
    """Making one runs the candidate, which has just begun at `start`."""

    def __init__(self, candidate: Candidate, start: Start, tune: int | None) -> None:
        self.warmup, self.is_sound = Warmup(tune), start.is_sound and start.gaussian
        self.height = np.nan  # This is logp at its mode, where the optimiser has found that.
        if start.hill and start.is_sound and candidate.density.is_plain:
            self.height = candidate.runner.evaluate(start.hill.centre[None])[0, 0]
        self.candidate = candidate = self.warmup.scout(candidate)
        self.layout, recent = candidate.layout, candidate.tuner.windows.recent()
        self.draws = draws = recent.rows(max(len(recent.x) - _MOST_DRAWS, 0), len(recent.x))
        with np.errstate(all="ignore"):
            self.chart = Chart.of(candidate.engine, draws, self.layout.angles)
            self.log_mass, self.doubt = self.chart.weigh(draws)
        if candidate.density.noisy:  # Far from their centre, the estimates of logp can be wild.
            exact = [candidate.density.exact_logp(u) for u in draws.x[-_EXACT:]]
            candidate.setting.ledger.charge(_EXACT, _EXACT)
            self.log_mass += np.nan_to_num(np.mean(exact - draws.stats["lp"][-_EXACT:]), nan=-1e300)
        self.doubt += 0 if self.is_sound else _UNSETTLED * self.layout.size
        self.x = within_one_turn(candidate.density.to_plain(draws.x).copy(), self.layout.angles)
        self.is_given = self.is_wide = False

    def trails(self, other: "Region") -> bool:
        """Say whether this has next to no mass beside the `other`."""
        margin = NEGLIGIBLE + _DOUBTS * np.hypot(self.doubt, other.doubt)
        return not self.log_mass > other.log_mass - margin

    def law(self) -> Whitening:
        """Return a Gaussian that covers the region, where the compiled model is evaluated."""
        density = self.candidate.density
        x = within_one_turn(density.target_position(self.draws.x).copy(), self.layout.angles)
        if not density.reparameterization.is_identity or self.layout.angles.any():
            return Whitening.diagonal(x.mean(axis=0), _spread(x))
        return self.chart.whitening._replace(centre=x.mean(axis=0), marginals=NO_MARGINALS)

    def is_apart_from(self, other: "Region") -> bool:
        """The first halves of the runs choose a direction, and the second must differ along it.

        Spreads count only for a region around a peak, as short runs in one funnel differ in them.
        """
        between = nearest_turn(other.x[0] - self.x[0], self.layout.angles)
        gaps = [self.x - self.x[0], other.x - other.x[0] + between]
        views = [gaps, [self.law().inverse(gap) for gap in gaps]]
        if self.is_wide or other.is_wide:
            narrow = gaps[self.is_wide].mean(axis=0)
            views.append([np.log(np.abs(gap - narrow) + 1e-300) for gap in gaps])
        return any(_separation(*view) > _APART for view in views)

    def differences(self, other: "Region") -> np.ndarray:
        """Measure how well each coordinate tells the two apart."""
        own, others = _spread(self.x), _spread(other.x)
        gap = nearest_turn(self.x.mean(axis=0) - other.x.mean(axis=0), self.layout.angles)
        return np.abs(gap) / (own + others) + np.abs(np.log(own / others))

    def mirrors(self, other: "Region") -> bool:
        """Say whether the two have the same mass, and the same entries but for order and signs."""
        if np.isfinite(gap := self.height - other.height):
            is_alike = abs(gap) < _SAME_HEIGHT
        else:  # Entries that hardly differ would match by chance.
            is_alike = self.differences(other).max() > 1.5 * _APART
        slack = _SAME_MASS + np.hypot(self.doubt, other.doubt)
        if not (is_alike and abs(self.log_mass - other.log_mass) < slack):
            return False
        runs = [_with_last_shares(region.x, self.layout) for region in (self, other)]
        means = np.array([run.mean(axis=0) for run in runs])
        spreads = np.array([_spread(run) for run in runs])
        moved = np.abs(means[0] - means[1]) > spreads.sum(axis=0)
        order = np.argsort(np.abs(means[:, moved]), axis=1)
        sizes, spreads = (
            np.take_along_axis(np.abs(a[:, moved]), order, 1) for a in (means, spreads)
        )
        return bool(moved.any() and (np.abs(sizes[0] - sizes[1]) < spreads.sum(axis=0)).all())


def _spread(x: np.ndarray) -> np.ndarray:
    """A coordinate that has not moved, as a sticky one may not, is given a spread of 1."""
    spread = x.std(axis=0)
    return np.where(spread > 0, spread, 1.0)


def _separation(first: np.ndarray, second: np.ndarray) -> float:
    (a, later_a), (b, later_b) = np.array_split(first, 2), np.array_split(second, 2)
    direction = (a.mean(axis=0) - b.mean(axis=0)) / (_spread(first) ** 2 + _spread(second) ** 2)
    gap = (later_a @ direction).mean() - (later_b @ direction).mean()
    return gap / ((later_a @ direction).std() + (later_b @ direction).std() + 1e-300)


def _with_last_shares(x: np.ndarray, layout: Layout) -> np.ndarray:
    """PyMC leaves out the last entry of a simplex, which a change of labels moves too."""
    last = [
        -x[:, span].reshape(len(x), -1, block.shape[-1]).sum(axis=2)
        for block, span in layout.spans
        if block.transform == "SimplexTransform" and block.shape[-1]
    ]
    return np.hstack([x, *last])

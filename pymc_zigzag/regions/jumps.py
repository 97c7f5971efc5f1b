"""Exact moves between the regions of a posterior, each of which a candidate of its own samples.

The chain's state is a point and a region, with the density of that region's part (`parts.py`).
Before each draw come two moves that keep this law. The region is drawn again given the point. Then
the point is carried to the same place in another region's chart, with a Metropolis step, as in
Warp-U (Wang, Jones and Meng 2022). Between two Gaussians, that step is always accepted.
"""

import numpy as np

from pymc_zigzag.regions.region import Region
from pymc_zigzag.warmup.candidate import Candidate

_EVEN_SHARE = 0.2  # This share of the proposals ignores the weights, which may be wrong.
_NOISY_SHARE = 0.2  # With `subsample` a jump reads all rows twice, so only so many draws try one.


class Jumps:
    """This holds the candidates of the regions that the chain is not in."""

    def __init__(self, waiting: list[Candidate], weights: np.ndarray) -> None:
        self.waiting = waiting
        self.proposal = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
        self.is_due = True

    @np.errstate(all="ignore")
    def make(self, here: Candidate) -> Candidate:
        """Make both moves, and return the candidate that goes on."""
        self.is_due, rng = False, here.setting.rng
        here = self._relabel(here, rng)
        there = self._draw(self.proposal, rng)
        if there is None or (here.density.noisy and rng.random() > _NOISY_SHARE):
            return here
        z, volume = here.chart.read(here.engine.anchor.x)
        if not _lands(there, u := there.chart.position(z)):
            return here
        gain = _logp(there) + there.chart.read(u)[1] - _logp(here) - volume
        odds = self.proposal[here.region] / self.proposal[there.region]
        return self._go(here, there) if gain + np.log(odds) > -rng.exponential() else here

    def _relabel(self, here: Candidate, rng: np.random.Generator) -> Candidate:
        assert here.part is not None
        u = here.engine.anchor.x
        there = self._draw(np.exp(here.part.log_shares(here.density.target_position(u))), rng)
        if there is None:
            return here
        same = there.density.from_plain(here.density.to_plain(u), here.setting.point)
        return self._go(here, there) if _lands(there, same) else here

    def _draw(self, probabilities: np.ndarray, rng: np.random.Generator) -> Candidate | None:
        """Draw a region. None stands for the present one."""
        region = np.searchsorted(np.cumsum(probabilities), rng.random())
        return next((other for other in self.waiting if other.region == region), None)

    def _go(self, here: Candidate, there: Candidate) -> Candidate:
        there.engine.go_on_from(here.engine, there.region)
        self.waiting[self.waiting.index(there)] = here
        return there


def _lands(candidate: Candidate, u: np.ndarray) -> bool:
    """Put a waiting candidate at `u`, and say whether it has a density there."""
    return bool(np.isfinite(u).all() and np.isfinite(candidate.engine.land(u)).all())


def _logp(candidate: Candidate) -> float:
    anchor, density = candidate.engine.anchor, candidate.density
    if not density.noisy:
        return anchor.output[0]
    assert candidate.part is not None
    candidate.setting.ledger.charge(1, 1.0)
    share = candidate.part.log_share(density.target_position(anchor.x))
    return density.exact_logp(anchor.x) + float(share)


@np.errstate(all="ignore")
def rehearse(home: Region, other: Region) -> tuple[float, float]:
    """Try jumps both ways from the regions' draws, as if their estimated masses were right.

    Returns the share that would be accepted, and the log of the other's mass over that of `home`.
    The two shares would be equal if the estimates were right, so their ratio corrects them.
    """
    if home.candidate.density.target is not other.candidate.density.target:
        return 0.0, other.log_mass - home.log_mass  # Their parts would be of different variables.
    if other.candidate.density.noisy and other.candidate.density.foreign.share >= 1:
        return 0.0, other.log_mass - home.log_mass  # `subsample` has failed there.
    shares = []
    for here, there in ((home, other), (other, home)):
        z, volume = here.chart.read(here.draws.x)
        u = there.chart.position(z)
        landed = there.candidate.runner.evaluate(np.nan_to_num(u))[:, 0] + there.chart.read(u)[1]
        gain = landed - there.log_mass - (here.draws.stats["lp"] + volume - here.log_mass)
        is_valid = np.isfinite(u).all(axis=1) & ~np.isnan(gain)
        shares.append(np.mean(np.where(is_valid, np.exp(np.minimum(gain, 0)), 0.0)) + 1e-300)
    out, back = shares
    return np.sqrt(out) * np.sqrt(back), other.log_mass - home.log_mass + np.log(out / back)

"""Whether a map pays, from draws of its own Gaussian and from counts of operations.

The same draws are seen in the map's coordinates and in the model's. Each set gets the best linear
whitening that warm-up could learn, and what is then left over predicts the gradients per effective
sample. No clock has a say, so a seed gives the same draws on any machine.
"""

import numpy as np

from pymc_zigzag.process.kernel import Method
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter
from pymc_zigzag.rewrites.transport.fit.necks import depth
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.tuning.work import work

_FEWEST_DRAWS = 64  # A dense whitening takes two more per coordinate.
_LEAST_VALID = 0.75  # The share of the draws that must have a density.
# Gaussian draws stay out of the necks and tails where a linear whitening loses most, so measured
# gains are about this power of the predicted ones. A higher one keeps more maps that do not pay.
_REACH = 2


def gain(fitter: Fitter, fit: Fit, kind: str) -> float:
    """The factor by which the map is expected to save time. `kind` is of the whitening."""
    map, size = fit.transport.map, fitter.roles.layout.size
    u = fitter.rng.normal(size=(_FEWEST_DRAWS + 2 * size * (kind == "dense"), size))
    u[:, map.hyper] = fit.hyper.position(u[:, map.hyper])
    x = fit.transport(u)
    mapped, plain = fitter.mapped(u), fitter.plain(x)
    valid = np.isfinite(mapped).all(axis=1) & np.isfinite(plain).all(axis=1)
    if valid.mean() < _LEAST_VALID:
        return 0.0
    kind = "diagonal" if kind == "low-rank" else kind  # So few draws would overfit it.
    before, whitening_before = work(x[valid], -plain[valid, 1:], kind)
    after, whitening_after = work(u[valid], -mapped[valid, 1:], kind)
    upkeep = Method.upkeep(size)
    costs = (fit.plain_cost + upkeep + whitening_before) / (fit.cost + upkeep + whitening_after)
    # A hierarchy's map gains more than it shows, as Gaussian draws miss the necks.
    insurance = min(depth(fit) ** 2, TUNED.map_margin)
    return (before / after) ** _REACH * costs * insurance

"""A chain's own way to a mode on a few rows, and whether the shared centre is at that mode."""

import numpy as np

from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.rewrites.subsampling import centre
from pymc_zigzag.rewrites.subsampling.density import Subsampled
from pymc_zigzag.rewrites.subsampling.design import Design
from pymc_zigzag.rewrites.subsampling.functions import Passes
from pymc_zigzag.rewrites.subsampling.plan import Plan
from pymc_zigzag.rewrites.transport.fit.climb import climb
from pymc_zigzag.tuning.modes import same_mode
from pymc_zigzag.tuning.start import descend, laplace

_SAME_PLACE = 3.0  # Standard deviations.
_NEAR = 10.0  # Spreads of a shared parameter, within which the expansion is trusted.


def shares_centre(passes: Passes, plan: Plan, x: np.ndarray, pilot: list[np.ndarray]) -> bool:
    """Whether the mode `x` of the `pilot`'s rows is on the same hill of them as the centre."""
    return same_mode(
        lambda thetas: passes.totals(thetas, pilot).sum(axis=0)[:, 0],
        passes.theta(x),
        plan.expansion.centre,
        0.0,
    )


def with_own_start(passes: Passes, plan: Plan, x: np.ndarray, rng: np.random.Generator) -> Plan:
    """Climb on from `x` under the expansion, for modes that the rows cannot tell apart."""
    near, expansion = plan.approximation, plan.expansion
    surrogate = Subsampled(passes.functions, passes.point, expansion, Design.empty())
    if near.fit is not None:
        mapped = Evaluator(near.fit.transport.around(surrogate.foreign), passes.poll)
        fit = climb(near.fit, mapped, x, surrogate.layout, rng)[0]
        own = near._replace(fit=fit)
        top = fit.transport(fit.start)
    else:
        evaluate = Evaluator(surrogate.foreign, passes.poll)
        shared = near.gaussian
        top = descend(evaluate, shared._replace(centre=x))
        if np.abs(shared.inverse(top - shared.centre)).max() < _SAME_PLACE:
            return plan
        if (gaussian := laplace(evaluate, shared._replace(centre=top), "dense", rng)) is None:
            return plan
        own = centre.Approximation(gaussian, None, near.notices)
        top = gaussian.centre
    # Far from its centre, the expansion has modes that the posterior does not.
    moved = np.abs(passes.theta(top) - expansion.centre) > _NEAR * plan.spread
    return plan if moved.any() else plan._replace(approximation=own)

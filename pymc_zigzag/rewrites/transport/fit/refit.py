"""Fitting a chain's map again, to the draws of warm-up.

The first fit rests on a Gaussian about a mode. The draws show where the posterior really lies, and
how far it spreads. The new map is kept only if it makes those draws the more nearly Gaussian.
"""

import numpy as np

from pymc_zigzag.process.state import Draws
from pymc_zigzag.rewrites.transport.factor.map import Transport
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter
from pymc_zigzag.tuning.work import work

# The unit is a standard deviation. Below these, no refit was seen to gain.
_MISFIT, _SHIFT = 0.25, 2.0
_MOST_CENTRES = 8  # Draws at which a curvature is taken.
# A refit may cost what this many draws do, with an evaluation of the terms as so many gradients.
_DRAWS_WORTH, _COST_OF_READING = 150, 12


def is_called_for(fit: Fit, draws: Draws) -> bool:
    """Whether `ξ` is far from standard normal, or the hyperparameters far from their mode."""
    map = fit.transport.map
    xi = draws.x[:, map.latent]
    hyper = draws.x[:, map.hyper].mean(axis=0)
    misfit = np.sqrt(np.mean(xi.mean(axis=0) ** 2 + (xi.std(axis=0) - 1) ** 2))
    shift = np.abs(fit.hyper.inverse(hyper - fit.hyper.centre)).max(initial=0)
    return bool((misfit > _MISFIT or shift > _SHIFT) and np.isfinite(draws.gradient).all())


def refit(
    fitter: Fitter, fit: Fit, draws: Draws
) -> tuple[Transport, np.ndarray, np.ndarray] | None:
    """Return a better map, the `draws` in its coordinates and the outputs there; or None."""
    old = fit.transport
    newton = fitter.resume(fit)
    budget = _DRAWS_WORTH * np.median(draws.stats["n_grad"]) - len(draws.x)
    n_centres = int(min(budget / (_COST_OF_READING * newton.builder.evaluations), _MOST_CENTRES))
    if n_centres < 1 or newton.builder.is_exact:
        return None
    # Each draw's `ξ` at the mean of the hyperparameters, in an order that mixes early and late.
    u = fitter.rng.permutation(draws.x)
    hyper = old.map.hyper
    new = newton.transport
    u[:, hyper] = u[:, hyper].mean(axis=0)
    x = old(u)
    at = newton.sample(x.mean(axis=0), x - x.mean(axis=0), draws.x[:, hyper].std(axis=0) + 1e-100)
    newton.step(at._replace(n_centres=n_centres if n_centres > 1 else 0), newton.spreads(at))
    if fit.is_decoupled and (map := newton.builder.decoupled(newton.numbers, new.columns(at.x))):
        new = Transport(map._replace(inputs=new.map.inputs), old.pattern)

    u = np.array([new.backward(point, newton.layout) for point in old(draws.x)])
    outputs = fitter.through(new)(u)
    gradient = -outputs[:, 1:]
    if not np.isfinite(u + gradient).all():
        return None
    before, after = (
        work(*pair, "diagonal")[0] for pair in ((draws.x, draws.gradient), (u, gradient))
    )
    return (new, u, outputs) if after < before else None

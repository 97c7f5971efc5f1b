"""A chain's own way from its jittered point to a mode, which may or may not be that of a fit."""

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.rewrites.transport.factor.triangles import unwarp
from pymc_zigzag.rewrites.transport.fit.fitter import Fit
from pymc_zigzag.tuning.modes import same_mode
from pymc_zigzag.tuning.start import Evaluate, descend, laplace, restricted

_SAME_HYPER = 3.0  # Standard deviations between two modes that one map serves equally well.
_SLOPE = 0.3  # The whitened gradient at which a point is surely on the hill that it will climb.


def climb(
    fit: Fit, mapped: Evaluate, x: np.ndarray, layout: Layout, rng: np.random.Generator
) -> tuple[Fit, bool]:
    """The fit with the chain's `start`, and whether the fit was made at the same mode.

    `mapped` is the density in the map's coordinates. The hyperparameters climb first, on their
    marginal. Without likelihood terms the latent variables then have one mode, and the map is right
    at any hyperparameters.
    """
    map = fit.transport.map
    u = np.zeros(len(x))
    same = True
    if len(map.hyper):
        marginal = restricted(mapped, map.hyper, u)
        own = fit.hyper._replace(centre=unwarp(x, layout, map.hyper)[map.hyper])
        if not np.isfinite(marginal(own.centre[None])).all():
            own = fit.hyper._replace(centre=fit.hyper.position(rng.normal(size=len(map.hyper))))
        own = laplace(marginal, own, "dense", rng) or own._replace(centre=descend(marginal, own))
        same = np.abs(fit.hyper.inverse(own.centre - fit.hyper.centre)).max() < _SAME_HYPER
        fit = fit._replace(hyper=own)
        u[map.hyper] = own.centre
    if not fit.approximate:
        return fit._replace(start=u), True

    jittered = fit.transport(u)
    jittered[map.latent] = x[map.latent]
    conditional = restricted(mapped, map.latent, u)
    xi = fit.transport.backward(jittered, layout)
    if np.isfinite(conditional(xi[None, map.latent])).all():
        top = descend(
            conditional, Whitening.diagonal(xi[map.latent], np.ones(len(map.latent))), _SLOPE
        )
        distance = float(np.linalg.norm(top))
        same &= same_mode(lambda rows: conditional(rows)[:, 0], top, 0 * top, distance)
        u[map.latent] = top
    return fit._replace(start=u), bool(same)

"""Whether a funnel has mass where its neck is too narrow for the digits of a double."""

import itertools

import numpy as np

from pymc_zigzag.transport.fit import Fit
from pymc_zigzag.tuning.start import Evaluate

_DEPTHS = (3, 6, 9, 12, 15, 18, 24, 30, 40)  # From the mode, on the unconstrained scale.
_NEGLIGIBLE = 7.0  # A fall in the marginal logp beyond which little mass lies.
_FEW_DIGITS = 1e-12  # A share of a number that rounding distorts.


def lost_necks(fit: Fit, mapped: Evaluate) -> np.ndarray:
    """A mask of the hyperparameters that lead there. `mapped` is the density under the fit."""
    transport, lost = fit.transport, np.zeros(len(fit.start), bool)
    hyper, latent = transport.map.hyper, transport.map.latent
    if not len(hyper):
        return lost
    floor = mapped(fit.start[None])[0, 0] - _NEGLIGIBLE
    u = np.tile(fit.start, (4, 1))
    u[1:, latent] = np.random.default_rng(0).normal(size=(3, len(latent)))
    for i, sign in itertools.product(hyper, (-1, 1)):
        for depth in _DEPTHS:
            u[:, i] = fit.start[i] + sign * depth
            if lost[i] or not mapped(u[:1])[0, 0] > floor:
                break
            x = transport(u)[:, latent]
            is_rounded = np.ptp(x, axis=0) < _FEW_DIGITS * np.abs(x[0])
            lost[i] = is_rounded.any() or transport.least_pivot() < _FEW_DIGITS
        u[:, i] = fit.start[i]
    return lost

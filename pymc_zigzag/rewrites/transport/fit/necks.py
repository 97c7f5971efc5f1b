"""How deep a posterior's funnels are, and whether a neck is too narrow for a double's digits."""

import itertools

import numpy as np

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.maps.marginal import warp
from pymc_zigzag.rewrites.transport.factor.map import Transport
from pymc_zigzag.rewrites.transport.fit.fitter import Fit

_DEPTHS = (0, 3, 6, 9, 12, 15, 18, 24, 30, 40)  # These are unconstrained distances from the mode.
_PROBES, _REACH = 8, 3.0
_NEGLIGIBLE = 7.0  # A fall in the marginal logp beyond which little mass lies.
_FEW_DIGITS = 1e-12  # A share of a number that rounding distorts.


def depth(fit: Fit) -> float:
    """Return the largest factor by which a hyperparameter changes a latent variable's spread.

    Each goes as far as three standard deviations, or as far as its tails make as likely.
    """
    transport, hyper, latent = fit.transport, fit.transport.map.hyper, fit.transport.map.latent
    u = np.tile(fit.start, (_PROBES, 1))
    u[:, latent] = np.random.default_rng(0).normal(size=(_PROBES, len(latent)))
    usual, deepest = transport(u)[:, latent].std(axis=0), 0.0
    for side, sign in enumerate((-1, 1)):
        for k in range(len(hyper)):
            moved = u.copy()
            moved[:, hyper[k]] += sign * fit.hyper.scale[k] * warp(_REACH, 0, fit.tails[side, k])[0]
            change = np.abs(np.log(transport(moved)[:, latent].std(axis=0) / usual)).max()
            deepest = max(deepest, np.nan_to_num(change, nan=np.inf))
    return float(np.exp(deepest))


def lost_necks(fit: Fit, mapped: Evaluate) -> np.ndarray:
    """A mask of the hyperparameters that lead there. `mapped` is the density under the fit."""
    transport = fit.transport
    lost = np.zeros(len(fit.start), bool)
    hyper, latent = transport.map.hyper, transport.map.latent
    if not len(hyper):
        return lost
    top = mapped(fit.start[None])[0, 0]
    u = np.tile(fit.start, (4, 1))
    u[1:, latent] = np.random.default_rng(0).normal(size=(3, len(latent)))
    for i, sign in itertools.product(hyper, (-1, 1)):
        height, slope = top, -np.inf
        for before, depth in itertools.pairwise(_DEPTHS):
            u[:, i] = fit.start[i] + sign * depth
            found = mapped(u[:1])[0, 0]
            # Where digits are lost the map misses the mass, so the trend so far counts as well.
            if np.fmax(found, height + slope * (depth - before)) > top - _NEGLIGIBLE:
                lost[i] |= _has_few_digits(transport, u)
            if lost[i] or not found > top - _NEGLIGIBLE:
                break
            height, slope = found, (found - height) / (depth - before)
        u[:, i] = fit.start[i]
    return lost


def _has_few_digits(transport: Transport, u: np.ndarray) -> bool:
    """The rows of `u` differ in their latent coordinates alone."""
    x = transport(u)[:, transport.map.latent]
    is_rounded = np.ptp(x, axis=0) < _FEW_DIGITS * np.abs(x[0])
    return bool(is_rounded.any()) or transport.least_pivot() < _FEW_DIGITS * x.shape[1]

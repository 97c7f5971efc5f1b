"""Telling a mode that has next to none of the posterior's mass, as nonlinear curves often have.

Importance sampling from a fit gives the whole mass a lower bound, by Markov's inequality. A
Gaussian has the most entropy for its variances, which gives the mass around a chain an upper one.
Modes of like mass are left alone, for R-hat to show.
"""

import numpy as np
from scipy.special import logsumexp

from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.process.state import Draws
from pymc_zigzag.rewrites.transport.fit.fitter import Fit
from pymc_zigzag.tuning.start import Evaluate

_CAUGHT = Fault(Cause.NO_MASS, "a chain was caught in a mode with next to no mass")

_FEWEST_DRAWS, _MOST_DRAWS = 50, 200  # Of a window, that are looked at.
_PROPOSALS = 32
# In log mass: a constant, and for each coordinate, as a slow chain has not yet seen all its spread.
_MARGIN = 20.0, 1.0


def least_log_mass(fit: Fit, mapped: Evaluate, rng: np.random.Generator) -> float:
    """`mapped` is the density in the coordinates of the fit. Factors of `2π` are left out."""
    hyper = fit.transport.map.hyper
    z = rng.normal(size=(_PROPOSALS, len(fit.start)))
    u = z.copy()
    u[:, hyper] = fit.hyper.position(z[:, hyper])
    volume = np.linalg.slogdet(fit.hyper.forward(np.eye(len(hyper))))[1]
    weights = np.nan_to_num(mapped(u)[:, 0], nan=-np.inf) + np.sum(z**2, axis=1) / 2
    return float(logsumexp(weights) - np.log(_PROPOSALS) + volume)


class ModeWatch:
    """Compares each window of warm-up with a `log_mass` that the posterior is known to have."""

    def __init__(self, log_mass: float) -> None:
        self.log_mass = log_mass
        self._window: list[Draws] = []

    def watch(self, draws: Draws) -> None:
        room = _MOST_DRAWS - sum(len(part.x) for part in self._window)
        if room > 0 and self.log_mass > -np.inf:
            self._window.append(Draws(*(array[:room].copy() for array in draws)))

    def close_window(self) -> Fault | None:
        seen, self._window = self._window, []
        if sum(len(part.x) for part in seen) < _FEWEST_DRAWS:
            return None
        draws = Draws(*map(np.concatenate, zip(*seen, strict=True)))
        return _CAUGHT if _is_negligible(draws, self.log_mass) else None


def _is_negligible(draws: Draws, log_mass: float) -> bool:
    """Whether the region of a chain's `draws` holds no share of this mass to speak of."""
    size = draws.x.shape[1]
    most = draws.stats["lp"].mean() + size / 2 + np.log(draws.x.std(axis=0) + 1e-300).sum()
    return bool(most + _MARGIN[0] + _MARGIN[1] * size < log_mass)

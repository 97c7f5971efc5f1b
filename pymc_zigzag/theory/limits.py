"""The formulas. With `g = f - π(f)`, they rest on `ψ(x) = ∫ₓ^∞ g π / π(x)`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymc.model import Model

from pymc_zigzag.base.checks import ExcessRate, check_excess_rate, elementwise, excess_on_line
from pymc_zigzag.theory.potential import DEPTH, Potential
from pymc_zigzag.theory.quadrature import Panels

Function = Callable[[np.ndarray], ArrayLike]

_TOLERANCE = 1e-10


class _Problem:
    """`π`, `U'`, `γ` and `f` on panels that resolve them all."""

    pi: np.ndarray
    excess: np.ndarray
    f: np.ndarray

    def __init__(self, model: Model, f: Function, excess_rate: ExcessRate) -> None:
        self._density = Potential(model)
        self._f = f
        self._excess_rate = excess_rate
        self.panels = Panels(*self._density.panel_edges()).refined(self._too_coarse)
        self._tabulate(self.panels)
        climbs = self.potential[:, -1] - self.potential[:, 0]
        unexplained = np.abs(climbs - self.panels.each(self.slope))
        if (unexplained[self.pi.max(axis=1) > 1e-12] > 1e-3).any():
            raise self._density.refusal("has a jump")
        mass = self.panels.total(self.pi)
        if np.isinf(mass):
            raise self._density.refusal("has no finite integral")
        self.pi = self.pi / mass
        self.rate = np.abs(self.slope) + 2 * self.excess
        self.mean = self.panels.total(self.f * self.pi)

    def _tabulate(self, panels: Panels) -> None:
        x = panels.x.ravel()
        shape = panels.x.shape
        self.potential, self.slope = self._density.potential(panels.x)
        self.pi = np.exp(self.potential.min() - self.potential)
        self.excess = excess_on_line(self._excess_rate, x).reshape(shape)
        variable = self._density.variable(x)
        self.f = elementwise("f", self._f, variable).reshape(shape)
        if np.isnan(self.f).any():
            where = variable[np.argmax(np.where(np.isnan(self.f), self.pi, -1))]
            raise ValueError(
                f"`f` must be defined wherever there is density; it is NaN at {where:g}."
            )

    def _too_coarse(self, panels: Panels) -> np.ndarray:
        self._tabulate(panels)
        coarse = (np.ptp(self.potential, axis=1) > 1) | (panels.error(np.abs(self.slope)) > 1e-7)
        coarse &= self.pi.max(axis=1) > np.exp(-DEPTH - 100)
        centred = self.f - self.f.flat[np.argmax(self.pi)]
        for factor in (1.0, self.f, centred, centred**2, self.excess):
            values = factor * self.pi
            coarse |= panels.error(values) > _TOLERANCE * panels.each(np.abs(values)).sum()
        return coarse

    def switching_rate(self) -> float:
        return self.panels.total(self.rate * self.pi) / 2

    def variance(self) -> float:
        return self.panels.total(((self.f - self.mean) * np.sqrt(self.pi)) ** 2)

    def poisson_integral(self, weight: np.ndarray | float) -> float:
        """`2 ∫ weight · ψ² π`."""
        if np.isinf(self.mean):
            return np.inf
        if np.ptp(self.f) == 0:
            return 0.0
        values = (self.f - self.mean) * self.pi
        # The two integrals differ only in sign. The one with less in it has less rounding.
        left, right = self.panels.from_left_and_right(values)
        use_left = np.less(*self.panels.from_left_and_right(np.abs(values)))
        return 2 * self.panels.total(
            weight * (np.where(use_left, left, right) / np.sqrt(self.pi)) ** 2
        )


@np.errstate(all="ignore")
def asymptotic_variance(model: Model, f: Function, excess_rate: ExcessRate = None) -> float:
    """`σ² = 2 ∫ (|U'| + 2γ) ψ² π`, so that the average of `f` up to time `T` has variance `σ² / T`.

    It is `inf` where no central limit theorem holds.

    Parameters
    ----------
    model : pm.Model
        With one continuous scalar variable.
    f : function
        A NumPy function of that variable, on the user's scale.
    excess_rate : float or function, optional
        `γ`: a number, or a function of the unconstrained position.
    """
    problem = _Problem(model, f, excess_rate)
    return problem.poisson_integral(problem.rate)


@np.errstate(all="ignore")
def langevin_variance(model: Model, f: Function) -> float:
    """`2 ∫ ψ² π`, the asymptotic variance of `f` along the diffusion `dx = -U' dt + √2 dW`.

    Parameters
    ----------
    model : pm.Model
        With one continuous scalar variable.
    f : function
        A NumPy function of that variable, on the user's scale.
    """
    return _Problem(model, f, None).poisson_integral(1.0)


@np.errstate(all="ignore")
def switching_rate(model: Model, excess_rate: ExcessRate = None) -> float:
    """`½ ∫ (|U'| + 2γ) π`, the mean number of switches per unit of time.

    Parameters
    ----------
    model : pm.Model
        With one continuous scalar variable.
    excess_rate : float or function, optional
        `γ`: a number, or a function of the unconstrained position.
    """
    return _Problem(model, np.ones_like, excess_rate).switching_rate()


@np.errstate(all="ignore")
def ess_per_switch(model: Model, f: Function, excess_rate: ExcessRate = None) -> float:
    """The posterior variance of `f`, over its asymptotic variance and the switching rate.

    It is 0 where the asymptotic variance is infinite, and NaN for a constant `f`.

    Parameters
    ----------
    model : pm.Model
        With one continuous scalar variable.
    f : function
        A NumPy function of that variable, on the user's scale.
    excess_rate : float or function, optional
        `γ`: a number, or a function of the unconstrained position.
    """
    problem = _Problem(model, f, excess_rate)
    cost = problem.poisson_integral(problem.rate) * problem.switching_rate()
    return 0.0 if np.isinf(cost) else problem.variance() / cost if cost else np.nan


class DiffusionLimit(NamedTuple):
    """The coefficients of `dξ = drift(ξ) dt + diffusion(ξ) dW`, on the unconstrained scale."""

    drift: Callable[[ArrayLike], np.ndarray]
    diffusion: Callable[[ArrayLike], np.ndarray]


def diffusion_limit(model: Model, excess_rate: ExcessRate) -> DiffusionLimit:
    """The limit of `X(t / ε)` under the excess rate `γ / ε`, as `ε → 0`.

    The drift is `-½ (U'/γ + γ'/γ²)` and the diffusion coefficient is `γ^-½`.

    Parameters
    ----------
    model : pm.Model
        With one continuous scalar variable.
    excess_rate : float or function
        `γ`: a number, or a function of the unconstrained position.
    """
    check_excess_rate(excess_rate)
    density = Potential(model)

    def gamma(x: np.ndarray) -> np.ndarray:
        rates = excess_on_line(excess_rate, x.ravel()).reshape(x.shape)
        if not rates.all():
            raise ValueError(
                "The diffusion limit needs an `excess_rate` that is above 0 everywhere."
            )
        return rates

    gamma(np.zeros(0 if callable(excess_rate) else 1))
    edges, mode = density.panel_edges()
    width = 64 * np.diff(edges)[np.searchsorted(edges, mode)]

    def drift(x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, float)
        step = 1e-5 * (width + np.abs(x - mode))
        change = (gamma(x + step) - gamma(x - step)) / ((x + step) - (x - step))
        value, slope = density.potential(x)
        return np.where(np.isfinite(value), -0.5 * (slope + change / gamma(x)) / gamma(x), np.nan)

    return DiffusionLimit(drift, lambda x: gamma(np.asarray(x, float)) ** -0.5)

"""Exact simulation of the one-dimensional Zig-Zag process, by inverting its integrated rate.

Each function returns a `Skeleton` with one variable, `x`, that moves at speed 1. All take these
keyword arguments.

duration, n_switches
    How long each chain runs. Give exactly one.
chains : int
    The number of independent paths.
start : float or array, optional
    Where each begins. By default a draw from the target, or `mu` if the target is not known.
excess_rate : float or function of x, optional
    Switches per unit time beyond the necessary ones. A function is tabulated on a grid of spacing
    `sigma / 256` around `mu`, which widens in the tails, and taken as linear in between.
random_seed : int or numpy.random.Generator, optional
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc.util import RandomState

from pymc_zigzag.base.checks import (
    ExcessRate,
    check_count,
    check_finite,
    check_number,
    excess_on_line,
)
from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import EVALUATIONS, SIGNATURE, Callback, Random
from pymc_zigzag.process import inversion
from pymc_zigzag.skeleton.paths import Paths
from pymc_zigzag.skeleton.scale import UserScale
from pymc_zigzag.skeleton.skeleton import Skeleton

__all__ = ["from_inverse", "gaussian", "student_t"]

Inverse = Callable[[float, float, float], float]

_LAYOUT = Layout((Block("x", "x", (), "float64", ""),))
_SWITCHES_PER_CALL = 2**16


def gaussian(mu: float = 0.0, sigma: float = 1.0, **run: Any) -> Skeleton:
    """Paths whose target is the normal distribution.

    Parameters
    ----------
    mu, sigma : float
        Its location and scale.
    **run
        `duration` or `n_switches`, and any of `chains`, `start`, `excess_rate` and `random_seed`;
        see `help(pymc_zigzag.direct)`.
    """
    return _simulate(mu, sigma, math.inf, None, **run)


def student_t(nu: float, mu: float = 0.0, sigma: float = 1.0, **run: Any) -> Skeleton:
    """Paths whose target is Student's t.

    Parameters
    ----------
    nu : float
        Its degrees of freedom. 1 gives the Cauchy distribution.
    mu, sigma : float
        Its location and scale.
    **run
        `duration` or `n_switches`, and any of `chains`, `start`, `excess_rate` and `random_seed`;
        see `help(pymc_zigzag.direct)`.
    """
    check_number("nu", nu, "above 0")
    return _simulate(mu, sigma, nu, None, **run)


def from_inverse(inverse: Inverse, mu: float = 0.0, sigma: float = 1.0, **run: Any) -> Skeleton:
    """Paths for any target, given the inverse of its integrated rate.

    Parameters
    ----------
    inverse : function of (x, theta, mass)
        The time `t` at which `∫₀ᵗ (theta · U'(x + theta · s))⁺ ds` reaches `mass`. It is compiled
        with Numba if it can be, and otherwise called through Python.
    mu, sigma : float
        The target's rough location and scale, which set grids of quadrature.
    **run
        `duration` or `n_switches`, and any of `chains`, `start`, `excess_rate` and `random_seed`;
        see `help(pymc_zigzag.direct)`.
    """
    if not callable(inverse):
        raise TypeError(f"`inverse` must be a function of (x, theta, mass); got {inverse!r}.")
    return _simulate(mu, sigma, math.inf, inverse, **run)


def _simulate(
    mu: float,
    sigma: float,
    nu: float,
    inverse: Inverse | None,
    /,
    *,
    duration: float | None = None,
    n_switches: int | None = None,
    chains: int = 1,
    start: ArrayLike | None = None,
    excess_rate: ExcessRate = None,
    random_seed: RandomState = None,
) -> Skeleton:
    check_finite("mu", mu)
    check_number("sigma", sigma, "above 0")
    check_count("chains", chains, least=1)
    if (duration is None) == (n_switches is None):
        raise ValueError("Give exactly one of `duration` and `n_switches`.")
    if duration is None:
        check_count("n_switches", n_switches, least=1)
    else:
        check_number("duration", duration, "above 0")

    rng = np.random.default_rng(random_seed)
    if start is None and inverse is None:
        start = mu + sigma * (
            rng.normal(size=chains) if nu == math.inf else rng.standard_t(nu, chains)
        )
    x = np.array(mu if start is None else start, float)
    if x.shape not in ((), (chains,)) or not np.isfinite(x).all():
        raise ValueError(f"`start` must be one finite number, or {chains} of them; got {start!r}.")
    x = np.broadcast_to(x, chains)
    velocity = rng.choice([-1.0, 1.0], chains)

    walkers = inversion.Walkers(
        x.copy(),
        velocity.copy(),
        np.zeros(chains),
        np.zeros(chains, np.int64),
        np.zeros(4),
        np.zeros(1, np.int64),
    )
    law = inversion.Law(float(mu), float(sigma), float(nu), 0, *_tabulate(excess_rate, mu, sigma))
    times = _run(law, inverse, walkers, rng, float(duration or math.inf), int(n_switches or 0))
    times /= sigma
    paths = Paths(
        Whitening.diagonal(np.array([law.mu]), np.array([law.sigma])),
        (x[:, None] - mu) / sigma,
        velocity[:, None].copy(),
        np.zeros(chains),
        walkers.time / sigma,
        np.concatenate([[0], np.cumsum(walkers.switches)]),
        times,
        np.zeros(len(times), np.int32),
    )
    return Skeleton([paths], np.arange(chains), UserScale(_LAYOUT, x[:1], xr.Dataset()), None)


def _run(
    law: inversion.Law,
    inverse: Inverse | None,
    walkers: inversion.Walkers,
    rng: np.random.Generator,
    duration: float,
    n_switches: int,
) -> np.ndarray:
    if inverse is not None:
        foreign = _with_address(inverse)
        law = law._replace(inverse=foreign.address)
    parts, chain, status = [], 0, inversion.PAUSED
    while status == inversion.PAUSED:
        times = np.empty(_SWITCHES_PER_CALL)
        chain, count, status = inversion.simulate(
            law, walkers, Random.of(rng), duration, n_switches, chain, times
        )
        parts.append(times[:count])
    x, theta, mass, wait = walkers.scratch.tolist()
    if status == inversion.INVERSE_FAILED and inverse is not None:
        if isinstance(foreign, Callback):
            raise foreign.failure()
        wait = inverse(x, theta, mass)  # Compiled code loses the exception; Python raises it.
    if status != inversion.FINISHED:
        raise ValueError(
            f"`inverse` must return a time of at least 0, and a finite one unless `duration` is "
            f"given; for x={x:g}, theta={theta:g}, mass={mass:g} it returned {wait}."
        )
    return np.concatenate(parts)


def _with_address(inverse: Inverse) -> Any:
    try:
        compiled = inverse if hasattr(inverse, "py_func") else numba.njit(inverse)

        def entry(arguments: Any, out: Any, context: Any) -> None:
            try:
                out[0] = compiled(arguments[0], arguments[1], arguments[2])
            except Exception:
                return
            context[EVALUATIONS] = 1

        return numba.cfunc(SIGNATURE)(entry)
    except Exception:
        return Callback(lambda arguments: inverse(*arguments.tolist()), 3, 1)


def _tabulate(excess_rate: ExcessRate, mu: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The interpolant is a valid excess rate itself, so the target is exact whatever the grid."""
    if callable(excess_rate):
        nodes = np.unique(mu + sigma * np.sinh(np.arange(-14 * 256, 14 * 256 + 1) / 256))
    else:
        nodes = np.full(1 if excess_rate else 0, float(mu))
    return nodes, np.minimum(excess_on_line(excess_rate, nodes), 1e100)

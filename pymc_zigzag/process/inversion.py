"""Direct simulation in one dimension: Algorithm 1 of Bierkens and Duncan (2017).

The next switch comes at the time `t` with `∫₀ᵗ (θ U'(x + θ s))⁺ ds = E`, for an Exp(1) variate `E`.
Nothing is thinned, and no gradient is evaluated.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.native.foreign import EVALUATIONS, Random, call_address, exponential
from pymc_zigzag.native.jit import entry, inline
from pymc_zigzag.process.arrivals import arrival_time, integrated_rate

PAUSED, FINISHED, INVERSE_FAILED, BAD_WAIT = range(4)


class Law(NamedTuple):
    """A Student t, the Gaussian if `nu` is infinite, or whatever `inverse` stands for."""

    mu: float
    sigma: float
    nu: float
    inverse: int  # The address of a foreign function of (x, θ, mass), or 0.
    excess_nodes: np.ndarray  # The excess rate is linear between these, and constant beyond.
    excess_rates: np.ndarray


class Walkers(NamedTuple):
    """Each chain's state, which the kernel advances in place."""

    x: np.ndarray
    velocity: np.ndarray
    time: np.ndarray
    switches: np.ndarray
    scratch: np.ndarray  # The arguments and result of the last call to `inverse`.
    context: np.ndarray


@inline
def _canonical_wait(law: Law, x: float, velocity: float, mass: float) -> float:
    """The time until `U` has risen by `mass`, counting only the way uphill."""
    ahead = velocity * (x - law.mu) / law.sigma
    uphill = max(ahead, 0.0) ** 2
    if math.isinf(law.nu):
        reached = uphill + 2 * mass
    else:
        reached = uphill + (law.nu + uphill) * math.expm1(2 * mass / (law.nu + 1))
    return law.sigma * (math.sqrt(reached) - ahead)


@inline
def _excess_wait(law: Law, x: float, velocity: float, mass: float, limit: float) -> float:
    """The time of the next excess switch, or anything past `limit` if it comes after that."""
    nodes, rates = law.excess_nodes, law.excess_rates
    low = -1
    high = len(nodes)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] <= x else (low, middle)
    step = 1 if velocity > 0 else -1
    ahead = high if velocity > 0 else low
    elapsed = 0.0
    while 0 <= ahead < len(nodes) and elapsed < limit:
        behind = ahead - step
        span = abs(nodes[ahead] - x)
        growth = 0.0
        if 0 <= behind < len(nodes):
            growth = (rates[ahead] - rates[behind]) / abs(nodes[ahead] - nodes[behind])
        rate = rates[ahead] - growth * span
        available = integrated_rate(rate, growth, span)
        if available > mass:
            return elapsed + min(arrival_time(rate, growth, mass), span)
        mass = mass - available
        elapsed = elapsed + span
        x = nodes[ahead]
        ahead = ahead + step
    return elapsed + arrival_time(rates[-1 if velocity > 0 else 0], 0.0, mass)


@entry
def simulate(
    law: Law,
    walkers: Walkers,
    random: Random,
    duration: float,
    n_switches: int,
    chain: int,
    times: np.ndarray,
) -> tuple[int, int, int]:
    """Run the chains in turn from `chain`, until `times` is full of switching times.

    Returns the chain to go on with, the number of times written, and a status.
    """
    count, scratch = 0, walkers.scratch
    while chain < len(walkers.x):
        if count == len(times):
            return chain, count, PAUSED
        x = walkers.x[chain]
        velocity = walkers.velocity[chain]
        left = duration - walkers.time[chain]
        if law.inverse:
            scratch[0] = x
            scratch[1] = velocity
            scratch[2] = exponential(random)
            walkers.context[EVALUATIONS] = 0
            call_address(law.inverse, scratch, scratch[3:], walkers.context)
            if not walkers.context[EVALUATIONS]:
                return chain, count, INVERSE_FAILED
            wait = scratch[3]
        else:
            wait = max(_canonical_wait(law, x, velocity, exponential(random)), 0.0)
        if wait >= 0.0 and len(law.excess_nodes):
            wait = min(wait, _excess_wait(law, x, velocity, exponential(random), min(wait, left)))
        if not wait >= 0.0 or math.isinf(min(wait, left)):
            return chain, count, BAD_WAIT
        if wait >= left:
            walkers.time[chain] = duration
            chain += 1
            continue
        walkers.x[chain] = x + velocity * wait
        walkers.velocity[chain] = -velocity
        walkers.time[chain] += wait
        walkers.switches[chain] += 1
        times[count] = walkers.time[chain]
        count += 1
        if walkers.switches[chain] == n_switches:
            chain += 1
    return chain, count, FINISHED

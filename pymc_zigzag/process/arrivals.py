"""Poisson processes with the rate `(rate + growth · t)⁺`."""

import math

from pymc_zigzag.native.jit import shared


@shared
def integrated_rate(rate: float, growth: float, span: float) -> float:
    """`∫ (rate + growth · t)⁺ dt` from 0 to `span`."""
    last = rate + growth * span
    top = max(rate, last, 0.0)
    triangle = 0.5 * top * top / (abs(growth) + 1e-300)
    trapezoid = 0.5 * max(rate + last, 0.0) * span
    return triangle if min(rate, last) < 0.0 else trapezoid


@shared
def arrival_time(rate: float, growth: float, mass: float) -> float:
    """The time at which the integrated rate reaches `mass`; infinite if it never does."""
    if rate <= 0.0:
        return -rate / growth + math.sqrt(2.0 * mass / growth) if growth > 0.0 else math.inf
    discriminant = rate * rate + 2.0 * growth * mass
    if discriminant < 0.0:
        return math.inf
    # This form of the root does not cancel when `growth` is small.
    return 2.0 * mass / (rate + math.sqrt(discriminant))

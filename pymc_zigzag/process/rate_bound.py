"""A bound on the switching rate from both sides, and the switches that it gives for free.

At time `t` after the anchor, each coordinate of the gradient `g = ∇U` is taken to satisfy

    |g - prediction| ≤ width,   prediction = base + curvature · (z - origin),
                                width = offset + slope · t,

where `base` and `origin` are the gradient and the position at the anchor. So the rate `(θ g)⁺` lies
between `(θ · prediction - width)⁺` and `(θ · prediction + width)⁺`. The lower bound depends on one
coordinate and is affine between switches, so its events are simulated by inversion.
"""

import math

import numpy as np

from pymc_zigzag.native.foreign import copy_vector, exponential
from pymc_zigzag.native.jit import inline, inner, vectorised
from pymc_zigzag.native.structs import Struct, Vector
from pymc_zigzag.process.arrivals import arrival_time, integrated_rate
from pymc_zigzag.process.motion import flip
from pymc_zigzag.process.state import Particle, Process

# The unit is the stiffest coordinate's standard deviation. The log must hold it.
_LONGEST_STRIDE = 8.0


class RateBound(Struct):
    predicts: bool = True  # Otherwise `base` stays 0.
    base: Vector
    origin: Vector
    curvature: Vector
    offset: Vector
    slope: Vector
    offset_sum: Vector  # Running sums over the coordinates that move.
    slope_sum: Vector

    def __init__(self, size: int) -> None:
        super().__init__()
        self.base, self.origin, self.curvature, self.offset, self.slope = np.zeros((5, size))
        self.offset_sum, self.slope_sum = np.zeros((2, size))


@inline
def prediction(bound: RateBound, i: int, position: float) -> float:
    return bound.base[i] + bound.curvature[i] * (position - bound.origin[i])


@inline
def width(bound: RateBound, i: int, time: float) -> float:
    return bound.offset[i] + bound.slope[i] * time


@inline
def total_width(bound: RateBound, time: float) -> float:
    return bound.offset_sum[-1] + bound.slope_sum[-1] * time


@inner
def start_from_anchor(process: Process, bound: RateBound) -> float:
    """Centre the bound, and put the particle, on the anchor. Returns the longest stride."""
    particle, anchor = process.particle, process.anchor
    if bound.predicts:
        copy_vector(anchor.gradient, bound.base)
    copy_vector(anchor.z, bound.origin)
    copy_vector(anchor.z, particle.position)
    offset_sum, slope_sum, stiffest = 0.0, 0.0, 1e-100
    for i in range(len(anchor.z)):
        particle.time[i] = 0.0
        moving = abs(particle.velocity[i])
        offset_sum += moving * bound.offset[i]
        slope_sum += moving * bound.slope[i]
        bound.offset_sum[i], bound.slope_sum[i] = offset_sum, slope_sum
        if moving * bound.curvature[i] > stiffest:
            stiffest = bound.curvature[i]
    return _LONGEST_STRIDE / math.sqrt(stiffest)


@inline
def pick_coordinate(bound: RateBound, time: float, share: float) -> int:
    """A coordinate in proportion to its width, from a uniform `share`."""
    low = 0
    high = len(bound.slope) - 1
    goal = share * total_width(bound, time)
    while low < high:
        middle = (low + high) >> 1
        if bound.offset_sum[middle] + bound.slope_sum[middle] * time > goal:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def _lower_rate(particle: Particle, bound: RateBound, i: int) -> tuple[float, float]:
    """`θ · prediction - width` where coordinate `i` is now, and how fast that grows."""
    rate = particle.velocity[i] * prediction(bound, i, particle.position[i])
    growth = abs(particle.velocity[i]) * bound.curvature[i] - bound.slope[i]
    return rate - width(bound, i, particle.time[i]), growth


@inner
def advance(process: Process, bound: RateBound, i: int, until: float) -> None:
    """Move coordinate `i` to time `until`, switching at the lower bound of its rate."""
    particle = process.particle
    while True:
        rate, growth = _lower_rate(particle, bound, i)
        span = until - particle.time[i]
        mass = integrated_rate(rate, growth, span)
        if not mass > particle.clock[i]:  # Written so that a NaN ends the loop.
            particle.clock[i] -= mass
            particle.position[i] += particle.velocity[i] * span
            particle.time[i] = until
            return
        wait = min(arrival_time(rate, growth, particle.clock[i]), span)
        particle.position[i] += particle.velocity[i] * wait
        particle.time[i] += wait
        particle.clock[i] = exponential(process.random)
        flip(process, i)


@vectorised
def _advance_straight(particle: Particle, bound: RateBound, until: float) -> int:
    """`advance` for the coordinates that do not switch on the way. Returns how many remain."""
    remaining = 0
    for i in range(len(particle.time)):
        rate, growth = _lower_rate(particle, bound, i)
        time, clock = particle.time[i], particle.clock[i]
        mass = integrated_rate(rate, growth, until - time)
        switches = mass > clock
        reached = time if switches else until
        particle.clock[i] = clock if switches else clock - mass
        particle.position[i] += particle.velocity[i] * (reached - time)
        particle.time[i] = reached
        remaining += switches
    return remaining


@inner
def advance_all(process: Process, bound: RateBound, until: float) -> None:
    """Move every coordinate to time `until`, and put the position in the trial point."""
    particle = process.particle
    if _advance_straight(particle, bound, until):
        for i in range(len(particle.time)):
            if particle.time[i] < until:
                advance(process, bound, i, until)
    copy_vector(particle.position, process.trial.z)

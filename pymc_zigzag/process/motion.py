"""Moving the particle between two evaluations of the model, and taking such a move back."""

import numpy as np

from pymc_zigzag.process.arrivals import arrival_time, integrated_rate
from pymc_zigzag.process.envelope import centre_on_anchor, prediction, width
from pymc_zigzag.process.evaluation import copy_point
from pymc_zigzag.process.foreign import Random, copy_vector, exponential
from pymc_zigzag.process.jit import inline, inner, vectorised
from pymc_zigzag.process.state import (
    ANCHOR,
    CLOCK,
    CURVATURE,
    HEADING,
    POSITION,
    SLOPE,
    TIME,
    TRIAL,
    VELOCITY,
    Point,
    State,
    point,
    size_of,
)


@inline
def _log(state: State, time: float, code: int) -> None:
    progress = state.progress[0]
    slot = progress["n_logged"]
    if slot < len(state.log.time):
        state.log.time[slot], state.log.coordinate[slot] = time, code
    progress["n_logged"] += 1


@inline
def flip(state: State, i: int) -> None:
    """Reverse coordinate `i` at its own time, and log the switch."""
    state.particle[VELOCITY, i] *= -1
    _log(state, state.particle[TIME, i], i)


@inner
def toggle(state: State, first: int, stop: int) -> None:
    """At the anchor, let one coordinate, or all, come to rest or go on. Settle there afterwards."""
    particle = state.particle
    for i in range(first, stop):
        velocity = particle[VELOCITY, i]
        particle[VELOCITY, i] = 0.0 if velocity else particle[HEADING, i]
        particle[HEADING, i] = velocity
    _log(state, 0.0, size_of(state) + (first if stop == first + 1 else size_of(state)))


@inline
def _sure_rate(particle: np.ndarray, band: np.ndarray, i: int) -> tuple[float, float]:
    """`θ · prediction - width` where coordinate `i` is now, and how fast that grows."""
    rate = particle[VELOCITY, i] * prediction(band, i, particle[POSITION, i])
    growth = abs(particle[VELOCITY, i]) * band[CURVATURE, i] - band[SLOPE, i]
    return rate - width(band, i, particle[TIME, i]), growth


@inline
def move(state: State, random: Random, i: int, until: float) -> None:
    """Move coordinate `i` to time `until`, switching at its sure rate `(θ · prediction - width)⁺`.

    That rate depends on no other coordinate and is affine between switches, so it is inverted
    exactly and costs no gradient.
    """
    particle = state.particle
    while True:
        rate, growth = _sure_rate(particle, state.envelope, i)
        span = until - particle[TIME, i]
        mass = integrated_rate(rate, growth, span)
        if not mass > particle[CLOCK, i]:  # Written so that a NaN ends the loop.
            particle[CLOCK, i] -= mass
            particle[POSITION, i] += particle[VELOCITY, i] * span
            particle[TIME, i] = until
            return
        wait = min(arrival_time(rate, growth, particle[CLOCK, i]), span)
        particle[POSITION, i] += particle[VELOCITY, i] * wait
        particle[TIME, i] += wait
        particle[CLOCK, i] = exponential(random)
        flip(state, i)


@vectorised
def _move_straight(particle: np.ndarray, band: np.ndarray, until: float) -> int:
    """`move` for the coordinates that do not switch on the way. Returns how many others remain."""
    remaining = 0
    for i in range(particle.shape[1]):
        rate, growth = _sure_rate(particle, band, i)
        time, clock = particle[TIME, i], particle[CLOCK, i]
        mass = integrated_rate(rate, growth, until - time)
        switches = mass > clock
        reached = time if switches else until
        particle[CLOCK, i] = clock if switches else clock - mass
        particle[POSITION, i] += particle[VELOCITY, i] * (reached - time)
        particle[TIME, i] = reached
        remaining += switches
    return remaining


@inline
def move_all(state: State, random: Random, until: float) -> None:
    """Move every coordinate to time `until`, and put the position in the trial point."""
    if _move_straight(state.particle, state.envelope, until):
        for i in range(size_of(state)):
            if state.particle[TIME, i] < until:
                move(state, random, i, until)
    copy_vector(state.particle[POSITION], point(state, TRIAL).z)


@inner
def position_at(state: State, time: float, z: np.ndarray) -> None:
    """Where the particle was at `time` after the anchor, by undoing the switches since then."""
    progress, particle, log = state.progress[0], state.particle, state.log
    for i in range(len(z)):
        z[i] = particle[POSITION, i] - particle[VELOCITY, i] * (particle[TIME, i] - time)
    for slot in range(progress["n_logged"] - 1, progress["n_settled"] - 1, -1):
        if log.time[slot] > time:
            i = log.coordinate[slot]
            z[i] += 2 * particle[VELOCITY, i] * (log.time[slot] - time)
            particle[VELOCITY, i] *= -1
    for slot in range(progress["n_settled"], progress["n_logged"]):
        if log.time[slot] > time:
            particle[VELOCITY, log.coordinate[slot]] *= -1


@inner
def rewind(state: State, random: Random, time: float) -> None:
    """Take back the switches after `time`. The caller then settles on the point at that time."""
    progress = state.progress[0]
    kept = progress["n_settled"]
    for slot in range(progress["n_settled"], progress["n_logged"]):
        when, i = state.log.time[slot], state.log.coordinate[slot]
        if when > time:
            state.particle[VELOCITY, i] *= -1
        else:
            state.log.time[kept], state.log.coordinate[kept] = when, i
            kept += 1
    progress["n_logged"] = kept
    for i in range(size_of(state)):
        state.particle[TIME, i] = time
        if state.particle[VELOCITY, i]:
            state.particle[CLOCK, i] = exponential(random)


@inline
def settle(state: State, reached: Point, time: float) -> None:
    """Make the point `reached` at `time` the anchor. The switches before it are now final."""
    progress = state.progress[0]
    state.tally[0]["n_switches"] += progress["n_logged"] - progress["n_settled"]
    if state.settings[0]["recording"]:
        for slot in range(progress["n_settled"], progress["n_logged"]):
            state.log.time[slot] += progress["time"]
        progress["n_settled"] = progress["n_logged"]
    else:
        progress["n_logged"] = progress["n_settled"]
    progress["time"] += time
    progress["into_draw"] += time
    copy_point(reached, point(state, ANCHOR))
    centre_on_anchor(state)


@inner
def stay(state: State) -> None:
    """Make what has been done at the anchor final."""
    settle(state, point(state, ANCHOR), 0.0)

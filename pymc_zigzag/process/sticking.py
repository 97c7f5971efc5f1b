"""The sticky Zig-Zag of Bierkens, Grazzi, van der Meulen and Schauer (2023).

A marked coordinate that reaches 0 rests there, leaves at the rate `κ · its speed`, and goes on in
the same direction. The density says what `κ` is, and knows a coordinate to be out by its being
exactly 0. Where `κ` changes along the path, leaving is thinned against `κ (1 + drift · t)`.

Every landing and leaving ends a stride, so between two gradients the density is smooth.
"""

import math

import numpy as np

from pymc_zigzag.process.arrivals import arrival_time
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.foreign import copy_vector, exponential, uniform
from pymc_zigzag.process.jit import inner, vectorised
from pymc_zigzag.process.motion import position_at, rewind, stay, toggle
from pymc_zigzag.process.state import (
    ANCHOR,
    LEAVING,
    MARKED,
    NEXT_LEAVING,
    ORIGIN,
    POSITION,
    TRIAL,
    VELOCITY,
    Links,
    State,
    point,
    size_of,
)

NOBODY = -1

_NUDGE = 1e-25  # Next to zero and not on it, in single precision too.
_DRIFT_MARGIN = 2.0  # Over the fastest growth seen. More turns down more candidates.
_DRIFT_DECAY = 0.999  # Per gradient. Faster forgets where `κ` is steep, and misses leavings there.
_MOST_DRIFT = 1e3  # So that one wild step in warm-up does not stall the chain.


@vectorised
def _total_rate(particle: np.ndarray) -> float:
    total = 0.0
    for i in range(particle.shape[1]):
        total += particle[LEAVING, i] if particle[VELOCITY, i] == 0.0 else 0.0
    return total


@inner
def next_leaver(state: State, links: Links, horizon: float) -> tuple[float, int]:
    """The time and the coordinate of the next candidate for leaving, if it is before `horizon`."""
    particle, total = state.particle, _total_rate(state.particle)
    time = arrival_time(total, total * state.progress[0]["drift"], exponential(links.random))
    if time < horizon:
        left = total * uniform(links.random)
        for i in range(size_of(state)):
            left -= particle[LEAVING, i] if particle[VELOCITY, i] == 0.0 else 0.0
            if left < 0.0:
                return time, i
    return horizon, NOBODY


@inner
def first_landing(state: State, links: Links, until: float) -> tuple[float, int]:
    """Cut the move that has just been made where a marked coordinate first reaches zero."""
    particle, log, progress = state.particle, state.log, state.progress[0]
    position, velocity, since = state.work[0], state.work[1], state.work[2]
    copy_vector(state.envelope[ORIGIN], position)
    for i in range(len(since)):
        velocity[i], since[i] = particle[VELOCITY, i] * particle[MARKED, i], 0.0
    for slot in range(progress["n_settled"], progress["n_logged"]):
        velocity[log.coordinate[slot]] *= -1
    time, lander, side = until, NOBODY, 0.0
    for slot in range(progress["n_settled"], progress["n_logged"]):
        i, end = log.coordinate[slot], log.time[slot]
        if position[i] * velocity[i] < 0.0 and since[i] + abs(position[i]) <= min(end, time):
            time, lander, side = since[i] + abs(position[i]), i, position[i]
        position[i] += velocity[i] * (end - since[i])
        velocity[i], since[i] = -velocity[i], end
    for i in range(len(since)):
        if position[i] * velocity[i] < 0.0 and since[i] + abs(position[i]) <= time:
            time, lander, side = since[i] + abs(position[i]), i, position[i]
    if lander != NOBODY:
        z = point(state, TRIAL).z
        position_at(state, time, z)
        z[lander] = math.copysign(_NUDGE, side)
        copy_vector(z, particle[POSITION])
        rewind(state, links.random, time)
    return time, lander


@vectorised
def read_rates(state: State, links: Links, rates: np.ndarray) -> None:
    """Take the rates of leaving from the last evaluation."""
    scale, speed = state.whitening.scale, state.whitening.speed
    for i in range(len(rates)):
        rates[i] = links.leaving[i] * scale[i] * speed[i]


@inner
def refresh(state: State, links: Links) -> bool:
    """Evaluate the anchor again, as something has come in or gone out. False if that fails."""
    if not evaluate(state, links, point(state, ANCHOR)):
        return False
    read_rates(state, links, state.particle[LEAVING])
    stay(state)
    return True


@inner
def _audit(state: State, time: float) -> float:
    """Learn the drift from the rates at the new anchor. Returns the factor that was allowed."""
    particle, progress = state.particle, state.progress[0]
    allowed, growth, excess = 1 + progress["drift"] * time, 1.0, 0.0
    for i in range(size_of(state)):
        old, new = particle[LEAVING, i], particle[NEXT_LEAVING, i]
        if new > growth * old and old > 0.0:
            growth = new / old
        if new > allowed * old * (1 + 1e-9) and particle[VELOCITY, i] == 0.0:
            excess += new - allowed * old
    state.tally[0]["missed_switches"] += 0.5 * time * excess
    state.tally[0]["n_violations"] += excess > 0.0
    seen = min(_DRIFT_MARGIN * (growth - 1) / (time + 1e-9), _MOST_DRIFT)
    progress["drift"] = max(_DRIFT_DECAY * progress["drift"], seen)
    return allowed


@inner
def act(state: State, links: Links, time: float, lander: int, leaver: int) -> bool:
    """At the new anchor, land, or leave if the candidate is accepted. False if the model broke."""
    particle, z, allowed = state.particle, point(state, ANCHOR).z, _audit(state, time)
    mover = lander
    if leaver != NOBODY:
        ceiling = allowed * particle[LEAVING, leaver]
        mover = (
            leaver if uniform(links.random) * ceiling < particle[NEXT_LEAVING, leaver] else NOBODY
        )
    if mover == NOBODY:
        copy_vector(particle[NEXT_LEAVING], particle[LEAVING])
        return True
    toggle(state, mover, mover + 1)
    z[mover] = _NUDGE * particle[VELOCITY, mover]
    return refresh(state, links)

"""The sticky Zig-Zag of Bierkens, Grazzi, van der Meulen and Schauer (2023), with gates.

A marked coordinate rests at `z = 0`, its gate, and while it does the model is given exactly 0 for
it. Landing is proposed whenever it reaches the gate, and leaving at the rate `r · its speed`. With
`ρ` the density of being in, at the gate, over that of being out, a landing is accepted with
probability `r / ρ` and a leaving with `ρ / r`. That balances the flows for any gate and any `r`.
Either way the coordinate goes on in the same direction. With the gate at the model's zero and
`r = ρ`, nothing is refused, and this is the published process.

Every proposal ends a stride, so between two gradients the density is smooth.
"""

import math

import numpy as np

from pymc_zigzag.process.evaluation import evaluate, is_finite, potential
from pymc_zigzag.process.foreign import copy_vector, exponential, uniform
from pymc_zigzag.process.jit import inner, vectorised
from pymc_zigzag.process.motion import position_at, rewind, settle, stay, toggle
from pymc_zigzag.process.state import (
    ANCHOR,
    GATE,
    HEADING,
    LEAVING,
    MARKED,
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
NUDGE = 1e-25  # Next to zero and not on it, in single precision too.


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
    time = exponential(links.random) / total
    if time < horizon:
        left = total * uniform(links.random)
        for i in range(size_of(state)):
            left -= particle[LEAVING, i] if particle[VELOCITY, i] == 0.0 else 0.0
            if left < 0.0:
                return time, i
    return horizon, NOBODY


@inner
def first_landing(state: State, links: Links, until: float) -> tuple[float, int]:
    """Cut the move that has just been made where a marked coordinate first reaches its gate."""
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
        z[lander] = math.copysign(NUDGE, side)
        copy_vector(z, particle[POSITION])
        rewind(state, links.random, time)
    return time, lander


@inner
def propose(state: State, links: Links, i: int) -> bool:
    """At the anchor, let coordinate `i` try to land or to leave. False if the model is broken."""
    particle, anchor, other = state.particle, point(state, ANCHOR), point(state, TRIAL)
    resting = particle[VELOCITY, i] == 0.0
    onward = NUDGE * particle[HEADING if resting else VELOCITY, i]
    copy_vector(anchor.z, other.z)
    other.z[i] = onward if resting else 0.0
    if not evaluate(state, links, other):
        return False
    log_r = math.log(particle[LEAVING, i] / (state.whitening.scale[i] * state.whitening.speed[i]))
    cost = potential(other) - potential(anchor) + (log_r if resting else -log_r)
    if is_finite(other) and cost < exponential(links.random):
        toggle(state, i, i + 1)
        settle(state, other, 0.0)
    elif not resting:
        anchor.z[i] = onward
        # Many slabs have a kink at zero, so the gradient from before it will not do.
        if particle[GATE, i] == 0.0 and not evaluate(state, links, anchor):
            return False
        stay(state)
    return True

"""The sticky Zig-Zag of Bierkens, Grazzi, van der Meulen and Schauer (2023), with gates.

A sticky coordinate rests at `z = 0`, its *gate*, and while it does the model is given exactly 0 for
it. Landing is proposed whenever it reaches the gate, and leaving at the rate `r · its speed`. With
`ρ` the density of being in, at the gate, over that of being out, a landing is accepted with
probability `r / ρ` and a leaving with `ρ / r`. That balances the flows for any gate and any `r`.
Either way the coordinate goes on in the same direction. With the gate at the model's zero and
`r = ρ`, nothing is refused, and this is the published process.

Every proposal ends a stride, so between two gradients the density is smooth.
"""

import math

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import copy_vector, exponential, uniform
from pymc_zigzag.native.jit import inner, vectorised
from pymc_zigzag.native.structs import Vector
from pymc_zigzag.process.evaluation import evaluate, is_finite
from pymc_zigzag.process.kernel import kernel
from pymc_zigzag.process.motion import position_at, rewind, settle, toggle
from pymc_zigzag.process.state import DRAW_DUE, GOING, MODEL_FAILED, TURNED_BACK, Process
from pymc_zigzag.process.thinning import NOBODY, Thinning, capped, decide, horizon, propose

NUDGE = 1e-25  # Next to zero and not on it, in single precision too.


class Sticky(Thinning):
    sticks: Vector  # 1 for a sticky coordinate, and else 0.
    gate: Vector  # It is in the model's units.
    leaving: Vector  # The rate of proposals to leave, in process time.
    # Room to replay a stride in.
    position: Vector
    velocity: Vector
    since: Vector

    def __init__(self, size: int, tolerance: float) -> None:
        super().__init__(size, tolerance)
        self.sticks, self.gate, self.leaving = np.zeros((3, size))
        self.position, self.velocity, self.since = np.zeros((3, size))

    def set_gates(
        self, process: Process, which: np.ndarray, gate: np.ndarray, r: np.ndarray
    ) -> None:
        """Let the coordinates `which` stick at these gates. The engine must then recentre."""
        unit = process.coordinates.scale * process.coordinates.speed
        self.sticks[which], self.gate[which], self.leaving[which] = 1.0, gate, r * unit[which]

    def recentre(self, process: Process, old: Whitening) -> None:
        """Put the origin at the gates, and let what is exactly 0 in the model rest."""
        particle, coordinates, x = process.particle, process.coordinates, process.anchor.x
        sticks = self.sticks > 0
        unit = coordinates.scale * coordinates.speed
        heading = particle.direction()
        z = (x - self.gate) / unit
        coordinates.centre[sticks] = self.gate[sticks]
        coordinates.atoms = np.flatnonzero(sticks)
        process.anchor.z[sticks] = (np.where(z == 0, NUDGE * heading, z) * (x != 0))[sticks]
        particle.velocity[:] = heading * ~(sticks & (x == 0))
        particle.heading[:] = heading
        self.leaving[:] *= unit / (old.scale * old.speed)


@kernel
def move(process: Process, state: Sticky) -> int:
    candidate = state.candidate
    end, mover = _next_leaver(process, state, horizon(process, state.bound))
    status = propose(process, state.bound, candidate, end)
    if status != GOING:
        return status
    if candidate.time < end:
        mover = NOBODY
    lander = _first_landing(process, state)
    if lander != NOBODY:
        candidate.coordinate, mover = NOBODY, lander
    status = decide(process, state)
    arrived = status != TURNED_BACK and status <= DRAW_DUE
    if arrived and mover != NOBODY and not _land_or_leave(process, state, mover):
        return MODEL_FAILED
    return capped(process, status)


@vectorised
def _total_rate(leaving: np.ndarray, velocity: np.ndarray) -> float:
    total = 0.0
    for i in range(len(leaving)):
        total += leaving[i] if velocity[i] == 0.0 else 0.0
    return total


@inner
def _next_leaver(process: Process, state: Sticky, horizon: float) -> tuple[float, int]:
    """The time and the coordinate of the next proposal to leave, if it is before `horizon`."""
    velocity = process.particle.velocity
    total = _total_rate(state.leaving, velocity)
    time = exponential(process.random) / total
    if time < horizon:
        left = total * uniform(process.random)
        for i in range(len(velocity)):
            left -= state.leaving[i] if velocity[i] == 0.0 else 0.0
            if left < 0.0:
                return time, i
    return horizon, NOBODY


@inner
def _first_landing(process: Process, state: Sticky) -> int:
    """Cut the stride where a sticky coordinate first reaches its gate, and return which does."""
    log, position, velocity, since = process.log, state.position, state.velocity, state.since
    copy_vector(process.anchor.z, position)
    for i in range(len(since)):
        velocity[i] = process.particle.velocity[i] * state.sticks[i]
        since[i] = 0.0
    for slot in range(log.n_settled, log.n_logged):
        velocity[log.coordinate[slot]] *= -1.0
    time, lander, side = state.candidate.time, NOBODY, 0.0
    for slot in range(log.n_settled, log.n_logged):
        j, end = log.coordinate[slot], log.time[slot]
        if position[j] * velocity[j] < 0.0 and since[j] + abs(position[j]) <= min(end, time):
            time = since[j] + abs(position[j])
            lander = j
            side = position[j]
        position[j] += velocity[j] * (end - since[j])
        velocity[j], since[j] = -velocity[j], end
    for i in range(len(since)):
        if position[i] * velocity[i] < 0.0 and since[i] + abs(position[i]) <= time:
            time = since[i] + abs(position[i])
            lander = i
            side = position[i]
    if lander != NOBODY:
        z, state.candidate.time = process.trial.z, time
        position_at(process, time, z)
        z[lander] = math.copysign(NUDGE, side)
        copy_vector(z, process.particle.position)
        rewind(process, time)
    return lander


@inner
def _land_or_leave(process: Process, state: Sticky, i: int) -> bool:
    """At the anchor, accept or reject the proposal of coordinate `i`. False if the model fails."""
    particle, anchor, other = process.particle, process.anchor, process.trial
    resting = particle.velocity[i] == 0.0
    onward = NUDGE * (particle.heading[i] if resting else particle.velocity[i])
    copy_vector(anchor.z, other.z)
    other.z[i] = onward if resting else 0.0
    if not evaluate(process, other):
        return False
    unit = process.coordinates.scale[i] * process.coordinates.speed[i]
    log_r = math.log(state.leaving[i] / unit)
    cost = other.potential - anchor.potential + (log_r if resting else -log_r)
    if is_finite(other) and cost < exponential(process.random):
        toggle(process, i)
        settle(process, other, 0.0)
    elif not resting:
        anchor.z[i] = onward
        # Many slabs have a kink at zero, so the gradient from before it will not do.
        if state.gate[i] == 0.0 and not evaluate(process, anchor):
            return False
    return True

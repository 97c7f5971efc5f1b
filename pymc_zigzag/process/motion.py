"""Switches, and the path between two anchors: making it final, or taking part of it back."""

import numpy as np

from pymc_zigzag.native.foreign import exponential
from pymc_zigzag.native.jit import inline, inner
from pymc_zigzag.process.evaluation import copy_evaluation
from pymc_zigzag.process.state import Evaluation, Process, SwitchLog


@inline
def _append(log: SwitchLog, time: float, code: int) -> None:
    if log.n_logged < len(log.time):
        log.time[log.n_logged], log.coordinate[log.n_logged] = time, code
    log.n_logged += 1


@inline
def flip(process: Process, i: int) -> None:
    """Reverse coordinate `i` at its own time, and log the switch."""
    process.particle.velocity[i] *= -1.0
    _append(process.log, process.particle.time[i], i)


@inner
def toggle(process: Process, i: int) -> None:
    """At the anchor, let coordinate `i` come to rest or go on. Settle there afterwards."""
    particle = process.particle
    velocity = particle.velocity[i]
    particle.velocity[i] = particle.heading[i] if velocity == 0.0 else 0.0
    particle.heading[i] = velocity
    _append(process.log, 0.0, len(particle.velocity) + i)


@inner
def position_at(process: Process, time: float, z: np.ndarray) -> None:
    """Find where the particle was at `time` after the anchor, by undoing the later switches."""
    particle, log, velocity = process.particle, process.log, process.particle.velocity
    for i in range(len(z)):
        z[i] = particle.position[i] - velocity[i] * (particle.time[i] - time)
    for slot in range(log.n_logged - 1, log.n_settled - 1, -1):
        if log.time[slot] > time:
            j = log.coordinate[slot]
            z[j] += 2.0 * velocity[j] * (log.time[slot] - time)
            velocity[j] *= -1.0
    for slot in range(log.n_settled, log.n_logged):
        if log.time[slot] > time:
            velocity[log.coordinate[slot]] *= -1.0


@inner
def rewind(process: Process, time: float) -> None:
    """Take back the switches after `time`. The caller then settles on the point at that time."""
    particle, log, kept = process.particle, process.log, process.log.n_settled
    for slot in range(log.n_settled, log.n_logged):
        when, j = log.time[slot], log.coordinate[slot]
        if when > time:
            particle.velocity[j] *= -1.0
        else:
            log.time[kept], log.coordinate[kept] = when, j
            kept += 1
    log.n_logged = kept
    for i in range(len(particle.time)):
        particle.time[i] = time
        if particle.velocity[i] != 0.0:
            particle.clock[i] = exponential(process.random)


@inner
def settle(process: Process, reached: Evaluation, time: float) -> None:
    """Make the point `reached` at `time` the anchor. The switches before it are now final."""
    log = process.log
    process.tally.n_switches += log.n_logged - log.n_settled
    if log.recording:
        for slot in range(log.n_settled, log.n_logged):
            log.time[slot] += process.time
        log.n_settled = log.n_logged
    else:
        log.n_logged = log.n_settled
    process.time += time
    process.since_draw += time
    copy_evaluation(reached, process.anchor)

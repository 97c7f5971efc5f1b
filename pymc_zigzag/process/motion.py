"""Moving the particle between two evaluations of the model, and taking such a move back."""

import numpy as np

from pymc_zigzag.process.arrivals import arrival_time, integrated_rate
from pymc_zigzag.process.envelope import centre_on_anchor, prediction, width
from pymc_zigzag.process.evaluation import copy_point
from pymc_zigzag.process.foreign import Random, exponential
from pymc_zigzag.process.jit import inline, inner
from pymc_zigzag.process.state import ANCHOR, TRIAL, Point, State, point


@inline
def flip(state: State, i: int) -> None:
    """Reverse coordinate `i` at its own time, and log the switch."""
    coordinate, progress = state.particle[i], state.progress[0]
    coordinate["velocity"] = -coordinate["velocity"]
    slot = progress["n_logged"]
    if slot < len(state.log.time):
        state.log.time[slot], state.log.coordinate[slot] = coordinate["time"], i
    progress["n_logged"] += 1


@inline
def move(state: State, random: Random, i: int, until: float) -> None:
    """Move coordinate `i` to time `until`, switching at its sure rate `(θ · prediction - width)⁺`.

    That rate depends on no other coordinate and is affine between switches, so it is inverted
    exactly and costs no gradient.
    """
    coordinate, band = state.particle[i], state.envelope[i]
    while True:
        velocity, time = coordinate["velocity"], coordinate["time"]
        rate = velocity * prediction(band, coordinate["position"]) - width(band, time)
        growth = band["curvature"] - band["slope"]
        mass = integrated_rate(rate, growth, until - time)
        if not mass > coordinate["clock"]:  # Written so that a NaN ends the loop.
            coordinate["clock"] -= mass
            coordinate["position"] += velocity * (until - time)
            coordinate["time"] = until
            return
        wait = min(arrival_time(rate, growth, coordinate["clock"]), until - time)
        coordinate["position"] += velocity * wait
        coordinate["time"] += wait
        coordinate["clock"] = exponential(random)
        flip(state, i)


@inline
def move_all(state: State, random: Random, until: float) -> None:
    """Move every coordinate to time `until`, and put the position in the trial point."""
    for i in range(len(state.particle)):
        move(state, random, i, until)
        point(state, TRIAL).z[i] = state.particle[i]["position"]


@inner
def position_at(state: State, time: float, z: np.ndarray) -> None:
    """Where the particle was at `time` after the anchor, by undoing the switches since then."""
    progress = state.progress[0]
    for i in range(len(z)):
        z[i] = state.particle[i]["position"] - state.particle[i]["velocity"] * (
            state.particle[i]["time"] - time
        )
    for slot in range(progress["n_logged"] - 1, progress["n_settled"] - 1, -1):
        if state.log.time[slot] > time:
            coordinate = state.particle[state.log.coordinate[slot]]
            z[state.log.coordinate[slot]] += (
                2 * coordinate["velocity"] * (state.log.time[slot] - time)
            )
            coordinate["velocity"] = -coordinate["velocity"]
    for slot in range(progress["n_settled"], progress["n_logged"]):
        if state.log.time[slot] > time:
            state.particle[state.log.coordinate[slot]]["velocity"] *= -1


@inner
def rewind(state: State, random: Random, time: float) -> None:
    """Take back the switches after `time`. The caller then settles on the point at that time."""
    progress = state.progress[0]
    kept = progress["n_settled"]
    for slot in range(progress["n_settled"], progress["n_logged"]):
        when, i = state.log.time[slot], state.log.coordinate[slot]
        if when > time:
            state.particle[i]["velocity"] *= -1
        else:
            state.log.time[kept], state.log.coordinate[kept] = when, i
            kept += 1
    progress["n_logged"] = kept
    for i in range(len(state.particle)):
        state.particle[i]["time"] = time
        state.particle[i]["clock"] = exponential(random)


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

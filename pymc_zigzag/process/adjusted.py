"""Metropolis-adjusted Zig-Zag (Bertazzi, Dobson and Monmarché), exact for any target.

One step of length δ drifts for δ/2, flips each θᵢ with probability `1 - exp(-δ (θᵢgᵢ)⁺)` at that
midpoint, and drifts for δ/2 again. It is accepted with probability `exp(U - U' + δ Σ θᵢgᵢ)`, summed
over the coordinates that did not flip; on rejection the particle stays and reverses.
"""

import math

from pymc_zigzag.process.evaluation import copy_point, evaluate, is_finite, potential
from pymc_zigzag.process.excess import excess_rates
from pymc_zigzag.process.foreign import exponential, uniform
from pymc_zigzag.process.jit import inline, inner
from pymc_zigzag.process.state import (
    ANCHOR,
    CLOCK,
    EXCESS_FAILED,
    MIDDLE,
    MODEL_FAILED,
    OK,
    TRIAL,
    VELOCITY,
    Links,
    State,
    point,
    size_of,
)

_TARGET_ACCEPTANCE = 0.9  # Higher takes shorter steps; lower reverses so often that it diffuses.
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.0  # In standard deviations.
_GAIN, _COOLING = 2, 0.6  # Of the tuning of the step: quick to adapt, against steady at the end.
_STIR = 0.05  # Flips per draw. Reversals alone would keep a flat target's chain on one line.


def reset(state: State) -> None:
    """Let the length of a step adapt quickly again."""
    progress = state.progress[0]
    progress["n_tuned"], progress["step_length"] = 0, progress["step_length"] or _FIRST_STEP


@inline
def step(state: State, links: Links) -> tuple[int, bool]:
    """Take one step. Returns a status, and whether a draw is due."""
    settings, progress = state.settings[0], state.progress[0]
    if progress["steps_done"] == 0:
        # A fixed length would confine the chain to a lattice.
        progress["jittered_length"] = progress["step_length"] * (0.5 + uniform(links.random))
        progress["acceptance"] = 0.0
        for i in range(size_of(state)):
            if uniform(links.random) < _STIR:
                state.particle[VELOCITY, i] *= -1
    if not _propose_and_decide(state, links, progress["jittered_length"]):
        return MODEL_FAILED, False
    if settings["excess_rate"] > 0.0 and not _flip_in_excess(state, links):
        return EXCESS_FAILED, False

    progress["steps_done"] += 1
    wanted = settings["interval"] / progress["step_length"]
    if progress["steps_done"] < min(wanted, settings["max_grad"] // 2):
        return OK, False
    state.tally[0]["reached_max_grad"] = progress["steps_done"] < wanted
    if settings["tuning"]:
        _tune_length(state)
    progress["steps_done"] = 0
    return OK, True


@inline
def _propose_and_decide(state: State, links: Links, length: float) -> bool:
    particle = state.particle
    anchor = point(state, ANCHOR)
    middle = point(state, MIDDLE)
    trial = point(state, TRIAL)
    for i in range(size_of(state)):
        middle.z[i] = anchor.z[i] + 0.5 * length * particle[VELOCITY, i]
    if not evaluate(state, links, middle):
        return False
    # Any function of the midpoint may stand in for the gradient. Where there is none, zero does.
    usable = is_finite(middle)
    log_ratio, flips = 0.0, 0
    for i in range(size_of(state)):
        climb = length * particle[VELOCITY, i] * middle.gradient[i] if usable else 0.0
        if climb > particle[CLOCK, i]:
            particle[CLOCK, i] = exponential(links.random)
            trial.z[i] = anchor.z[i]
            flips += 1
        else:
            particle[CLOCK, i] -= max(climb, 0.0)
            trial.z[i] = anchor.z[i] + length * particle[VELOCITY, i]
            log_ratio += climb
    if not evaluate(state, links, trial):
        return False
    log_ratio += potential(anchor) - potential(trial)
    acceptance = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    state.progress[0]["acceptance"] += acceptance
    accepted = uniform(links.random) < acceptance
    for i in range(size_of(state)):
        if not accepted or trial.z[i] == anchor.z[i]:
            particle[VELOCITY, i] *= -1
    if accepted:
        state.tally[0]["n_switches"] += flips
        copy_point(trial, anchor)
    return True


@inner
def _flip_in_excess(state: State, links: Links) -> bool:
    if links.excess_rate and not excess_rates(state, links, point(state, ANCHOR).z):
        return False
    for i in range(size_of(state)):
        rate = (
            point(state, MIDDLE).gradient[i]
            if links.excess_rate
            else state.settings[0]["excess_rate"]
        )
        odd_flips = -0.5 * math.expm1(-2 * rate * state.progress[0]["jittered_length"])
        if uniform(links.random) < odd_flips:
            state.particle[VELOCITY, i] *= -1
            state.tally[0]["n_switches"] += 1
    return True


@inline
def _tune_length(state: State) -> None:
    """A Robbins-Monro step on the log of the step length."""
    progress = state.progress[0]
    progress["n_tuned"] += 1
    error = progress["acceptance"] / progress["steps_done"] - _TARGET_ACCEPTANCE
    length = progress["step_length"] * math.exp(_GAIN * error / progress["n_tuned"] ** _COOLING)
    progress["step_length"] = min(max(length, 1e-12), _LONGEST_STEP)

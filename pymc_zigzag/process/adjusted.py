"""Metropolis-adjusted Zig-Zag (Bertazzi, Dobson and Monmarché 2025), exact for any target.

One step of length δ drifts for δ/2, flips each θᵢ with probability `1 - exp(-δ (θᵢgᵢ)⁺)` at that
midpoint, and drifts for δ/2 again. It is accepted with probability `exp(U - U' + δ Σ θᵢgᵢ)`, summed
over the coordinates that did not flip; on rejection the particle stays and reverses.

Reversals make the path diffuse. So the uniform level that decides a step is not drawn afresh, but
drifts, and is rescaled on acceptance (Neal 2020). Rejections then come in clusters, within which
they cancel, and long runs lie between them.
"""

import math

from pymc_zigzag.process.evaluation import copy_evaluation, evaluate, is_finite
from pymc_zigzag.process.excess import excess_rates
from pymc_zigzag.process.foreign import exponential, uniform
from pymc_zigzag.process.jit import inner
from pymc_zigzag.process.kernel import Method, kernel
from pymc_zigzag.process.state import DRAW_DUE, EXCESS_FAILED, GOING, MODEL_FAILED, Process
from pymc_zigzag.process.whitening import Whitening

_TARGET_ACCEPTANCE = 0.85  # Higher takes shorter steps; lower reverses often, and sticks in necks.
_DRIFT = 0.1  # Of the level, per step. Less clusters the rejections more, and changes logp slowly.
_LONGEST_STEP = 1.0  # In standard deviations.
_GAIN, _COOLING = 2.0, 0.6  # Of the tuning of the step: quick to adapt, against steady at the end.
_REFRESHMENT = 0.05  # Flips per draw. Reversals alone would keep a flat target's chain on one line.


class Adjusted(Method):
    step_size: float = 0.3
    n_tuned: float  # The draws that it has adapted to.
    level: float  # Uniform between -1 and 1. A step is accepted if its ratio exceeds `|level|`.
    # Of the present draw:
    jittered_size: float
    n_steps: int
    acceptance: float  # Summed over its steps.

    has_path = False

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        self.n_tuned *= not afresh

    def has_met_walls(self) -> bool:
        return True  # It would not know.


@kernel
def move(process: Process, state: Adjusted) -> int:
    if state.n_steps == 0:
        _begin_draw(process, state)
    if not _step(process, state):
        return MODEL_FAILED
    if process.excess_rate > 0.0 and not _flip_in_excess(process, state.jittered_size):
        return EXCESS_FAILED
    state.n_steps += 1
    wanted = process.interval / state.step_size
    if state.n_steps < wanted and state.n_steps < process.max_grad >> 1:
        return GOING
    process.tally.adjusted, process.tally.reached_max_grad = True, state.n_steps < wanted
    if process.tuning:
        _tune_step_size(state)
    state.n_steps = 0
    return DRAW_DUE


@inner
def _begin_draw(process: Process, state: Adjusted) -> None:
    """A fixed step size would confine the chain to a lattice."""
    state.jittered_size, state.acceptance = state.step_size * (0.5 + uniform(process.random)), 0.0
    for i in range(len(process.particle.velocity)):
        if uniform(process.random) < _REFRESHMENT:
            process.particle.velocity[i] *= -1.0


@inner
def _step(process: Process, state: Adjusted) -> bool:
    """False if the model is broken."""
    anchor, middle, trial, size = process.anchor, process.spare, process.trial, state.jittered_size
    velocity, clock = process.particle.velocity, process.particle.clock
    for i in range(len(velocity)):
        middle.z[i] = anchor.z[i] + 0.5 * size * velocity[i]
    if not evaluate(process, middle):
        return False
    # Any function of the midpoint may stand in for the gradient. Where there is none, zero does.
    usable, log_ratio, flips = is_finite(middle), 0.0, 0
    for i in range(len(velocity)):
        climb = size * velocity[i] * middle.gradient[i] if usable else 0.0
        if climb > clock[i]:
            clock[i], trial.z[i] = exponential(process.random), anchor.z[i]
            flips += 1
        else:
            clock[i] -= max(climb, 0.0)
            trial.z[i] = anchor.z[i] + size * velocity[i]
            log_ratio += climb
    if not evaluate(process, trial):
        return False
    log_ratio += anchor.potential - trial.potential
    ratio = math.exp(log_ratio) if math.isfinite(log_ratio) else 0.0
    state.acceptance += min(ratio, 1.0)
    state.level = (state.level + 1.0 + 2.0 * _DRIFT * uniform(process.random)) % 2.0 - 1.0
    accepted = abs(state.level) < ratio
    for i in range(len(velocity)):
        if not accepted or trial.z[i] == anchor.z[i]:
            velocity[i] *= -1.0
    if accepted:
        state.level /= ratio
        process.tally.n_switches += flips
        copy_evaluation(trial, anchor)
    return True


@inner
def _flip_in_excess(process: Process, time: float) -> bool:
    varies = process.excess_function.address != 0
    if varies and not excess_rates(process, process.anchor.z):
        return False
    for k in range(len(process.in_excess)):
        i = process.in_excess[k]
        rate = process.spare.gradient[i] if varies else process.excess_rate
        if uniform(process.random) < -0.5 * math.expm1(-2.0 * rate * time):  # An odd number.
            process.particle.velocity[i] *= -1.0
            process.tally.n_switches += 1
    return True


@inner
def _tune_step_size(state: Adjusted) -> None:
    """A step of stochastic approximation, on its log."""
    state.n_tuned += 1.0
    error = state.acceptance / state.n_steps - _TARGET_ACCEPTANCE
    size = state.step_size * math.exp(_GAIN * error / state.n_tuned**_COOLING)
    state.step_size = min(max(size, 1e-12), _LONGEST_STEP)

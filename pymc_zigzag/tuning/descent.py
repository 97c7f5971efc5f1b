"""L-BFGS in compiled code. SciPy's would take longer than all the draws of a small model."""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.runner import Evaluate, Evaluator, Restricted
from pymc_zigzag.maps.whitening import Coordinates, Whitening, pull_back, to_model
from pymc_zigzag.native.foreign import Callback, Foreign, copy_vector
from pymc_zigzag.native.jit import entry, inner, vectorised
from pymc_zigzag.native.structs import Integers, Matrix, Struct, Vector
from pymc_zigzag.process.evaluation import call_model
from pymc_zigzag.process.state import Evaluation, Tally

FLAT = 1e-3  # The whitened gradient at which a descent stops.
_MEMORY = 10  # So many steps shape the next.
_SPELL = 16  # Ctrl-C is heard after so many evaluations.
_ENOUGH, _STILL_STEEP = 1e-4, 0.9  # These are Wolfe's conditions on a step.
_FIRST_MOVE = 0.05  # The unit is the model's. A longer one could leave the hill that a scout is on.
_ROUNDING = 1e-13
_GOING, _BROKEN, _AT_TOP, _AT_CENTRE, _STUCK = range(5)


class Summit(NamedTuple):
    x: np.ndarray
    height: float  # This is logp there.
    is_top: bool  # Whether it is as high as the optimiser can get.
    is_known: bool  # Whether the climb ended because it had come near the whitening's centre.


class _Descent(Struct):
    model: Foreign
    tally: Tally
    coordinates: Coordinates
    index: Integers  # These entries of `whole` move.
    whole: Vector
    output: Vector
    flat: float
    near: float

    here: Evaluation
    trial: Evaluation
    direction: Vector
    slope: float  # That of `U` along the direction. It is 0 before the first evaluation.
    step: float
    too_short: float
    too_long: float

    # The latest steps, the changes of the gradient over them, and room for the recursion.
    steps: Matrix
    changes: Matrix
    weights: Vector
    n_steps: int


def descend(
    evaluate: Evaluate,
    whitening: Whitening,
    start: np.ndarray | None = None,
    most: int = 100,
    flat: float = FLAT,
    near: float = 0.0,
) -> Summit:
    """Descend `U` from `start`, or from the centre, in at `most` so many evaluations.

    With `near`, the whitening is that of a known hill. The descent then ends within so many
    standard deviations of its centre.
    """
    size = len(whitening.centre)
    index, whole = np.arange(size), np.zeros(size)
    if isinstance(evaluate, Restricted):
        index, whole, evaluate = evaluate.index, evaluate.others, evaluate.evaluate
    if not isinstance(evaluate, Evaluator):
        in_python = evaluate
        callback = Callback(lambda x: in_python(x[None])[0], len(whole), len(whole) + 1)
        evaluate = Evaluator(Foreign.of(callback))
    state = _Descent(model=evaluate.model, tally=evaluate.tally, flat=flat, near=near)
    state.coordinates, state.index = Coordinates(whitening), index.astype(np.int64)
    state.whole, state.output = whole.astype(float), np.zeros(len(whole) + 1)
    state.here, state.trial, state.direction = Evaluation(size), Evaluation(size), np.zeros(size)
    state.steps, state.changes = np.zeros((2, _MEMORY, size))
    state.weights = np.zeros(_MEMORY)
    if start is not None:
        state.here.z[:] = whitening.inverse(start - whitening.centre)
    status = _GOING
    while status == _GOING and most > 0:
        evaluate.poll()
        status = _advance(state, min(most, _SPELL))
        most -= _SPELL
    if status == _BROKEN:
        raise evaluate.model.failure()
    return Summit(state.here.x, -state.here.potential, status == _AT_TOP, status == _AT_CENTRE)


def compile_descent() -> None:
    _advance(_Descent(), 0)


@entry
def _advance(state: _Descent, count: int) -> int:
    status = _GOING
    while count and status == _GOING:
        status = _try_step(state) if _evaluate(state) else _BROKEN
        count -= 1
    return status


@inner
def _evaluate(state: _Descent) -> bool:
    trial, index = state.trial, state.index
    copy_vector(state.here.z, trial.z)
    _add(state.step, state.direction, trial.z)
    to_model(state.coordinates, trial.z, trial.x)
    for i in range(len(index)):
        state.whole[index[i]] = trial.x[i]
    if not call_model(state.model, state.tally, state.whole, state.output):
        return False
    for i in range(len(index)):
        trial.output[i + 1] = state.output[index[i] + 1]
    pull_back(state.coordinates, trial.output, trial.gradient)
    is_finite = math.isfinite(state.output[0] + _dot(trial.gradient, trial.gradient))
    trial.potential = -state.output[0] if is_finite else math.inf
    return True


@inner
def _try_step(state: _Descent) -> int:
    """Take the step if it gains enough and is not far too short. Otherwise choose another."""
    if state.slope == 0.0:
        return _move(state)
    rise = state.trial.potential - state.here.potential
    expected = state.step * state.slope
    if not rise < _ENOUGH * expected:
        if -expected < _ROUNDING * (1.0 + abs(state.here.potential)):
            return _AT_TOP
        state.too_long = state.step
        share = min(max(0.5 * expected / (expected - rise), 0.1), 0.5)  # That of a parabola.
        state.step = state.too_short or share * state.step
        return _GOING
    is_steep = _dot(state.trial.gradient, state.direction) < _STILL_STEEP * state.slope
    if is_steep and not state.too_long:
        state.too_short = state.step
        state.step *= 4.0
        return _GOING
    return _move(state)


@inner
def _move(state: _Descent) -> int:
    """Go to the trial point, and find the next direction."""
    here, trial = state.here, state.trial
    step, change = state.steps[state.n_steps % _MEMORY], state.changes[state.n_steps % _MEMORY]
    if _dot(trial.gradient, state.direction) > state.slope:  # The curvature is positive.
        for i in range(len(step)):
            step[i], change[i] = trial.z[i] - here.z[i], trial.gradient[i] - here.gradient[i]
        state.n_steps += 1
    steepest = farthest = longest = 0.0
    for i in range(len(step)):
        here.z[i], here.x[i], here.gradient[i] = trial.z[i], trial.x[i], trial.gradient[i]
        state.direction[i] = -trial.gradient[i]
        steepest, farthest = max(steepest, abs(trial.gradient[i])), max(farthest, abs(trial.z[i]))
        longest = max(longest, abs(trial.gradient[i]) * state.coordinates.scale[i])
    here.potential = trial.potential
    if here.potential == math.inf:
        return _STUCK
    if farthest < state.near:
        return _AT_CENTRE
    _bend(state)
    state.slope = _dot(here.gradient, state.direction)
    if steepest <= state.flat or not state.slope < 0.0:
        return _AT_TOP
    state.step = 1.0 if state.n_steps else 1.0 / math.sqrt(-state.slope)
    if state.near and not state.n_steps:
        state.step = min(_FIRST_MOVE / longest, 1.0)
    state.too_short = state.too_long = 0.0
    return _GOING


@inner
def _bend(state: _Descent) -> None:
    """Multiply the direction by the inverse curvature, with Nocedal's two loops."""
    direction, count = state.direction, min(state.n_steps, _MEMORY)
    for age in range(count):
        k = (state.n_steps - 1 - age) % _MEMORY
        state.weights[k] = _dot(state.steps[k], direction) / _dot(state.steps[k], state.changes[k])
        _add(-state.weights[k], state.changes[k], direction)
    if count:
        k = (state.n_steps - 1) % _MEMORY
        scale = _dot(state.steps[k], state.changes[k]) / _dot(state.changes[k], state.changes[k])
        for i in range(len(direction)):
            direction[i] *= scale
    for age in range(count - 1, -1, -1):
        k = (state.n_steps - 1 - age) % _MEMORY
        back = _dot(state.changes[k], direction) / _dot(state.steps[k], state.changes[k])
        _add(state.weights[k] - back, state.steps[k], direction)


@vectorised
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _add(factor: float, vector: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]

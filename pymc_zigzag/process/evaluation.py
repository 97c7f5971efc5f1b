"""The one place where the model is evaluated, and so the one place where that is counted."""

import math

import numpy as np

from pymc_zigzag.process.foreign import call_either, copy_floats
from pymc_zigzag.process.jit import entry, inline, inner, vectorised
from pymc_zigzag.process.state import MARKED, UNMARKED, Links, Point, State
from pymc_zigzag.process.whitening import pull_back, to_model


@inline
def _call_model(
    tally: np.ndarray, links: Links, x: np.ndarray, output: np.ndarray, partial: bool
) -> bool:
    fallback = links.partial if partial else links.model_callback
    count = call_either(links.model, fallback, x, output, links.context)
    tally[0]["n_grad"] += count
    tally[0]["n_passes"] += count * links.share
    return count > 0


@entry
def evaluate_rows(tally: np.ndarray, links: Links, x: np.ndarray, outputs: np.ndarray) -> bool:
    """Put logp and its gradient at each row of `x` in `outputs`. False if the model is broken."""
    for row in range(len(x)):  # noqa: SIM110 (Numba has no generator expressions)
        if not _call_model(tally, links, x[row], outputs[row], False):
            return False
    return True


@inner
def evaluate(state: State, links: Links, at: Point) -> bool:
    """Fill in `at` from its `z`. False if the model is broken."""
    log_jacobian = to_model(state.whitening, at.z, at.x, state.work)
    if state.settings[0]["sticky"]:
        _zero_those_at_rest(state.particle[MARKED], at.z, at.x)
    state.progress[0]["draw_cost"] += 1
    partial = state.progress[0]["turn"] == UNMARKED
    if not _call_model(state.tally, links, at.x, at.output, partial):
        return False
    pull_back(state.whitening, at.output[1:], at.gradient, state.work)
    at.potential[0] = -at.output[0] - log_jacobian
    return True


@vectorised
def _zero_those_at_rest(sticks: np.ndarray, z: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = 0.0 if sticks[i] and z[i] == 0.0 else x[i]


@inline
def potential(at: Point) -> float:
    return at.potential[0]


@inline
def is_finite(at: Point) -> bool:
    return math.isfinite(at.output[0] + _total(at.gradient))


@vectorised
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@inline
def copy_point(source: Point, target: Point) -> None:
    """A point's arrays lie end to end in memory, starting with `z`."""
    copy_floats(source.z.ctypes.data, target.z.ctypes.data, 4 * len(source.z) + 2)

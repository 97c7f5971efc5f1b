"""The one place where the model is evaluated, and so the one place where that is counted."""

import math

import numpy as np

from pymc_zigzag.maps.whitening import pull_back, to_model
from pymc_zigzag.native.foreign import Foreign, call, copy_vector
from pymc_zigzag.native.jit import entry, inline, inner, vectorised
from pymc_zigzag.process.state import Evaluation, Process, Tally


@inline
def call_model(model: Foreign, tally: Tally, x: np.ndarray, output: np.ndarray) -> bool:
    count = call(model, x, output)
    tally.n_grad += count
    tally.n_passes += count * model.share
    return count > 0


@entry
def _fill_rows(model: Foreign, tally: Tally, x: np.ndarray, outputs: np.ndarray) -> bool:
    row = 0
    while row < len(x) and call_model(model, tally, x[row], outputs[row]):
        row += 1
    return row == len(x)


def evaluate_rows(model: Foreign, tally: Tally, x: np.ndarray) -> np.ndarray:
    """logp and then its gradient, for each row of `x`."""
    outputs = np.empty((len(x), x.shape[1] + 1))
    if not _fill_rows(model, tally, np.array(x, float, order="C"), outputs):
        raise model.failure()
    return outputs


@inner
def evaluate(process: Process, at: Evaluation) -> bool:
    """Fill in `at` from its `z`. False if the model is broken."""
    log_jacobian = to_model(process.coordinates, at.z, at.x)
    process.draw_cost += 1
    if not call_model(process.model, process.tally, at.x, at.output):
        return False
    pull_back(process.coordinates, at.output, at.gradient)
    at.potential = -at.output[0] - log_jacobian
    return True


@entry
def reevaluate(process: Process) -> bool:
    return evaluate(process, process.anchor)


@vectorised
def is_finite(at: Evaluation) -> bool:
    total = 0.0
    for i in range(len(at.gradient)):
        total += at.gradient[i]
    return math.isfinite(at.output[0] + total)


@inner
def copy_evaluation(source: Evaluation, target: Evaluation) -> None:
    copy_vector(source.z, target.z)
    copy_vector(source.gradient, target.gradient)
    copy_vector(source.x, target.x)
    copy_vector(source.output, target.output)
    target.potential = source.potential

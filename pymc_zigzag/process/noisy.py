"""Thinning where each gradient is a fresh unbiased estimate `G`.

The process then switches at the rate `E[(θᵢGᵢ)⁺]`, which leaves the same target (Bierkens,
Fearnhead and Roberts 2019): the noise only adds switches. The offset of the bound covers the noise,
which is measured by making some estimates twice. Noise would pass for a jump or a kink, so only
walls are looked for.
"""

import math

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import copy_vector
from pymc_zigzag.native.jit import inner
from pymc_zigzag.native.structs import Vector
from pymc_zigzag.process.bisection import is_beyond_reach
from pymc_zigzag.process.discontinuities import investigate
from pymc_zigzag.process.evaluation import evaluate, is_finite
from pymc_zigzag.process.kernel import kernel
from pymc_zigzag.process.learning import audit, learn
from pymc_zigzag.process.state import GOING, MODEL_FAILED, Evaluation, Process
from pymc_zigzag.process.thinning import (
    Thinning,
    accept_or_reject,
    arrive,
    capped,
    horizon,
    propose,
)

_FIRST_PROBES = 30  # After a change of whitening, this many gradients in a row are made twice.
_PROBE_SPACING = 16  # Then one in so many is. Fewer cost less, and follow the safety later.


class NoisyThinning(Thinning):
    noise: Vector  # The mean squared gap between two estimates at one point.
    n_probes: float
    since_probe: int

    def __init__(self, size: int, tolerance: float) -> None:
        super().__init__(size, tolerance)
        self.noise = np.zeros(size)

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        super().rescale(old, new, afresh)
        self.n_probes = 0


@kernel
def move(process: Process, state: NoisyThinning) -> int:
    bound, learner = state.bound, state.learner
    status = propose(process, bound, state.candidate, horizon(process, bound))
    if status != GOING:
        return status
    if not evaluate(process, process.trial):
        return MODEL_FAILED
    time = state.candidate.time
    if is_beyond_reach(process, process.trial) and not _renew_potentials(process):
        return MODEL_FAILED
    if is_beyond_reach(process, process.trial):
        return capped(process, investigate(process, bound, learner, state.search, time, math.inf))
    audit(process, bound, learner, time, time)  # An error of noise was there all along.
    accept_or_reject(process, state.candidate)
    learn(process, bound, learner, time)
    if not _probe(process, state):
        return MODEL_FAILED
    return capped(process, arrive(process, state.search, time))


@inner
def _estimate_again(process: Process, at: Evaluation) -> bool:
    """Estimate the gradient again, into `process.spare`. Return False if the model is broken."""
    copy_vector(at.z, process.spare.z)
    return evaluate(process, process.spare)


@inner
def _renew_potentials(process: Process) -> bool:
    """Estimate `U` afresh at both ends of the stride. False if the model is broken.

    Far from the centre, one lucky estimate at the anchor would put every other point out of reach.
    """
    for end in (process.anchor, process.trial):
        if not _estimate_again(process, end):
            return False
        end.potential = process.spare.potential
    return True


@inner
def _probe(process: Process, state: NoisyThinning) -> bool:
    """Now and then, estimate the gradient again and set the offsets. False if that fails."""
    first, second, learner = process.trial, process.spare, state.learner
    state.since_probe += 1
    if state.n_probes >= _FIRST_PROBES and state.since_probe < _PROBE_SPACING:
        return True
    state.since_probe = 0
    if not _estimate_again(process, first):
        return False
    if is_finite(second):
        state.n_probes += 1.0
        weight = 1.0 / min(state.n_probes, learner.tuned.noise_memory)
        safety = learner.tuned.noise_width * math.exp(learner.log_safety)
        for i in range(len(first.z)):
            gap = first.gradient[i] - second.gradient[i]
            state.noise[i] += weight * (gap * gap - state.noise[i])
            state.bound.offset[i] = safety * (1.0 + learner.caution[i]) * math.sqrt(state.noise[i])
    return True

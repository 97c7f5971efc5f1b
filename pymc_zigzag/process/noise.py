"""Measuring the noise of an estimated gradient, so that the envelope can cover it.

Zig-Zag stays exact when every gradient is a fresh unbiased estimate (Bierkens, Fearnhead and
Roberts 2019). The noise only adds switches.
"""

from pymc_zigzag.process.envelope import learn_noise
from pymc_zigzag.process.evaluation import evaluate, is_finite
from pymc_zigzag.process.foreign import copy_vector
from pymc_zigzag.process.jit import inner
from pymc_zigzag.process.state import MIDDLE, TRIAL, Links, State, point

_FIRST_PROBES = 30  # After a change of whitening, this many gradients in a row are made twice.
_PROBE_SPACING = 16  # Then one in so many is. Fewer cost less, and follow the safety factor later.


@inner
def probe(state: State, links: Links) -> bool:
    """Now and then, estimate the gradient at the trial point again. False if that fails."""
    progress, trial, again = state.progress[0], point(state, TRIAL), point(state, MIDDLE)
    progress["since_probe"] += 1
    if progress["n_probes"] >= _FIRST_PROBES and progress["since_probe"] < _PROBE_SPACING:
        return True
    progress["since_probe"] = 0
    copy_vector(trial.z, again.z)
    if not evaluate(state, links, again):
        return False
    if is_finite(again):
        learn_noise(state, trial.gradient, again.gradient)
    return True

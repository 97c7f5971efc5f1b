"""Thinning against a bound that the user has proved: Algorithm 2 of Bierkens and Duncan (2017).

A bound `K` on the gradient gives the rate the bound `K`. One on the Hessian gives it
`(θ g + M t)⁺` from the last gradient `g` (Bierkens, Fearnhead and Roberts 2019). Nothing is learnt,
and a violation ends the run.
"""

from collections.abc import Callable

from numpy.typing import ArrayLike

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.process.discontinuities import check_for_jump
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.kernel import kernel
from pymc_zigzag.process.learning import audit
from pymc_zigzag.process.state import BOUND_VIOLATED, GOING, MODEL_FAILED, Process
from pymc_zigzag.process.thinning import (
    Thinning,
    accept_or_reject,
    arrive,
    capped,
    horizon,
    propose,
)

Widths = Callable[[Whitening], tuple[ArrayLike, ArrayLike]]  # The offset and the slope.


class StatedThinning(Thinning):
    def __init__(self, size: int, tolerance: float, widths: Widths, predicts: bool) -> None:
        super().__init__(size, tolerance)
        self.widths, self.bound.predicts = widths, predicts

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        self.bound.offset[:], self.bound.slope[:] = self.widths(new)


@kernel
def move(process: Process, state: StatedThinning) -> int:
    bound, learner = state.bound, state.learner
    status = propose(process, bound, state.candidate, horizon(process, bound))
    if status != GOING:
        return status
    if not evaluate(process, process.trial):
        return MODEL_FAILED
    time = state.candidate.time
    status = check_for_jump(process, bound, learner, state.search, time)
    if status == GOING:
        audit(process, bound, learner, time, 0.5 * time)
        if learner.worst > 1.0:
            return BOUND_VIOLATED
        accept_or_reject(process, state.candidate)
        status = arrive(process, state.search, time)
    return capped(process, status)

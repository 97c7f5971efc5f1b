"""The Zig-Zag process by thinning, against a bound on the rate from both sides.

Each coordinate moves at the velocity `θᵢ = ±1`, and reverses at the rate `(θᵢ ∂ᵢU)⁺` (Bierkens,
Fearnhead and Roberts 2019). Switches at the lower bound of that rate cost nothing. What lies
between the bounds is thinned, as in Algorithm 2 of Bierkens and Duncan (2017): candidates arrive at
twice the total width, each with a uniform level between its coordinate's bounds, and one whose
level is positive is a switch if the rate lies above that level.

A *stride* goes from one evaluation of the model, the anchor, to the next: at such a candidate, at a
draw, or at the horizon of the bound.
"""

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import exponential, uniform
from pymc_zigzag.native.jit import inline, inner
from pymc_zigzag.native.structs import Struct
from pymc_zigzag.process.arrivals import arrival_time
from pymc_zigzag.process.bisection import Search
from pymc_zigzag.process.discontinuities import check_for_jump, cover_kink, refresh
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.excess import excess_rates
from pymc_zigzag.process.kernel import Method, kernel
from pymc_zigzag.process.learning import Learner, audit, learn
from pymc_zigzag.process.motion import flip, settle
from pymc_zigzag.process.rate_bound import (
    RateBound,
    advance,
    advance_all,
    pick_coordinate,
    prediction,
    start_from_anchor,
    total_width,
    width,
)
from pymc_zigzag.process.state import (
    DRAW_DUE,
    EXCESS_FAILED,
    GOING,
    LOG_OVERFLOW,
    MODEL_FAILED,
    PAUSED,
    Process,
)

NOBODY = -1
_KINK_SUSPICION = 2.0  # An error of this many widths is searched for a kink.
# A stride has so many per coordinate. More saves gradients, but the log must hold them.
_FREE_EVENTS = 4


class CandidateSwitch(Struct):
    """A stride ends at this possible switch."""

    time: float  # It counts from the anchor.
    coordinate: int  # That may switch there, or NOBODY.
    level: float  # That its rate must exceed.


class Thinning(Method):
    bound: RateBound
    learner: Learner
    search: Search
    candidate: CandidateSwitch

    def __init__(self, size: int, tolerance: float) -> None:
        super().__init__(bound=RateBound(size), learner=Learner(size, tolerance))
        self.search = Search(size)
        self.candidate = CandidateSwitch()

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        if afresh:
            self.learner.reset(self.bound)
        else:
            self.learner.rescale(self.bound, new.speed / old.speed, new.scale / old.scale)

    def end_warmup(self) -> None:
        self.search.logp_before = -np.inf

    def has_met_walls(self) -> bool:
        return self.search.has_met_any

    def strain(self) -> np.ndarray:
        """Measure each coordinate's part in the cost of a draw."""
        return self.bound.offset + np.sqrt(self.bound.slope)

    def beyond_jump(self) -> np.ndarray | None:
        return self.search.after if np.isfinite(self.search.logp_before) else None


@kernel
def move(process: Process, state: Thinning) -> int:
    return stride(process, state)


@inner
def stride(process: Process, state: Thinning) -> int:
    status = propose(process, state.bound, state.candidate, horizon(process, state.bound))
    return capped(process, decide(process, state) if status == GOING else status)


@inline
def horizon(process: Process, bound: RateBound) -> float:
    """Begin a stride, and return the longest that it may be."""
    return min(_until_stop(process), start_from_anchor(process, bound))


@inner
def propose(process: Process, bound: RateBound, candidate: CandidateSwitch, horizon: float) -> int:
    """Move to the next candidate that needs a gradient.

    Stopping with no candidate, at the horizon or after many free events, is always valid.
    """
    particle = process.particle
    random = process.random
    size = len(bound.slope)
    time, candidate.coordinate = 0.0, NOBODY
    for _ in range(_FREE_EVENTS * (64 + size)):
        excess = len(process.in_excess) * process.excess_rate
        rate = 2.0 * total_width(bound, time) + excess
        growth = 2.0 * bound.slope_sum[-1]
        time += arrival_time(rate, growth, exponential(random))
        if not time < horizon:
            time = horizon
            break
        if excess > 0.0 and uniform(random) * (2.0 * total_width(bound, time) + excess) < excess:
            if not _switch_in_excess(process, bound, time):
                return EXCESS_FAILED
            continue
        j = pick_coordinate(bound, time, uniform(random))
        advance(process, bound, j, time)
        level = particle.velocity[j] * prediction(bound, j, particle.position[j])
        level += width(bound, j, time) * (2.0 * uniform(random) - 1.0)
        if level > 0.0:
            candidate.coordinate, candidate.level = j, level
            break
    candidate.time = time
    advance_all(process, bound, time)
    return LOG_OVERFLOW if process.log.n_logged + 2 * size >= len(process.log.time) else GOING


@inner
def decide(process: Process, state: Thinning) -> int:
    """Evaluate the model at the candidate, accept or reject it, and learn from the gradient."""
    bound, learner, time = state.bound, state.learner, state.candidate.time
    if not evaluate(process, process.trial):
        return MODEL_FAILED
    status = check_for_jump(process, bound, learner, state.search, time)
    if status != GOING:
        return status
    audit(process, bound, learner, time, 0.5 * time)  # An error has grown linearly from zero.
    if learner.worst > _KINK_SUSPICION and not cover_kink(process, bound, state.search, time):
        return MODEL_FAILED
    accept_or_reject(process, state.candidate)
    learn(process, bound, learner, time)
    return arrive(process, state.search, time)


@inline
def accept_or_reject(process: Process, candidate: CandidateSwitch) -> None:
    j = candidate.coordinate
    if j != NOBODY and process.particle.velocity[j] * process.trial.gradient[j] > candidate.level:
        flip(process, j)


@inline
def arrive(process: Process, search: Search, time: float) -> int:
    """End a stride, with the trial point as the next anchor."""
    due = time >= _until_stop(process)
    if due and search.has_met_any:
        refresh(process)
    settle(process, process.trial, time)
    if not due:
        return GOING
    return PAUSED if _next_pause(process) < process.interval else DRAW_DUE


@inline
def capped(process: Process, status: int) -> int:
    """Take a draw early if it has cost too much."""
    if status < DRAW_DUE and process.draw_cost >= process.max_grad:
        process.tally.reached_max_grad = True
        return DRAW_DUE
    return status


@inline
def _next_pause(process: Process) -> float:
    return (process.n_pauses + 1) * process.stretch


@inline
def _until_stop(process: Process) -> float:
    return max(min(process.interval, _next_pause(process)) - process.since_draw, 0.0)


@inner
def _switch_in_excess(process: Process, bound: RateBound, time: float) -> bool:
    """Flip a random coordinate; for a rate that varies, with probability rate / ceiling."""
    j = process.in_excess[int(uniform(process.random) * len(process.in_excess))]
    ceiling = process.excess_rate
    advance(process, bound, j, time)
    if process.excess_function.address:
        advance_all(process, bound, time)
        if not excess_rates(process, process.trial.z):
            return False
        if uniform(process.random) * ceiling >= process.spare.gradient[j]:
            return True
    flip(process, j)
    return True

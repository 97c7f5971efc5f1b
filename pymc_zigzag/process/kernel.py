"""What a method is, and the loop that turns any method's moves into draws."""

import inspect
from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np
from numba import types

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import call_move, copy_vector
from pymc_zigzag.native.jit import Address, entry, inner
from pymc_zigzag.native.structs import Struct
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.state import DRAW_DUE, GOING, MODEL_FAILED, PAUSED, Draws, Process

# A sound run misses a switch now and then. A draw is in trouble if it misses more than this many,
# plus this share of those that it makes.
_MOST_MISSED, _MOST_MISSED_SHARE = 10.0, 0.1


class Method(Struct):
    """The state of one way to move the particle. Its kernel is a function under `@kernel`."""

    address: ClassVar[Address]  # Call it for the address of the kernel.
    has_path: ClassVar[bool] = True  # Whether it follows the continuous process.
    cost_of_move: ClassVar[float] = 700
    cost_per_coordinate: ClassVar[float] = 15

    @classmethod
    def upkeep(cls, size: int) -> float:
        """The operations that the method adds to a gradient, at about a nanosecond each."""
        return cls.cost_of_move + cls.cost_per_coordinate * size

    def recentre(self, process: Process, old: Whitening) -> None:
        """The process has new coordinates, whose origin is the anchor unless this moves it."""

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        """Carry what was learnt over to a new whitening, or with `afresh` forget it."""

    def end_warmup(self) -> None:
        """Forget what matters only while tuning."""

    def has_met_walls(self) -> bool:
        """Whether the density may end or jump, which its gradients would not show."""
        return False

    def beyond_jump(self) -> np.ndarray | None:
        """A point just beyond a wall or jump that was met."""
        return None


M = TypeVar("M", bound=Method)


def kernel(move: Callable[[Process, M], int]) -> Callable[[Process, M], int]:
    """Make `move` the kernel of the method that its second argument is annotated with.

    A move evaluates the model a few times at most, and returns a status from `state.py`.
    """
    _, method, _ = inspect.get_annotations(move).values()
    signature = types.int64(Process._numba_type_, method._numba_type_)
    method.address = Address(move, signature)
    return move


@entry
def run(
    process: Process, move: int, method: int, draws: Draws, most: int, budget: int
) -> tuple[int, int]:
    """Fill up to `most` rows of `draws`, and return how many and a status.

    `move` and `method` are the addresses of a kernel and its state. The loop pauses after `budget`
    moves, so that Python can see Ctrl-C, and when the log of switches needs emptying. Where it
    pauses has no effect on the draws.
    """
    row = 0
    while budget and row < most and 2 * process.log.n_settled <= len(process.log.time):
        status = call_move(move, process, method)
        if status > DRAW_DUE:
            return row, status
        if status >= PAUSED and len(process.unknowns.values):
            process.n_pauses += 1
            process.unknowns.is_due, process.unknowns.is_tuning = True, process.tuning
            if not evaluate(process, process.anchor):
                return row, MODEL_FAILED
        if status == DRAW_DUE:
            _record(process, draws, row)
            row += 1
        budget -= 1
    return row, GOING


@inner
def _record(process: Process, draws: Draws, row: int) -> None:
    anchor, tally, stats = process.anchor, process.tally, draws.stats[row]
    copy_vector(anchor.x, draws.x[row])
    for i in range(len(process.unknowns.values)):
        draws.x[row, len(anchor.x) + i] = process.unknowns.values[i]
    draws.lp_offset[row] = process.unknowns.lp_offset
    if len(draws.gradient):
        for i in range(len(anchor.x)):
            draws.gradient[row, i] = -anchor.output[i + 1]
    draws.time[row] = process.time
    stats.lp = anchor.output[0]
    stats.adjusted, tally.adjusted = tally.adjusted, False
    stats.n_grad, tally.n_grad = tally.n_grad, 0
    stats.n_passes, tally.n_passes = tally.n_passes, 0.0
    stats.n_switches, tally.n_switches = tally.n_switches, 0
    stats.missed_switches, tally.missed_switches = tally.missed_switches, 0.0
    stats.n_violations, tally.n_violations = tally.n_violations, 0
    stats.n_discontinuities, tally.n_discontinuities = tally.n_discontinuities, 0
    stats.reached_max_grad, tally.reached_max_grad = tally.reached_max_grad, False
    is_astray = stats.missed_switches > _MOST_MISSED + _MOST_MISSED_SHARE * stats.n_switches
    is_cut_short = stats.reached_max_grad and not stats.adjusted  # A shorter trajectory is exact.
    stats.diverging = is_astray or is_cut_short or stats.n_discontinuities > 0
    process.n_evaluations += process.draw_cost
    process.draw_cost, process.n_pauses, process.since_draw = 0, 0, 0.0

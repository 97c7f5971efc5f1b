"""What the kernels read and write.

All of it is arrays, changed in place, so a kernel can pause after any evaluation of the model and a
chain can be copied or pickled. Scalars live in record arrays of length one.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.process.foreign import Random
from pymc_zigzag.process.jit import shared
from pymc_zigzag.process.whitening import Whitening

# What a kernel returns.
OK, MODEL_FAILED, EXCESS_FAILED, BOUND_VIOLATED, LOG_OVERFLOW = range(5)


def _record(floats: str = "", integers: str = "", flags: str = "") -> np.dtype:
    kinds = ((floats, np.float64), (integers, np.int64), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# The rows of `State.particle`, which has a column per coordinate so that loops over them vectorise.
# Each coordinate has its own TIME since the anchor, and a CLOCK: the part of an Exp(1) variate that
# its sure rate has not yet used up. One at rest has a VELOCITY of 0, and will go on with HEADING.
# MARKED ones are those that stick, or that take turns with the others. One that sticks proposes to
# go on at the rate LEAVING, and its GATE is where it rests, in the model's units.
PARTICLE_ROWS = range(8)
POSITION, VELOCITY, TIME, CLOCK, HEADING, MARKED, LEAVING, GATE = PARTICLE_ROWS

# The rows of `State.envelope`; see `envelope.py`.
BAND_ROWS = range(13)
BASE, ORIGIN, CURVATURE, USUAL, OFFSET, SLOPE = BAND_ROWS[:6]
RECENT, TYPICAL, PEAK, CAUTION, OFFSET_SUM, SLOPE_SUM, NOISE = BAND_ROWS[6:]

# Whose turn it is to move; see `turns.py`.
EVERYONE, UNMARKED, ONLY_MARKED = range(3)

# What happened during one draw. These are the sampler's stats.
STATS = _record(
    floats="lp missed_switches n_passes",
    integers="n_grad n_switches n_violations n_discontinuities",
    flags="adjusted reached_max_grad",
)

SETTINGS = _record(
    floats="interval tolerance precision excess_rate excess_scale",
    integers="max_grad",
    flags="tuning adjusted recording stated_bound predicts turns sticky noisy",
)

PROGRESS = _record(
    floats=(
        "time into_draw "  # Process time at the anchor: in all, and since the last draw.
        "horizon roughness log_safety debt "  # What the envelope's coordinates share.
        "alarm "  # The level at which a stride is searched for a jump.
        "step_length jittered_length acceptance"  # The adjusted method.
    ),
    integers="draw_cost n_learnt n_logged n_settled steps_done n_tuned turn n_probes since_probe",
    flags="met_discontinuity",
)


class Point(NamedTuple):
    """A position and what the model said there: views of one row of `State.points`."""

    z: np.ndarray
    potential: np.ndarray  # U, the negative log density of z, in an array of length one
    gradient: np.ndarray  # ∇U
    x: np.ndarray
    output: np.ndarray  # logp, then its gradient in x


# The rows of `State.points`. The anchor is the last point of the path at which the model was
# evaluated, and the trial is to be the next. The other three are room for bisection.
ANCHOR, TRIAL, LEFT, MIDDLE, RIGHT = range(5)


class SwitchLog(NamedTuple):
    """Switches in the order they were made, which between two anchors is not the order of time.

    The first `n_settled` have their process time. Those up to `n_logged` came after the anchor,
    have their time since the anchor, and may still be taken back. Of `d`
    coordinates, `d + i` stands for coordinate `i` coming to rest or going on, and `2d` for all
    doing so. Those entries are settled at once.
    """

    time: np.ndarray
    coordinate: np.ndarray


class Finding(NamedTuple):
    """The wall or jump that was met from the highest density."""

    x: np.ndarray  # A point on each side.
    logp: np.ndarray  # At the anchor before it, and just beyond it.


class State(NamedTuple):
    settings: np.ndarray
    progress: np.ndarray
    tally: np.ndarray
    whitening: Whitening
    particle: np.ndarray
    envelope: np.ndarray
    points: np.ndarray
    work: np.ndarray  # Room for the whitening.
    log: SwitchLog
    finding: Finding

    @classmethod
    def empty(cls, size: int) -> "State":
        capacity = 128 * size + 8192  # Several times the switches of the longest stride.
        return cls(
            np.zeros(1, SETTINGS),
            np.zeros(1, PROGRESS),
            np.zeros(1, STATS),
            Whitening.diagonal(np.zeros(size), np.ones(size)),
            np.zeros((len(PARTICLE_ROWS), size)),
            np.zeros((len(BAND_ROWS), size)),
            np.zeros((5, 4 * size + 2)),
            np.zeros((3, size)),
            SwitchLog(np.zeros(capacity), np.zeros(capacity, np.int32)),
            Finding(np.zeros((2, size)), np.full(2, -np.inf)),
        )


@shared
def size_of(state: State) -> int:
    return state.particle.shape[1]


@shared
def point(state: State, which: int) -> Point:
    """One of the state's points. They share an array because each array costs time at each call."""
    row, d = state.points[which], size_of(state)
    return Point(row[:d], row[-1:], row[d : 2 * d], row[2 * d : 3 * d], row[3 * d : -1])


class Links(NamedTuple):
    """Addresses of what lies outside the kernel. They hold in one process only."""

    model: int  # Compiled code, or 0.
    model_callback: int  # Python, which also takes over at a point where compiled code raises.
    context: np.ndarray
    excess_rate: int  # A function of position, or 0.
    random: Random
    partial: int  # As in `Foreign`, like the next.
    share: float


class Draws(NamedTuple):
    """Rows for a kernel to fill."""

    x: np.ndarray
    stats: np.ndarray
    time: np.ndarray
    gradient: np.ndarray  # Of -logp in x, for warm-up. With no rows it is not kept.

    @classmethod
    def empty(cls, rows: int, size: int, gradients: bool = False) -> "Draws":
        gradient = np.empty((rows if gradients else 0, size))
        return cls(np.empty((rows, size)), np.zeros(rows, STATS), np.empty(rows), gradient)

    def rows(self, start: int, stop: int) -> "Draws":
        return Draws(*(array[start:stop] for array in self))

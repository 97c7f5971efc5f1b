"""The state that every method shares.

It is changed in place, so a kernel can pause after any evaluation of the model, and a chain can be
copied or pickled.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pymc_zigzag.maps.whitening import Coordinates, Whitening
from pymc_zigzag.native.foreign import Foreign, Random
from pymc_zigzag.native.structs import Integers, Struct, Vector

# How a move ends. After TURNED_BACK, the particle has met a wall or a jump. After PAUSED, and
# before a draw, any discrete unknowns are drawn again.
GOING, TURNED_BACK, PAUSED, DRAW_DUE = range(4)
MODEL_FAILED, EXCESS_FAILED, BOUND_VIOLATED, LOG_OVERFLOW = range(4, 8)


class Tally(Struct):
    """What has happened since the last draw. These are the sampler's stats."""

    lp: float
    missed_switches: float
    n_passes: float
    n_grad: int
    n_switches: int
    n_violations: int
    n_discontinuities: int
    adjusted: bool
    reached_max_grad: bool
    diverging: bool  # Whether the draw met trouble, under the name that NUTS has for that.


STATS = np.dtype([(name, field.annotation) for name, field in Tally.fields.items()], align=True)


class Evaluation(Struct):
    """A position, and what the model said there."""

    z: Vector  # These are the process's coordinates.
    potential: float  # U, the negative log density of z.
    gradient: Vector  # ∇U
    x: Vector  # These are the model's coordinates.
    output: Vector  # logp, then its gradient in x.

    def __init__(self, size: int) -> None:
        super().__init__(output=np.zeros(size + 1))
        self.z, self.gradient, self.x = np.zeros((3, size))


class Particle(Struct):
    """The particle's coordinates move independently between two evaluations of the model."""

    position: Vector
    velocity: Vector  # ±1, or 0 at rest.
    heading: Vector  # The velocity that a coordinate at rest will go on with.
    time: Vector  # Each coordinate's own, since the anchor.
    clock: Vector  # The part of an Exp(1) variate that its rate has not yet used up.

    def __init__(self, size: int) -> None:
        super().__init__()
        self.position, self.velocity, self.heading, self.time, self.clock = np.zeros((5, size))

    def direction(self) -> np.ndarray:
        """The velocity, or at rest the heading."""
        return self.velocity + self.heading * (self.velocity == 0)


class SwitchLog(Struct):
    """Switches in the order they were made, which between two anchors is not the order of time.

    The first `n_settled` have their process time. Those up to `n_logged` came after the anchor,
    have their time since the anchor, and may still be taken back. Of `d` coordinates, `d + i`
    stands for coordinate `i` coming to rest or going on, and is settled at once.
    """

    time: Vector
    coordinate: Annotated[np.ndarray, np.int32, 1]
    n_settled: int
    n_logged: int
    recording: bool  # Otherwise a switch is forgotten once it is settled.

    def __init__(self, size: int) -> None:
        capacity = 128 * size + 8192  # Several times the switches of the longest stride.
        super().__init__(time=np.zeros(capacity), coordinate=np.zeros(capacity, np.int32))


class Unknowns(Struct):
    """A chain's discrete unknowns. The density draws them again at the call for which it is due."""

    values: Integers
    reach: Vector  # The usual length of each entry's Metropolis steps.
    is_due: bool
    is_tuning: bool
    lp_offset: float  # This is the model's logp at these values, less the density's.

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values=np.array(values, np.int64), reach=np.ones(len(values)))


class Process(Struct):
    particle: Particle
    log: SwitchLog
    anchor: Evaluation  # The last point of the path at which the model was evaluated.
    trial: Evaluation  # What is to be the next.
    spare: Evaluation  # Room for any other point.
    coordinates: Coordinates
    tally: Tally
    unknowns: Unknowns

    model: Foreign
    precision: float  # The model's machine epsilon.
    random: Random
    excess_function: Foreign  # An excess rate that depends on the position; see `excess.py`.
    excess_rate: float  # This is each coordinate's constant rate, or a ceiling on that function.
    in_excess: Integers  # The coordinates that have an excess rate.
    excess_scale: float  # It converts the function's units to those of process time.

    interval: float  # The process time between draws.
    stretch: float = math.inf  # The process time between pauses.
    n_pauses: int  # There have been so many since the last draw.
    max_grad: int
    tuning: bool
    time: float  # This is the process time at the anchor.
    since_draw: float
    draw_cost: int  # The evaluations since the last draw.
    n_evaluations: int  # The draws have taken so many since warm-up last set it to 0.

    unpickled = ("model", "random", "excess_function", "tally", "unknowns")

    def __init__(self, size: int) -> None:
        super().__init__(particle=Particle(size), log=SwitchLog(size), tally=Tally())
        self.unknowns = Unknowns(np.zeros(0))
        self.in_excess = np.arange(size, dtype=np.int64)
        self.anchor, self.trial, self.spare = (Evaluation(size) for _ in range(3))
        self.coordinates = Coordinates(Whitening.diagonal(np.zeros(size), np.ones(size)))


class Draws(NamedTuple):
    """Rows for a kernel to fill."""

    x: np.ndarray  # Any discrete unknowns follow the coordinates.
    stats: np.ndarray
    time: np.ndarray
    lp_offset: np.ndarray  # See `Unknowns`.
    gradient: np.ndarray  # Warm-up needs the gradient of -logp in x. With no rows it is not kept.

    @classmethod
    def empty(cls, rows: int, size: int, gradients: bool = False) -> "Draws":
        gradient = np.empty((rows if gradients else 0, size))
        stats = np.zeros(rows, STATS)
        return cls(np.empty((rows, size)), stats, np.empty(rows), np.zeros(rows), gradient)

    def rows(self, start: int, stop: int) -> "Draws":
        return Draws(*(array[start:stop] for array in self))

"""Metropolis-adjusted Zig-Zag with momentum, which is exact for any target.

It is a splitting of the Hamiltonian Zig-Zag of Nishimura, Zhang and Suchard (2024). Each coordinate
has a store `sᵢ ~ Exp(1)`, which it spends uphill and fills downhill. A step of length `δ` is

    cᵢ = δ θᵢ ∂ᵢU(x + δθ/2)
    where sᵢ > cᵢ:  xᵢ += δ θᵢ and sᵢ -= cᵢ;  elsewhere θᵢ = -θᵢ.

A step keeps volumes, and is its own inverse once `θ` is reversed. So a trajectory of several is
accepted with probability `exp(-Δ(U + Σ sᵢ))`; otherwise the particle stays and reverses. With one
step, this is the method of Bertazzi, Dobson and Monmarché (2025).

No one `δ` suits both the mouth of a funnel and its neck. So it is drawn for each trajectory, around
a length that shrinks where `U` is unusually steep, and its density enters the acceptance. Some
trajectories ignore the steepness, as they could otherwise not land near a pole.
"""

import math

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Random, copy_vector, exponential, uniform
from pymc_zigzag.native.jit import inner, vectorised
from pymc_zigzag.native.structs import Matrix, Struct, Vector
from pymc_zigzag.process.evaluation import copy_evaluation, evaluate, is_finite
from pymc_zigzag.process.excess import excess_rates
from pymc_zigzag.process.kernel import Method, kernel
from pymc_zigzag.process.state import (
    DRAW_DUE,
    EXCESS_FAILED,
    GOING,
    MODEL_FAILED,
    PAUSED,
    Evaluation,
    Process,
)
from pymc_zigzag.tuned import TUNED, Tuned

MARKS = (0.25, 0.5, 0.75, 1.0)  # The shares of a trajectory at which its progress is noted.

_REFRESHMENT = 0.05  # Flips per trajectory. Reversals alone would keep a flat target on one line.
_MEMORY = 30  # The most trajectories that the step size remembers of an earlier whitening.
_LEAST_UNSEEN = 1e-3  # This is a difference in logp. Less may be rounding.
_LONGEST_STEP = 1.0  # The unit is a standard deviation.
# These make the tuning of the step quick at first, and steady at the end.
_GAIN, _COOLING = 2.0, 0.6


class Progress(Struct):
    """How far trajectories have come at each of the `MARKS`, from which their length is tuned."""

    directions: Matrix  # They are watched besides the coordinates.
    squares: Matrix  # Squared moves add up here, by mark and by coordinate or direction.
    n_steps: Vector  # The steps up to each mark add up here.
    n_trajectories: int

    def __init__(self, directions: np.ndarray) -> None:
        super().__init__(directions=np.ascontiguousarray(directions))
        self.n_steps = np.zeros(len(MARKS))
        self.squares = np.zeros((len(MARKS), sum(directions.shape)))


class Trajectory(Struct):
    """The one that is under way. The particle holds its position, its velocity and its stores."""

    step_size: float
    jitter: float  # The log of its ratio to the length around which it was drawn.
    may_shrink: bool
    n_steps: int
    n_taken: int
    n_switches: int
    spent: float  # All stores together have paid so much.
    unseen: float  # The rise in `U` that no shorter step would explain, as at a jump.
    has_met_any: bool  # Whether it, or an earlier one of warm-up, has met a wall or a jump.
    first_velocity: Vector
    latest: Evaluation  # The last point of it at which the model had a density.


class Adjusted(Method):
    tuned: Tuned
    step_size: float = 0.3
    length: float = 2.1  # A trajectory is so long on average.
    steepness: float = 1.0  # The mean of `_steepness` in warm-up.
    n_tuned: float  # The trajectories that the step size has adapted to.
    n_in_draw: int  # The trajectories of the present draw so far.
    trajectory: Trajectory
    progress: Progress

    has_path = False
    cost_of_move = 200
    cost_per_coordinate = 5

    def __init__(self, size: int) -> None:
        trajectory = Trajectory(first_velocity=np.zeros(size), latest=Evaluation(size))
        super().__init__(tuned=TUNED, trajectory=trajectory, progress=Progress(np.zeros((0, size))))

    def rescale(self, old: Whitening, new: Whitening, afresh: bool) -> None:
        self.n_tuned = 0 if afresh else min(self.n_tuned, _MEMORY)
        self.trajectory.has_met_any &= not afresh

    def has_met_walls(self) -> bool:
        return self.trajectory.has_met_any


@kernel
def move(process: Process, state: Adjusted) -> int:
    trajectory = state.trajectory
    if trajectory.n_taken == 0:
        _begin(process, state)
    if not _step(process, trajectory):
        return MODEL_FAILED
    if process.tuning:
        _note_progress(process, trajectory, state.progress)
    if trajectory.n_taken < trajectory.n_steps:
        return GOING

    if not _accept_or_reject(process, state):
        return MODEL_FAILED
    time = trajectory.n_steps * trajectory.step_size
    trajectory.n_taken = 0
    if process.excess_rate > 0.0 and not _flip_in_excess(process, time):
        return EXCESS_FAILED
    state.n_in_draw += 1
    is_due = (state.n_in_draw + 0.5) * state.length >= process.interval
    if not is_due and process.draw_cost + 2 <= process.max_grad:
        return PAUSED if process.stretch < math.inf else GOING
    process.tally.adjusted, state.n_in_draw = True, 0
    process.tally.reached_max_grad |= not is_due
    return DRAW_DUE


@inner
def _begin(process: Process, state: Adjusted) -> None:
    """A fixed step would confine the chain to a lattice, and a fixed length could resonate."""
    particle, trajectory, random = process.particle, state.trajectory, process.random
    trajectory.jitter = _draw_jitter(state.tuned, random)
    trajectory.may_shrink = uniform(random) > state.tuned.unshrunk_share
    shrinkage = _shrinkage(state, process.anchor)
    trajectory.step_size = state.step_size * math.exp(trajectory.jitter - shrinkage)
    length = min(state.length, process.interval) * (0.5 + uniform(random))
    wanted = length / state.step_size + 0.5
    room = process.max_grad - process.draw_cost - 1
    trajectory.n_steps = max(int(min(wanted, room)), 1)
    process.tally.reached_max_grad |= wanted >= room + 1
    trajectory.n_switches, trajectory.spent, trajectory.unseen = 0, 0.0, 0.0
    for i in range(len(particle.velocity)):
        particle.clock[i] = exponential(random)
        if uniform(random) < _REFRESHMENT:
            particle.velocity[i] *= -1.0
    copy_vector(process.anchor.z, particle.position)
    copy_vector(particle.velocity, trajectory.first_velocity)
    copy_evaluation(process.anchor, trajectory.latest)


@inner
def _draw_jitter(tuned: Tuned, random: Random) -> float:
    """Now and then a step is far shorter than usual, which frees a chain wherever it is stuck."""
    below = tuned.far_shortening if uniform(random) < tuned.far_share else tuned.jitter
    return tuned.jitter * exponential(random) - below * exponential(random)


@inner
def _log_density(tuned: Tuned, jitter: float) -> float:
    """The law of the jitter is a mixture of two Laplace laws, the second of which is lopsided."""
    near = math.exp(-abs(jitter) / tuned.jitter) / (2.0 * tuned.jitter)
    far = math.exp(min(-jitter / tuned.jitter, jitter / tuned.far_shortening))
    far /= tuned.jitter + tuned.far_shortening
    return math.log((1.0 - tuned.far_share) * near + tuned.far_share * far)


@inner
def _steepness(point: Evaluation) -> float:
    """The log of the largest slope, which is about one over the width of a neck."""
    largest = 1.0
    for i in range(len(point.gradient)):
        largest = max(largest, abs(point.gradient[i]))
    return math.log(largest)


@inner
def _shrinkage(state: Adjusted, point: Evaluation) -> float:
    """How much shorter than usual the steps from `point` are, on the log scale."""
    excess = _steepness(point) - state.steepness - state.tuned.usual_steepness
    return max(excess, 0.0) if state.trajectory.may_shrink else 0.0


@inner
def _step(process: Process, trajectory: Trajectory) -> bool:
    """Returns False if the model is broken."""
    particle, middle = process.particle, process.spare
    for i in range(len(middle.z)):
        middle.z[i] = particle.position[i] + 0.5 * trajectory.step_size * particle.velocity[i]
    if not evaluate(process, middle):
        return False
    trajectory.n_taken += 1
    if not is_finite(middle):  # A wall is taken for infinitely steep in every coordinate.
        for i in range(len(middle.z)):
            particle.velocity[i] *= -1.0
        trajectory.has_met_any = True
        return True
    _spend(process, trajectory)
    if process.tuning:
        _note_unseen(trajectory, middle)
    return True


@vectorised
def _spend(process: Process, trajectory: Trajectory) -> None:
    """Move the coordinates whose stores cover their climb, and reverse the others."""
    position, velocity = process.particle.position, process.particle.velocity
    store, gradient, size = process.particle.clock, process.spare.gradient, trajectory.step_size
    spent, switches = 0.0, 0
    for i in range(len(position)):
        climb = size * velocity[i] * gradient[i]
        moves = store[i] > climb
        paid = climb if moves else 0.0
        position[i] += size * velocity[i] if moves else 0.0
        velocity[i] = velocity[i] if moves else -velocity[i]
        store[i] -= paid
        spent += paid
        switches += not moves
    trajectory.spent += spent
    trajectory.n_switches += switches


@inner
def _accept_or_reject(process: Process, state: Adjusted) -> bool:
    """Returns False if the model is broken."""
    anchor, end, trajectory = process.anchor, process.trial, state.trajectory
    copy_vector(process.particle.position, end.z)
    if not evaluate(process, end):
        return False
    log_ratio = anchor.potential - end.potential + trajectory.spent
    log_ratio = log_ratio if math.isfinite(log_ratio) else -math.inf
    jitter_back = trajectory.jitter + _shrinkage(state, end) - _shrinkage(state, anchor)
    if process.tuning:
        if is_finite(end):
            _note_unseen(trajectory, end)
        acceptance = math.exp(min(log_ratio + max(trajectory.unseen, 0.0), 0.0))
        # Steps far too long only flip, and a trajectory that goes nowhere is always accepted.
        moving = 1.0 - trajectory.n_switches / (trajectory.n_steps * len(end.z))
        _tune_step_size(state, acceptance * moving)
        state.steepness += (_steepness(anchor) - state.steepness) / state.n_tuned**_COOLING

    log_ratio += _log_density(state.tuned, jitter_back) - _log_density(
        state.tuned, trajectory.jitter
    )
    if log_ratio > -exponential(process.random):
        process.tally.n_switches += trajectory.n_switches
        copy_evaluation(end, anchor)
    else:
        for i in range(len(end.z)):
            process.particle.velocity[i] = -trajectory.first_velocity[i]
    return True


@inner
def _flip_in_excess(process: Process, time: float) -> bool:
    varies = process.excess_function.address != 0
    if varies and not excess_rates(process, process.anchor.z):
        return False
    for k in range(len(process.in_excess)):
        i = process.in_excess[k]
        rate = process.spare.gradient[i] if varies else process.excess_rate
        if uniform(process.random) < -0.5 * math.expm1(-2.0 * rate * time):  # An odd number.
            process.particle.velocity[i] *= -1.0
            process.tally.n_switches += 1
    return True


@vectorised
def _note_unseen(trajectory: Trajectory, now: Evaluation) -> None:
    """Where the gradient changes steadily, the trapezoid rule errs by less than that change."""
    before, trapezoid, bend = trajectory.latest, 0.0, 0.0
    for i in range(len(now.z)):
        distance = now.z[i] - before.z[i]
        trapezoid += 0.5 * (before.gradient[i] + now.gradient[i]) * distance
        bend += abs((now.gradient[i] - before.gradient[i]) * distance)
        before.z[i], before.gradient[i] = now.z[i], now.gradient[i]
    gap = now.potential - before.potential - trapezoid
    before.potential = now.potential
    if abs(gap) > bend + _LEAST_UNSEEN:
        trajectory.unseen += gap
        trajectory.has_met_any = True


@inner
def _note_progress(process: Process, trajectory: Trajectory, progress: Progress) -> None:
    """A move counts as far as what is unseen would let it be accepted."""
    start, now, taken = process.anchor.z, process.particle.position, trajectory.n_taken
    progress.n_trajectories += taken == 1
    for mark in range(len(MARKS)):
        if taken != math.ceil(MARKS[mark] * trajectory.n_steps):
            continue
        progress.n_steps[mark] += taken
        weight = math.exp(-max(trajectory.unseen, 0.0))
        squares = progress.squares[mark]
        for i in range(len(now)):
            squares[i] += weight * (now[i] - start[i]) * (now[i] - start[i])
        for k in range(len(progress.directions)):
            along = 0.0
            for i in range(len(now)):
                along += progress.directions[k, i] * (now[i] - start[i])
            squares[len(now) + k] += weight * along * along


@inner
def _tune_step_size(state: Adjusted, acceptance: float) -> None:
    """Take a step of stochastic approximation, on its log."""
    state.n_tuned += 1.0
    size = state.step_size * math.exp(
        _GAIN * (acceptance - state.tuned.acceptance) / state.n_tuned**_COOLING
    )
    state.step_size = min(max(size, 1e-12), _LONGEST_STEP)

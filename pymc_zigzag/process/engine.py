"""Python's handle on a process and the method that moves it."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Callback, Foreign, Random
from pymc_zigzag.process import evaluation, kernel
from pymc_zigzag.process.kernel import Method
from pymc_zigzag.process.state import (
    BOUND_VIOLATED,
    EXCESS_FAILED,
    GOING,
    MODEL_FAILED,
    Draws,
    Evaluation,
    Process,
    Tally,
)

_AFTER_THE_DRAW = 1e-7  # A jump is recorded so much later, so that a replay meets the draw first.


class Switches(NamedTuple):
    """The events of a path, in order. Among `d` coordinates, the code `2d + 1` is a jump."""

    time: np.ndarray
    coordinate: np.ndarray
    landings: np.ndarray  # Each jump has a row, with its `z` and then its region.


class BoundViolated(Exception):
    """A stated bound failed between the anchor and the trial point."""


class Engine:
    """Call `link`, `place` and `launch`, and then `run` at will."""

    def __init__(self, size: int) -> None:
        self.process = Process(size)
        self.method = Method()
        self.switches: list[tuple[np.ndarray, np.ndarray]] = []
        self.landings: list[np.ndarray] = []  # Each recorded jump has its `z`, and then its region.

    def link(
        self,
        model: Foreign,
        precision: float,
        random: Random,
        tally: Tally,
        excess_rate: Callback | None = None,
    ) -> None:
        """Give it what lies outside, and holds in one process of the operating system only."""
        self.process.model, self.process.precision, self.process.random = model, precision, random
        self.process.tally = tally
        self.process.excess_function = Foreign.of(excess_rate) if excess_rate else Foreign()

    @property
    def anchor(self) -> Evaluation:
        return self.process.anchor

    @property
    def tally(self) -> Tally:
        return self.process.tally

    @property
    def whitening(self) -> Whitening:
        return self.process.coordinates.whitening()

    def launch(self, rng: np.random.Generator, tuning: bool) -> None:
        """Draw the velocities and the exponential clocks."""
        self.process.tuning = tuning
        particle = self.process.particle
        size = len(self.anchor.z)
        particle.velocity[:] = rng.choice([-1.0, 1.0], size)
        particle.heading[:] = 0.0
        particle.clock[:] = rng.standard_exponential(size)

    def end_warmup(self, recording: bool) -> None:
        """Time starts again from here, at the origin."""
        self.process.tuning, self.process.time = False, 0.0
        self.process.log.recording = recording and self.method.has_path
        self.method.end_warmup()
        self.whiten(self.whitening)

    def forget_path(self) -> None:
        self.process.log.recording = False
        self.switches, self.landings = [], []

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """logp and then its gradient, for each row of `x`."""
        return evaluation.evaluate_rows(self.process.model, self.tally, x)

    def place(self, x: np.ndarray) -> np.ndarray:
        """Put the particle at `x` and return what the model says there."""
        anchor = self.anchor
        anchor.x[:], anchor.output[:] = x, self.evaluate(x[None])[0]
        self.whiten(self.whitening)
        return anchor.output

    def land(self, x: np.ndarray) -> np.ndarray:
        """Do as `place` does, but leave the origin where it is."""
        whitening, atoms = self.whitening, self.process.coordinates.atoms
        self.anchor.z[:] = whitening.inverse(whitening.unbend(x, x)[0] - whitening.centre)
        self.anchor.z[atoms] *= x[atoms] != 0
        output = self.reevaluate()
        self.process.draw_cost = 0
        return output

    def go_on_from(self, other: "Engine", region: int) -> None:
        """Continue the path of `other` from the place in this `region` where this has landed."""
        process, before = self.process, other.process
        process.time, process.log.recording = before.time, before.log.recording
        process.particle.velocity[:] = before.particle.velocity
        process.particle.heading[:] = before.particle.heading
        self.switches, self.landings = other.switches, other.landings
        other.forget_path()
        if process.log.recording:
            code = np.array([2 * len(self.anchor.z) + 1], np.int32)
            self.switches.append((np.array([process.time + _AFTER_THE_DRAW]), code))
            self.landings.append(np.append(self.anchor.z, region))

    def reevaluate(self) -> np.ndarray:
        """Ask the model again at the anchor, because the model has changed."""
        if not evaluation.reevaluate(self.process):
            raise self.process.model.failure()
        return self.anchor.output

    def redraw_unknowns(self) -> np.ndarray:
        """Draw the discrete unknowns again, in a warm-up, and return what the model then says."""
        self.process.unknowns.is_due = self.process.unknowns.is_tuning = True
        return self.reevaluate()

    def whiten(self, whitening: Whitening) -> None:
        """Go on from the same place in new coordinates, whose origin it is."""
        anchor, old = self.anchor, self.whitening
        with np.errstate(all="ignore"):
            y, gradient, log_jacobian = whitening.unbend(anchor.x, -anchor.output[1:])
            anchor.z[:] = 0.0
            anchor.gradient[:] = whitening.transpose(gradient)
        anchor.potential = -anchor.output[0] - float(log_jacobian)
        self.process.coordinates.set(whitening._replace(centre=y.copy()))
        self.method.recentre(self.process, old)

    def run(self, draws: Draws, most: int, budget: int) -> int:
        """Fill up to `most` rows of `draws`, in at most `budget` moves. Returns how many."""
        process, method, log = self.process, self.method, self.process.log
        made, status = kernel.run(
            process, type(method).address(), method.pointer, draws, most, budget
        )
        if status != GOING:
            raise self._failure(status)
        if count := log.n_settled:
            self.switches.append((log.time[:count].copy(), log.coordinate[:count].copy()))
            log.n_settled = log.n_logged = 0
        return made

    def take_switches(self) -> Switches:
        """Return what has been recorded since the last call."""
        times = np.concatenate([np.zeros(0), *(part[0] for part in self.switches)])
        which = np.concatenate([np.zeros(0, np.int32), *(part[1] for part in self.switches)])
        landings = np.reshape(self.landings, (-1, len(self.anchor.z) + 1))
        self.switches, self.landings = [], []
        order = np.argsort(times, kind="stable")
        return Switches(times[order], which[order], landings)

    def _failure(self, status: int) -> BaseException:
        if status == BOUND_VIOLATED:
            return BoundViolated()
        if status == MODEL_FAILED:
            return self.process.model.failure()
        if status == EXCESS_FAILED:
            return self.process.excess_function.failure()
        return RuntimeError(
            "ZigZag made more switches between two gradients than it has room for. The model is "
            "very badly scaled: use the default `precondition` and a longer `tune`."
        )


def compile_ahead() -> None:
    """Compile what all methods need, or load it from the cache, for forked workers to inherit."""
    evaluation.evaluate_rows(Foreign(), Tally(), np.zeros((0, 1)))
    kernel.run(Process(1), 0, 0, Draws.empty(0, 1), 0, 0)

"""Python's handle on the kernel: a state, and the links that let it run in this process."""

from typing import Any

import numpy as np

from pymc_zigzag.process import kernel
from pymc_zigzag.process.bend import straighten
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.foreign import Callback, Foreign, Random
from pymc_zigzag.process.state import (
    ANCHOR,
    BOUND_VIOLATED,
    CLOCK,
    EXCESS_FAILED,
    GATE,
    HEADING,
    LEAVING,
    MARKED,
    MODEL_FAILED,
    OK,
    VELOCITY,
    Draws,
    Links,
    Point,
    State,
    point,
)
from pymc_zigzag.process.sticking import NUDGE
from pymc_zigzag.process.whitening import Whitening


class BoundViolated(Exception):
    """A stated bound failed between the anchor and the trial point."""


class Engine:
    def __init__(self, size: int) -> None:
        self.state = State.empty(size)
        self.switches: list[tuple[np.ndarray, np.ndarray]] = []

    def link(self, model: Foreign, random: Random, excess_rate: Callback | None = None) -> None:
        excess = excess_rate.address if excess_rate else 0
        self._links = Links(
            model.address, model.fallback, model.context, excess, random, model.partial, model.share
        )
        self.extra = model.extra
        self._callbacks = {
            MODEL_FAILED: model.callbacks,
            EXCESS_FAILED: (excess_rate,) if excess_rate else (),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"state": self.state, "switches": self.switches}

    @property
    def settings(self) -> Any:
        return self.state.settings[0]

    @property
    def progress(self) -> Any:
        return self.state.progress[0]

    @property
    def anchor(self) -> Point:
        return point(self.state, ANCHOR)

    @property
    def velocity(self) -> np.ndarray:
        return self.state.particle[VELOCITY]

    @property
    def heading(self) -> np.ndarray:
        """The velocity, or for a coordinate at rest the one that it will go on with."""
        return self.velocity + self.state.particle[HEADING] * (self.velocity == 0)

    def launch(self, rng: np.random.Generator) -> None:
        """Draw the velocities and wind the clocks."""
        particle, size = self.state.particle, len(self.velocity)
        particle[VELOCITY], particle[HEADING] = rng.choice([-1.0, 1.0], size), 0.0
        particle[CLOCK] = rng.standard_exponential(size)

    def mark(self, coordinates: np.ndarray, way: str) -> None:
        """Let these coordinates be "sticky", or take "turns" with the others."""
        self.state.particle[MARKED, coordinates], self.settings[way] = 1.0, True

    def begin_path(self, recording: bool) -> None:
        """End the tuning. Time, and the search for jumps, start again from here."""
        self.settings["tuning"] = False
        self.settings["recording"] = recording and not self.settings["adjusted"]
        self.progress["time"] = 0.0
        self.state.finding.logp[:] = -np.inf
        self.whiten(self.state.whitening)

    def forget_path(self) -> None:
        self.settings["recording"] = False
        self.switches.clear()

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """logp and then its gradient, for each row of `x`."""
        outputs = np.empty((len(x), x.shape[1] + 1))
        if not evaluate_rows(self.state.tally, self._links, np.array(x, order="C"), outputs):
            self._fail(MODEL_FAILED)
        return outputs

    def place(self, x: np.ndarray) -> np.ndarray:
        """Put the particle at `x` and return what the model says there."""
        anchor = self.anchor
        anchor.x[:], anchor.output[:] = x, self.evaluate(x[None])[0]
        self.whiten(self.state.whitening)
        return anchor.output

    def reevaluate(self) -> np.ndarray:
        """Ask the model again at the anchor, because the model has changed."""
        if not kernel.reevaluate(self.state, self._links):
            self._fail(MODEL_FAILED)
        return self.anchor.output

    def set_gates(self, coordinates: np.ndarray, gates: np.ndarray, ratios: np.ndarray) -> None:
        """Give sticky coordinates their gates, and the `r` of `sticking.py`."""
        particle, whitening = self.state.particle, self.state.whitening
        particle[GATE, coordinates] = gates
        particle[LEAVING, coordinates] = ratios * (whitening.scale * whitening.speed)[coordinates]
        self.whiten(whitening)

    def whiten(self, whitening: Whitening) -> None:
        """Go on from the same place in new coordinates, whose origin it is."""
        anchor = self.anchor
        with np.errstate(all="ignore"):
            y, gradient, log_jacobian = straighten(whitening.bends, anchor.x, -anchor.output[1:])
            anchor.z[:], anchor.gradient[:] = 0.0, whitening.transpose(gradient)
        anchor.potential[0] = -anchor.output[0] - log_jacobian
        old, whitening = self.state.whitening, whitening._replace(centre=y.copy())
        self.state = self.state._replace(whitening=whitening)
        if self.settings["sticky"]:
            self._centre_on_gates(old.scale * old.speed, whitening.scale * whitening.speed)

    def _centre_on_gates(self, old_unit: np.ndarray, unit: np.ndarray) -> None:
        particle, heading, x = self.state.particle, self.heading, self.anchor.x
        marked, z = particle[MARKED] > 0, (x - particle[GATE]) / unit
        self.state.whitening.centre[marked] = particle[GATE, marked]
        self.anchor.z[marked] = (np.where(z == 0, NUDGE * heading, z) * (x != 0))[marked]
        particle[VELOCITY], particle[HEADING] = heading * ~(marked & (x == 0)), heading
        particle[LEAVING] *= unit / old_unit

    def run(self, draws: Draws, most: int, budget: int) -> int:
        """Fill up to `most` rows of `draws`, in at most `budget` moves. Returns how many."""
        made, status = kernel.run(self.state, self._links, draws, most, budget)
        if status != OK:
            self._fail(status)
        if count := self.progress["n_settled"]:
            log = self.state.log
            self.switches.append((log.time[:count].copy(), log.coordinate[:count].copy()))
            self.progress["n_settled"] = self.progress["n_logged"] = 0
        return made

    def take_switches(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and coordinates of the switches recorded since the last call, in order."""
        times = np.concatenate([np.zeros(0), *(part[0] for part in self.switches)])
        which = np.concatenate([np.zeros(0, np.int32), *(part[1] for part in self.switches)])
        self.switches = []
        order = np.argsort(times, kind="stable")
        return times[order], which[order]

    def _fail(self, status: int) -> None:
        if status == BOUND_VIOLATED:
            raise BoundViolated
        if callbacks := self._callbacks.get(status):
            raise max(callbacks, key=lambda callback: len(callback.errors)).failure()
        raise RuntimeError(
            "ZigZag made more switches between two gradients than it has room for. The model is "
            "very badly scaled: use the default `precondition` and a longer `tune`."
        )


def load_kernel() -> None:
    """Compile the kernel, or load it from the cache, so that forked workers inherit it."""
    engine = Engine(1)
    callback = Callback(lambda x: 0.0, 1, 2)
    engine.link(Foreign.of(callback), Random(0, 0))
    engine.place(np.zeros(1))
    engine.reevaluate()
    engine.run(Draws.empty(0, 1), 0, 0)

"""What a chain samples, as the chain sees it."""

import numpy as np

from pymc_zigzag.compiler.target import Binding
from pymc_zigzag.density.ledger import Ledger
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.maps.reparameterization import IDENTITY, Reparameterization
from pymc_zigzag.native.foreign import Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws, Unknowns
from pymc_zigzag.regions.parts import Part
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.windows import Windows

UNKNOWN_COST = 50_000


class Density:
    """A model's exact logp on its own unconstrained scale, for one chain in one process.

    Subclasses change the coordinates, or the gradient.
    """

    noisy = False  # Whether each gradient is a fresh estimate.
    is_conditional = False  # Whether it changes as discrete unknowns move.
    reparameterization: Reparameterization = IDENTITY  # It starts from the engine's coordinates.

    def __init__(self, binding: Binding) -> None:
        self.binding, self.foreign = binding, binding.call.foreign
        self.bindings = [binding]  # These are of all functions that it calls.
        self.target, self.layout = binding.target, binding.target.layout
        self.initial_layout = self.layout  # PyMC holds the continuous variables so.
        self.cost = self.foreign.cost or UNKNOWN_COST  # The operations of one gradient.

    @property
    def is_plain(self) -> bool:
        """Whether it is the model's exact logp, in the model's own coordinates."""
        return self.reparameterization.is_identity and not self.noisy

    @property
    def innermost(self) -> "Density":
        """This is the density beneath any transport."""
        return self

    def draw_from(self, random: Random, unknowns: Unknowns | None = None) -> None:
        """Take a chain's generator, for any noise in the gradient, and its discrete `unknowns`."""

    def set_up(self, engine: Engine) -> None:
        """Give a method that has just been launched what it needs to know of this density."""

    def first_sweeps(self) -> int:
        """Return how often any discrete unknowns are to be drawn before the first climb."""
        return 0

    def adaptation(self, options: Options) -> Adaptation:
        return Adaptation(options, self.layout)

    def position(self, point: Point) -> np.ndarray:
        """The engine's coordinates of one of PyMC's points."""
        return self.layout.flatten(point)

    def target_position(self, u: np.ndarray) -> np.ndarray:
        """Return where the compiled model is evaluated while the engine is at `u`."""
        return u

    def to_plain(self, u: np.ndarray) -> np.ndarray:
        """Return the coordinates that the engine would have with no transport."""
        return u

    def from_plain(self, x: np.ndarray, point: Point) -> np.ndarray:
        """Undo `to_plain` for one position. The `point` holds the variables of other steps."""
        return x

    def confine(self, part: Part) -> None:
        """From now on, be only this part of the posterior."""
        self.foreign = part.of(self.foreign)

    def exact_logp(self, u: np.ndarray) -> float:
        """Return the logp of all parts together. Only a noisy density is asked for it."""
        raise NotImplementedError

    def refresh(self, point: Point) -> bool:
        """Take up new data and new values of other variables, and say whether there were any."""
        return self.binding.refresh(point)

    def follow(self, engine: Engine, point: Point, moved: bool) -> np.ndarray | None:
        """Catch up with changes to the data, to other steps' variables or, if `moved`, to ours.

        Returns what the model now says at the particle, or None if nothing has changed.
        """
        changed = self.refresh(point)
        if moved:
            return engine.place(self.position(point))
        return engine.reevaluate() if changed else None

    def refit(self, engine: Engine, windows: Windows, ledger: Ledger, poll: Poll) -> bool:
        """Change the coordinates if a window's draws show better ones, and say whether it did."""
        return False

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        """Turn the engine's draws into the model's, in place."""
        if not self.reparameterization.is_identity:
            draws.stats["lp"] += self.reparameterization.forward(draws.x[:, : self.layout.size])

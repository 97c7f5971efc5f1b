"""How a chain checks its code, its method and any rewrite of the model, while it runs."""

import sys
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.ledger import Ledger
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws

AnyPlan = Any  # What a set-up leaves for the chains. Each `Source` has its own kind.


class Moment(Enum):
    GLANCE = auto()  # Every `glance` draws of warm-up. Nothing may be evaluated then.
    WINDOW = auto()  # A window of warm-up has ended.
    END_OF_WARMUP = auto()
    SAMPLING = auto()  # 12, 24, 48... draws have been kept.


class Scene(NamedTuple):
    """What a check may look at. It must leave the chain as it is, but for the ledger."""

    source: Any
    plan: AnyPlan
    density: Density
    point: Point  # It holds the variables of other steps.
    engine: Engine
    ledger: Ledger


class Check:
    """One chain's check, with a generator of its own."""

    glance = sys.maxsize

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 2])

    def watch(self, scene: Scene, draws: Draws, tuning: bool) -> None:
        """See the latest draws, in the chain's coordinates."""

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        """Say what is wrong where the chain is, if anything."""
        raise NotImplementedError

    def is_due(self, scene: Scene, moment: Moment, passes: float) -> bool:
        """The end of warm-up is always tested, and the rest as the share of the work allows."""
        return moment is Moment.END_OF_WARMUP or scene.ledger.affords(self, passes)

    def charge(self, scene: Scene, n_grad: int, passes: float) -> None:
        scene.ledger.note_check(self, passes)
        scene.ledger.charge(n_grad, passes)

"""What the chains of a run share: the compiled model, and any set-up that is done once for all."""

import hashlib
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.base.trees import Tree
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import UNKNOWN_COST, Density
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.options.options import Options


class Setup(NamedTuple):
    plan: AnyPlan  # What `Source.open` needs. None stands for the plain density.
    n_grad: int  # Evaluations of the model, which count in warm-up.
    notices: list[Notice]
    n_passes: float = 0.0  # Further passes over the data, which count in the first kept draw.


class Rival(NamedTuple):
    """Another plan or another method, which warm-up may try."""

    name: str
    plan: AnyPlan
    cost: float  # The operations of one gradient.
    least_gradients: float  # An effective sample takes at least so many.
    margin: float  # The factor by which it must be the cheaper.
    outlay: float = 0.0  # It takes so many operations to compile, if it has a graph of its own.

    @property
    def bar(self) -> float:
        """This is the work per effective sample that it could not beat."""
        return self.least_gradients * self.cost * self.margin


def digest(arrays: Iterable[Any]) -> str:
    """A key for these dense or sparse arrays, with their shapes and types."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr((np.shape(array), getattr(array, "dtype", None))).encode())
        for part in sparse.find(array) if sparse.issparse(array) else [array]:
            total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()


class Source:
    """Opens a plain density for each chain. Its subclasses set up other kinds.

    A set-up depends on the initial point and the data, and on no chain's seed. So chains that start
    alike get the same one, wherever they run, and the chain that does the work is charged for it.
    A chain whose scouts find other hills makes set-ups of its own there.
    """

    remedy = ""  # What the user should do about a failed check that cannot be mended.

    def __init__(self, target: Target, options: Options) -> None:
        self.target, self.options, self.layout = target, options, target.layout
        # Finished draws and skeletons have these layouts.
        self.returned = self.path_layout = target.layout
        self.costly: list[str] = []  # Deterministics that are not to be computed unasked.
        self.seconds = target.compiled.seconds  # This set-up came before the clock started.
        self.obstacle = target.compiled.obstacle  # Why the model is called through Python.
        self.notices: list[Notice] = []
        self.n_grad = 0  # Of that set-up, beyond the checks of the code, that no chain has shown.
        self._searched: tuple[list[np.ndarray], list[str]] | None = None
        self._done: dict[str, Setup] = {}
        self._data: list[np.ndarray] = []
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        return Density(Binding(self.target, point))

    def readable(self) -> Variable:
        """Return the logp that a transport is to read."""
        return self.target.logp

    def unknowns(self, point: Point) -> np.ndarray:
        """Return the flat values of the discrete variables that the density itself draws."""
        return np.zeros(0, np.int64)

    def typical(self, point: Point) -> Point:
        """Put in values of those variables that are usual in the posterior."""
        return point

    def cost(self) -> float:
        """Return the operations of a plain gradient, roughly."""
        return self.target.compiled.cost() or UNKNOWN_COST

    def find_jump(self, point: Point) -> list[str]:
        """The variables of a jump that the graph shows with the present data, if there is one."""
        if self._searched is None or not self.target.still_has(self._searched[0]):
            names, n_grad, seconds = self.target.find_jump(point)
            self.n_grad += n_grad
            self._searched = (self.target.data(), names)
            self.seconds = self.seconds + seconds
        return self._searched[1]

    def take_evaluations(self) -> int:
        n_grad, self.n_grad = self.n_grad, 0
        return n_grad

    def suits(self, point: Point) -> bool:
        """Whether what was compiled and chosen still holds, as new data can change either."""
        if not self.target.suits(point):
            return False
        return self._searched is None or self._searched[1] == self.find_jump(point)

    def needs_setup(self, tune: bool) -> bool:
        return False

    def set_up(self, point: Point, poll: Poll) -> Setup:
        raise NotImplementedError

    def for_chain(self, plan: AnyPlan) -> AnyPlan:
        """A plan that one chain may change."""
        return plan

    def terrain(self, density: Density, plan: AnyPlan, point: Point, rng: Generator) -> Density:
        """Return what scouts climb. It has the coordinates of the `density`, and no noise."""
        return density

    def plan_at(self, plan: AnyPlan, point: Point, top: np.ndarray, poll: Poll) -> Setup:
        """Make a plan of the same kind for another hill, whose `top` is in plain coordinates."""
        return Setup(plan, 0, [])

    def save(self, plan: AnyPlan) -> Tree:
        """Return what a chain needs of its plan after warm-up, as plain arrays."""
        return None

    def restore(self, saved: Tree) -> AnyPlan:
        return None

    def rivals(self, plan: AnyPlan) -> list[Rival]:
        return []

    def checks(self, plan: AnyPlan, seed: int) -> list[Check]:
        """List the checks of one chain's density, if that is a rewrite of the model."""
        return []

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        """Another plan, for a chain whose check has failed in warm-up; or else a refusal."""
        raise NotImplementedError

    def prepare(self, point: Point, tune: bool, poll: Poll = lambda: None) -> Setup:
        """The set-up for a chain that starts at `point`."""
        if not self.needs_setup(tune):
            return Setup(None, 0, self.notices)
        key = digest(self.target.values(point).values())
        with self._lock:
            if not self.target.still_has(self._data):
                self._done, self._data = {}, self.target.data()
            setup = self._done.get(key) or self.set_up(point, poll)
            self._done[key] = setup._replace(n_grad=0, n_passes=0.0)
        plan = None if setup.plan is None else self.for_chain(setup.plan)
        return setup._replace(plan=plan, notices=self.notices + setup.notices)

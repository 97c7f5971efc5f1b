"""A density beside which a chain keeps discrete unknowns, and the running check of it."""

import copy
from collections.abc import Callable

import numpy as np

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.graph.layout import Layout, Point, quoted
from pymc_zigzag.native.foreign import Foreign, Random
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Unknowns
from pymc_zigzag.rewrites.discrete import sweep
from pymc_zigzag.rewrites.discrete.form import Form
from pymc_zigzag.tuned import TUNED

_NUMPY = 100  # Its evaluation of logp takes as long as so many passes.
_FIRST_SWEEPS = 20  # Labels that all begin alike take so many sweeps before the first climb.


class WithUnknowns(Density):
    """`discrete` is the layout of the unknowns, and `whole` gives a form that suits any data."""

    def __init__(
        self, form: Form, discrete: Layout, point: Point, whole: Callable[[], Form]
    ) -> None:
        self.discrete, self._whole = discrete, whole
        self.sweep = sweep.Sweep(size=form.target.layout.size, random=Random())
        self.sweep.unknowns = Unknowns(discrete.flatten(point))
        self.own = Foreign(sweep.density(), self.sweep, [])
        self._bind(form, point)
        bindings = self.bindings
        super().__init__(bindings[0])
        self.foreign, self.bindings = self.own, bindings
        self.cost = self.own.cost = form.cost
        self.is_conditional = bool(form.held)

    def _bind(self, form: Form, point: Point) -> None:
        state, self.form = self.sweep, form
        self.bindings, state.tables, state.moves = form.bind(point, self.discrete.size)
        self.binding = self.bindings[0]
        state.model, state.held = self.binding.call.foreign, self.binding.call.given[-1]
        self.own.callbacks = [*self.own.callbacks, *(own.call.callback for own in self.bindings)]
        self._data = copy.deepcopy(form.target.data())

    def draw_from(self, random: Random, unknowns: Unknowns | None = None) -> None:
        self.sweep.random, self.sweep.unknowns = random, unknowns or self.sweep.unknowns

    def set_up(self, engine: Engine) -> None:
        engine.process.stretch = TUNED.stretch if self.form.has_moves else np.inf

    def first_sweeps(self) -> int:
        """Labels that all begin alike, as PyMC's do, are first drawn given the initial point.

        The optimiser would otherwise fit the continuous variables to those arbitrary labels.
        """
        values = self.discrete.split(self.sweep.unknowns.values)
        held = [values[variable.name] for variable in self.form.held]
        is_blank = bool(held) and all(z.size > 1 and np.ptp(z) == 0 for z in held)
        return _FIRST_SWEEPS if is_blank else 0

    def refresh(self, point: Point) -> bool:
        """Which rows see which entries is a matter of the data."""
        is_new = not all(map(np.array_equal, self._data, self.form.target.data()))
        if is_new and self.form is not self._whole():
            self._bind(self._whole(), point)
            return True
        changes = [binding.refresh(point) for binding in self.bindings]
        return any(changes)

    def audit(
        self, x: np.ndarray, point: Point, rng: np.random.Generator
    ) -> tuple[float, float, int]:
        """Redraw a copy of the unknowns. Return our logp there, NumPy's, and the evaluations."""
        state, ours = self.sweep, Evaluator(self.own)
        kept = state.random, state.unknowns
        self.draw_from(Random.of(rng), unknowns := copy.deepcopy(state.unknowns))
        unknowns.is_due = state.is_audited = True
        try:
            logp = ours(x[None])[0, 0] + unknowns.lp_offset
        finally:
            state.random, state.unknowns, state.is_audited = *kept, False
        point = {**point, **self.layout.split(x), **self.discrete.split(unknowns.values)}
        return logp, float(evaluate([self.form.logp], self.target.values(point))[0]), ours.count + 1


class UnknownsCheck(Check):
    """The density and the probability of the values that are drawn must make the model's logp.

    So must the density, and the changes in the factors that the accepted moves have seen.
    """

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        density = scene.density.innermost
        assert isinstance(density, WithUnknowns)
        if moment in (Moment.GLANCE, Moment.WINDOW) or not self.is_due(scene, moment, _NUMPY):
            return None
        x = scene.density.target_position(scene.engine.anchor.x)
        ours, theirs, count = density.audit(x, scene.point, self.rng)
        scene.ledger.note_check(self, _NUMPY)
        self.charge(scene, count, count)
        slack = np.sqrt(density.target.precision) * (density.discrete.size + abs(theirs))
        if abs(ours - theirs) <= 10 * slack or not (np.isfinite(ours) or np.isfinite(theirs)):
            return None
        names = quoted(block.name for block in density.discrete.blocks)
        text = f"its reading of {names} gives the logp {ours:.9g} where the model has {theirs:.9g}"
        return Fault(Cause.WRONG_FACTORS, text)

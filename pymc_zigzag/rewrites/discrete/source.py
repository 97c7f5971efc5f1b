"""Choosing between summing discrete unknowns out and holding them. A plan is one of `Way`."""

import functools
import logging
import time
from collections.abc import Callable, Sequence
from enum import StrEnum

import numpy as np
from pymc.exceptions import SamplingError
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.base.trees import Tree
from pymc_zigzag.compiler.target import Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.runner import Evaluator, Poll
from pymc_zigzag.density.source import Rival, Setup, Source
from pymc_zigzag.graph.entries import MOST_ENTRIES
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Layout, Point, quoted
from pymc_zigzag.graph.logp import Graph, simplified
from pymc_zigzag.graph.randomness import refuse_random
from pymc_zigzag.graph.variables import is_continuous
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.native.foreign import Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.discrete.density import UnknownsCheck, WithUnknowns
from pymc_zigzag.rewrites.discrete.factors import Factors
from pymc_zigzag.rewrites.discrete.form import Form
from pymc_zigzag.rewrites.discrete.sums import Sum, Windows, choose_sums
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.tuning.descent import descend
from pymc_zigzag.tuning.start import rough_whitening

_log = logging.getLogger("pymc.zigzag")

# A pilot run has rounds of a short climb and a few sweeps.
_ROUNDS_FOR_WINDOWS, _ROUNDS_FOR_A_MAP, _CLIMB, _SWEEPS = 60, 8, 16, 4
_AT_AN_END = 0.03  # A least value that is taken so often is the end of the range.
_LONGEST_TABLE = 512
_MANY_COLOURS = 10
_BEST = 20  # An effective sample takes at least so many gradients, either way.
_COST_OF_COMPILING = 1e9


class Way(StrEnum):
    SUMMED = "summing"  # As many variables as it pays for are summed out.
    HELD = "Metropolis steps"
    WHOLE = "steps that each read all of logp"  # This rests on no reading of the graph.


class DiscreteSource(Source):
    """`variables` are the continuous ones, and then the unknowns. Forms are compiled as needed."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Point,
        options: Options,
        graph: Graph,
        compile_target: Callable[..., Target],
    ) -> None:
        continuous = list(filter(is_continuous, variables))
        self._unknowns = list(variables[len(continuous) :])
        self.discrete = Layout.of(model, self._unknowns, point)
        self._given = {value: np.asarray(point[value.name]) for value in model.value_vars}
        self._graph = graph._replace(held=self._unknowns, suits=_never)
        self._compile = functools.partial(_compiled, compile_target, continuous, point)
        self._forms: dict[Way, Form] = {}
        self._sums: list[Sum] = []
        self.n_grad, self.seconds = 0, 0.0
        refuse_random([graph.logp])
        check_indices(graph.written, self._given)
        self.way = self._choose(point, may_sum=options.bound is None)
        n_grad, seconds, form = self.n_grad, self.seconds, self._form(self.way)
        super().__init__(form.target, options)
        targets = {target for own in self._forms.values() for target in (own.target, own.totals)}
        self.n_grad = n_grad + sum(own.compiled.n_grad for own in targets - {form.target} if own)
        self.seconds += seconds
        self.returned = Layout.of(model, variables, point)
        self.notices.append(Notice("discrete", self._describe(form), "info"))

    def _choose(self, point: Point, may_sum: bool) -> Way:
        began = time.perf_counter()
        try:
            self._factors = factors = Factors(self._graph.logp, self._unknowns, self._given)
        except Exception:  # A fault of the model itself shows again when it is compiled.
            _log.debug("The factors of the discrete unknowns were not read.", exc_info=True)
            return Way.WHOLE
        self.n_grad += factors.evaluations
        self.seconds += time.perf_counter() - began
        if not may_sum:
            return Way.HELD
        windows = Windows(factors.low, factors.high - factors.low + 1)
        first = choose_sums(factors, windows, _is_cheap)
        left = {*self._unknowns} - {v for own in first for v in own.variables} - factors.unsummable
        is_long = np.zeros(len(factors.z), bool)
        for own in map(factors.entries.get, left):
            is_long[own] = windows.width[own].max(initial=0) > TUNED.short_table
        if is_long.any():
            found = self._windows(self._pilot(Way.HELD, point, _ROUNDS_FOR_WINDOWS))
            windows = Windows(*np.where(is_long, found, windows))
            first = choose_sums(factors, windows, _is_cheap)
        self._sums = first or choose_sums(factors, windows, _is_possible)
        return Way.SUMMED if first and self._form(Way.SUMMED).summed else Way.HELD

    def _form(self, way: Way) -> Form:
        with compiling():
            if way not in self._forms:
                self._forms[way] = self._new_form(way)
            return self._forms[way]

    def _new_form(self, way: Way) -> Form:
        if way is Way.WHOLE:
            whole = Factors(self._graph.logp, self._unknowns, self._given, is_whole=True)
            return Form(whole, [], self._graph, self._compile)
        totals = next((form.totals for key, form in self._forms.items() if key != Way.WHOLE), None)
        if way is Way.HELD:
            return Form(self._factors, [], self._graph, self._compile, totals)
        try:
            return Form(self._factors, self._sums, self._graph, self._compile, totals)
        except Exception:
            _log.debug("The discrete unknowns were not summed out.", exc_info=True)
            self._sums = []
            return self._form(Way.HELD)

    @np.errstate(all="ignore")
    def _pilot(self, way: Way, point: Point, rounds: int) -> np.ndarray:
        """Return the unknowns after each of some sweeps, with a climb before every few."""
        density, rng = self.open(point, way), np.random.default_rng(0)
        began = time.perf_counter()
        density.draw_from(Random.of(rng))
        evaluate, unknowns = Evaluator(density.foreign), density.sweep.unknowns
        x, found = density.position(point), []

        def sweep() -> np.ndarray:
            unknowns.is_due = unknowns.is_tuning = True
            evaluate(x[None])
            return unknowns.values.copy()

        for _ in range(density.first_sweeps()):
            sweep()
        for _ in range(rounds):
            if np.isfinite(evaluate(x[None])).all():
                x = descend(evaluate, rough_whitening(evaluate, x), most=_CLIMB).x
            found += [sweep() for _ in range(_SWEEPS)]
        self.n_grad += evaluate.count
        self.seconds += time.perf_counter() - began
        return np.array(found)

    def _windows(self, pilot: np.ndarray) -> Windows:
        """Cover what a pilot run has seen, and as much again for what its short climbs have not."""
        z, factors = pilot[len(pilot) // 4 :], self._factors
        least, spread = z.min(axis=0), np.ptp(z, axis=0) + 1
        low = np.maximum(least - spread * (np.mean(z == least, axis=0) < _AT_AN_END), factors.low)
        width = least + 2 * spread - low
        for own in factors.entries.values():  # The table is as long as its widest window anyway.
            width[own] = width[own].max(initial=0)
        return Windows(low, np.maximum(np.minimum(width, factors.high - low + 1), 1))

    def _describe(self, form: Form) -> str:
        rvs = self.target.model.values_to_rvs
        summed, held = (quoted(rvs[v].name for v in own) for own in (form.summed, form.held))
        parts = [f"sums out {summed}"] * bool(summed)
        parts += [f"takes Metropolis steps for {held}"] * bool(held)
        text = f"ZigZag {' and '.join(parts)}."
        if form.n_colours >= _MANY_COLOURS and form.are_indicators:
            text += " If those switch coefficients on and off, `sticky=True` is far faster."
        return text

    def readable(self) -> Variable:
        """A map that is fitted at typical values of the unknowns serves either way."""
        held = self._forms.get(Way.HELD) or self._forms.get(Way.WHOLE)
        return held.target.logp if held else simplified([self._graph.logp])[0]

    def unknowns(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[value.name]) for value in self._unknowns])

    def typical(self, point: Point) -> Point:
        z = self._pilot(self.way, point, _ROUNDS_FOR_A_MAP)[-1]
        return {**point, **self.discrete.split(z)}

    def open(self, point: Point, plan: AnyPlan = None) -> WithUnknowns:
        whole = functools.partial(self._form, Way.WHOLE)
        return WithUnknowns(self._form(plan or self.way), self.discrete, point, whole)

    def rivals(self, plan: AnyPlan) -> list[Rival]:
        """The other way's cost is guessed from the length of the tables, as it is not compiled."""
        way, length = plan or self.way, max((own.length for own in self._sums), default=0)
        if way is Way.WHOLE or not length:
            return []
        other = Way.HELD if way is Way.SUMMED else Way.SUMMED
        cost = self._form(way).cost * (2 / length if other is Way.HELD else length / 2)
        name = f"{other} for {quoted(block.name for block in self.discrete.blocks)}"
        margin = TUNED.map_margin if other is Way.HELD else TUNED.method_margin
        return [Rival(name, other, cost, _BEST, margin, outlay=_COST_OF_COMPILING)]

    def checks(self, plan: AnyPlan, seed: int) -> list[Check]:
        return [UnknownsCheck(seed)]

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        if (scene.plan or self.way) is Way.WHOLE:
            raise SamplingError(
                f"ZigZag cannot sample the discrete variables: {fault.text}. Use "
                "pm.sample(step=ZigZag(model.continuous_value_vars)), and please report this."
            )
        text = f"ZigZag found that {fault.text}. It starts warm-up again, with {Way.WHOLE}."
        return Setup(Way.WHOLE, 0, [Notice("mended", text, "info")])

    def save(self, plan: AnyPlan) -> Tree:
        return (plan or self.way).name

    def restore(self, saved: Tree) -> AnyPlan:
        return Way[saved]


def _is_possible(own: Sum) -> bool:
    is_small = own.cells <= TUNED.small_table
    return is_small or (own.length <= _LONGEST_TABLE and own.cells <= MOST_ENTRIES)


def _is_cheap(own: Sum) -> bool:
    """A count that is held ties the rest down far more than a label does, so it repays more."""
    length = TUNED.short_table_of_counts if own.is_open else TUNED.short_table
    return own.cells <= TUNED.small_table or (own.length <= length and _is_possible(own))


def _compiled(
    compile_target: Callable[..., Target], variables: list[Variable], point: Point, graph: Graph
) -> Target:
    return compile_target(variables, point=point, graph=graph)


def _never(values: Values) -> bool:
    """Nothing that was read is known to hold for other data."""
    return False

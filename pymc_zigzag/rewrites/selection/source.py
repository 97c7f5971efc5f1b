"""A spike-and-slab model as a density whose coefficients stick at zero."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.graph.canonical import lowered
from pymc_zigzag.graph.interpreter import Values, evaluate
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.graph.logp import Graph, plain_terms, terms_of
from pymc_zigzag.graph.variables import is_continuous
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws
from pymc_zigzag.rewrites.selection.adaptation import StickyAdaptation
from pymc_zigzag.rewrites.selection.check import StickyCheck
from pymc_zigzag.rewrites.selection.gates import ratio_from, set_gates
from pymc_zigzag.rewrites.selection.graph import sticky_graph
from pymc_zigzag.rewrites.selection.pairs import WITHOUT, Chooser, Pair, values_at
from pymc_zigzag.rewrites.selection.slabs import fold
from pymc_zigzag.tuning.adaptation import Adaptation

_ROWS_PER_COEFFICIENT = 2  # With fewer observations, all coefficients together fit the noise.


class StickySource(Source):
    """`variables` are the continuous ones and then their indicators."""

    remedy = "Drop `sticky`, and ZigZag samples the indicators as any discrete variables."

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Point,
        options: Options,
        compile_target: Callable[..., Target],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        continuous = list(filter(is_continuous, variables))
        indicators = [model.values_to_rvs[value] for value in variables[len(continuous) :]]
        chooser = Chooser(model, continuous, indicators)
        self.pairs, left, seconds = chooser.choose(values_at(model, point))
        if left:
            raise ValueError(f"{next(iter(left.values()))} {WITHOUT}")
        # A backend that the user chose, as JAX, may need arrays of a fixed size.
        skips = "mode" not in (compile_kwargs or {})
        self.graph = sticky = sticky_graph(model, continuous, self.pairs, point, skips)
        suits = partial(_still_chosen, chooser, self.pairs)
        graph = Graph(sticky.logp, [chooser.written], extras=[sticky.log_kappa], suits=suits)
        super().__init__(
            compile_target(sticky.variables, graph=graph, layout=sticky.layout), options
        )
        self.slabs = sticky.slabs
        self.variables = list(variables)
        self.seconds += seconds
        self.returned = Layout.of(model, variables, point)
        self.path_layout = Layout(sticky.layout.blocks + self.returned.blocks[len(continuous) :])
        spans = dict(zip(variables, (span for _, span in self.returned.spans), strict=True))
        self.spans = [
            (pair, spans[pair.prior.value], spans[model.rvs_to_values[pair.indicator]])
            for pair in self.pairs
        ]
        slabs = model.logp([pair.coefficient for pair in self.pairs], jacobian=False, sum=False)
        names = [pair.coefficient.name for pair in self.pairs]
        self._terms = terms_of(model) | dict(zip(names, plain_terms(slabs), strict=True))

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        return _Sticky(self, point)

    def checks(self, plan: AnyPlan, seed: int) -> list[Check]:
        return [StickyCheck(seed, self.slabs.sticky)] if len(self.slabs.sticky) else []

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        raise SamplingError(f"`sticky` cannot sample this model: {fault.text}. {self.remedy}")

    def values(self, x: np.ndarray) -> Values:
        """Split finished draws by variable."""
        return dict(zip(self.variables, self.returned.split(x).values(), strict=True))

    def finish(self, x: np.ndarray, given: Values, rng: np.random.Generator) -> None:
        """Add the indicators, and draw each coefficient that is out from its prior, in place."""
        x[:] = self.slabs(x[:, : self.layout.size])
        for pair, own, _ in self.spans:
            x[:, own] = _unconstrained(pair, x[:, own])
        fixed = [None if p.prior.varies else p.prior.parameters(given) for p, _, _ in self.spans]
        values, fresh = self.values(x), np.empty_like(x)
        for row in range(len(x)):
            point = given | {variable: rows[row, ...] for variable, rows in values.items()}
            for (pair, own, _), parameters in zip(self.spans, fixed, strict=True):
                parameters = pair.prior.parameters(point) if parameters is None else parameters
                fresh[row, own] = np.ravel(pair.prior.draw(parameters, rng))
        for pair, own, flags in self.spans:
            x[:, own] = np.where(x[:, flags], x[:, own], _unconstrained(pair, fresh[:, own]))

    def by_the_model(
        self, states: np.ndarray, point: Point, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The density of each state from the model's own terms, and the sum of their sizes."""
        given = self.target.values(point)
        x = np.zeros((len(states), self.returned.size))
        x[:, : self.layout.size] = states
        self.finish(x, given, rng)
        found = []
        for u, row in zip(states, x, strict=True):
            values = evaluate(list(self._terms.values()), given | self.values(row))
            terms = dict(zip(self._terms, map(np.ravel, values), strict=True))
            for pair, own, flags in self.spans:
                name = pair.coefficient.name
                log_slope = fold(u[own], *pair.bounds.reshape(2, -1))[1]
                terms[name] = (terms[name] + log_slope)[row[flags] != 0]
            entries = np.concatenate(list(terms.values()), dtype=float)
            found.append((entries.sum(), np.abs(entries).sum()))
        return np.array(found)[:, 0], np.array(found)[:, 1]


def _unconstrained(pair: Pair, rows: np.ndarray) -> np.ndarray:
    return pair.prior.unconstrained(rows.reshape(len(rows), *pair.prior.shape)).reshape(rows.shape)


def _still_chosen(chooser: Chooser, pairs: list[Pair], values: Values) -> bool:
    now = chooser.choose(values).pairs
    return len(now) == len(pairs) and all(
        new.coefficient is old.coefficient
        and new.centred == old.centred
        and np.array_equal(new.bounds, old.bounds)
        for new, old in zip(now, pairs, strict=True)
    )


class _Sticky(Density):
    def __init__(self, source: StickySource, point: Point) -> None:
        log_kappa = np.zeros(source.layout.size)
        super().__init__(Binding(source.target, point, extras=[log_kappa]))
        self.source, self._latest_log_kappa = source, log_kappa
        self.initial_layout = Layout(source.returned.blocks[: len(self.layout.blocks)])
        self.reparameterization = source.slabs
        self._given = self.target.values(point)
        own = zip(
            self.target.variables, self.layout.split(self.position(point)).values(), strict=True
        )
        (self._log_kappa,) = evaluate([source.graph.log_kappa], self._given | dict(own))

    def set_up(self, engine: Engine) -> None:
        sticky = self.source.slabs.sticky
        ratio = ratio_from(self._log_kappa, engine.whitening.scale)
        set_gates(engine, sticky, np.zeros(len(sticky)), ratio[sticky])

    def adaptation(self, options: Options) -> Adaptation:
        source, model, sticky = self.source, self.target.model, self.source.slabs.sticky
        observed = evaluate(
            lowered(model.rvs_to_values[rv] for rv in model.observed_RVs), self._given
        )
        wide = 0 < sum(map(np.size, observed)) < _ROWS_PER_COEFFICIENT * len(sticky)
        centred = np.ones(self.layout.size, bool)
        for pair, own, _ in source.spans:
            centred[own] = pair.centred
        return StickyAdaptation(
            options,
            self.layout,
            sticky,
            centred[sticky],
            self._log_kappa[sticky],
            wide,
            self._latest_log_kappa,
        )

    def position(self, point: Point) -> np.ndarray:
        x = self.source.returned.flatten(point)
        slabs = self.source.slabs
        size = self.layout.size
        for pair, own, _ in self.source.spans:
            x[own] = pair.prior.coefficient(self.target.values(point)).ravel()
        x[slabs.coordinates] = slabs.unfold(x[slabs.coordinates], x[size:] != 0)
        return x[:size]

    def refresh(self, point: Point) -> bool:
        self._given = self.target.values(point)
        return super().refresh(point)

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        self.source.finish(draws.x, self._given, rng)

"""A spike-and-slab model as a density whose coefficients stick at zero."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.density.source import Source
from pymc_zigzag.model.interpreter import evaluate
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.target import Binding, Target
from pymc_zigzag.model.variables import is_continuous
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.foreign import Callback, Random
from pymc_zigzag.process.state import Draws
from pymc_zigzag.selection.gates import ratio_from
from pymc_zigzag.selection.graph import sticky_graph
from pymc_zigzag.selection.guide import StickyGuide
from pymc_zigzag.selection.prior import Prior
from pymc_zigzag.selection.products import find_pairs
from pymc_zigzag.selection.slabs import Slabs
from pymc_zigzag.tuning.guide import Guide

_ROWS_PER_COEFFICIENT = 2  # With fewer observations, all coefficients together fit the noise.


class StickySource(Source):
    """`variables` are the continuous ones and then their indicators."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Point,
        options: Options,
        compile_target: Callable[..., Target],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        continuous = [variable for variable in variables if is_continuous(variable)]
        pairs = find_pairs(model, continuous)
        # A backend that the user chose, as JAX, may need arrays of a fixed size.
        sticky = sticky_graph(model, continuous, pairs, point, "mode" not in (compile_kwargs or {}))
        given = {v: np.asarray(point[v.name]) for v in model.value_vars}
        self.priors = [Prior(model, pair.coefficient, given) for pair in pairs]
        super().__init__(
            compile_target(sticky.variables, graph=sticky.graph, layout=sticky.layout), options
        )
        self.slabs, self.log_kappa, self.variables = sticky.slabs, sticky.log_kappa, list(variables)
        observed = evaluate([model.rvs_to_values[rv] for rv in model.observed_RVs], given)
        self.wide = 0 < sum(map(np.size, observed)) < _ROWS_PER_COEFFICIENT * len(self.slabs.sticky)
        self.returned = Layout.of(model, variables, point)
        self.path_layout = Layout(sticky.layout.blocks + self.returned.blocks[len(continuous) :])

    def open(self, point: Point, plan: Any = None) -> Density:
        return _Sticky(self, point)


class _Sticky(Density):
    def __init__(self, source: StickySource, point: Point) -> None:
        log_kappa = np.zeros(source.layout.size)
        super().__init__(Binding(source.target, point, extras=[log_kappa]))
        self.source, self.foreign = source, self.foreign._replace(extra=log_kappa)
        self.initial_layout = Layout(source.returned.blocks[: len(self.layout.blocks)])
        self._given = self.target.values(point)
        spans = dict(
            zip(source.variables, (span for _, span in source.returned.spans), strict=True)
        )
        flags = source.returned.spans[len(self.layout.blocks) :]
        self._spans = [
            (prior, spans[prior.value], span)
            for prior, (_, span) in zip(source.priors, flags, strict=True)
        ]

    def connect(self, engine: Engine, random: Random, excess_rate: Callback | None = None) -> None:
        super().connect(engine, random, excess_rate)
        if not engine.settings["sticky"]:
            sticky = self.source.slabs.sticky
            engine.mark(sticky, "sticky")
            ratio = ratio_from(self.source.log_kappa, engine.state.whitening.scale)
            engine.set_gates(sticky, np.zeros(len(sticky)), ratio[sticky])

    def guide(self, options: Options) -> Guide:
        return StickyGuide(options, self.layout, self.source.slabs.sticky, self.source.wide)

    def chart(self) -> Slabs:
        return self.source.slabs

    def position(self, point: Point) -> np.ndarray:
        x, slabs, size = self.source.returned.flatten(point), self.source.slabs, self.layout.size
        for prior, own, _ in self._spans:
            x[own] = prior.coefficient(self.target.values(point)).ravel()
        x[slabs.coordinates] = slabs.unfold(
            x[slabs.coordinates] * ((x[size:] != 0) | ~slabs.sticks)
        )
        return x[:size]

    def refresh(self, point: Point) -> bool:
        self._given = self.target.values(point)
        return super().refresh(point)

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        """Add the indicators, and draw each coefficient that is out from its prior."""
        x, returned = draws.x, self.source.returned
        x[:] = self.source.slabs(x[:, : self.layout.size])
        coefficients = [x[:, own].copy() for _, own, _ in self._spans]
        self._put(x, coefficients)
        values = dict(zip(self.source.variables, returned.split(x).values(), strict=True))
        fixed = [None if p.varies else p.parameters(self._given) for p in self.source.priors]
        fresh = [np.empty_like(part) for part in coefficients]
        for row in range(len(x)):
            for prior, parameters, room in zip(self.source.priors, fixed, fresh, strict=True):
                if parameters is None:
                    parameters = prior.parameters(
                        self._given | {v: a[row, ...] for v, a in values.items()}
                    )
                room[row] = np.ravel(prior.draw(parameters, rng))
        flags = (x[:, span] for _, _, span in self._spans)
        self._put(x, [np.where(*three) for three in zip(flags, coefficients, fresh, strict=True)])

    def _put(self, x: np.ndarray, coefficients: list[np.ndarray]) -> None:
        for (prior, own, _), part in zip(self._spans, coefficients, strict=True):
            x[:, own] = prior.unconstrained(part.reshape(len(x), *prior.shape)).reshape(len(x), -1)

"""Changing to the non-centred form of a hierarchy, where rounding would cut off its neck."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.check import AnyPlan
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.runner import Evaluator, Poll
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.graph.logp import Graph, logp_of
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.transport.offsets import InOffsets, Offsets
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.rewrites.transport.source import TransportSource

_log = logging.getLogger("pymc.zigzag")

_POINTS = 3  # At which the two forms are compared.


class RecentringSource(TransportSource):
    """The second form is compiled only for a model that needs it."""

    def __init__(
        self,
        base: Source,
        options: Options,
        roles: Roles,
        base_of: Callable[[Graph, Point], Source],
    ) -> None:
        """`base_of` compiles another graph of the model as the `base` was compiled."""
        super().__init__(base, options, roles)
        self._base_of = base_of
        self._second: tuple[Offsets, TransportSource] | None = None

    def set_up(self, point: Point, poll: Poll) -> Setup:
        setup = super().set_up(point, poll)
        if not setup.plan.necks:
            return setup
        necks = quoted(setup.plan.necks)
        n_grad = setup.n_grad
        try:
            second = None if self.options.skeleton else self._set_up_second(point, poll)
        except Exception:
            _log.debug("The non-centred form was dropped.", exc_info=True)
            second = None
        if second and second.plan.fit and not second.plan.necks:
            return second._replace(n_grad=n_grad + second.n_grad)
        text = (
            f"ZigZag: the posterior of {necks} reaches values at which rounding hides the spread "
            "of what it scales, so the draws may miss that tail. Write those effects as a location "
            "plus a scale times offsets, or use a prior with less mass there."
        )
        text += self.options.skeleton * " Without `skeleton=True`, ZigZag tries the first itself."
        n_grad += second.n_grad if second else 0
        return Setup(setup.plan, n_grad, [*setup.notices, Notice("neck", text)])

    def _set_up_second(self, point: Point, poll: Poll) -> Setup:
        offsets, source = self._non_centred(point)
        setup = source.set_up(offsets.from_model(point), poll)
        if (fit := setup.plan.fit) is None:
            return setup
        u = np.random.default_rng(0).normal(size=(_POINTS, self.layout.size))
        x = fit.transport(fit.start + 0.3 * u)
        ours = Evaluator(source.open(point).foreign)(x)[:, 0] + offsets.forward(x)
        theirs = Evaluator(self.open(point).foreign)(x)[:, 0]
        if not np.allclose(ours, theirs, rtol=self.target.precision**0.3):
            raise ValueError(f"Its logp is {ours}, and the model's is {theirs}.")
        text = (
            f"ZigZag samples {quoted(offsets.names)} as offsets, which keep their digits at a tiny "
            "scale. It records no skeleton of those."
        )
        notices = [*setup.notices, Notice("neck", text, "info")]
        return Setup(setup.plan._replace(in_offsets=True), setup.n_grad + 2 * _POINTS, notices)

    def _non_centred(self, point: Point) -> tuple[Offsets, TransportSource]:
        with compiling():
            if self._second is None:
                model, variables = self.target.model, self.target.variables
                offsets = Offsets(model, variables, self.layout)
                if not offsets.names:
                    raise ValueError("No effect has a location and a learnt scale.")
                base = self._base_of(
                    Graph(offsets.logp, [logp_of(model)]), offsets.from_model(point)
                )
                roles = Roles(model, base.readable(), variables, self.layout, base.target.held)
                forced = replace(self.options, precondition="transport")  # The first one paid.
                self._second = offsets, TransportSource(base, forced, roles)
            return self._second

    def plan_at(self, plan: AnyPlan, point: Point, top: np.ndarray, poll: Poll) -> Setup:
        if not (plan and plan.in_offsets):
            return super().plan_at(plan, point, top, poll)
        return self._set_up_second({**point, **self.layout.split(top)}, poll)

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        if not (plan and plan.fit and plan.in_offsets):
            return super().open(point, plan)
        offsets, source = self._non_centred(point)
        return InOffsets(source.base.open(point, plan.base), plan.fit, source.roles, offsets)

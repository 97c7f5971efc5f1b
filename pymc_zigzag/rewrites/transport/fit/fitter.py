"""Fitting a map: the mode of the hyperparameters, and the terms' quadratics there, in turn.

`V(h, 0)` is the Laplace approximation of the hyperparameters' marginal. Unlike the joint mode, its
mode does not sink into a funnel.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.runner import Evaluate, Evaluator, Poll, Restricted
from pymc_zigzag.density.source import digest
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.process.kernel import Method
from pymc_zigzag.rewrites.transport.factor.map import Transport
from pymc_zigzag.rewrites.transport.factor.triangles import unwarp
from pymc_zigzag.rewrites.transport.fit.building import MapBuilder
from pymc_zigzag.rewrites.transport.fit.newton import SETTLED, Newton
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.tuning.marginals import least_tails
from pymc_zigzag.tuning.start import laplace

_ROUNDS = 8  # A round fits the quadratics, and then the hyperparameters. Three or four are usual.
_MOST_ANGLES = 256  # They are hyperparameters, whose whitening is dense.
_LEAST_PIVOT = 1e-11  # Below it, `Q` is singular but for rounding.
# This multiplies the model's and the kernel's own cost. No gain has made up for more.
_MOST_COST = 50


class Unfit(Exception):
    """The text says why there is no map."""


class Origin:
    """The point at which the graph was read, and the builder. A copy builds that again."""

    def __init__(self, given: Values, builder: MapBuilder) -> None:
        self.point = {variable.name: value for variable, value in given.items()}
        self.builder: MapBuilder | None = builder
        self.key = digest(builder.map)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"builder": None}


class Fit(NamedTuple):
    transport: Transport
    hyper: Whitening  # It whitens their approximate marginal, about its mode.
    plain_cost: float  # A gradient takes so many operations without the map.
    cost: float  # It takes so many with the map.
    others: list[str]  # The names of the map's `inputs`.
    approximate: bool  # Whether it has quadratic approximations, which are of one mode.
    start: np.ndarray  # The mode, in the map's coordinates.
    is_decoupled: bool
    origin: Origin | None
    tails: np.ndarray  # The least marginal transforms of the hyperparameters, left and right.


class Fitter:
    """`model` is the density in the model's coordinates. Its evaluations add up in `count`."""

    def __init__(self, roles: Roles, given: Values, model: Foreign, poll: Poll) -> None:
        self.roles, self.given, self._model = roles, given, model
        self.plain = Evaluator(model, poll)
        self.mapped = Evaluator(Foreign(), poll)
        self.rng = np.random.default_rng(0)  # The fit belongs to no one chain.
        self.newton: Newton | None = None
        self._reads = 0  # This counts the readings of the whole graph.

    @property
    def count(self) -> int:
        readings = self.newton.readings if self.newton else 0
        return self._reads + readings + self.plain.count + self.mapped.count

    def through(self, transport: Transport) -> Evaluator:
        """The density in the coordinates of this map, from now on."""
        self.mapped.model = transport.around(self._model)
        return self.mapped

    def resume(self, fit: Fit) -> Newton:
        """Prepare to fit new numbers on an earlier fit's pattern, in a map of their own."""
        assert fit.origin is not None
        if (builder := fit.origin.builder) is None:
            given = {v: fit.origin.point[v.name] for v in self.given}
            builder = fit.origin.builder = MapBuilder(self.roles, given, Evaluator(self._model))
        if digest(builder.map) != fit.origin.key:
            raise Unfit("the data have changed")
        pattern = None if fit.is_decoupled else fit.transport.pattern
        transport = Transport(builder.with_numbers(builder.first), pattern)
        transport.map.inputs[:] = fit.transport.map.inputs
        return self._begin(builder, transport)

    def _begin(self, builder: MapBuilder, transport: Transport) -> Newton:
        others = {variable: self.given[variable] for variable in self.roles.others}
        self.builder = builder
        self.newton = Newton(builder, transport, self.plain, self.roles.layout, others)
        return self.newton

    def fit(self, forced: bool) -> Fit:
        if np.count_nonzero(self.roles.layout.angles) > _MOST_ANGLES:
            raise Unfit("it has too many angles")
        self._reads += 1
        builder = MapBuilder(self.roles, self.given, self.plain)
        layout = self.roles.layout
        own = self._model.cost or builder.model_cost
        most = _MOST_COST * (own + Method.upkeep(layout.size))
        map = builder.with_numbers(builder.first)
        is_diagonal = ((map.row == map.column) | (map.row >= len(map.latent))).all()
        is_blind = not (builder.is_exact or builder.likelihoods or builder.unread)
        if is_diagonal and is_blind and not (forced or map.node.any()):
            raise Unfit("its likelihood is too large to read, so it would only rescale them")
        transport = Transport(map, map.pattern() if forced else map.pattern(most=most))
        newton = self._begin(builder, transport)
        x = layout.flatten({variable.name: value for variable, value in self.given.items()})
        marginal = Restricted(self.through(transport), map.hyper, np.zeros(layout.size))
        hyper = Whitening.diagonal(unwarp(x, layout, map.hyper)[map.hyper], np.ones(len(map.hyper)))
        for _ in range(_ROUNDS):
            if not (builder.is_exact or newton.settle(x, hyper.scale, self.rng)):
                raise Unfit("its precision matrix is singular")
            if newton.is_spent and not (forced or self.roles.is_centred()):
                raise Unfit("its fit does not settle")
            if not len(map.hyper):
                break
            before = hyper.centre
            hyper = self._find_hyper(marginal, hyper)
            x = transport(self._at(hyper.centre, map.hyper))
            if builder.is_exact or np.abs(hyper.inverse(hyper.centre - before)).max() < 3 * SETTLED:
                break
        return self._checked(transport, hyper, own, least_tails(marginal, hyper), False)

    def decoupled(self, fit: Fit) -> Fit | None:
        """A cheaper fit than that of `fit()`, which still flattens the funnels of the priors."""
        hyper = fit.transport.map.hyper
        mean = fit.transport.columns(fit.transport(self._at(fit.hyper.centre, hyper)))
        assert self.newton is not None
        if not len(hyper) or (map := self.builder.decoupled(self.newton.numbers, mean)) is None:
            return None
        transport = Transport(map)
        self.through(transport)
        return self._checked(transport, fit.hyper, fit.plain_cost, fit.tails, True)

    def _checked(
        self,
        transport: Transport,
        hyper: Whitening,
        own: float,
        tails: np.ndarray,
        is_decoupled: bool,
    ) -> Fit:
        map = transport.map
        output = self.mapped(self._at(hyper.centre, map.hyper)[None])
        if not (np.isfinite(output).all() and transport.least_pivot() > _LEAST_PIVOT):
            raise Unfit("its precision matrix is singular")
        self._require_period(transport, self._at(hyper.centre, map.hyper))
        return Fit(
            transport,
            hyper,
            own,
            own + map.cost(transport.pattern),
            [other.name for other in self.roles.others],
            bool(self.roles.held) or not self.builder.is_exact,
            self._at(hyper.centre, map.hyper),
            is_decoupled,
            Origin(self.given, self.builder),
            tails,
        )

    def _require_period(self, transport: Transport, u: np.ndarray) -> None:
        """The map must be the same after whole turns of any angles, as the model is."""
        layout = self.roles.layout
        if not layout.angles.any():
            return
        turns = 2 * np.pi * layout.angles * np.random.default_rng(0).integers(1, 5, layout.size)
        u = u + np.isin(np.arange(layout.size), transport.map.latent)
        if not np.allclose(transport(u + turns) - turns, transport(u)):
            raise Unfit(f"it would not be periodic in {quoted(layout.owners(layout.angles))}")

    def _at(self, values: np.ndarray, hyper: np.ndarray) -> np.ndarray:
        u = np.zeros(self.roles.layout.size)
        u[hyper] = values
        return u

    def _find_hyper(self, marginal: Evaluate, hyper: Whitening) -> Whitening:
        if not np.isfinite(marginal(hyper.centre[None])).all():
            raise Unfit("its precision matrix is singular")
        found = laplace(marginal, hyper, "dense", self.rng)
        if found is None:
            raise Unfit("its hyperparameters have no mode")
        return found

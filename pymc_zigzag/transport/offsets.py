"""A hierarchy in its non-centred form, `effect = location + scale · offset`.

The transport makes the two forms alike, but for rounding. Under a vague prior, much of the mass can
lie at scales so small that a centred effect differs from its location only in the last digits, or
not at all. An offset keeps all of its digits there.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.density.density import Density
from pymc_zigzag.model.canonical import lowered
from pymc_zigzag.model.graph import flattened, terms_of
from pymc_zigzag.model.interpreter import evaluate
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.rewriting import rebuilt
from pymc_zigzag.process.state import Draws
from pymc_zigzag.transport.density import Transported
from pymc_zigzag.transport.fit import Fit
from pymc_zigzag.transport.roles import Roles

# The laws whose last two parameters are a location and a scale, and their standard forms.
_STANDARD: dict[type, Callable[..., Variable]] = {
    pm.Normal: lambda: pm.Normal.dist(0, 1),
    pm.StudentT: lambda nu: pm.StudentT.dist(nu, mu=0, sigma=1),
    pm.Laplace: lambda: pm.Laplace.dist(0, 1),
    pm.Logistic: lambda: pm.Logistic.dist(0, 1),
    pm.Cauchy: lambda: pm.Cauchy.dist(0, 1),
}


class Offsets:
    """In `logp`, the value variable of each effect in `names` holds its offsets."""

    def __init__(self, model: Model, variables: Sequence[Variable], layout: Layout) -> None:
        self.variables, self.layout, self.names = list(variables), layout, []
        terms, others = terms_of(model), set(model.value_vars) - set(variables)
        effects: dict[Variable, Variable] = {}  # As functions of the offsets.
        offsets: dict[Variable, Variable] = {}  # As functions of the effects.
        own_terms, log_scales = [], [pt.zeros(())]
        for rv in model.free_RVs:
            value, op = model.rvs_to_values[rv], rv.owner.op
            standard = next((form for law, form in _STANDARD.items() if isinstance(op, law)), None)
            if not standard or value in others or model.rvs_to_transforms.get(rv):
                continue
            parameters = lowered(model.replace_rvs_by_values(op.dist_params(rv.owner)))
            is_learnt = any(source in variables for source in graph_inputs(parameters[-1:]))
            if not is_learnt or others.intersection(graph_inputs(parameters)):
                continue
            offsets[value] = (value - parameters[-2]) / parameters[-1]
            *shape, location, scale = rebuilt(parameters, given=effects)
            effects[value] = pt.specify_shape(location + scale * value, value.type.shape)
            own_terms.append(pm.logp(standard(*shape), value))
            log_scales.append(pt.second(value, pt.log(scale)).sum())
            self.names.append(rv.name)
        rest = rebuilt([t for name, t in terms.items() if name not in self.names], given=effects)
        self.logp = pt.add(*(term.sum() for term in rest + own_terms))
        self._effects = [flattened([effects.get(v, v) for v in variables]), pt.add(*log_scales)]
        self._offsets = [offsets.get(v, v) for v in variables]

    def from_model(self, point: Point) -> Point:
        """One of PyMC's points, with offsets in place of the effects."""
        values = evaluate(self._offsets, {v: np.asarray(point[v.name]) for v in self.variables})
        return {**point, **{v.name: value for v, value in zip(self.variables, values, strict=True)}}

    def to_model(self, rows: np.ndarray) -> np.ndarray:
        """Turn offsets into effects, in place. Returns the log of each row's Jacobian."""
        log_jacobian = np.empty(len(rows))
        for k, row in enumerate(rows):
            given = dict(zip(self.variables, self.layout.split(row).values(), strict=True))
            row[:], log_jacobian[k] = evaluate(self._effects, given)
        return log_jacobian


class InOffsets(Transported):
    """A transport of the non-centred form. No format of the skeleton holds that form."""

    has_skeleton = False

    def __init__(self, inner: Density, fit: Fit, roles: Roles, offsets: Offsets) -> None:
        super().__init__(inner, fit, roles)
        self.offsets = offsets

    def position(self, point: Point) -> np.ndarray:
        return super().position(self.offsets.from_model(point))

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        super().finish(draws, rng)
        draws.stats["lp"] -= self.offsets.to_model(draws.x)

"""A hierarchy in its non-centred form, `effect = location + scale · offset`.

The transport makes the two forms alike, but for rounding. Under a vague prior, much of the mass can
lie at scales so small that a centred effect differs from its location only in the last digits, or
not at all. An offset keeps all of its digits there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.density.density import Density
from pymc_zigzag.graph.canonical import lowered
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.graph.logp import flattened, terms_of
from pymc_zigzag.graph.rewriting import rebuilt
from pymc_zigzag.maps.reparameterization import Composed, Reparameterization
from pymc_zigzag.rewrites.transport.density import Transported
from pymc_zigzag.rewrites.transport.fit.fitter import Fit
from pymc_zigzag.rewrites.transport.read.roles import Roles

# The laws whose last two parameters are a location and a scale, and their standard forms.
_STANDARD: dict[type, Callable[..., Variable]] = {
    pm.Normal: lambda: pm.Normal.dist(0, 1),
    pm.StudentT: lambda nu: pm.StudentT.dist(nu, mu=0, sigma=1),
    pm.Laplace: lambda: pm.Laplace.dist(0, 1),
    pm.Logistic: lambda: pm.Logistic.dist(0, 1),
    pm.Cauchy: lambda: pm.Cauchy.dist(0, 1),
    pm.Gumbel: lambda: pm.Gumbel.dist(0, 1),
    pm.LogNormal: lambda: pm.Normal.dist(0, 1),  # Its value variable is its logarithm.
    pm.MvNormal: lambda: pm.Normal.dist(0, 1),  # Its last parameter is the square of a scale.
}


class _Form(NamedTuple):
    """One variable's two forms, as graphs of its own value variable and those of its parents."""

    offset: Variable  # Where the value is the effect.
    effect: Variable  # Where it is the offset, as in the next two.
    logp: Variable
    log_jacobian: Variable


def _form_of(model: Model, rv: Variable) -> _Form | None:
    """Return None unless `rv` has a law with a learnt scale, or is a walk whose steps have one."""
    value = model.rvs_to_values[rv]
    is_walk = isinstance(rv.owner.op, RandomWalkRV)
    law = (rv.owner.inputs[1] if is_walk else rv).owner
    standard = next((form for kind, form in _STANDARD.items() if isinstance(law.op, kind)), None)
    transform = type(model.rvs_to_transforms.get(rv)).__name__
    if not standard or transform != (
        "LogTransform" if isinstance(law.op, pm.LogNormal) else "NoneType"
    ):
        return None
    *shape, location, scale = lowered(model.replace_rvs_by_values(law.op.dist_params(law)))
    if not set(model.value_vars).intersection(graph_inputs([scale])):
        return None
    own = value[..., 1:] if is_walk else value
    step = pt.diff(value, axis=-1) if is_walk else value
    if isinstance(law.op, pm.MvNormal):
        if is_walk:
            return None
        root = pt.linalg.cholesky(scale)
        offset = pt.linalg.solve_triangular(root, value - location, lower=True, b_ndim=1)
        effect = location + (root * value[..., None, :]).sum(axis=-1)
        scale = pt.diagonal(root, axis1=-2, axis2=-1)
    else:
        offset = (step - location) / scale
        effect = location + scale * own
    logp = pm.logp(standard(*shape), own).sum()
    if is_walk:
        first = value[..., :1]
        (start,) = model.replace_rvs_by_values([pm.logp(rv.owner.inputs[0], first[..., 0])])
        offset = pt.concatenate([first, offset], axis=-1)
        effect = pt.concatenate([first, effect], axis=-1).cumsum(axis=-1)
        logp = logp + start.sum()
    effect = pt.specify_shape(effect, value.type.shape)
    return _Form(offset, effect, logp, pt.second(own, pt.log(scale)).sum())


class Offsets(Reparameterization):
    """The value variable of each effect in `names` holds its offsets, in the graph `logp`."""

    format, is_identity = None, False

    def __init__(self, model: Model, variables: Sequence[Variable], layout: Layout) -> None:
        self.variables = list(variables)
        self.layout = layout
        self.names = []
        others = set(model.value_vars) - set(variables)
        effects: dict[Variable, Variable] = {}  # These are functions of the offsets.
        offsets: dict[Variable, Variable] = {}  # These are functions of the effects.
        terms = []
        log_jacobian = pt.zeros(())
        for rv in model.free_RVs:  # Parents come before their children.
            form = _form_of(model, rv)
            value = model.rvs_to_values[rv]
            if form and not others.intersection(graph_inputs(form)):
                effect, logp, part = rebuilt(form[1:], given=effects)
                offsets[value], effects[value] = form.offset, effect
                terms.append(logp)
                log_jacobian += part
                self.names.append(rv.name)
        rest = [term for name, term in terms_of(model).items() if name not in self.names]
        self.logp = pt.add(*terms, *(term.sum() for term in rebuilt(rest, given=effects)))
        self._effects = [flattened([effects.get(v, v) for v in variables]), log_jacobian]
        self._offsets = [offsets.get(v, v) for v in variables]

    def from_model(self, point: Point) -> Point:
        """One of PyMC's points, with offsets in place of the effects."""
        values = evaluate(self._offsets, {v: np.asarray(point[v.name]) for v in self.variables})
        return {**point, **{v.name: value for v, value in zip(self.variables, values, strict=True)}}

    def forward(self, rows: np.ndarray) -> np.ndarray:
        log_jacobian = np.empty(len(rows))
        for k, row in enumerate(rows):
            given = dict(zip(self.variables, self.layout.split(row).values(), strict=True))
            row[:], log_jacobian[k] = evaluate(self._effects, given)
        return -log_jacobian


class InOffsets(Transported):
    """A transport of the non-centred form. No format of the skeleton holds that form."""

    def __init__(self, inner: Density, fit: Fit, roles: Roles, offsets: Offsets) -> None:
        super().__init__(inner, fit, roles)
        self.offsets = offsets
        self.reparameterization = Composed(fit.transport, offsets)

    def position(self, point: Point) -> np.ndarray:
        return super().position(self.offsets.from_model(point))

"""Choosing the pairs of a Bernoulli indicator and a continuous coefficient that stick."""

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.model import Model
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.graph.logp import logp_of
from pymc_zigzag.graph.variables import choose_variables, is_continuous
from pymc_zigzag.rewrites.selection import conditions
from pymc_zigzag.rewrites.selection.conditions import CannotStick
from pymc_zigzag.rewrites.selection.prior import Prior, law_of
from pymc_zigzag.rewrites.selection.products import Products, compare_entries
from pymc_zigzag.rewrites.selection.terms import Terms

WITHOUT = "Or drop `sticky`, and ZigZag samples the indicator as any discrete variable."


class Pair(NamedTuple):
    indicator: Variable
    coefficient: Variable
    prior: Prior
    centred: bool  # `Uses` explains it.
    bounds: np.ndarray  # The slab has these lower and upper bounds.
    sticks: np.ndarray  # False for an entry whose probability is the constant 1.


class Choice(NamedTuple):
    pairs: list[Pair]
    left: dict[str, str]  # The other indicators that multiply something, and why they cannot stick.
    seconds: float  # The numerical tests took so long.


def indicators_of(model: Model) -> list[Variable]:
    return [rv for rv in model.free_RVs if isinstance(law_of(rv), pm.Bernoulli)]


class Chooser:
    """This pairs the given indicators with some of the given continuous value variables."""

    def __init__(
        self, model: Model, continuous: Sequence[Variable], indicators: Sequence[Variable]
    ) -> None:
        self.model, self.written = model, logp_of(model)
        ours = [model.values_to_rvs[value] for value in continuous]
        self._terms = Terms(model, ours, indicators)
        products = Products(self._terms)
        self._uses = {
            indicator: {rv: products.uses(indicator, rv) for rv in found if rv in ours}
            for indicator in indicators
            if (found := products.multiplied(indicator))
        }

    def choose(self, values: Values) -> Choice:
        """Choose for the present data. Tests run near `values`, where no factor is 0 by default."""
        check_indices([self.written], values)
        began = time.perf_counter()
        rng = np.random.default_rng(0)
        left = {}
        pairs: list[Pair] = []
        near = {
            v: (x + rng.uniform(-0.2, 0.2, x.shape)).astype(x.dtype) if is_continuous(v) else x
            for v, x in values.items()
        }
        near, here = self._terms.given(near), self._terms.given(values)
        for indicator, uses in self._uses.items():
            taken = [pair.coefficient for pair in pairs]
            reasons = []
            for rv in sorted(uses, key=partial(self._rank, indicator, here)):
                try:
                    if rv in taken:
                        raise _misused(indicator, rv, rv)
                    pairs.append(self._pair(indicator, rv, near, here, rng))
                    break
                except CannotStick as reason:
                    reasons.append(str(reason))
            if uses and len(reasons) == len(uses):
                left[indicator.name] = reasons[0]
        return Choice(pairs, left, time.perf_counter() - began)

    def _rank(self, indicator: Variable, given: Values, rv: Variable) -> tuple[bool, ...]:
        uses, values = self._uses[indicator][rv], self._terms.values
        differ = np.shape(given[values[rv]]) != np.shape(given[values[indicator]])
        transformed = self.model.rvs_to_transforms.get(rv) is not None
        return differ, uses.culprit is not None, not uses.centred, transformed

    def _pair(
        self,
        indicator: Variable,
        rv: Variable,
        near: Values,
        here: Values,
        rng: np.random.Generator,
    ) -> Pair:
        terms, uses = self._terms, self._uses[indicator][rv]
        flag, b = terms.values[indicator], terms.values[rv]
        if (shape := np.shape(here[flag])) != np.shape(here[b]):
            raise CannotStick(
                f"`sticky` needs one indicator for each coefficient, but '{indicator.name}' and "
                f"'{rv.name}' differ in shape. Give them one shape."
            )
        if uses.culprit is not None:
            raise _misused(indicator, rv, uses.culprit)
        # An untransformed scale, for one, may not be valid away from its initial value.
        given = near if np.isfinite(terms.at(rv, here[b], near)).all() else here
        prior = Prior(self.model, rv, shape)
        density = partial(terms.at, rv, given=given)
        draw = partial(conditions.draws_of, rv, prior, given, rng)
        draws = draw(2)
        conditions.check_independence(rv, terms.of[rv], b, given)
        aligned, centred = compare_entries(uses.products, flag, b, draws, near)
        if not aligned:
            raise _misused(indicator, rv, indicator)
        bounds = conditions.support(self.model, rv, density, draws)
        conditions.check_law(rv, density, bounds, draw)
        return Pair(
            indicator, rv, prior, uses.centred and centred, bounds, self._sticks(indicator, here)
        )

    def _sticks(self, indicator: Variable, given: Values) -> np.ndarray:
        """A probability that data or variables can change may be 0 or 1 for a while."""
        flag = self._terms.values[indicator]
        if_out, if_in = (self._terms.at(indicator, 0 * given[flag] + k, given) for k in (0, 1))
        sources = graph_inputs([self._terms.of[indicator]])
        fixed = all(source is flag or isinstance(source, Constant) for source in sources)
        if not (np.isfinite(if_in) | (not fixed and np.isfinite(if_out))).all():
            raise CannotStick(
                f"'{indicator.name}' has a probability of 0, or one that is not valid. Give one "
                "above 0 and up to 1, or leave that coefficient out of the model."
            )
        return np.isfinite(if_out) | (not fixed)


def _misused(indicator: Variable, coefficient: Variable, culprit: Variable) -> CannotStick:
    return CannotStick(
        f"`sticky` needs '{indicator.name}' and '{coefficient.name}' to enter the model only as "
        f"their product, entry by entry, but '{culprit.name}' has another use. Use the product "
        "there."
    )


def values_at(model: Model, point: Point) -> Values:
    return {value: np.asarray(point[value.name]) for value in model.value_vars}


def sticky_variables(model: Model, variables: Variable) -> tuple[list[Variable], dict[str, str]]:
    """The value variables to sample, with the indicators last; and the indicators that are left."""
    listed = variables if isinstance(variables, list | tuple | None) else [variables]
    indicators = indicators_of(model)
    asked = [
        rv.name for rv in indicators if rv.name in [getattr(v, "name", v) for v in listed or ()]
    ]
    rest = listed and [v for v in listed if getattr(v, "name", None) not in asked]
    chosen = choose_variables(model, rest)
    pairs, left, _ = Chooser(model, chosen, indicators).choose(
        values_at(model, model.initial_point(0))
    )
    for name in asked if pairs else [*asked, *left]:
        if name in left:
            raise ValueError(f"{left[name]} {WITHOUT}")
    if not pairs:
        raise ValueError(
            "`sticky` found no product of a Bernoulli indicator and a continuous coefficient among "
            f"{quoted(rv.name for rv in model.free_RVs)}. Write one, as in "
            "`pm.Bernoulli('included', 0.1, shape=p) * pm.Normal('b', shape=p)`, or drop `sticky`."
        )
    if lone := [name for name in asked if name not in [pair.indicator.name for pair in pairs]]:
        raise ValueError(
            f"`vars` has the indicator {quoted(lone)} without its coefficient. Add that."
        )
    return chosen + [model.rvs_to_values[pair.indicator] for pair in pairs], left

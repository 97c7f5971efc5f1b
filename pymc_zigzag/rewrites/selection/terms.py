"""The terms of logp as functions of the coefficients themselves, without their transforms."""

from collections.abc import Iterable, Sequence

import numpy as np
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.compat.versions import keep_logp_usable
from pymc_zigzag.graph.canonical import canonical, lowered
from pymc_zigzag.graph.interpreter import Values, evaluate
from pymc_zigzag.graph.logp import plain_terms


class Terms:
    """`of` has the term of each variable or potential, and `values` what stands for it there."""

    def __init__(
        self, model: Model, coefficients: Iterable[Variable], indicators: Sequence[Variable]
    ) -> None:
        keep_logp_usable(model)
        self.model = model
        bare = {rv: rv.type(rv.name) for rv in coefficients}
        self.values = model.rvs_to_values | bare
        maps = {
            "rvs_to_values": self.values,
            "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(bare),
        }
        terms = transformed_conditional_logp(model.basic_RVs, **maps)
        terms += replace_rvs_by_values(model.potentials, **maps) if model.potentials else []
        terms = canonical(plain_terms(terms), [self.values[rv] for rv in indicators])
        self.of = dict(zip(model.basic_RVs + model.potentials, terms, strict=True))
        constrained = lowered(model.replace_rvs_by_values(list(bare))) if bare else []
        self._constrained = dict(zip(bare.values(), constrained, strict=True))

    def given(self, values: Values) -> Values:
        """What the terms need at a point of the model."""
        found = evaluate(list(self._constrained.values()), values)
        return values | dict(zip(self._constrained, found, strict=True))

    def at(self, rv: Variable, value: np.ndarray, given: Values) -> np.ndarray:
        """The term of `rv`, entry by entry, at this value of it."""
        variable = self.values[rv]
        return evaluate([self.of[rv]], given | {variable: np.asarray(value, variable.dtype)})[0]

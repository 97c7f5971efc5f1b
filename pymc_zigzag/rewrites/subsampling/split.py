"""A model's logp as an exact part and tall terms, each a sum over rows."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import Values, descendants, survey
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.graph.logp import Graph, flattened, terms_of
from pymc_zigzag.graph.minibatch import Unreadable, mean_over_batches
from pymc_zigzag.graph.randomness import is_random
from pymc_zigzag.rewrites.subsampling.parameters import fewest
from pymc_zigzag.rewrites.subsampling.rows import Entangled, Rows
from pymc_zigzag.rewrites.subsampling.sums import Sum, sums_in

WITHOUT = "Drop `subsample` and any pm.Minibatch."

_FEWEST_ROWS = 1000  # A shorter term is cheaper whole than as three batches with their upkeep.
_MOST_PARAMETERS = 1000  # Each costs a pass at set-up, and their square a product per estimate.


class Term(NamedTuple):
    name: str
    length: int
    rows: Variable  # The input that chooses the rows.
    batch: Variable  # The logp of each of those.


def refusal(name: str, why: str) -> ValueError:
    return ValueError(
        f"`subsample` cannot split '{name}' into rows: {why}. Write it as a sum over rows that is "
        "smooth in the free variables, or drop `subsample` and any pm.Minibatch."
    )


def terms_on_all_rows(model: Model, given: Values) -> dict[str, Variable]:
    """The model's own entries of logp by name, with all rows in place of any `pm.Minibatch`."""
    terms = terms_of(model)
    # PyMC's own distributions cannot hide a scale in their logp.
    unscaled = {
        rv.name
        for rv in model.observed_RVs
        if not type(rv.owner.op).__name__.startswith(("Custom", "Minibatch"))
        and type(rv.owner.op).__module__.startswith(("pymc.", "pytensor."))
    }
    for name, term in terms.items():
        try:
            terms[name] = mean_over_batches(term, given, name in unscaled)
        except Unreadable as error:
            raise ValueError(
                f"`subsample` cannot read the pm.Minibatch in '{name}': {error}. Write the model "
                "on all its rows, and `subsample` will draw the batches."
            ) from None
        if is_random(terms[name]):
            raise ValueError(
                f"`subsample` cannot split '{name}' into rows: its logp is random, as with "
                "pm.Simulator. Use pm.sample_smc."
            )
    return terms


class Split:
    """If it is `pointless`, only `whole` is of use."""

    def __init__(
        self, model: Model, variables: Sequence[Variable], point: Point, batch_size: int | None
    ) -> None:
        self.model = model
        self.variables = list(variables)
        given = {v: np.asarray(point[v.name]) for v in model.value_vars}
        self.written = terms_on_all_rows(model, given)
        self.read = canonical(self.written.values())
        written = list(self.written.values())
        self.whole = Graph(pt.add(*(term.sum() for term in written)), written, suits=self.suits)
        check_indices(written, given)
        began = time.perf_counter()
        self._sums = [term.sum() for term in self.read]
        self._shapes = survey(self._sums, given)[1]
        self.seconds = time.perf_counter() - began  # That pass is part of the set-up.
        moving = descendants(toposort(self.read), model.value_vars)
        self._rows = Rows(dict(self._shapes), moving, given)
        self._n_free = sum(value.size for value in given.values())

        self.terms: list[Term] = []
        self.exact: list[tuple[str, Variable]] = []
        self.n_rows = 0
        parts = list(zip(self.written, self.read, strict=True))
        priors = {rv.name for rv in model.free_RVs}
        tall = {name: term for name, term in parts if self._is_tall(term, name in priors)}
        self._others = self._others_in(list(tall.values()))
        for name, term in parts:
            if name in tall and not self._others:
                self._add(name, term, name in priors)
            else:
                self.exact.append((name, term))
        self.data = self._rows.data
        self.parameters = fewest(self._rows.parameters, self._rows)
        self.shapes = [self._rows.shapes[parameter] for parameter in self.parameters]
        if self.terms and batch_size is not None and batch_size > self.n_rows:
            raise ValueError(
                f"`subsample` asks for batches of {batch_size} rows, but there are {self.n_rows}. "
                "Give a far smaller size, or True to have it tuned."
            )

    def suits(self, given: Values) -> bool:
        """Whether every shape in the graph is as it was, for the present data. It takes a pass."""
        try:
            return survey(self._sums, given)[1] == self._shapes
        except (AssertionError, IndexError, ValueError):
            return False

    @property
    def n_parameters(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def shortest(self) -> int:
        """The length of the shortest term that is worth subsampling."""
        lengths = [term.length for term in self.terms]
        return min((n for n in lengths if n >= _FEWEST_ROWS), default=_FEWEST_ROWS)

    def pointless(self) -> str | None:
        """Why nothing can be gained, if that is plain from the graph."""
        if self._others:
            return f"the rows depend on {quoted(self._others)}, which another step samples"
        if self.n_rows < _FEWEST_ROWS:
            return f"no likelihood has {_FEWEST_ROWS} rows or more"
        if self.n_parameters > _MOST_PARAMETERS:
            return f"the rows share over {_MOST_PARAMETERS} parameters"
        return None

    def prior(self) -> Variable:
        """The sum of the exact terms."""
        return pt.add(*(term.sum() for _, term in self.exact))

    def theta(self) -> Variable:
        """The parameters that the rows share, as one vector."""
        return flattened(self.parameters).astype("float64")

    def _is_tall(self, term: Variable, is_prior: bool) -> bool:
        """A term can also be long in the free variables, and not in the data."""
        rows = self._rows
        longest = max((rows.length(v) for v in ancestors([term]) if v in rows.moving), default=0)
        of_data = longest > self._n_free or (rows.length(term) >= _FEWEST_ROWS and not is_prior)
        return term in rows.moving and longest >= _FEWEST_ROWS and of_data

    def _others_in(self, terms: list[Variable]) -> list[str]:
        """The variables of other steps that these terms read. Those steps read all their rows."""
        nodes = list(toposort(terms))
        return [
            self.model.values_to_rvs[value].name
            for value in self.model.value_vars
            if value not in self.variables and descendants(nodes, [value]).intersection(terms)
        ]

    def _add(self, name: str, term: Variable, is_prior: bool) -> None:
        rows = self._rows
        is_long = self._rows.length(term) >= _FEWEST_ROWS
        before = dict(rows.data), dict(rows.parameters)
        try:
            rows.focus([term], _FEWEST_ROWS)
            rest, sums = (pt.constant(0.0), [Sum(term)]) if is_long else sums_in(term, rows)
            terms = [self._term(name, part) for part in sums if part.length(rows)]
        except Entangled as error:
            if not is_prior:
                raise refusal(name, str(error)) from None
            rest, terms = term, []
            rows.forget(*before)
        self.exact.append((name, rest))
        self.terms += terms
        self.n_rows += sum(part.length for part in terms)

    def _term(self, name: str, part: Sum) -> Term:
        rows = self._rows
        index = pt.lvector()
        length = part.length(rows)
        rows.focus([part.variable], length / 2 + 0.5 if length >= _FEWEST_ROWS else _FEWEST_ROWS)
        return Term(name, length, index, part.batch(rows, index).astype("float64"))

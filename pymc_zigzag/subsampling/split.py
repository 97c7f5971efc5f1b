"""A model's logp as an exact part and tall terms, each a sum over rows."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.traversal import toposort

from pymc_zigzag.base.compat import keep_logp_usable
from pymc_zigzag.model.graph import Graph, as_tensor, flattened, is_random
from pymc_zigzag.model.indexing import check_indices
from pymc_zigzag.model.interpreter import descendants, survey
from pymc_zigzag.model.layout import Point
from pymc_zigzag.model.rewriting import op_name
from pymc_zigzag.subsampling.minibatch import on_all_rows
from pymc_zigzag.subsampling.rows import Entangled, Rows

_FEWEST_ROWS = 1000  # A shorter term is cheaper whole than as three batches with their upkeep.
_MOST_PARAMETERS = 1000  # Each costs a pass at set-up, and their square a product per estimate.


class Term(NamedTuple):
    name: str
    full: Any  # Its logp on all rows.
    axis: int  # Of the rows in that.
    rows: Any  # The input that chooses the rows.
    batch: Any  # The logp of each of those.


def refusal(name: str, why: str) -> ValueError:
    return ValueError(
        f"`subsample` cannot split '{name}' into rows: {why}. Write it as a sum over rows that is "
        "smooth in the free variables, or drop `subsample`."
    )


class Split:
    def __init__(
        self, model: Any, variables: Sequence[Any], point: Point, batch_size: int | None
    ) -> None:
        keep_logp_usable(model)
        self.model, self.variables = model, list(variables)
        names = [variable.name for variable in model.basic_RVs + model.potentials]
        written = on_all_rows([as_tensor(term) for term in model.logp(sum=False)])
        self.whole = Graph(pt.add(*(term.sum() for term in written)), written)
        given = {v: np.asarray(point[v.name]) for v in model.value_vars}
        for name, term in zip(names, written, strict=True):
            if is_random(term):
                raise refusal(name, "its logp is random")
        check_indices(written, given)
        derived = on_all_rows(
            [as_tensor(v) for v in model.replace_rvs_by_values(model.deterministics)]
        )
        derived_names = [
            v.name for v, d in zip(model.deterministics, derived, strict=True) if not is_random(d)
        ]
        derived = [d for d in derived if not is_random(d)]
        nodes = list(toposort(written + derived))
        began = time.perf_counter()
        self._shapes = survey([pt.add(*(v.sum() for v in written + derived))], given)[1]
        self.seconds = time.perf_counter() - began  # That pass is part of the set-up.
        self._moving = descendants(nodes, model.value_vars)

        self.terms: list[Term] = []
        self.exact: list[tuple[str, Any]] = []
        self._rows = Rows(self._shapes, self._moving, set())
        self.n_rows = 0
        for k, (name, term) in enumerate(zip(names, written, strict=True)):
            if k < len(model.free_RVs):
                self.exact.append((name, term))
            else:
                self._add(name, term, 1.0)
        least = min((self._shapes[term.full][term.axis] for term in self.terms), default=math.inf)
        long = descendants(
            nodes, (v for v in self._shapes if v in self._moving and self._length(v) >= least / 2)
        )
        self.costly = [
            name
            for name, v in zip(derived_names, derived, strict=True)
            if v in long or self._length(v) >= least
        ]
        self.data, self.parameters = self._rows.data, list(self._rows.parameters)
        self.shapes = [self._shapes[parameter] for parameter in self.parameters]
        if self.terms and batch_size is not None and batch_size > self.n_rows:
            raise ValueError(
                f"`subsample` asks for batches of {batch_size} rows, but there are {self.n_rows}. "
                "Give a far smaller size, or True to have it tuned."
            )

    @property
    def n_parameters(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pointless(self) -> str | None:
        """Why nothing can be gained, if that is plain from the graph."""
        if not self.terms:
            return f"no likelihood has {_FEWEST_ROWS} rows or more"
        if self.n_parameters > _MOST_PARAMETERS:
            return f"the rows share over {_MOST_PARAMETERS} parameters"
        return None

    def prior(self) -> Any:
        """The sum of the exact terms."""
        total = pt.add(*(term.sum() for _, term in self.exact))
        return check_parameters(total, *self._rows.conditions) if self._rows.conditions else total

    def theta(self) -> Any:
        """The parameters that the rows share, as one vector."""
        return flattened(self.parameters).astype("float64")

    def _length(self, variable: Any) -> int:
        return max(self._shapes.get(variable, ()), default=0)

    def _add(self, name: str, term: Any, factor: Any) -> None:
        """Take in `factor · term`, and look for the rows inside a sum that was written out."""
        nodes = list(toposort([term]))
        longest = max(
            (self._length(v) for n in nodes for v in n.outputs if v in self._moving), default=0
        )
        length, node = self._length(term), term.owner
        if longest < _FEWEST_ROWS or term not in self._moving:
            self.exact.append((name, factor * term))
        elif length >= _FEWEST_ROWS:
            self._add_rows(name, term, factor, nodes)
        elif op_name(node) == "Sum":
            self._add(name, node.inputs[0], factor)
        elif not term.ndim and op_name(node) in ("Add", "Sub", "Neg", "Identity"):
            for k, source in enumerate(node.inputs):
                negative = op_name(node) == "Neg" or (op_name(node), k) == ("Sub", 1)
                self._add(name, source, -factor if negative else factor)
        elif (
            not term.ndim
            and op_name(node) == "Mul"
            and sum(v in self._moving for v in node.inputs) == 1
        ):
            *fixed, source = sorted(node.inputs, key=lambda v: v in self._moving)
            self._add(name, source, pt.mul(factor, *fixed))
        elif longest <= sum(
            math.prod(self._shapes[v]) for v in self.model.value_vars if v in self._shapes
        ):
            # It is long in the variables, not in the data.
            self.exact.append((name, factor * term))
        else:
            raise refusal(name, "it is not a sum over its rows")

    def _add_rows(self, name: str, term: Any, factor: Any, nodes: list[Any]) -> None:
        length = self._length(term)
        axis, rows = self._shapes[term].index(length), pt.lvector()
        seen = [v for node in nodes for v in (*node.inputs, *node.outputs) if v in self._moving]
        self._rows.tall = descendants(nodes, (v for v in seen if self._length(v) > length / 2))
        try:
            batch = self._rows.take(term, axis, rows) * self._rows.whole(pt.as_tensor(factor))
        except Entangled as error:
            raise refusal(name, str(error)) from None
        full = factor * term
        self._shapes[full], self.n_rows = self._shapes[term], self.n_rows + length
        batch = batch.sum([k for k in range(term.ndim) if k != axis]) if term.ndim > 1 else batch
        self.terms.append(Term(name, full, axis, rows, batch.astype("float64")))

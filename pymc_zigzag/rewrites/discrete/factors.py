"""The factors of a posterior that its discrete unknowns enter, and the range of each entry.

A *row* is an entry of one of the arrays that add up to logp. Rows that see the same entries of the
unknowns make one *factor*. Two entries that share no factor are independent, given all the rest.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from scipy import sparse

from pymc_zigzag.graph import entries, sparsity
from pymc_zigzag.graph.addends import Addends, Dependence, is_soft_check
from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.indexing import with_indices_clipped
from pymc_zigzag.graph.interpreter import Values, evaluate
from pymc_zigzag.graph.ops import meaning, op_name, operands
from pymc_zigzag.graph.rewriting import rebuilt

_SETTINGS = 8  # The unknowns are tried at so many values, where a graph is compared with another.
_MIRRORED = {"LT": "GT", "LE": "GE", "GT": "LT", "GE": "LE"}
_NEGATED = {"LT": "GE", "LE": "GT", "GT": "LE", "GE": "LT"}


class Factors:
    """With `is_whole`, logp is one factor that sees all entries, which holds for any data.

    `seen` has a row for each factor and a column for each entry. `factor` has, for each of the
    `arrays`, the factor of each of its rows, or -1 for a row that sees nothing.
    """

    def __init__(
        self, logp: Variable, unknowns: Sequence[Variable], given: Values, is_whole: bool = False
    ) -> None:
        self.unknowns, self.given, self.evaluations = list(unknowns), given, 2
        self.z = np.concatenate([np.ravel(given[v]) for v in unknowns], dtype=np.int64)
        ends = np.cumsum([given[v].size for v in unknowns])
        self.entries = dict(zip(unknowns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        (self.logp,) = canonical([logp])
        addends = Addends(self.logp, unknowns, given)
        self.low, self.high = self._bounds(addends, is_whole)
        self.arrays, self.rest = [self.logp], list[Variable]()
        if not is_whole:
            self._open_checks(addends)
        self.graph = Dependence(self.arrays, unknowns, given)
        rows = self._patterns(is_whole)
        self.factor, self.seen = _merged(rows)
        self.meets_walls = np.ones(self.seen.shape[0], bool) if is_whole else self._test(rows)

    def at(self, z: np.ndarray) -> Values:
        """Split flat values of the entries, along the last axis of `z`, among the variables."""
        return {
            v: z[..., own].reshape(z.shape[:-1] + self.given[v].shape).astype(v.dtype)
            for v, own in self.entries.items()
        }

    def totals(self) -> Variable:
        """Return the graph of all factors, as a vector.

        A proposal may have no density and an index out of range. If one with a density has such an
        index, the model's own graph raises an error once the chain is there.
        """
        arrays = with_indices_clipped(self.arrays, self.unknowns)
        return scattered(arrays, self.factor, self.seen.shape[0])

    def _bounds(self, addends: Addends, for_any_data: bool) -> tuple[np.ndarray, np.ndarray]:
        """Read them from the walls that compare an entry with a fixed number."""
        low, high = np.full((2, len(self.z)), [[-np.inf], [np.inf]])
        for variable, own in self.entries.items():
            if variable.dtype == "bool":
                low[own], high[own] = 0, 1
            elif np.iinfo(variable.dtype).bits < 64:
                low[own], high[own] = np.iinfo(variable.dtype).min, np.iinfo(variable.dtype).max
        for wall, fails_at in addends.walls:
            if not wall.owner or (name := op_name(wall.owner)) not in _NEGATED:
                continue
            allowed, (left, right) = _NEGATED[name] if fails_at else name, wall.owner.inputs
            for side, other, sign in ((left, right, allowed), (right, left, _MIRRORED[allowed])):
                has_data = not all(isinstance(v, Constant) for v in graph_inputs([other]))
                copied = self._copied(side, addends)
                if copied is None or other in addends.moving or (has_data and for_any_data):
                    continue
                own, end = np.broadcast_arrays(copied, np.asarray(addends.values[other], float))
                if sign.startswith("G"):
                    np.fmax.at(low, own, np.ceil(end) if sign == "GE" else np.floor(end) + 1)
                else:
                    np.fmin.at(high, own, np.floor(end) if sign == "LE" else np.ceil(end) - 1)
        return low, np.maximum(low, high)

    def _copied(self, variable: Variable, graph: Dependence) -> np.ndarray | None:
        """Return the entries of the unknowns of which `variable` is a copy, if it is one."""
        if variable in self.entries:
            return self.entries[variable].reshape(self.given[variable].shape)
        if (node := variable.owner) is None or graph.moving.intersection(node.inputs[1:]):
            return None
        if not (meaning(node).moves and operands(node) == [0]):
            return None
        if (own := self._copied(node.inputs[0], graph)) is None:
            return None
        source = entries.moved(variable, 0, graph.values)[1]
        return own.ravel()[source].reshape(np.shape(graph.values[variable]))

    def _settings(self) -> list[np.ndarray]:
        """In these, each entry takes all values of a short range, or both ends of a long one."""
        low = np.where(np.isinf(self.low), np.minimum(self.z, self.high), self.low)
        high = np.where(np.isinf(self.high), np.maximum(self.z, low) + _SETTINGS, self.high)
        count = int(np.clip((high - low).max() + 1, 2, _SETTINGS))
        return list(np.round(np.linspace(low, high, count)).astype(np.int64))

    def _open_checks(self, addends: Addends) -> None:
        """PyMC checks all rows' parameters at once, so through a check each row sees all entries.

        That is so inside a mixture too. A check there that holds at any values becomes a wall.
        """
        nodes = filter(is_soft_check, toposort(addends.arrays))
        checks = [node for node in nodes if addends.chosen.intersection(node.inputs[1:])]
        for z in self._settings() if checks else ():
            conditions = with_indices_clipped([node.inputs[1] for node in checks], self.unknowns)
            truths = evaluate(conditions, self.given | self.at(z))
            checks = [node for node, holds in zip(checks, truths, strict=True) if holds]
            self.evaluations += 1
        for node in checks:
            addends.require(node.inputs[1])

        def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
            if not is_soft_check(node) or node in checks:
                return inputs[:1] if node in checks else None
            return [pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf).astype(inputs[0].dtype)]

        self.arrays, self.rest = rebuilt(addends.arrays, rule), addends.rest

    def _patterns(self, is_whole: bool) -> list[sparse.csr_array]:
        """Say which entries each array's rows see. A sealed scalar sees all that is before it."""
        graph, size = self.graph, len(self.z)
        seen = {
            v: sparsity.pattern(own - own[:1], own, (len(own), size))
            for v, own in self.entries.items()
        }
        sealed = graph.chosen & {*graph.sealed, *(self.arrays if is_whole else ())}
        self.unsummable = self.entries.keys() & ancestors(sealed)
        for scalar in sealed:
            own = np.concatenate(
                [self.entries[v] for v in self.entries.keys() & ancestors([scalar])]
            )
            seen[scalar] = sparsity.pattern(0 * own, own, (1, size))
        sparsity.trace(toposort(self.arrays, sealed), seen, graph.values, graph.moving)
        return [
            seen.get(v, sparse.csr_array((np.size(graph.values[v]), size))) for v in self.arrays
        ]

    def _trials(self) -> Iterator[np.ndarray]:
        """Yield other values: at random, and with one entry of each factor changed."""
        rng, settings = np.random.default_rng(0), self._settings()
        for _ in range(2):
            yield rng.permuted(settings, axis=0)[0]
        other = np.where(self.z + 1 <= self.high, self.z + 1, np.maximum(self.z - 1, self.low))
        colours = sparsity.colour(self.seen, len(self.z))
        for colour in range(min(colours.max() + 1, _SETTINGS)):
            yield np.where(colours == colour, other, self.z).astype(np.int64)

    @np.errstate(invalid="ignore")
    def _test(self, patterns: list[sparse.csr_array]) -> np.ndarray:
        """Hold the rows to logp and to their patterns. Mark the factors that were ever -inf."""
        factor, rows = np.concatenate(self.factor), sparse.vstack(patterns)
        before = np.concatenate([np.ravel(self.graph.values[v]) for v in self.arrays])
        graphs = with_indices_clipped([self.logp, *self.arrays, *self.rest], self.unknowns)
        meets_walls = np.zeros(self.seen.shape[0] + 1, bool)
        for z in self._trials():
            self.evaluations += 1
            logp, *parts = evaluate(graphs, self.given | self.at(z))
            every = np.concatenate([np.ravel(part) for part in parts], dtype=float)
            after, size = every[: len(before)], np.abs(every[np.isfinite(every)]).sum()
            slack = np.sqrt(np.finfo(logp.dtype).eps) * (1 + size)
            if np.isfinite(logp) and not abs(every.sum() - logp) <= slack:
                raise ValueError(f"The rows add up to {every.sum()}, and logp is {logp}.")
            if (np.abs(after - before) > slack)[rows @ (z != self.z) == 0].any():
                raise ValueError("A row has changed with an entry that it was not to see.")
            meets_walls[factor[~np.isfinite(before + after)]] = True
        return meets_walls[:-1]


def _merged(patterns: list[sparse.csr_array]) -> tuple[list[np.ndarray], sparse.csr_array]:
    """Return each row's factor, and what each factor sees. A clash of keys does no harm."""
    rows = sparse.vstack(patterns, format="csr").astype(bool)
    rows.sort_indices()
    live = np.flatnonzero(np.diff(rows.indptr))
    keys = (rows @ np.random.default_rng(0).random(rows.shape[1]))[live]
    factor = np.full(rows.shape[0], -1)
    factor[live], distinct = pd.factorize(keys)
    seen = sparsity.pattern(factor[live], live, (len(distinct), rows.shape[0])) @ rows
    return np.split(factor, np.cumsum([part.shape[0] for part in patterns[:-1]])), seen


def scattered(
    arrays: Sequence[Variable], targets: Sequence[np.ndarray], size: int, lead: tuple[int, ...] = ()
) -> Variable:
    """Add each array's rows, which follow any `lead` axis, to their `targets`. -1 is for none."""
    parts = [pt.zeros((*lead, size), "float64")]
    for array, target in zip(arrays, targets, strict=True):
        if not len(kept := np.flatnonzero(target >= 0)):
            continue
        rows = array.astype("float64").reshape((*lead, len(target)))
        rows = rows if len(kept) == len(target) else rows[..., kept]
        target, each = target[kept], len(kept) // size
        if np.array_equal(target, np.repeat(np.arange(size), each)):
            parts.append(rows.reshape((*lead, size, each)).sum(axis=-1) if each > 1 else rows)
        else:
            parts.append(parts[0][..., target].inc(rows))
    return pt.add(*parts)

"""Summing discrete unknowns out of logp.

Entries that share factors make a *cluster*, and clusters are independent given the rest. So one
*table* serves them all: its row `k` has each cluster's logp at the `k`-th combination of its
entries' values. The density is the sum over the clusters of the `logsumexp` of their columns.

An entry with a long or endless range is summed over a *window* of it. While it lies outside, its
cluster is held at its values and not summed. Metropolis steps lead in and out, so no tail is lost.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pymc_zigzag.graph import entries
from pymc_zigzag.graph.canonical import as_tensor, canonical
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.ops import Kind, meaning, op_name
from pymc_zigzag.graph.rewriting import rebuilt
from pymc_zigzag.graph.sparsity import pattern
from pymc_zigzag.rewrites.discrete.factors import Factors, scattered

_CONVERSIONS = ("TensorFromXTensor", "ScalarFromTensor", "TensorFromScalar")


class Windows(NamedTuple):
    """Each entry is summed over `width` values, from `low` on."""

    low: np.ndarray
    width: np.ndarray

    def are_open(self, factors: Factors) -> np.ndarray:
        """Return a mask of the entries that have values outside."""
        return self.width <= factors.high - factors.low


class Sum:
    """Some variables that are summed out in one table, with the `arrays` that see them."""

    def __init__(self, factors: Factors, variables: list[Variable], windows: Windows) -> None:
        self.factors, self.variables = factors, variables
        self.entries = np.concatenate([factors.entries[variable] for variable in variables])
        self.low, self.width = (array[self.entries] for array in windows)
        self.is_open = bool(windows.are_open(factors)[self.entries].any())
        self.arrays = [k for k, v in enumerate(factors.arrays) if {*variables} & {*ancestors([v])}]
        self._seen = factors.seen[:, self.entries]
        factor, entry = self._seen.nonzero()
        first = self._seen.indices[self._seen.indptr[factor]]
        links = pattern(first, entry, (len(self.entries),) * 2)
        self.cluster = connected_components(links, directed=False)[1]
        with np.errstate(over="ignore"):
            self.counts = np.round(np.exp(np.bincount(self.cluster, np.log(self.width))))
        self.length = self.counts.max()  # The table has so many rows.
        self.cells = self.length * max(len(factors.factor[k]) for k in self.arrays)

    def places(self) -> np.ndarray:
        """In row `k`, an entry has the value `low + k // place % width`."""
        order = np.argsort(self.cluster, kind="stable")
        logs = np.log(self.width[order])
        before = np.cumsum(logs) - logs
        places = np.empty(len(order), np.int64)
        firsts = np.searchsorted(self.cluster[order], self.cluster[order])
        places[order] = np.round(np.exp(before - before[firsts]))
        return places

    def graphs(self) -> tuple[Variable, Variable]:
        """Return the sum of the arrays with the variables summed out, and the table."""
        factors, length, size = self.factors, int(self.length), len(self.counts)
        k = np.arange(length)[:, None]
        z = np.tile(factors.z, (length, 1))
        z[:, self.entries] = self.low + k // self.places() % self.width
        settings = {v: values for v, values in factors.at(z).items() if v in self.variables}
        arrays = [factors.arrays[k] for k in self.arrays]
        rows = _for_all_settings(arrays, settings, factors)

        owner = np.full(self._seen.shape[0] + 1, -1)
        factor, entry = self._seen.nonzero()
        owner[factor] = self.cluster[entry]
        owners = [owner[factors.factor[k]] for k in self.arrays]
        table = scattered(rows, owners, size, (length,))
        table = pt.switch(pt.isnan(table) | (k >= self.counts), -np.inf, table)
        total = pt.logsumexp(table, axis=0)
        if self.is_open:
            now = pt.concatenate([as_tensor(v).ravel() for v in self.variables]) - self.low
            outside = scattered([(now < 0) | (now >= self.width)], [self.cluster], size)
            total = pt.switch(outside > 0, scattered(arrays, owners, size), total)
        unseen = scattered([own[0] for own in rows], [np.where(o < 0, 0, -1) for o in owners], 1)
        return total.sum() + unseen.sum(), table


def choose_sums(factors: Factors, windows: Windows, pays: Callable[[Sum], bool]) -> list[Sum]:
    """Sum out the largest variables first. Those that meet in an array must share a table."""
    sums: list[Sum] = []
    for variable in sorted(factors.unknowns, key=lambda v: -len(factors.entries[v])):
        if variable in factors.unsummable or not len(factors.entries[variable]):
            continue
        own = Sum(factors, [variable], windows)
        met = [other for other in sums if {*own.arrays} & {*other.arrays}]
        joint = Sum(factors, [*(v for other in met for v in other.variables), variable], windows)
        if pays(joint):
            sums = [*(other for other in sums if other not in met), joint]
    return sums


def summed_graph(factors: Factors, sums: Sequence[Sum]) -> tuple[Variable, Variable]:
    """Return the density, and all tables in one vector."""
    totals, tables = zip(*(own.graphs() for own in sums), strict=True)
    taken = {k for own in sums for k in own.arrays}
    others = [array for k, array in enumerate(factors.arrays) if k not in taken]
    logp = pt.add(*totals, *(array.sum() for array in (*others, *factors.rest)))
    logp, flat = canonical([logp, pt.concatenate([table.ravel() for table in tables])])
    return logp, flat


def _for_all_settings(arrays: list[Variable], settings: Values, factors: Factors) -> list[Variable]:
    """Give the arrays a first axis, along which the variables take their `settings`."""
    graph, (length,) = factors.graph, {len(values) for values in settings.values()}

    def rule(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        pairs = dict(zip(node.inputs, inputs, strict=True))
        if not (varying := [old for old, new in pairs.items() if _ndim(new) > _ndim(old)]):
            return None
        if meaning(node).kind is Kind.SHAPE:
            return [pt.constant(graph.values[node.outputs[0]])]
        if op_name(node) in _CONVERSIONS:
            return inputs
        if meaning(node).kind is Kind.READ and varying != node.inputs[:1]:
            return [_looked_up(node, pairs, factors, length)]
        return vectorize_graph(node.outputs, pairs)

    data = {v: pytensor.shared(values, shape=values.shape) for v, values in settings.items()}
    shapes = [(length, *np.shape(graph.values[array])) for array in arrays]
    return list(map(pt.broadcast_to, rebuilt(arrays, rule, data), shapes))


def _ndim(variable: Variable) -> int:
    return getattr(variable.type, "ndim", 0)


def _looked_up(
    node: Apply, new: dict[Variable, Variable], factors: Factors, length: int
) -> Variable:
    """Write `source[index]` with flat positions. PyTensor would loop over the settings."""
    values, source = factors.graph.values, node.inputs[0]
    found, shape = entries.lookup(node, values, factors.graph.moving), np.shape(values[source])
    assert found is not None
    starts = np.arange(length) * math.prod(shape) * (new[source].ndim > len(shape))
    places = pt.constant(np.add.outer(starts, found.base.ravel()))
    for variable, axis, spread in found.indices:
        own = pt.broadcast_to(pt.as_tensor(new[variable]), (length, *np.shape(values[variable])))
        offsets = pt.constant(np.arange(shape[axis]) * math.prod(shape[axis + 1 :]))
        places += offsets[own.reshape((length, -1))][:, spread.ravel()]
    whole = pt.broadcast_to(new[source], (length, *shape)) if starts.any() else new[source]
    return whole.ravel()[places.ravel()].reshape((length, *found.base.shape))

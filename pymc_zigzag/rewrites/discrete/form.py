"""One way to sample a model's discrete unknowns, compiled for all chains."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.density import UNKNOWN_COST
from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.graph.logp import Graph
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.process.kernel import Method
from pymc_zigzag.rewrites.discrete.factors import Factors
from pymc_zigzag.rewrites.discrete.sums import Sum, summed_graph
from pymc_zigzag.rewrites.discrete.sweep import Moves, Tables
from pymc_zigzag.tuned import TUNED

_COST_OF_MOVE = 30
_GRADIENTS_PER_STRETCH = 8  # This is usual, and only sets the price of a sweep beside them.


class Form:
    """The `sums` are summed out. Other entries are held between sweeps of Metropolis steps.

    `compile_target` takes a graph. Its first result for these factors is passed on in `totals`.
    """

    def __init__(
        self,
        factors: Factors,
        sums: Sequence[Sum],
        graph: Graph,
        compile_target: Callable[[Graph], Target],
        totals: Target | None = None,
    ) -> None:
        self.logp, self.unknowns = graph.logp, factors.unknowns
        self.summed = [variable for own in sums for variable in own.variables]
        self._tables = _tables(sums)
        self._n_cells = sum(int(own.length) * len(own.counts) for own in sums)
        if sums:
            logp, table = summed_graph(factors, sums)
            check_indices([logp], factors.given)  # A window may reach beyond an array.
            self.target = compile_target(graph._replace(logp=logp, extras=[table], has_voids=True))
        else:
            self.target = compile_target(graph)
        closed = [own.entries for own in sums if not own.is_open]
        moving = np.setdiff1d(np.arange(len(factors.z)), np.concatenate([[], *closed]))
        self._moves = _moves(factors, moving)
        self._n_factors, self.totals = factors.seen.shape[0], totals
        self.has_moves = len(moving) > 0
        self.are_indicators = bool(np.all(factors.high[moving] - factors.low[moving] == 1))
        if self.has_moves and totals is None:
            self.totals = compile_target(
                graph._replace(logp=pt.zeros(()), extras=[factors.totals()])
            )

        self.cost = self.target.compiled.cost() or UNKNOWN_COST
        self.n_sweeps, self.n_colours = 0, len(self._moves["first"]) - 1
        if self.totals and self.has_moves:
            sweep = self.n_colours * (self.totals.compiled.cost() or UNKNOWN_COST)
            sweep += _COST_OF_MOVE * len(self._moves["one"])
            stretch = _GRADIENTS_PER_STRETCH * (self.cost + Method.upkeep(self.target.layout.size))
            most = TUNED.most_sweeps if self.held else 1
            self.n_sweeps = int(np.clip(stretch / sweep, 1, most))
            self.cost += self.n_sweeps * sweep / _GRADIENTS_PER_STRETCH

    @property
    def held(self) -> list[Variable]:
        return [variable for variable in self.unknowns if variable not in self.summed]

    def bind(self, point: Point, size: int) -> tuple[list[Binding], Tables, Moves]:
        """Give a chain room for so many entries. The model's binding comes first."""
        tables = Tables(logp=np.zeros(self._n_cells), **self._tables)
        moves = Moves(n_sweeps=self.n_sweeps, factors=Foreign(), **self._moves)
        moves.proposal, moves.is_step = (np.zeros(n, np.int64) for n in (size, len(moves.one)))
        moves.proposed, moves.current = np.zeros((2, self._n_factors))
        moves.unused = np.zeros(self.target.layout.size + 1)
        extras = [tables.logp] if self.summed else []
        bindings = [Binding(self.target, point, [np.zeros(size, np.int64)], extras)]
        if self.totals and self.has_moves:
            bindings.append(Binding(self.totals, point, [moves.proposal], [moves.proposed]))
            moves.factors = bindings[1].call.foreign
        return bindings, tables, moves


def _tables(sums: Sequence[Sum]) -> dict[str, np.ndarray]:
    names = ("start", "stride", "count", "first", "entry", "low", "width", "place")
    parts: list[tuple] = [([], [], [], [0], [], [], [], [])]
    start = n_entries = 0
    for own in sums:
        size, order = len(own.counts), np.argsort(own.cluster, kind="stable")
        ends = n_entries + np.cumsum(np.bincount(own.cluster))
        by_entry = (array[order] for array in (own.entries, own.low, own.width, own.places()))
        parts.append((start + np.arange(size), np.full(size, size), own.counts, ends, *by_entry))
        start, n_entries = start + size * int(own.length), ends[-1]
    columns = zip(*parts, strict=True)
    return {k: np.concatenate(own).astype(np.int64) for k, own in zip(names, columns, strict=True)}


def _moves(factors: Factors, moving: np.ndarray) -> dict[str, np.ndarray]:
    """Each entry moves alone. Those that share a wall, such as a fixed total, move in pairs too."""
    rng, walls = np.random.default_rng(0), factors.seen[factors.meets_walls][:, moving]
    parts = [np.column_stack([moving, np.full(len(moving), -1)])]
    for wall in np.flatnonzero(np.diff(walls.indptr) > 1):
        ring = rng.permutation(moving[walls.indices[walls.indptr[wall] : walls.indptr[wall + 1]]])
        parts.append(np.sort([ring, np.roll(ring, 1)], axis=0).T)
    pairs = np.unique(np.vstack(parts), axis=0)
    move, slot = np.nonzero(pairs >= 0)
    shape = len(factors.z), len(pairs)
    seen = factors.seen @ sparsity.pattern(pairs[move, slot], move, shape)
    colours = np.maximum(sparsity.colour(seen, len(pairs)), 0)
    order = np.argsort(colours, kind="stable")
    by_move = seen.T.tocsr()[order]
    indices = {
        "first": np.append(0, np.cumsum(np.bincount(colours))),
        "one": pairs[order, 0],
        "other": pairs[order, 1],
        "first_factor": by_move.indptr,
        "factor": by_move.indices,
    }
    bounds = {"low": factors.low.copy(), "high": factors.high.copy()}
    return {name: array.astype(np.int64) for name, array in indices.items()} | bounds

"""A map from a graph, whose coefficients can be fitted again as its likelihood terms are."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.ops import Kind, meaning
from pymc_zigzag.rewrites.transport.factor.map import Map
from pymc_zigzag.rewrites.transport.factor.pattern import choose_order
from pymc_zigzag.rewrites.transport.fit import assembly
from pymc_zigzag.rewrites.transport.fit.likelihood import Sample
from pymc_zigzag.rewrites.transport.fit.terms import read_terms
from pymc_zigzag.rewrites.transport.fit.unread import UnreadTerms
from pymc_zigzag.rewrites.transport.read.affine import ONE
from pymc_zigzag.rewrites.transport.read.reader import Reader
from pymc_zigzag.rewrites.transport.read.roles import Roles

# Rough costs of a gradient of the model, in the units of `Map.cost`: per entry of a node, per entry
# of a node that calls the mathematical library, per product of a matrix product, and per node.
_COST_OF_ENTRY, _COST_OF_FUNCTION, _COST_OF_PRODUCT, _COST_OF_NODE = 0.7, 12, 0.3, 15


class Numbers(NamedTuple):
    """What a fit sets."""

    parts: np.ndarray  # The coefficients of the Gaussian terms, and then those of each other term.
    constant: np.ndarray  # These are the tape's constants.


class MapBuilder:
    """A builder does not change once it is made, so chains can share it."""

    def __init__(self, roles: Roles, given: Values, model: Evaluate) -> None:
        reader = Reader(roles, given)
        layout = roles.layout
        spans = dict(zip(roles.variables, (span for _, span in layout.spans), strict=True))
        hyper, latent = (
            np.array([i for v in group for i in range(spans[v].start, spans[v].stop)], np.int64)
            for group in (roles.hyper, roles.latent)
        )
        self._latent, self._before = latent, reader.before
        products, self.likelihoods, unread = read_terms(reader)
        fixed = assembly.fixed_entries(products, reader.tape)
        self.unread = None
        with contextlib.suppress(TooLarge):  # Those terms then have no curvature.
            if unread:
                x = layout.flatten({variable.name: value for variable, value in given.items()})
                self.unread = UnreadTerms(reader, unread, functools.partial(self._slopes, model), x)
        self.is_exact = not (self.likelihoods or unread)
        # One fit takes about so many evaluations.
        self.evaluations = max([1, *(1 + 2 * t.entries.shape[1] ** 2 for t in self.likelihoods)])
        self.model_cost = _model_cost(reader)
        self.held = reader.held
        self._grams = [term.gram for term in (*self.likelihoods, self.unread) if term]
        self._fixed = np.concatenate([np.zeros(0), *(part.coefficient for part in fixed)])
        parts: list = [assembly.NO_ENTRIES, *fixed, *self._grams]
        row, column, node = (
            np.concatenate([getattr(p, k) for p in parts]) for k in ("row", "column", "node")
        )

        size = len(reader.before)
        self.order = choose_order(row[row >= 0], column[row >= 0], size)
        rank = np.empty(size + 2, np.int64)
        rank[self.order] = np.arange(size)
        rank[ONE] = size
        rank[assembly.LOW_RANK] = size + 1
        row, column = np.maximum(rank[row], rank[column]), np.minimum(rank[row], rank[column])
        keys, self._slot = np.unique((node * size + column) * (size + 2) + row, return_inverse=True)
        rest, row = np.divmod(keys, size + 2)
        node, column = np.divmod(rest, size)

        walking = np.flatnonzero(reader.before >= 0)
        steps = np.column_stack([rank[walking], rank[reader.before[walking]]])
        inputs = np.concatenate([np.zeros(0), *(np.ravel(given[v]) for v in roles.others)])
        self.map = Map(
            hyper,
            latent[self.order],
            steps,
            inputs,
            *reader.tape.arrays(),
            reader.results,
            row,
            column,
            node,
            np.zeros(len(row)),
        )
        self.first = Numbers(
            np.concatenate([self._fixed, *(gram.of_identity() for gram in self._grams)]),
            self._constants({n: 0.0 for t in self.likelihoods for n in (*t.delta, *t.growth)}),
        )

    def with_numbers(self, numbers: Numbers) -> Map:
        """Terms after the last of the `parts` count for nothing."""
        slots = self._slot[: len(numbers.parts)]
        coefficient = np.bincount(slots, numbers.parts, len(self.map.row))
        return self.map._replace(
            coefficient=coefficient, constant=numbers.constant.copy(), inputs=self.map.inputs.copy()
        )

    def fit(
        self,
        at: Sample,
        spreads: list[np.ndarray],
        model: Evaluate,
        nodes_with: Callable[[Map], np.ndarray],
    ) -> tuple[Numbers, int]:
        """New numbers, and how often the terms were evaluated without the `model`."""
        fits = [t.quadratic(at, s) for t, s in zip(self.likelihoods, spreads, strict=True)]
        parts = np.concatenate([self._fixed, *(fit.coefficients for fit in fits)])
        constants = {node: c for fit in fits for node, c in fit.constants.items()}
        numbers = Numbers(parts, self._constants(constants))
        if self.unread:
            slopes = functools.partial(self._slopes, model)
            nodes = nodes_with(self.with_numbers(numbers))
            rest = self.unread.quadratic(at, slopes, self._read_part(numbers, nodes))
            numbers = numbers._replace(parts=np.append(parts, rest.coefficients))
        # The terms are parts of one model, which is evaluated as often as the dearest of them.
        return numbers, max((fit.evaluations for fit in fits), default=0)

    def _constants(self, by_node: dict[int, float]) -> np.ndarray:
        constant = self.map.constant.copy()
        constant[np.array(list(by_node), int) - self.map.n_nodes] = list(by_node.values())
        return constant

    def _read_part(self, numbers: Numbers, nodes: np.ndarray) -> sparse.csr_array:
        """`Q`, with `-b` in a last column, from the first terms' numbers."""
        map = self.map
        size = len(self.order)
        slots = self._slot[: len(numbers.parts)]
        order = np.append(self.order, [size, size + 1])
        row, column = order[map.row[slots]], order[map.column[slots]]
        value = numbers.parts * nodes[map.node[slots]] * np.where(row == size, -1, 1)
        lower = sparse.csr_array((value, (column, row)), (size + 2, size + 2))
        return (lower + lower.T - sparse.diags_array(lower.diagonal())).tocsr()[:size, : size + 1]

    def _slopes(self, model: Evaluate, x: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """This is an `unread.Slopes`. The latent variables of a walk are its running sums."""
        walking = np.flatnonzero(self._before >= 0)
        points = np.tile(x, (len(moves), 1))
        points[:, self._latent] += moves
        points[:, self._latent[walking]] -= moves[:, self._before[walking]]
        gradient = -model(points)[:, 1 + self._latent]
        gradient[:, self._before[walking]] -= gradient[:, walking]
        return gradient

    def decoupled(self, numbers: Numbers, y: np.ndarray) -> Map | None:
        """The map with each quadratic's other columns held at `y`, or None if it would be the same.

        Only predictors that no hyperparameter enters are cut to their diagonal. That keeps `Q`
        definite, and what is lost is constant, so a linear whitening can make up for it.
        """
        cut = [(g.row != g.column) & (g.row != ONE) & ~g.node.any() for g in self._grams]
        held = np.concatenate([np.zeros(len(self._fixed), bool), *cut])
        if not held.any():
            return None
        map = self.with_numbers(numbers)
        size = len(y)
        slots = self._slot[held]
        row, column = map.row[slots], map.column[slots]
        pull = sum(
            np.bincount(own, numbers.parts[held] * y[other], size)
            for own, other in ((row, column), (column, row))
        )
        kept = np.unique(self._slot[~held])
        return map._replace(
            row=np.r_[np.full(size, size), map.row[kept]],
            column=np.r_[np.arange(size), map.column[kept]],
            node=np.r_[np.zeros(size, np.int64), map.node[kept]],
            coefficient=np.r_[-pull, np.bincount(self._slot, numbers.parts * ~held)[kept]],
        )


def _model_cost(reader: Reader) -> float:
    total = 0.0
    for node in reader.roles.nodes:
        output = node.outputs[0]
        if output in reader.roles.kinds or output in reader.roles.scaled:
            each = _COST_OF_FUNCTION if meaning(node).costly else _COST_OF_ENTRY
            if meaning(node).kind is Kind.DOT:
                each += _COST_OF_PRODUCT * reader.shape(node.inputs[0])[-1]
            total += _COST_OF_NODE + each * reader.size(output)
    return total

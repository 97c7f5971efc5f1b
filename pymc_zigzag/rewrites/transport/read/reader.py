"""Reading a graph entry by entry: as functions of the hyperparameters, and as affine vectors."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from pytensor.graph.basic import Apply, Variable
from scipy import sparse

from pymc_zigzag.graph import entries, sparsity
from pymc_zigzag.graph.entries import MOST_ENTRIES, TooLarge
from pymc_zigzag.graph.interpreter import Values, apply_node, run
from pymc_zigzag.graph.ops import (
    Kind,
    Linear,
    core_op,
    is_float,
    is_linear,
    meaning,
    op_name,
    operands,
    scalar_op,
)
from pymc_zigzag.rewrites.transport.factor import tape, triangles
from pymc_zigzag.rewrites.transport.factor.tape import Scalars, Tape
from pymc_zigzag.rewrites.transport.read import matrices
from pymc_zigzag.rewrites.transport.read.affine import Affine, LinearMap, total
from pymc_zigzag.rewrites.transport.read.roles import FIXED, Roles
from pymc_zigzag.rewrites.transport.read.splines import spline

# What the tape can replay.
_FUNCTIONS = {
    "Exp": tape.EXP, "Log": tape.LOG, "Sigmoid": tape.SIGMOID, "Softplus": tape.SOFTPLUS,
    "Tanh": tape.TANH, "Abs": tape.ABS, "Sin": tape.SIN, "Cos": tape.COS,
}  # fmt: skip
_POWERS = {"Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}


def _is_product(node: Apply) -> bool:
    return meaning(node).linear not in (Linear.NONE, Linear.ALL)


def _wrapped_angle(node: Apply) -> Variable | None:
    """The `x` of `arctan2(sin x, cos x)`."""
    sine, cosine = (source.owner for source in node.inputs)
    if not (sine and cosine and (op_name(sine), op_name(cosine)) == ("Sin", "Cos")):
        return None
    return sine.inputs[0] if sine.inputs == cosine.inputs else None


class Reader:
    """Shapes, indices and branches are as at the point `given`, and so is what cannot be read.

    The Ops that were held at their values there are listed in `held`.
    """

    def __init__(self, roles: Roles, given: Values) -> None:
        self.roles, self.values = roles, run(roles.nodes, dict(given))
        self.held: dict[str, None] = {}
        inputs = roles.hyper + roles.others
        ends = np.cumsum([1] + [self.size(variable) for variable in inputs])
        self.tape = Tape(ends[-1] - 1)
        self._scalars = {
            variable: Scalars(np.ones(stop - start), np.arange(start, stop))
            for variable, start, stop in zip(inputs, ends, ends[1:], strict=False)
        }
        jacobian = Scalars.constant(0.0)
        for variable, block in zip(roles.variables, roles.layout.blocks, strict=True):
            if (
                block.transform == triangles.TRANSFORM
                and variable in roles.hyper
                and variable.ndim == 1
            ):
                self._scalars[variable], part = triangles.warp(self._scalars[variable], self.tape)
                jacobian = self.tape.add(jacobian, part)
        # The nodes that hold the model's coordinate of each hyperparameter, and then their log
        # Jacobian.
        self.results = self.tape.nodes(
            Scalars.joined([*(self._scalars[v] for v in roles.hyper), jacobian])
        )
        # A walk is read in terms of its running sums, in which its precision is sparse.
        self._affine: dict[Variable, Affine] = {}
        self.before = np.zeros(0, np.int64)
        walks = roles.walks()
        start = 0
        for variable in roles.latent:
            own = start + self.index(variable)
            before = np.full(own.shape, -1)
            if variable in walks:
                np.moveaxis(before, walks[variable], 0)[1:] = np.moveaxis(own, walks[variable], 0)[
                    :-1
                ]
            rows = np.arange(own.size)
            columns = (own.ravel(), before.ravel())
            parts = [
                Affine(
                    own.size, rows[c >= 0], c[c >= 0], 0 * c[c >= 0], np.full((c >= 0).sum(), sign)
                )
                for c, sign in zip(columns, (1.0, -1.0), strict=True)
            ]
            self._affine[variable] = total(parts, merge=False)
            self.before = np.append(self.before, before)
            start = start + own.size

    def trace(self, nodes: Iterable[Apply], seen: sparsity.Seen) -> sparsity.Seen:
        return sparsity.trace(nodes, seen, self.values, {*self.roles.kinds, *self.roles.scaled})

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return np.shape(self.values[variable])

    def size(self, variable: Variable) -> int:
        return math.prod(self.shape(variable))

    def index(self, variable: Variable) -> np.ndarray:
        return entries.positions(self.shape(variable))

    def spread(self, source: Variable, output: Variable) -> np.ndarray:
        """Which entry of `source` broadcasting brings to each entry of `output`."""
        return np.broadcast_to(self.index(source), self.shape(output)).ravel()

    def affine(self, variable: Variable) -> Affine:
        if self.roles.kind(variable) == FIXED:
            return Affine.of(self.scalars(variable))
        if variable not in self._affine:
            node = variable.owner
            size = self.size(variable)
            if meaning(node).kind is Kind.RUNNING:
                self._affine[variable] = self._running_sum(node)
            else:
                slots = self.roles.slots(node) if _is_product(node) else operands(node)
                links = {k: self.links(variable, k) for k in slots}
                parts = [
                    self.affine(node.inputs[k]).mapped(links[k], size, self.tape) for k in slots
                ]
                merge = sum(len(link.target) for link in links.values()) > size
                self._affine[variable] = total(parts, merge)
        return self._affine[variable]

    def _running_sum(self, node: Apply) -> Affine:
        """Sum by doubling, so that parts cancel as they go."""
        form, index = self.affine(node.inputs[0]), self.index(node.outputs[0])
        index = np.moveaxis(index, node.op.axis or 0, 0)
        reach = 1
        while reach < len(index):
            links = LinearMap.copying(index[reach:].ravel(), index[:-reach].ravel())
            form = total([form, form.mapped(links, form.size, self.tape)])
            reach = 2 * reach
        return form

    def scalars(self, variable: Variable) -> Scalars:
        if variable not in self._scalars:
            found = self._follow(variable) if variable in self.roles.scaled else None
            node = (
                variable.owner
            )  # The sign of a hyperparameter, and the like, is as good as constant.
            if found is None and variable in self.roles.scaled and not meaning(node).piece:
                self.held[op_name(node).rpartition(".")[2]] = None
            value = self.values[variable]
            self._scalars[variable] = found or Scalars.constant(
                value.toarray() if sparse.issparse(value) else value
            )
        return self._scalars[variable]

    def _follow(self, variable: Variable) -> Scalars | None:
        node, tape = variable.owner, self.tape
        name = op_name(node)
        if name == "Cholesky":
            lower = core_op(node).lower
            return matrices.cholesky(
                self.scalars(node.inputs[0]), self.shape(variable)[-1], lower, tape
            )
        if name == "MatrixInverse":
            return matrices.inverse(self.scalars(node.inputs[0]), self.shape(variable)[-1], tape)
        if name == "Cast" and is_float(variable):
            return self.scalars(node.inputs[0])
        slots = [int(meaning(node).kind is Kind.SOLVE)] if _is_product(node) else operands(node)
        adds = name in ("Add", "Sub", "Neg") and variable.dtype != "bool"  # Integers do so too.
        if not (adds or is_linear(node, slots) or _is_product(node) or meaning(node).moves):
            return self._function(variable) if scalar_op(node) else None
        targets, terms = [], []
        for slot in slots:
            links = self.links(variable, slot)
            targets.append(links.target)
            terms.append(tape.mul(self.scalars(node.inputs[slot]).take(links.source), links.factor))
        return tape.total(Scalars.joined(terms), np.concatenate(targets), self.size(variable))

    def _function(self, variable: Variable) -> Scalars | None:
        node = variable.owner
        name = op_name(variable.owner)
        if name == "ArcTan2" and (angle := _wrapped_angle(node)) is not None:
            return self.scalars(angle)  # The fit checks that whole turns change nothing.
        if name not in {*_FUNCTIONS, *_POWERS, "Pow", "Log1p", "Expm1", "Maximum", "Minimum"}:
            return self._spline(variable)
        a, *rest = (self.scalars(v).take(self.spread(v, variable)) for v in node.inputs)
        one = Scalars.constant(np.ones(len(a.node)))
        if name in ("Maximum", "Minimum"):
            for b in rest:
                gap = self.tape.apply(tape.ABS, self.tape.add(a, b.times(-1)))
                a = self.tape.add(self.tape.add(a, b), gap.times(1 if name == "Maximum" else -1))
                a = a.times(0.5)
            return a
        if name == "Log1p":
            return self.tape.apply(tape.LOG, self.tape.add(one, a))
        if name == "Expm1":
            return self.tape.add(self.tape.apply(tape.EXP, a), one.times(-1))
        if name in _FUNCTIONS:
            return self.tape.apply(_FUNCTIONS[name], a)
        if rest and rest[0].node.any():
            return self.tape.apply(tape.EXP, self.tape.mul(rest[0], self.tape.apply(tape.LOG, a)))
        return self.tape.power(a, rest[0].coefficient if rest else _POWERS[name])

    def _spline(self, variable: Variable) -> Scalars | None:
        node = variable.owner
        shape = self.shape(variable)
        arguments = [source for source in node.inputs if source in self.roles.scaled]
        if len(arguments) != 1 or meaning(node).piece or not is_float(variable):
            return None
        (source,) = arguments
        spread = self.spread(arguments[0], variable)

        def function(flat: np.ndarray) -> np.ndarray:
            inputs = [flat.reshape(shape) if v is source else self.values[v] for v in node.inputs]
            return np.ravel(apply_node(node, inputs)[variable.index])

        first = np.ravel(self.values[source])[spread]
        return spline(function, self.scalars(source).take(spread), first, self.tape)

    def links(self, output: Variable, slot: int) -> LinearMap:
        """How the input at `slot` enters the output of a node that is linear in it."""
        node = output.owner
        name = op_name(node)
        source = node.inputs[slot]
        targets = np.arange(self.size(output))
        kind = meaning(node).kind
        if kind in (Kind.DOT, Kind.SOLVE):
            return self._product_links(output, slot)
        if kind is Kind.REDUCTION:
            kept = entries.reduced(node, self.index(output))
            return LinearMap.copying(
                np.broadcast_to(kept, self.shape(source)).ravel(), self.index(source).ravel()
            )
        if kind is Kind.RUNNING:
            index = np.moveaxis(self.index(output), node.op.axis or 0, 0)
            if len(index) * index.size > MOST_ENTRIES:
                raise TooLarge("it has too long a running sum")
            later, earlier = np.tril_indices(len(index))
            return LinearMap.copying(index[later].ravel(), index[earlier].ravel())
        if meaning(node).moves:
            return LinearMap.copying(*entries.moved(output, slot, self.values))
        sign = -1.0 if name == "Neg" or (name, slot) == ("Sub", 1) else 1.0
        links = LinearMap.copying(targets, self.spread(source, output), sign)
        if name == "Switch":
            taken = np.broadcast_to(self.values[node.inputs[0]], self.shape(output)).ravel() != 0
            taken = taken == (slot == 1)
            return LinearMap.copying(targets[taken], links.source[taken])
        if not _is_product(node):
            return links
        others = [v for k, v in enumerate(node.inputs) if k != slot]
        return links._replace(factor=self.product(others, output, -1 if name == "TrueDiv" else 1))

    def product(self, factors: list[Variable], output: Variable, power: int = 1) -> Scalars:
        """The entrywise product of a power of each of `factors`, in the shape of `output`."""
        parts = [
            self.tape.power(self.scalars(v), power).take(self.spread(v, output)) for v in factors
        ]
        return functools.reduce(
            self.tape.mul, parts or [Scalars.constant(np.ones(self.size(output)))]
        )

    def _product_links(self, output: Variable, slot: int) -> LinearMap:
        node = output.owner
        target, *sides = entries.contraction(output, self.values)
        other = self.scalars(node.inputs[1 - slot])
        if meaning(node).kind is Kind.SOLVE:
            other = matrices.inverse(other, self.shape(node.inputs[0])[-1], self.tape)
        live = np.flatnonzero(other.coefficient[sides[1 - slot]])
        return LinearMap(target[live], sides[slot][live], other.take(sides[1 - slot][live]))

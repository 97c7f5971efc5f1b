"""A term as a part that reads no rows, plus weighted sums over rows."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_zigzag.graph.interpreter import descendants, survey
from pymc_zigzag.graph.ops import is_linear, op_name, value_inputs
from pymc_zigzag.graph.rewriting import rebuilt
from pymc_zigzag.rewrites.subsampling.rows import Entangled, Rows


class Sum(NamedTuple):
    """`Σ weight · variable`. If it is `contracted`, its own node is the sum over the rows."""

    variable: Variable
    weight: Variable | None = None
    contracted: bool = False

    def along(self, rows: Rows) -> tuple[Variable, int]:
        """A variable that runs along the rows, and its axis."""
        node = self.variable.owner
        if self.contracted and op_name(node) == "Dot":
            return node.inputs[1], 0
        source = node.inputs[0] if self.contracted else self.variable
        return source, int(np.argmax(rows.shapes[source] or [1]))

    def length(self, rows: Rows) -> int:
        source, axis = self.along(rows)
        return (rows.shapes[source] or [1])[axis]

    def batch(self, rows: Rows, index: Variable) -> Variable:
        """The part of each row in `index`."""
        (source, axis) = self.along(rows)
        node = self.variable.owner
        weight = self.weight
        each = rows.take(source, axis, index) if source.ndim else rows.whole(source)[None]
        if weight is not None and not self.contracted:
            each *= rows.take(weight, axis, index) if weight.ndim else rows.whole(weight)
        elif self.contracted and op_name(node) == "Dot":
            each *= rows.take(node.inputs[0], 1, index).T @ rows.whole(weight)
        elif self.contracted:
            gone = range(source.ndim) if node.op.axis is None else node.op.axis
            each *= pt.expand_dims(rows.whole(weight), tuple(gone))
        each = each.sum([k for k in range(each.ndim) if k != axis]) if each.ndim > 1 else each
        return pt.second(index, each) if each.broadcastable[0] else each


def sums_in(term: Variable, rows: Rows) -> tuple[Variable, list[Sum]]:
    """Split a short term, on which `rows` is focused, into its sums and the rest.

    The term must be linear in them, so their weights are its gradient.
    """
    nodes = list(toposort([term]))
    contracted = {node.outputs[0] for node in nodes if _contracts(node, rows)}
    above = descendants(nodes, contracted)
    found = {}
    stack = [term]
    while stack:
        variable = stack.pop()
        node = variable.owner
        if variable in contracted or variable not in above:
            found[variable] = variable.type()
            continue
        slots = [k for k, v in enumerate(node.inputs) if v in rows.tall and v in value_inputs(node)]
        if not is_linear(node, slots):
            raise Entangled("it is not a sum over its rows")
        stack += [node.inputs[k] for k in slots]
    if term in found and term not in contracted:
        return pt.constant(0.0), [Sum(term)]

    total = rebuilt([term], given=found)[0].sum()
    zeros = {held: pt.zeros(rows.shapes[v], v.dtype) for v, held in found.items()}
    rest, *weights = rebuilt([total, *pt.grad(total, list(found.values()))], given=zeros)
    blanks = {v: np.broadcast_to(0.0, rows.shapes[v]) for v in rows.tall}  # Only shapes are read.
    rows.shapes.update(survey(weights, rows.given | blanks)[1])
    rows.moving.update(descendants(toposort(weights), rows.given))
    return rest, [Sum(v, w, v in contracted) for v, w in zip(found, weights, strict=True)]


def _contracts(node: Apply, rows: Rows) -> bool:
    if op_name(node) not in ("Sum", "Dot") or not rows.long.intersection(node.inputs):
        return False
    return node.outputs[0] not in rows.long and node.outputs[0].ndim <= 2

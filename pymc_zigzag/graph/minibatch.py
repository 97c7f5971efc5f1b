"""A model that was written for `pm.fit` on minibatches, as the model of all its rows.

Its logp is taken to be the mean of what it gives over all batches, which is what `pm.fit` aims at.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.interpreter import Values, descendants, evaluate, run, survey
from pymc_zigzag.graph.ops import is_float, meaning
from pymc_zigzag.graph.rewriting import rebuilt, resized

Axis = tuple[Variable, int]

_TRIES = 10  # Points near the initial one, of which the first with a density is used.
_NEAR_SCALE = 5.0  # Within this factor of rows per batch, a constant may be that times another.


class Unreadable(Exception):
    """The text says why a graph of batches has no clear form on all rows."""


def has_minibatch(output: Variable) -> bool:
    return any(isinstance(node.op, MinibatchOp) for node in toposort([output]))


def on_all_rows(output: Variable, given: Values) -> Variable:
    """The graph with the full data in place of each batch."""
    return _Batches(output, given).whole() if has_minibatch(output) else output


def mean_over_batches(term: Variable, given: Values, unscaled: bool) -> Variable:
    """Entries on all rows that add up to the mean of a term's sum over batches.

    An `unscaled` term is known to have no `total_size`, and each of its rows is counted once.
    """
    if not has_minibatch(term):
        return term
    batches = _Batches(term, given)
    rng = np.random.default_rng(0)
    for k in range(_TRIES):
        point = {
            v: (x + 0.5**k * rng.uniform(-1, 1, x.shape)).astype(x.dtype) if is_float(v) else x
            for v, x in given.items()
        }
        written, once, twice = batches.sums(point)
        if np.isfinite(written):
            break
    slack = 1e3 * np.finfo(batches.dtype).eps * abs(written)
    if not abs(once - written) <= slack:
        raise Unreadable("it has no density near the initial point, or other rows change its form")
    if abs(twice - once) <= slack or unscaled:  # A mean over its rows, as with `total_size`.
        return batches.whole()
    if not (abs(twice - 2 * once) <= slack and len(batches.ratios) == 1):
        raise Unreadable("it is neither a sum nor a mean over the rows of one batch")
    if not batches.is_scaled(given):
        raise Unreadable("it sums over a batch, and is not scaled up to all rows")
    return batches.whole() * batches.share()


class _Batches:
    """A graph with an input of any length in place of each batch."""

    def __init__(self, output: Variable, given: Values) -> None:
        (self.written,) = canonical([output])
        self.data = {
            batch: data
            for node in toposort([self.written])
            if isinstance(node.op, MinibatchOp)
            for batch, data in zip(node.outputs[:-1], node.inputs, strict=False)
        }
        values = dict(zip(self.data, evaluate(list(self.data.values()), given), strict=True))
        self.first = {b: v[np.arange(b.type.shape[0]) % len(v)] for b, v in values.items()}
        self.ratios = {(len(values[b]), len(rows)) for b, rows in self.first.items()}
        self.nodes = list(toposort([self.written], list(self.data)))
        self.dtype = min(
            (v.dtype for node in self.nodes for v in node.outputs if is_float(v)), default="float64"
        )
        self.shapes = survey([self.written], given | self.first)[1]
        self.inputs = {b: b.type.clone(shape=(None, *b.type.shape[1:]))() for b in self.data}
        self._lengths = self._row_axes()
        try:
            (self.widened,) = rebuilt([self.written], self._widen, self.inputs)
        except (TypeError, ValueError) as error:
            raise Unreadable("it has the size of a batch written into it") from error

    def _row_axes(self) -> dict[Axis, Variable]:
        """The axes that meet that of a batch's rows, with their length. Others may be as long."""
        sizes = {size for _, size in self.ratios}
        links = []
        for node in self.nodes:
            rule = meaning(node).axes
            output = node.outputs[0]
            for axis, length in enumerate(self.shapes[output]):
                if rule and length in sizes:
                    links += [
                        ((output, axis), (source, k))
                        for source, k in zip(
                            node.inputs, rule(node, axis, self.shapes) or (), strict=False
                        )
                        if k is not None and self.shapes[source][k] == length
                    ]
        lengths = {(batch, 0): rows.shape[0] for batch, rows in self.inputs.items()}
        while found := {
            b: lengths[a]
            for link in links
            for a, b in (link, link[::-1])
            if a in lengths and b not in lengths
        }:
            lengths |= found
        return lengths

    def _shape(self, variable: Variable) -> list[int | Variable] | None:
        """Return the shape on all rows, for a variable that runs along them."""
        shape = self.shapes[variable]
        if not any((variable, k) in self._lengths for k in range(len(shape))):
            return None
        return [self._lengths.get((variable, k), length) for k, length in enumerate(shape)]

    def _widen(self, node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        for k, source in enumerate(inputs):
            data = getattr(source, "data", None)
            if data is not None and (shape := self._shape(source)) and (data == data.flat[0]).all():
                inputs[k] = pt.alloc(data.flat[0], *shape)
        if meaning(node).shaped and (shape := self._shape(node.outputs[0])):
            return [resized(node, inputs, shape)]
        return None if inputs == list(node.inputs) else node.op.make_node(*inputs).outputs

    def whole(self) -> Variable:
        return rebuilt([self.widened], given={self.inputs[b]: d for b, d in self.data.items()})[0]

    def share(self) -> Variable:
        """The share of all rows that one batch holds."""
        batch, data = next(iter(self.data.items()))
        return batch.type.shape[0] / data.shape[0].astype("float64")

    def sums(self, point: Values) -> list[float]:
        """Sum the term as written on one batch, and widened on one and on two copies of it."""
        totals = evaluate([self.written], point | self.first)
        for copies in (1, 2):
            rows = {self.inputs[b]: np.concatenate([v] * copies) for b, v in self.first.items()}
            try:
                totals += evaluate([self.widened], point | rows)
            except (AssertionError, IndexError, ValueError) as error:
                raise Unreadable("it has the size of a batch written into it") from error
        return [np.sum(total, dtype=float) for total in totals]

    def is_scaled(self, given: Values) -> bool:
        """Whether some fixed number in it is about that of the rows, or of the batches in them."""
        ((n_rows, size),) = self.ratios
        moving = descendants(self.nodes, given)
        numbers = [
            abs(float(np.ravel(value)[0]))
            for v, value in run(self.nodes, given | self.first).items()
            if v not in moving and isinstance(value, np.ndarray | np.generic) and value.size == 1
        ]
        return any(
            goal / _NEAR_SCALE < number < goal * _NEAR_SCALE
            for number in numbers
            for goal in (n_rows, n_rows / size, size / n_rows)
        )

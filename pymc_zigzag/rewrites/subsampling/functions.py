"""The two compiled functions of a split model, and passes over its rows."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_zigzag.compiler.compiled import Call, Compiled
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.runner import Evaluator, Poll
from pymc_zigzag.graph.interpreter import Values, survey
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.graph.logp import differentiable, simplified
from pymc_zigzag.graph.rewriting import in_double_precision, rebuilt
from pymc_zigzag.rewrites.subsampling.split import Split

# A chunk of the data has so many. More spends less in Python, and falls out of the cache.
_CELLS_AT_ONCE = 2**17

OnChunk = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Functions:
    """`target` is the prior plus `pull · θ`, and gives `θ`. `batch` is weighted rows at `θ`."""

    def __init__(
        self,
        split: Split,
        compile_target: Callable[..., Target],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.split, theta = split, split.theta()
        pull = pt.vector(dtype="float64", shape=(split.n_parameters,))
        graph = split.whole._replace(
            logp=split.prior() + (pull * theta).sum(), inputs=[pull], extras=[theta]
        )
        self.target = compile_target(split.variables, graph=graph)

        flat = pt.dvector()
        ends = np.cumsum([0, *map(math.prod, split.shapes)])
        given = {
            parameter: pt.specify_shape(flat[ends[k] : ends[k + 1]].reshape(shape), shape)
            for k, (parameter, shape) in enumerate(zip(split.parameters, split.shapes, strict=True))
        }
        batches = rebuilt([term.batch for term in split.terms], in_double_precision, given)
        weight = pt.dvector()
        (each,) = differentiable(simplified([pt.concatenate(batches)]), [flat])
        total = (weight * each).sum()
        outputs = [total, pt.grad(total, flat, disconnected_inputs="ignore"), each]
        inputs = [flat, weight, *(term.rows for term in split.terms), *split.data.values()]
        self.batch = Compiled(split.model, inputs, outputs, compile_kwargs)
        self._data: tuple[list[np.ndarray], list[np.ndarray]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_data": None}

    def data(self, point: Point) -> list[np.ndarray]:
        """The arrays that the rows are taken from, for the model's present data."""
        if self._data is None or not self.target.still_has(self._data[0]):
            self.target.check_data(point)
            arrays = survey(list(self.split.data), self.target.values(point))[0]
            self._data = self.target.data(), [np.asarray(array, order="C") for array in arrays]
        return self._data[1]

    def outer(self, point: Point) -> Binding:
        size = self.split.n_parameters
        return Binding(self.target, point, [np.zeros(size)], [np.zeros(size)])

    def call(self, point: Point, rows: np.ndarray, term: np.ndarray, weight: np.ndarray) -> Call:
        """The batch function on `rows`, each of its `term`. It follows changes to `rows`."""
        ends = np.searchsorted(term, np.arange(len(self.split.terms) + 1))
        parts = [rows[start:stop] for start, stop in itertools.pairwise(ends)]
        return Call(
            self.batch,
            self.split.n_parameters,
            [weight, *parts, *self.data(point)],
            [np.zeros(len(rows))],
        )


class Passes:
    """The set-up's view of the data, a chunk at a time. `count` is its work, in passes."""

    def __init__(self, functions: Functions, point: Point, poll: Poll) -> None:
        self.functions, self.point, self.poll = functions, point, poll
        self.given = functions.target.values(point)
        self.lengths = [term.length for term in functions.split.terms]
        self.n_rows = sum(self.lengths)
        self.count = 0.0
        width = sum(
            a[0].size for a in functions.data(point) if a.ndim and len(a) and len(a) in self.lengths
        )
        self._chunk = max(_CELLS_AT_ONCE // max(width, 8), 256)
        self._outer = functions.outer(point)
        self._call_outer = Evaluator(self._outer.call.foreign)

    def values(self, x: np.ndarray) -> Values:
        """The model's variables, with ours at `x`."""
        own = self.functions.target.layout.split(x).values()
        return self.given | dict(zip(self.functions.split.variables, own, strict=True))

    def theta(self, x: np.ndarray) -> np.ndarray:
        self._outer.call.given[-1][:] = 0.0
        self._call_outer(x[None])
        return self._outer.call.extras[0].copy()

    def chunks(
        self, chosen: list[np.ndarray] | None = None
    ) -> Iterator[tuple[int, slice, OnChunk]]:
        """Each chunk's term and span, and a function from `θ` to its output and each row's logp."""
        for term, length in enumerate(self.lengths if chosen is None else map(len, chosen)):
            for start in range(0, length, self._chunk):
                span = slice(start, min(start + self._chunk, length))
                rows = np.arange(span.start, span.stop) if chosen is None else chosen[term][span]
                weight = np.full(len(rows), self.lengths[term] / length)
                call = self.functions.call(self.point, rows, np.full(len(rows), term), weight)
                yield term, span, self._on(call, len(rows))

    def _on(self, call: Call, n_rows: int) -> OnChunk:
        compiled = Evaluator(call.foreign)

        def on_chunk(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.poll()
            self.count += n_rows / self.n_rows
            return compiled(theta[None])[0], call.extras[0].copy()

        return on_chunk

    def totals(
        self, thetas: Sequence[np.ndarray] | np.ndarray, chosen: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return logp and its gradient by term and `θ`, from all rows or the `chosen` ones."""
        totals = np.zeros((len(self.lengths), len(thetas), len(thetas[0]) + 1))
        for term, _, on_chunk in self.chunks(chosen):
            totals[term] += [on_chunk(theta)[0] for theta in thetas]
        return totals

    def evaluate(self, x: np.ndarray, chosen: list[np.ndarray] | None = None) -> np.ndarray:
        """The model's logp and gradient at each row of `x`."""
        thetas = [self.theta(row) for row in x]
        outputs = []
        for row, theta, total in zip(
            x, thetas, self.totals(thetas, chosen).sum(axis=0), strict=True
        ):
            self._outer.call.given[-1][:] = total[1:]
            outputs.append(self._call_outer(row[None])[0])
            outputs[-1][0] += total[0] - total[1:] @ theta
        return np.array(outputs)

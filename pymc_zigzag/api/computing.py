"""Three ways to compute graphs for many points. Each maps arrays of rows to arrays of rows."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import applys_between, toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.compiler.compiled import Call, Compiled
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.interpreter import descendants, survey
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.graph.logp import flattened, simplified
from pymc_zigzag.graph.ops import core_op, op_name
from pymc_zigzag.graph.randomness import is_random

Rows = Sequence[np.ndarray]

# A point that passes through more entries than this, and through so many for each that it gives,
# repays a compilation.
_LARGE, _LARGE_PER_OUTPUT = 300_000, 20


def way_to_compute(
    model: Model, inputs: list[Variable], outputs: list[Variable], layout: Layout
) -> "InBulk | InCode | ByPyTensor":
    if any(map(is_random, outputs)) or not all(map(is_dense, outputs)):
        return ByPyTensor(model, inputs, outputs)
    outputs = simplified(canonical(outputs))
    try:
        bulk = InBulk(inputs, outputs, layout)
        if bulk.cells < max(_LARGE, _LARGE_PER_OUTPUT * bulk.given):
            return bulk
    except Exception:  # PyTensor cannot vectorise it, or it has no value at zero.
        pass
    return InCode(model, inputs, outputs, layout)


class InBulk:
    """NumPy runs the graphs with a leading axis of rows. One row passes through so many `cells`."""

    def __init__(self, inputs: list[Variable], outputs: list[Variable], layout: Layout) -> None:
        self._rows = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        batched = vectorize_graph(outputs, dict(zip(inputs, self._rows, strict=True)))
        self._outputs = [
            result if result.ndim > output.ndim else result[None]
            for result, output in zip(batched, outputs, strict=True)
        ]
        for node in applys_between(self._rows, self._outputs):
            is_batched = core_op(node) is not node.op and isinstance(core_op(node), HasInnerGraph)
            if op_name(node) == "Scan" or is_batched:
                raise NotImplementedError("NumPy would interpret a loop for each row.")
        zeros = layout.split(np.zeros((2, layout.size))).values()
        values, shapes = survey(self._outputs, dict(zip(self._rows, zeros, strict=True)))
        by_row = descendants(toposort(self._outputs), self._rows)
        self.cells = sum(math.prod(shapes.get(variable, ())) for variable in by_row) // 2
        self.given = sum(np.size(value) for value in values) // 2

    def __call__(self, rows: Rows) -> list[np.ndarray]:
        return survey(self._outputs, dict(zip(self._rows, rows, strict=True)))[0]


class InCode:
    """The graphs are compiled at their first point, as further outputs of a flat logp."""

    cells = 0

    def __init__(
        self, model: Model, inputs: list[Variable], outputs: list[Variable], layout: Layout
    ) -> None:
        self._model, self._inputs, self._outputs, self._layout = model, inputs, outputs, layout
        self._compiled: Compiled | None = None

    def __call__(self, rows: Rows) -> list[np.ndarray]:
        x = np.hstack([values.reshape(len(values), -1) for values in rows], dtype=float)
        compiled = self._compiled = self._compiled or self._compile(x[0])
        flat = np.empty((len(x), sum(value.size for value in self._first)))
        call = Call(compiled, x.shape[1], [], [room := np.empty(flat.shape[1])])
        evaluate = Evaluator(call.foreign)
        for point, row in zip(x, flat, strict=True):
            evaluate(point[None])
            if call.last_numerical_error:
                raise call.last_numerical_error[0]
            row[:] = room
        parts = np.split(flat, np.cumsum([value.size for value in self._first])[:-1], axis=1)
        return [
            part.reshape(len(x), *value.shape).astype(value.dtype, copy=False)
            for part, value in zip(parts, self._first, strict=True)
        ]

    def _compile(self, x: np.ndarray) -> Compiled:
        point = self._layout.split(x)
        given = dict(zip(self._inputs, point.values(), strict=True))
        self._first = [np.asarray(value) for value in survey(self._outputs, given)[0]]
        everything = flattened([output.astype("float64") for output in self._outputs])
        (everything,), flat = join_nonshared_inputs(point, [everything], self._inputs)
        outputs = [pt.zeros(()), pt.zeros_like(flat), everything]
        return Compiled(self._model, [flat], outputs, None, [x])


class ByPyTensor:
    """PyTensor compiles graphs that are random or sparse, as it does in `pm.sample`."""

    cells = 0

    def __init__(self, model: Model, inputs: list[Variable], outputs: list[Variable]) -> None:
        with model:
            self._function = compile_function(
                inputs, outputs, on_unused_input="ignore", trust_input=True
            )

    def __call__(self, rows: Rows) -> list[np.ndarray]:
        results = [self._function(*(v[k, ...] for v in rows)) for k in range(len(rows[0]))]
        return [np.array(column) for column in zip(*results, strict=True)]

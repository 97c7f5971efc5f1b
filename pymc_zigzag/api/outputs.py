"""Transforms and Deterministics for many points at once."""

import contextlib
import math
import threading
from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pymc.pytensorf import compile as compile_function
from pytensor.compile import Function
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import applys_between, graph_inputs, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from pymc_zigzag.graph.canonical import lowered
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import descendants, evaluate, survey
from pymc_zigzag.graph.layout import Block, Layout, quoted
from pymc_zigzag.graph.minibatch import Unreadable, on_all_rows
from pymc_zigzag.graph.randomness import is_random

_CELLS_AT_ONCE = 2_000_000
_one_thread = threading.Lock()  # PyTensor's functions hold their arguments while they run.


def check_names(model: Model, names: Sequence[str] | None) -> None:
    known = [variable.name for variable in model.unobserved_value_vars] if names is not None else []
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(
            f"`var_names` has {quoted(unknown)}, which the model does not. Choose from "
            f"{quoted(known)}."
        )
    if names is not None and not len(names):
        raise ValueError(f"`var_names` is empty. Leave it out, or choose from {quoted(known)}.")


class Outputs:
    """Named quantities of a model as functions of rows of the flat unconstrained vector.

    A graph that NumPy can vectorise is run that way and needs no compiler. Any other is compiled
    for one point and called row by row, as `pm.sample` would. `graphs` are further quantities, by
    name. One that reads a `pm.Minibatch` is computed on all rows.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        names: Sequence[str] | None = None,
        graphs: Mapping[str, Variable] | None = None,
    ) -> None:
        known = {variable.name: variable for variable in model.unobserved_value_vars}
        known |= graphs or {}
        check_names(model, None if graphs else names)
        self.layout = layout
        self.names = list(known if names is None else dict.fromkeys(names))
        self.variables = [known[name] for name in self.names]
        self._own = [block.value_name for block in layout.blocks]
        self._derived = [name for name in self.names if name not in self._own]
        inputs = [known[name] for name in self._own]
        outputs = [known[name] for name in self._derived]
        for output in outputs:
            used = set(graph_inputs([output]))
            if outside := [v.name for v in model.value_vars if v in used and v not in inputs]:
                raise ValueError(
                    f"'{output.name}' depends on {quoted(outside)}, which another step sampled, so "
                    "the path alone does not determine it. Leave it out with `var_names`."
                )
        if outputs:
            zeros = dict(zip(inputs, layout.split(np.zeros(layout.size)).values(), strict=True))
            outputs = [_on_all_rows(output, zeros) for output in lowered(outputs)]
            check_indices(outputs, zeros)
            self._inputs = inputs
            self._graphs = dict(zip(self._derived, outputs, strict=True))
            with model:
                self._in_bulk, self._cells = _vectorised(inputs, outputs, layout)
                if self._in_bulk is None:
                    self._one = compile_function(
                        inputs, outputs, on_unused_input="ignore", trust_input=True
                    )

    def __call__(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self.layout.split(x)
        if self._derived:
            first = self._evaluate(values, slice(0, 1))
            derived = [np.empty((len(x), *part.shape[1:]), part.dtype) for part in first]
            cells = x.shape[1] + self._cells + sum(math.prod(part.shape[1:]) for part in first)
            at_once = min(max(_CELLS_AT_ONCE // cells, 1), 4096)
            for start in range(0, len(x), at_once):
                rows = slice(start, start + at_once)
                for whole, part in zip(derived, self._evaluate(values, rows), strict=True):
                    whole[rows] = part
            values |= zip(self._derived, derived, strict=True)
        return {name: values[name] for name in self.names}

    def layout_at(self, x: np.ndarray) -> Layout:
        """Lay out a flat vector of these quantities alone, from their values at the point `x`."""
        first = self(x[None]).items()
        return Layout(tuple(Block(name, name, v.shape[1:], v.dtype.name, "") for name, v in first))

    def flat(self, layout: Layout, x: np.ndarray) -> tuple[np.ndarray, dict[str, Exception]]:
        """A row in that `layout` for each row of `x`, and by name the errors that left it NaN.

        Any thread may call this.
        """
        rows = np.full((len(x), layout.size), np.nan)
        errors = dict[str, Exception]()
        with _one_thread, contextlib.suppress(Exception):
            return np.hstack([value.reshape(len(x), -1) for value in self(x).values()]), errors
        for row, point in zip(rows, x, strict=True):
            values = self.layout.split(point)
            given = dict(zip(self._inputs, values.values(), strict=True))
            for block, span in layout.spans:
                try:
                    if block.name in self._graphs:
                        values[block.name] = evaluate([self._graphs[block.name]], given)[0]
                    row[span] = np.ravel(values[block.name])
                except Exception as error:
                    errors[block.name] = error
        return rows, errors

    def _evaluate(self, values: Mapping[str, np.ndarray], rows: slice) -> list[np.ndarray]:
        inputs = [values[name][rows] for name in self._own]
        with np.errstate(all="ignore"):
            if self._in_bulk is not None:
                return self._in_bulk(*inputs)
            results = [self._one(*(v[row, ...] for v in inputs)) for row in range(len(inputs[0]))]
        return [np.array(column) for column in zip(*results, strict=True)]


def _on_all_rows(output: Variable, given: dict[Variable, np.ndarray]) -> Variable:
    try:
        return on_all_rows(output, given)
    except Unreadable:  # It is of one batch by its nature, and is computed as PyMC would.
        return output


def _vectorised(
    inputs: list[Variable], outputs: list[Variable], layout: Layout
) -> tuple[Function | None, int]:
    """The outputs with a leading axis of rows, and the entries that one row needs on its way.

    The first is None if NumPy would loop over the rows.
    """
    if any(map(is_random, outputs)):
        return None, 0
    rows = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in inputs]
    try:
        plain = rewrite_graph(clone_replace(outputs))
        batched = vectorize_graph(plain, dict(zip(inputs, rows, strict=True)))
        batched = [
            result if result.ndim > output.ndim else result[None]
            for result, output in zip(batched, outputs, strict=True)
        ]
        if any(_is_slow(node.op) for node in applys_between(rows, batched)):
            return None, 0
        stable = Mode("py", "fast_compile").including("canonicalize", "stabilize")
        function = compile_function(rows, batched, mode=stable, on_unused_input="ignore")
        with np.errstate(all="ignore"):
            zeros = layout.split(np.zeros((2, layout.size))).values()
            function(*zeros)
        shapes = survey(batched, dict(zip(rows, zeros, strict=True)))[1]
    except Exception:
        return None, 0
    by_row = descendants(toposort(batched), rows)
    return function, sum(math.prod(shapes.get(variable, ())) for variable in by_row) // 2


def _is_slow(op: Op) -> bool:
    if isinstance(op, Blockwise):
        return not isinstance(op.core_op, Dot)
    return isinstance(op, HasInnerGraph)

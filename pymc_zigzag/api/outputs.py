"""Transforms and Deterministics for many points at once."""

import contextlib
import math
import threading
from collections.abc import Mapping, Sequence

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.api.computing import way_to_compute
from pymc_zigzag.graph.canonical import lowered
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.graph.layout import Block, Layout, quoted
from pymc_zigzag.graph.minibatch import Unreadable, on_all_rows
from pymc_zigzag.graph.variables import is_continuous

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

    A graph that NumPy can vectorise is run that way, unless it is large. Any other is compiled as
    logp is, and called row by row. `graphs` are further quantities, by name. One that reads a
    `pm.Minibatch` is computed on all rows.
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
                    f"'{output.name}' depends on {quoted(outside)}, which is not on the path, so "
                    "the path alone does not determine it. Leave it out with `var_names`."
                )
        if outputs:
            zeros = dict(zip(inputs, layout.split(np.zeros(layout.size)).values(), strict=True))
            if discrete := [v for v in inputs if not is_continuous(v)]:  # 0 may be out of range.
                start = model.initial_point(0)
                zeros |= {variable: start[variable.name] for variable in discrete}
            outputs = [_on_all_rows(output, zeros) for output in lowered(outputs)]
            check_indices(outputs, zeros)
            self._inputs = inputs
            self._graphs = dict(zip(self._derived, outputs, strict=True))
            self._compute = way_to_compute(model, inputs, outputs, layout)

    def __call__(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self.layout.split(x)
        if self._derived:
            first = self._evaluate(values, slice(0, 1))
            derived = [np.empty((len(x), *part.shape[1:]), part.dtype) for part in first]
            cells = (
                x.shape[1] + self._compute.cells + sum(math.prod(part.shape[1:]) for part in first)
            )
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
        with np.errstate(all="ignore"):
            return self._compute([values[name][rows] for name in self._own])


def _on_all_rows(output: Variable, given: dict[Variable, np.ndarray]) -> Variable:
    try:
        return on_all_rows(output, given)
    except Unreadable:  # It is of one batch by its nature, and is computed as PyMC would.
        return output

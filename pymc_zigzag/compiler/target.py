"""A model's logp and gradient, compiled once and shared by all chains."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.compiler.compiled import Call, Compiled
from pymc_zigzag.graph.canonical import like
from pymc_zigzag.graph.indexing import check_indices
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.jumps import JumpSearch
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.graph.logp import Graph, logp_of, shared_data, simplified, with_gradient
from pymc_zigzag.graph.missing import advice_on_nan
from pymc_zigzag.graph.rewriting import rebuilt


class Jump(NamedTuple):
    names: list[str]  # Of the variables in which logp jumps; none if it is continuous.
    evaluations: int
    seconds: float


class Target:
    """`frozen` promises that the data will not change. A `graph` may have its own `layout`."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Point,
        compile_kwargs: dict[str, Any] | None = None,
        frozen: bool = False,
        graph: Graph | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.model = model
        self.variables = list(variables)
        self.layout = layout or Layout.of(model, variables, point)
        graph = graph or Graph(logp := logp_of(model), [logp])
        self._written = graph.written  # Rewrites may assume that every index is in range.
        self._data = shared_data(graph.written)
        self._checked: list[np.ndarray] | None = None
        self.check_data(point)
        self._suits, self._suited = graph.suits, self.data()
        self.logp, *extras = simplified([graph.logp, *graph.extras], model if frozen else None)
        self._zeros = shapes = self.layout.split(np.zeros(self.layout.size))
        x, outputs = with_gradient(self.logp, model, variables, shapes, extras, graph.has_voids)
        self.held, own = list(graph.held), list(graph.inputs)
        given = [np.ones(variable.type.shape) for variable in own]
        if self.held:
            discrete = Layout.of(model, self.held, point)
            own.append(z := pt.tensor(dtype="int64", shape=(discrete.size,)))
            given.append(discrete.flatten(point))
            parts = (z[span].reshape(block.shape) for block, span in discrete.spans)
            outputs = rebuilt(outputs, given={v: like(v, next(parts)) for v in self.held})
        used = set(graph_inputs(outputs))
        self.others = [value for value in model.value_vars if value in used]
        dtypes = [block.dtype for block in self.layout.blocks] + [outputs[0].dtype]
        if any(getattr(source.type, "dtype", "") == "float32" for source in used if source.name):
            dtypes.append(x.dtype)
        self.precision = max(float(np.finfo(dtype).eps) for dtype in dtypes)
        inputs = [x, *self.others, *own]
        example = [self.layout.flatten({**shapes, **point}), *(point[v.name] for v in self.others)]
        self.compiled = Compiled(model, inputs, outputs, compile_kwargs, example + given)

    def find_jump(self, point: Point) -> Jump:
        """Search the graph for a jump in logp, with the present data."""
        own = self.layout.split(self.layout.flatten(self._zeros | dict(point))).values()
        given = dict(zip(self.variables, own, strict=True))
        given |= {v: np.asarray(point[v.name]) for v in self.others + self.held}
        search = JumpSearch()
        began = time.perf_counter()
        found = search.find(self.logp, self.variables, given)
        pairs = zip(self.variables, self.layout.blocks, strict=True)
        names = [block.name for variable, block in pairs if variable in found]
        return Jump(names, search.evaluations, time.perf_counter() - began)

    def values(self, point: Point) -> Values:
        """A point by variable, as the interpreter takes it."""
        return {v: np.asarray(point[v.name]) for v in self.model.value_vars if v.name in point}

    def data(self) -> list[np.ndarray]:
        """What the model's `pm.Data` hold now."""
        return [variable.get_value(borrow=True) for variable in self._data]

    def still_has(self, data: list[np.ndarray] | None) -> bool:
        """Whether an earlier result of `data` is the present one."""
        return data is not None and list(map(id, data)) == list(map(id, self.data()))

    def suits(self, point: Point) -> bool:
        """Whether what was compiled holds for the present data."""
        if self._suits and not self.still_has(self._suited):
            if not self._suits(self.values(point)):
                return False
            self._suited = self.data()
        return True

    def check_data(self, point: Point) -> None:
        """Refuse missing values and an index out of range, before compiled code sees the data."""
        if not self.still_has(self._checked):
            if any(map(np.ma.is_masked, self.data())):  # That is how pm.set_data stores NaN.
                raise SamplingError(f"ZigZag cannot start. {advice_on_nan(self.model)}")
            check_indices(self._written, self.values(point))
            self._checked = self.data()


class Binding:
    """One chain's view of a target: the current data and the variables of other steps."""

    def __init__(
        self,
        target: Target,
        point: Point,
        inputs: Sequence[np.ndarray] = (),
        extras: Sequence[np.ndarray] = (),
    ) -> None:
        target.check_data(point)
        self.target, self._names = target, [value.name for value in target.others]
        others = [np.array(point[name]) for name in self._names]
        self.call = Call(target.compiled, target.layout.size, [*others, *inputs], extras)

    def held(self) -> Point:
        """The values of other steps' variables."""
        return dict(zip(self._names, self.call.given, strict=False))

    def refresh(self, point: Point) -> bool:
        """Take up new data and new values of other variables, and say whether there were any."""
        if changed := self.call.take_new_data():
            self.target.check_data(point)
        for name, held in zip(self._names, self.call.given, strict=False):
            if np.asarray(point[name]).tobytes() != held.tobytes():
                held[...], changed = point[name], True
        return changed

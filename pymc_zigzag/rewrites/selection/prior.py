"""Between a coefficient and its value variable, and fresh draws for one that is out."""

from typing import Any

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.compat.versions import has_dims
from pymc_zigzag.graph.canonical import lowered
from pymc_zigzag.graph.interpreter import Values, evaluate, leaf_value, run
from pymc_zigzag.graph.ops import Kind, meaning


def law_of(rv: Variable) -> Any:
    """The Op that draws a variable, also one of `pymc.dims`."""
    while meaning(rv.owner).kind is Kind.MOVE and rv.owner.inputs[0].owner:
        rv = rv.owner.inputs[0]
    return getattr(rv.owner.op, "core_op", rv.owner.op)


class Prior:
    def __init__(self, model: Model, rv: Variable, shape: tuple[int, ...]) -> None:
        self.value, self.shape, node = model.rvs_to_values[rv], shape, rv.owner
        transform = model.rvs_to_transforms.get(rv)
        inputs = model.replace_rvs_by_values(node.inputs)
        self._bare = rv.type()
        self._forward, self._backward = self._bare, self.value
        if transform:
            ways = [transform.forward(self._bare, *inputs), transform.backward(self.value, *inputs)]
            self._forward, self._backward = lowered(ways)
        self._draw = node.clone_with_new_inputs(inputs).outputs[rv.index]
        if has_dims(rv):
            (self._draw,) = lowered([self._draw])
        sources = set(graph_inputs([self._draw]))
        self._node = self._draw.owner
        self._op = self._node.op
        self._generators = [v for v in sources if isinstance(v.type, RandomType)]
        self._plain = isinstance(self._op, RandomVariable)
        self._outputs = list(self._op.dist_params(self._node)) if self._plain else [self._draw]
        self._nodes = list(toposort(self._outputs))
        self.varies = bool(sources & set(model.value_vars))

    def coefficient(self, given: Values) -> np.ndarray:
        return evaluate([self._backward], given)[0]

    def unconstrained(self, coefficient: np.ndarray) -> np.ndarray:
        """Return the unconstrained value of one coefficient, or of rows of them."""
        return evaluate([self._forward], {self._bare: coefficient})[0]

    def parameters(self, given: Values) -> Any:
        """What `draw` needs at one point of the model."""
        if not self._plain:
            return given
        values = run(self._nodes, dict(given))
        return [values[v] if v in values else leaf_value(v) for v in self._outputs]

    def draw(self, parameters: Any, rng: np.random.Generator) -> np.ndarray:
        if self._plain:
            return self._op.rng_fn(rng, *parameters, self.shape[: self._op.batch_ndim(self._node)])
        fresh = {source: np.random.default_rng(rng.integers(2**63)) for source in self._generators}
        return run(self._nodes, parameters | fresh)[self._draw]

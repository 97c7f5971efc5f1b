"""Between a coefficient and its value variable, and fresh draws for one that is out."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.model.interpreter import Values, evaluate, leaf_value, run
from pymc_zigzag.selection.products import WITHOUT


class Prior:
    def __init__(self, model: Any, rv: Any, given: Values) -> None:
        self.value, node = model.rvs_to_values[rv], rv.owner
        self.shape, transform = np.shape(given[self.value]), model.rvs_to_transforms.get(rv)
        inputs = model.replace_rvs_by_values(node.inputs)
        self._bare = rv.type()
        self._forward = transform.forward(self._bare, *inputs) if transform else self._bare
        self._backward = transform.backward(self.value, *inputs) if transform else self.value
        node = node.clone_with_new_inputs(inputs)
        self._op, self._draw = node.op, node.outputs[rv.index]
        self._generators = [v for v in graph_inputs(inputs) if isinstance(v.type, RandomType)]
        self._plain = isinstance(node.op, RandomVariable)
        self._outputs = list(node.op.dist_params(node)) if self._plain else [self._draw]
        self._nodes = list(toposort(self._outputs))
        self.varies = not self._plain or bool(
            set(graph_inputs(self._outputs)) & set(model.value_vars)
        )
        try:
            self.draw(self.parameters(given), np.random.default_rng(0))
        except (NotImplementedError, TypeError) as error:
            raise ValueError(
                f"`sticky` draws '{rv.name}' from its prior while it is out, which failed: "
                f"{error}. Give it a proper prior that pm.draw can draw from. {WITHOUT}"
            ) from None

    def coefficient(self, given: Values) -> np.ndarray:
        return evaluate([self._backward], given)[0]

    def unconstrained(self, coefficient: np.ndarray) -> np.ndarray:
        """Of one coefficient, or of rows of them."""
        return evaluate([self._forward], {self._bare: coefficient})[0]

    def parameters(self, given: Values) -> Any:
        """What `draw` needs at one point of the model."""
        if not self._plain:
            return given
        values = run(self._nodes, dict(given))
        return [values[v] if v in values else leaf_value(v) for v in self._outputs]

    def draw(self, parameters: Any, rng: np.random.Generator) -> np.ndarray:
        if self._plain:
            return self._op.rng_fn(rng, *parameters, self.shape)
        fresh = {source: np.random.default_rng(rng.integers(2**63)) for source in self._generators}
        return run(self._nodes, parameters | fresh)[self._draw]

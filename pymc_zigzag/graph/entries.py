"""Which entries of a node's inputs reach which of its output, for the compiler and the transport.

An array of positions stands in for each array of numbers, and goes through the node as that would.
"""

import math

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.graph.axes import index_of
from pymc_zigzag.graph.interpreter import Values, apply_node
from pymc_zigzag.graph.ops import Kind, meaning, operands


def positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def written(node: Apply, output: np.ndarray, values: Values) -> np.ndarray:
    """Return the positions of the `output` of `source[index] = new` that receive `new`."""
    return np.asarray(output[index_of(node, [values[source] for source in node.inputs])])


def reduced(node: Apply, output: np.ndarray) -> np.ndarray:
    """Return the positions of a reduction's `output`, in a shape that broadcasts to its input's."""
    axes = range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis
    return np.expand_dims(output, tuple(axes))


def moved(output: Variable, slot: int, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Pair the flat positions in the output of a node that moves entries with those in an input."""
    node = output.owner
    source = positions(np.shape(values[node.inputs[slot]]))
    if meaning(node).kind is Kind.WRITE and slot == 1:
        target = written(node, positions(np.shape(values[output])), values)
        target, source = np.broadcast_arrays(target, source)
        return target.ravel(), source.ravel()
    inputs = [values[variable] for variable in node.inputs]
    for k in operands(node):
        inputs[k] = source + 1.0 if k == slot else np.zeros(np.shape(inputs[k]))
    numbers = np.ravel(apply_node(node, inputs)[output.index]).astype(np.int64)
    target = np.flatnonzero(numbers)
    return target, numbers[target] - 1

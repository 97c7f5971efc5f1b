"""Whether a graph is random, or only takes a shape from a distribution."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.graph.minibatch import has_minibatch
from pymc_zigzag.graph.ops import value_inputs
from pymc_zigzag.graph.rewriting import rebuilt


def is_random(graph: Variable) -> bool:
    return any(isinstance(source.type, RandomType) for source in graph_inputs([graph]))


def refuse_random(outputs: Sequence[Variable]) -> None:
    if any(map(is_random, outputs)):
        raise ValueError(
            "The model's logp is random, as with pm.Minibatch or pm.Simulator, and Zig-Zag needs "
            "its exact gradient. For pm.Minibatch pass `subsample=True`, or write the model on all "
            "its rows; otherwise use pm.sample_smc."
        )


def with_shapes_inferred(outputs: Sequence[Variable]) -> list[Variable]:
    """Remove the draws that are made for their shape alone, as in `pm.logp` of a mixture."""
    return [rebuilt([graph], _blanked)[0] if is_random(graph) else graph for graph in outputs]


def _blanked(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    """Only a node's first input can be there for its shape. That of a batch is read later."""
    if len(value_inputs(node)) == len(inputs):
        return None
    if not is_random(draw := inputs[0]) or has_minibatch(draw):
        return None
    shape = rewrite_graph(clone_replace(draw.shape), include=("ShapeOpt", "canonicalize"))
    blank = draw.type.filter_variable(pt.zeros(tuple(shape), draw.dtype))
    return node.op.make_node(blank, *inputs[1:]).outputs

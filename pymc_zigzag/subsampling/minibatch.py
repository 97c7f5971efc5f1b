"""A model that was written for `pm.fit` on minibatches, as the model of all its rows."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph.traversal import toposort

from pymc_zigzag.model.rewriting import inlined, op_name, rebuilt


def on_all_rows(outputs: Sequence[Any]) -> list[Any]:
    """Graphs with the full data in place of each `pm.Minibatch`, and with inner graphs opened.

    `total_size` then scales a term by 1, if it is the number of rows.
    """
    return [_widened(output) for output in outputs]


def _widened(output: Any) -> Any:
    batches = [node for node in toposort([output]) if isinstance(node.op, MinibatchOp)]
    lengths = {node.outputs[0].type.shape[0]: node.inputs[0].shape[0] for node in batches}
    lengths.pop(None, None)
    widened: set[Any] = set()

    def widen(node: Any, inputs: list[Any]) -> Sequence[Any] | None:
        name, shape = op_name(node), getattr(node.outputs[0].type, "shape", ())
        if isinstance(node.op, MinibatchOp):
            results = inputs[: len(node.outputs)]
        elif name == "Alloc" and shape and shape[0] in lengths:  # PyMC has the size as a number.
            results = [pt.alloc(inputs[0], lengths[shape[0]], *inputs[2:])]
        elif not widened.intersection(inputs):
            return inlined(node, inputs)
        elif name in ("SpecifyShape", "MinibatchRandomVariable"):
            results = inputs[:1]
        else:
            results = inlined(node, inputs) or node.op.make_node(*inputs).outputs
        widened.update(results)
        return results

    return rebuilt([output], widen)[0]

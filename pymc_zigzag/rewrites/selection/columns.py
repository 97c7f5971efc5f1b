"""Matrix products that read only the columns of the coefficients that are in.

What is out adds nothing to the product, and the sampler has no use for its gradient.
"""

from collections.abc import Mapping

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.graph import axes
from pymc_zigzag.graph.ops import factors, meaning, op_name
from pymc_zigzag.graph.rewriting import Rule

_MANY = 40  # With fewer coefficients, picking out columns costs more than it saves.


def skipping(inside: Mapping[Variable, Variable]) -> Rule:
    """A rule for `rebuilt`. `inside` has masks for vectors that are 0 outside them."""
    vectors = {
        b: mask for b, mask in inside.items() if mask.ndim == 1 and mask.type.shape[0] >= _MANY
    }

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        name = op_name(node)
        output = node.outputs[0]
        sources = [node.inputs[k] for k in factors(node) if node.inputs[k] in vectors]
        in_order = meaning(node).axes in (axes.same, axes.first, axes.shuffled)
        if sources and in_order and output.type.broadcastable.count(False) == 1:
            vectors[output] = vectors[sources[0]]
        if name != "Dot" or output.ndim != 2:
            return None
        left, right = inputs
        if node.inputs[1] in vectors and right.type.broadcastable == (False, True):
            return [_product(right[:, 0], left.T, vectors[node.inputs[1]])[:, None]]
        if node.inputs[0] in vectors and left.type.broadcastable == (True, False):
            return [_product(left[0], right, vectors[node.inputs[0]])[None]]
        return None

    return rule


def _product(vector: Variable, rows: Variable, mask: Variable) -> Variable:
    (index,) = pt.nonzero(mask)
    return pt.dot(vector[index], rows[index])

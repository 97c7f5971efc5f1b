"""The fewest parameters that the rows share.

The rows of a negative binomial read `α`, `gammaln(α)` and `α / (μ + α)`. Expanded in each of those
apart, terms that nearly cancel would no longer do so, and every one would cost a pass. So a
function of other parameters is left to the batch.
"""

import math
from collections.abc import Iterable

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_zigzag.compat.versions import has_dims
from pymc_zigzag.graph.ops import Kind, is_float, meaning
from pymc_zigzag.rewrites.subsampling.rows import Rows


def fewest(parameters: Iterable[Variable], rows: Rows) -> list[Variable]:
    """Parameters from which those given follow smoothly, and that are no more in number."""
    chosen = dict.fromkeys(parameters)

    def size(variables: Iterable[Variable]) -> int:
        return sum(math.prod(rows.shapes[variable]) for variable in variables)

    for node in reversed(list(toposort(list(chosen)))):
        found = meaning(node)
        output = node.outputs[0]
        smooth = (found.kind is Kind.ENTRYWISE or found.moves) and found.piece is None
        if not (smooth and output in chosen and len(node.outputs) == 1):
            continue
        moving = dict.fromkeys(source for source in node.inputs if source in rows.moving)
        fixed = graph_inputs([source for source in node.inputs if source not in moving])
        new = [source for source in moving if source not in chosen]
        # Offsets times a scale stay whole, as the effects in which the rows are nearly quadratic.
        if (
            all(is_float(source) and not has_dims(source) for source in moving)
            and all(isinstance(source, Constant) for source in fixed)
            and (size(new) <= size([output]) if len(moving) == 1 else size(new) == len(new))
        ):
            del chosen[output]
            chosen |= moving
    return list(chosen)

"""What a program costs, from counts alone, in units of about a nanosecond."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_zigzag.compiler.codegen.functions import FUNCTIONS
from pymc_zigzag.compiler.codegen.statements import (
    NodeCall,
    Operand,
    Repeat,
    Statement,
    Step,
    array_of,
)

_INSTRUCTION = 0.06  # This is the cost for one entry of a vector.
_STATEMENT, _LOOKUP, _SCALAR_CALL, _NODE_CALL = 3, 0.6, 20, 150
_FUSED = 4  # How much cheaper a statement is in a scan, whose values stay in registers.


def cost(steps: Sequence[Step]) -> float:
    total = 0.0
    for step in steps:
        if isinstance(step, Repeat):
            total += step.n_steps * cost([*step.body, *step.results]) / _FUSED
        elif isinstance(step, NodeCall):
            total += step.cost
        else:
            total += _STATEMENT + math.prod(step.shape) * _per_entry(step)
    return total


def cost_of_node(operands: Sequence[Operand]) -> float:
    """Guess the cost of PyTensor's code from its arrays. A matrix is taken to be factorised."""
    arrays = map(array_of, operands)
    return _NODE_CALL + sum(a.size * (1 + min(a.shape) / 60 if a.ndim > 1 else 1) for a in arrays)


def _per_entry(statement: Statement) -> float:
    function = FUNCTIONS[statement.function] if isinstance(statement.function, str) else None
    own = _INSTRUCTION * function.cost if function else _SCALAR_CALL
    heads = (access.index[..., :8] for access in statement.reads + statement.writes)
    lookups = sum(head.shape[-1] > 1 and bool((np.diff(head) != 1).any()) for head in heads)
    return own + _LOOKUP * lookups + _INSTRUCTION * bool(statement.combine)

"""What a program costs, from counts alone, in units of about a nanosecond."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_zigzag.compiler.codegen.functions import FUNCTIONS
from pymc_zigzag.compiler.codegen.statements import (
    WIDTH,
    NodeCall,
    Operand,
    Repeat,
    Statement,
    Step,
    array_of,
)

_INSTRUCTION = 0.06  # This is the cost for one entry of a vector.
_STATEMENT, _LOOKUP, _SCALAR_CALL, _NODE_CALL = 3, 0.6, 20, 150
_ROW_LOOKUP, _ROW_TOTAL = 0.5, 0.8  # These find a row, and add up the lanes of a vector.
_FUSED = 4  # How much cheaper a statement is in a scan, whose values stay in registers.


def cost(steps: Sequence[Step]) -> float:
    total = 0.0
    for step in steps:
        if isinstance(step, Repeat):
            total += step.n_steps * cost([*step.body, *step.results]) / _FUSED
        elif isinstance(step, NodeCall):
            total += step.cost
        else:
            total += _STATEMENT + math.prod(step.shape[:-1]) * _per_row(step) / (
                2 if step.triangle else 1
            )
    return total


def cost_of_node(operands: Sequence[Operand]) -> float:
    """Guess the cost of PyTensor's code from its arrays. A matrix is taken to be factorised."""
    arrays = map(array_of, operands)
    return _NODE_CALL + sum(a.size * (1 + min(a.shape) / 60 if a.ndim > 1 else 1) for a in arrays)


def _per_row(statement: Statement) -> float:
    """Count the operations along the last axis. Part of a vector costs as much as all of it."""
    length, accesses = statement.shape[-1], statement.reads + statement.writes
    function = FUNCTIONS[statement.function] if isinstance(statement.function, str) else None
    lanes = length if len(statement.shape) == 1 else -(-length // WIDTH) * WIDTH
    own = _INSTRUCTION * function.cost * lanes if function else _SCALAR_CALL * length
    heads = [access.index[..., :WIDTH] for access in accesses]
    lookups = sum(head.shape[-1] > 1 and bool((np.diff(head) != 1).any()) for head in heads)
    firsts = (head[..., 0].reshape(-1)[:WIDTH] for head in heads)
    rows = sum(bool(np.diff(first, 2).any()) for first in firsts)
    if statement.combine:
        own += _INSTRUCTION * lanes + _ROW_TOTAL * (statement.target.index.shape[-1] < length)
    return own + _LOOKUP * lookups * length + _ROW_LOOKUP * rows

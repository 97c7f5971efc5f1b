"""Computing only one triangle of a square, where the other is zero or is never read.

A Cholesky factor reads half of a kernel matrix, and the gradient in the other half is zero. So half
of the work on the kernel can go, both ways. A buffer starts out as zeros, which what is left out
then keeps.
"""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pymc_zigzag.compiler.codegen.statements import (
    WIDTH,
    Access,
    Buffer,
    NodeCall,
    Operand,
    Statement,
    Step,
    Triangle,
)
from pymc_zigzag.compiler.codegen.tiling import FEWEST_ROWS

_SMALLEST = 32
Masks = dict[Buffer, np.ndarray]


def in_triangles(steps: Sequence[Step]) -> list[Step]:
    if not (any(map(_is_square, steps)) and any(isinstance(step, NodeCall) for step in steps)):
        return list(steps)
    writers = Counter(access.buffer for step in steps for access in step.writes)
    nonzero: Masks = {}
    values = [_follow_zeros(step, nonzero) for step in steps]
    needed: Masks = {}
    result: list[Step] = []
    for step, value in zip(steps[::-1], values[::-1], strict=True):
        if not isinstance(step, Statement):
            needed |= {access.buffer: np.ones(access.buffer.size, bool) for access in step.reads}
            result.append(step)
            continue
        target = step.target
        wanted = _at(needed, target) | target.buffer.is_lent
        may_skip = step.combine == "Add" or (writers[target.buffer] == 1 and not step.combine)
        if _is_square(step) and may_skip and not target.buffer.is_lent:
            for triangle in Triangle:
                if not (wanted & value & ~(region := _region(triangle, step.shape[-1]))).any():
                    step, wanted = step._replace(triangle=triangle), wanted & region
                    break
        for operand, where in zip(step.operands, _uses(step), strict=True):
            if isinstance(operand, Access):
                _mark(needed, operand, wanted & where)
        result.append(step)
    return result[::-1]


def _is_square(step: Step) -> bool:
    shape = step.shape[-2:] if isinstance(step, Statement) else ()
    return len(shape) == 2 and _SMALLEST <= shape[0] == shape[1] < FEWEST_ROWS


@functools.lru_cache(maxsize=2)
def _region(triangle: Triangle, size: int) -> np.ndarray:
    """Mark what `emit.py` computes of a triangle, which is in whole vectors."""
    vector = np.arange(size) // WIDTH
    if triangle is Triangle.LOWER:
        return vector <= vector[:, None]
    return vector >= np.minimum(vector, size // WIDTH - 1)[:, None]


def _uses(statement: Statement) -> list[np.ndarray | bool]:
    """Say where each operand matters. Under a fixed condition, only one branch does."""
    test = statement.operands[0]
    if statement.function == "Switch" and isinstance(test, np.ndarray):
        return [True, test != 0, test == 0]
    return [True] * len(statement.operands)


def _follow_zeros(step: Step, nonzero: Masks) -> np.ndarray | bool:
    """Return where a step's value may be other than 0, and note that for its target."""
    if not isinstance(step, Statement):
        nonzero |= {access.buffer: np.ones(access.buffer.size, bool) for access in step.writes}
        return True

    def of(operand: Operand) -> np.ndarray:
        if isinstance(operand, Access):
            return _at(nonzero, operand) | operand.buffer.is_lent
        return np.asarray(operand) != 0

    parts = [of(operand) & where for operand, where in zip(step.operands, _uses(step), strict=True)]
    value: np.ndarray | bool = True
    if step.function in ("Identity", "Neg", "Add", "Sub", "Switch"):
        value = functools.reduce(np.logical_or, parts[step.function == "Switch" :])
    elif step.function in ("Mul", "TrueDiv"):
        value = functools.reduce(np.logical_and, parts if step.function == "Mul" else parts[:1])
    _mark(nonzero, step.target, value)
    return value


def _at(masks: Masks, access: Access) -> np.ndarray:
    return masks[access.buffer][access.index] if access.buffer in masks else np.array(False)


def _mark(masks: Masks, access: Access, where: np.ndarray | bool) -> None:
    index, where = np.broadcast_arrays(access.index, where)
    masks.setdefault(access.buffer, np.zeros(access.buffer.size, bool))[index[where]] = True

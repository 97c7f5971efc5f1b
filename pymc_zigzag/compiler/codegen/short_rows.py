"""Running vectors along a short axis, where whole rows of a table are looked up.

In `(taste[user] * style[film]).sum(1)`, vectors along the data would fetch and add each number by
itself. A vector along the row takes all of it at once.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_zigzag.compiler.codegen.cost import cost
from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    Statement,
    Step,
    array_of,
    linked,
    with_array,
)

_SHORTEST, _FEWEST_ROWS = 3, 32


def along_short_rows(steps: Sequence[Step]) -> list[Step]:
    """Transpose each group of statements that pass on whole tables, if that makes it cheaper."""
    tables = [s for s in steps if isinstance(s, Statement) and _is_table(s.shape)]
    whole = {s.target.buffer for s in tables if s.target.buffer.size == math.prod(s.shape)}
    calls = (step for step in steps if not isinstance(step, Statement))
    fixed = {access.buffer for step in calls for access in step.reads + step.writes}
    changes: dict[int, Statement] = {}
    columns: dict[Buffer, int] = {}
    for group in linked(tables, whole):
        if not any(_looks_up_rows(a) for s in group for a in s.reads + s.writes):
            continue
        own = {
            access.buffer: statement.shape[0]
            for statement in group
            for access in statement.reads + statement.writes
            if _lies_in_columns(access, statement.shape) and access.buffer not in fixed
        }
        turned = list(map(_transposed, group))
        if cost([_in_rows(statement, own) for statement in turned]) < cost(group):
            changes |= dict(zip(map(id, group), turned, strict=True))
            columns |= own
    steps = [changes.get(id(step), step) for step in steps]
    return [_in_rows(step, columns) if isinstance(step, Statement) else step for step in steps]


def _is_table(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] >= _SHORTEST and shape[1] >= _FEWEST_ROWS


def _looks_up_rows(access: Access) -> bool:
    return min(access.index.shape) > 1 and bool(np.diff(access.index[0, :_FEWEST_ROWS], 2).any())


def _lies_in_columns(access: Access, shape: tuple[int, ...]) -> bool:
    index, (length, left) = access.index, divmod(access.buffer.size, shape[0])
    if access.buffer.is_lent or left or index.shape != shape:
        return False
    return index[1, 0] - index[0, 0] == length


def _transposed(statement: Statement) -> Statement:
    operands = tuple(with_array(operand, array_of(operand).T) for operand in statement.operands)
    target = Access(statement.target.buffer, statement.target.index.T)
    return statement._replace(shape=statement.shape[::-1], target=target, operands=operands)


def _in_rows(statement: Statement, columns: Mapping[Buffer, int]) -> Statement:
    """Follow the buffers that held so many `columns` one after another, and now hold rows."""

    def moved(access: Access) -> Access:
        if not (count := columns.get(access.buffer)):
            return access
        column, row = np.divmod(access.index, access.buffer.size // count)
        return Access(access.buffer, row * count + column)

    operands = tuple(moved(o) if isinstance(o, Access) else o for o in statement.operands)
    return statement._replace(target=moved(statement.target), operands=operands)

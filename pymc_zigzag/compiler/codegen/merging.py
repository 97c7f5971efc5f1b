"""Merging the rows that repeat, in logp and its gradient at once.

Statements of one length form a *table* if entry `i` of each reads only entry `i` of the others. Its
rows are alike if they read the same data and the same other entries, and add to the same totals.
Rows that are alike become one, with a weight.

They need not even agree in data of which all totals are polynomials of the second degree, as they
are of a Gaussian response and its covariates. A few rows with the same moments then stand for them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pymc_zigzag.compiler.codegen.moments import Merged, Partition, padded, with_equal_moments
from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    Operand,
    Statement,
    Step,
    allocated,
    linked,
    row_buffers,
)
from pymc_zigzag.graph.ops import degree_of

_FEWEST_ROWS = 48
_MOST_KEPT = 0.75  # The share of the rows above which merging is not worth its weights.
_LARGEST = 1e150  # Of data whose squares are summed.
_GLANCE = 500  # Rows that show how varied a column is.


def merged(steps: Sequence[Step]) -> list[Step]:
    own = row_buffers(steps, _FEWEST_ROWS)
    changes: dict[int, list[Statement]] = {}
    long = [s for s in steps if isinstance(s, Statement) and s.shape[-1] >= _FEWEST_ROWS]
    for statements in linked(long, own):
        table = _Table(statements, own)
        if rows := table.fewest_rows():
            changes |= table.shortened(padded(rows))
    return [new for step in steps for new in changes.get(id(step), [step])]


class _Table:
    def __init__(self, statements: list[Statement], own: set[Buffer]) -> None:
        self.statements, self.own, self.n = statements, own, statements[0].shape[-1]
        self.totals = [s for s in statements if s.target.buffer not in own]
        self.data: list[np.ndarray] = []  # Each once, as columns of `n` rows.
        self.number: dict[int, int] = {}  # This maps an operand's `id` to its place in `data`.

    def fewest_rows(self) -> Merged | None:
        if any(total.combine not in ("Add", "Maximum", "Minimum") for total in self.totals):
            return None
        most = int(_MOST_KEPT * self.n)
        by_index = Partition.whole(self.n).refined(self._indices(), most)
        if by_index is None:
            return None
        self._find_data()
        best, tried = None, []
        for degree in range(3):
            if (free := self._free_data(degree)) in tried:
                continue
            tried.append(free)
            fixed = (c for k, columns in enumerate(self.data) if k not in free for c in columns)
            if groups := by_index.refined(fixed, most):
                rows = with_equal_moments(groups, {k: self.data[k] for k in free}, degree, most)
                best, most = (rows, int(_MOST_KEPT * len(rows.origin))) if rows else (best, most)
        return best

    def _indices(self) -> Iterator[np.ndarray]:
        """The positions that each row touches, but for its own column."""
        for statement in self.statements:
            for access in statement.reads + statement.writes:
                if access.index.shape[-1] > 1 and access.buffer not in self.own:
                    yield from access.index.reshape(-1, self.n)
                elif access.buffer.size > self.n and access.buffer in self.own:
                    columns = access.index.reshape(-1, self.n)
                    yield from (column // self.n for column in columns)

    def _find_data(self) -> None:
        for operand in (operand for statement in self.statements for operand in statement.operands):
            if isinstance(operand, np.ndarray) and operand.shape[-1] > 1:
                columns = operand.reshape(-1, self.n)
                seen = (k for k, other in enumerate(self.data) if np.array_equal(other, columns))
                self.number[id(operand)] = k = next(seen, len(self.data))
                self.data += [columns][k < len(self.data) :]

    def _free_data(self, degree: int) -> set[int]:
        """Data in which the totals have at most this degree together, the most varied first."""
        free: set[int] = set()
        variety = [len(np.unique(columns[:8, :_GLANCE])) for columns in self.data]
        for k in np.argsort(variety, kind="stable")[::-1].tolist() if degree else ():
            if self._degree(free | {k}) <= degree and np.abs(self.data[k]).max() < _LARGEST:
                free.add(k)
        return free

    def _degree(self, free: set[int]) -> float:
        degrees: dict[Buffer, float] = defaultdict(float)

        def of(operand: Operand) -> float:
            if isinstance(operand, Access):
                return degrees[operand.buffer] if operand.buffer in self.own else 0
            return self.number.get(id(operand)) in free

        for statement in self.statements:
            degree = degree_of(str(statement.function), list(map(of, statement.operands)))
            buffer = statement.target.buffer
            if statement.combine == "Mul":  # It multiplies any number of entries.
                degree = np.inf if degree or of(statement.target) else 0
            elif statement.combine:
                combine = "Add" if statement.combine == "Second" else statement.combine
                degree = degree_of(combine, [of(statement.target), degree])
            degrees[buffer] = max(degrees[buffer], degree)
        return max((degrees[total.target.buffer] for total in self.totals), default=0)

    def shortened(self, rows: Merged) -> dict[int, list[Statement]]:
        """What stands for each statement, by its `id`."""
        m = len(rows.origin)
        buffers = dict[Buffer, Buffer]()

        def access(old: Access) -> Access:
            index = old.index[..., rows.origin] if old.index.shape[-1] > 1 else old.index
            if old.buffer not in self.own:
                return Access(old.buffer, index)
            buffer = buffers.setdefault(old.buffer, Buffer(old.buffer.size // self.n * m))
            return Access(buffer, index // self.n * m + np.arange(m))

        def operand(old: Operand) -> Operand:
            if isinstance(old, Access):
                return access(old)
            if isinstance(old, float) or (k := self.number.get(id(old))) is None:
                return old
            if k in rows.data:
                return rows.data[k].reshape(*old.shape[:-1], m)
            return old[..., rows.origin]

        changes = {}
        for old in self.statements:
            shape = (*old.shape[:-1], m)
            operands = tuple(map(operand, old.operands))
            parts = [Statement(shape, access(old.target), old.function, operands, old.combine)]
            if old.combine == "Add" and old.target.buffer not in self.own:
                parts = _weighted(parts[0], rows.weight)
            changes[id(old)] = parts
        return changes


def _weighted(total: Statement, weight: np.ndarray) -> list[Statement]:
    flat = allocated((int(np.prod(total.shape)),))
    each = Access(flat.buffer, flat.index.reshape(total.shape))
    weight = weight.reshape((1,) * (len(total.shape) - 1) + weight.shape)
    return [
        total._replace(target=each, combine=None),
        total._replace(function="Mul", operands=(each, weight)),
    ]

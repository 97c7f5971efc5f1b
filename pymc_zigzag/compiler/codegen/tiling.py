"""Taking long arrays a tile of rows at a time, so that what is computed on the way stays in cache.

A likelihood with several predictors, such as a softmax or a mixture, passes dozens of numbers per
row from one loop to the next. For all rows at once those would go through main memory, and the
time per row would grow with the data.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    Statement,
    Step,
    awaited,
    row_buffers,
)

_TILE = 384  # Rows, in whole vectors. From half of that to three times, the speed is much the same.
FEWEST_ROWS = 1000  # Fewer fit in the cache anyway.


class Pass(NamedTuple):
    """One pass over `n_rows`, in which each tile goes through all of the `body` before the next."""

    n_rows: int
    length: int  # A tile has so many rows.
    body: list[Statement]
    local: set[Buffer]  # Nothing else touches these, so they need hold only one tile.

    @property
    def reads(self) -> list[Access]:
        accesses = (access for statement in self.body for access in awaited(statement))
        return [access for access in accesses if access.buffer not in self.local]

    @property
    def writes(self) -> list[Access]:
        return [s.target for s in self.body if s.target.buffer not in self.local]


def tiled(steps: Sequence[Step]) -> list[Step | Pass]:
    """Gather the statements on many rows in as few passes as their totals allow."""
    by_row = row_buffers(steps, FEWEST_ROWS)
    groups: dict[tuple[int, int], list[Step]] = defaultdict(list)
    places: dict[Buffer, set[tuple[int, int]]] = defaultdict(set)
    for step, phase in zip(steps, _phases(steps, by_row), strict=True):
        groups[key := (phase, _n_rows(step, by_row))].append(step)
        for access in step.reads + step.writes:
            places[access.buffer].add(key)

    result: list[Step | Pass] = []
    for key, group in sorted(groups.items()):
        local = {buffer for buffer in by_row if places[buffer] == {key}}
        body = [step for step in group if isinstance(step, Statement)]
        result += [Pass(key[1], _TILE, body, local)] if local else group
    return result


def _n_rows(step: Step, by_row: set[Buffer]) -> int:
    """0 for a step that does not work row by row."""
    if isinstance(step, Statement) and any(a.buffer in by_row for a in step.reads + step.writes):
        return step.shape[-1]
    return 0


def _phases(steps: Sequence[Step], by_row: set[Buffer]) -> list[int]:
    """A step comes a phase after what it reads, unless it reads only its own row of that.

    What gives one value for each row is put off until a pass that gives a total, and a constant
    until it is used.
    """
    ready: dict[Buffer, int] = defaultdict(int)
    phases = []
    totals = defaultdict(set)
    for step in steps:
        phases.append(phase := max((ready[a.buffer] for a in awaited(step)), default=0))
        for buffer in (access.buffer for access in step.writes):
            ready[buffer] = max(ready[buffer], phase + (buffer not in by_row))
            if buffer not in by_row:
                totals[_n_rows(step, by_row)].add(phase)

    rows = [k for k, step in enumerate(steps) if _n_rows(step, by_row)]
    first_use: dict[Buffer, int] = {}
    for k in rows:
        phases[k] = min(p for p in totals[_n_rows(steps[k], by_row)] if p >= phases[k])
        for access in awaited(steps[k]):
            first_use[access.buffer] = min(first_use.get(access.buffer, phases[k]), phases[k])
    for k in rows:
        if not awaited(steps[k]):
            phases[k] = first_use[steps[k].writes[0].buffer]
    return phases

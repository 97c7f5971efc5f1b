"""Fusing statements into loops, so that what one leaves for the next stays in registers."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    NodeCall,
    Repeat,
    Statement,
    Step,
)
from pymc_zigzag.compiler.codegen.tiling import Pass, tiled

# A scatter's target gets so many copies, from so many entries per place on.
_COPIES, _CROWDED = 8, 8
_REPEATS = 0.02  # The share of neighbours with one target, below which copies only fill the cache.


class Loop(NamedTuple):
    statements: list[Statement]  # They all have one shape.
    unstored: set[Buffer]  # Only this loop reads these.


class Repeated(NamedTuple):
    n_steps: int
    schedule: "Schedule"


class Tiled(NamedTuple):
    rows: Pass
    schedule: "Schedule"  # One tile goes through this.


Schedule = list[Loop | NodeCall | Repeated | Tiled]


def needed(steps: Sequence[Step]) -> list[Step]:
    """Drop the statements whose result is not used. A call is kept, as it may raise."""
    read: set[Buffer] = set()
    kept = []
    for step in reversed(steps):
        buffer = step.target.buffer if isinstance(step, Statement) else None
        if buffer is None or buffer.is_lent or buffer in read:
            read.update(access.buffer for access in step.reads)
            kept.append(step)
    return kept[::-1]


def scheduled(steps: Sequence[Step]) -> Schedule:
    return _fused(tiled([part for step in steps for part in _spread(step)]))


def _fused(steps: Sequence[Step | Pass], read_later: Iterable[Access] = ()) -> Schedule:
    """Each step gets the earliest stage that it can. A loop is those of one stage and shape."""
    writers: dict[Buffer, list[tuple[int, Step | Pass]]] = defaultdict(list)
    groups: dict[tuple[int, object], list[Step | Pass]] = defaultdict(list)
    stored = {access.buffer for access in read_later}
    for step in steps:
        sources = [
            (stage, _passes_on(writer, step, access), access.buffer)
            for access in step.reads
            for stage, writer in writers[access.buffer]
        ]
        if isinstance(step, Statement) and step.combine:
            buffer = step.target.buffer
            sources += [(stage, False, buffer) for stage, _ in writers[buffer]]
        first = (
            0 if sources or step.reads else -1
        )  # So that a total need not wait a stage for its zeros.
        own = max([first, *(stage + (not fuses) for stage, fuses, _ in sources)])
        stored.update(buffer for stage, fuses, buffer in sources if stage < own or not fuses)
        loop = (step.shape, step.triangle) if isinstance(step, Statement) else len(groups)
        groups[own, loop].append(step)
        for access in step.writes:
            writers[access.buffer].append((own, step))

    result: Schedule = []
    for key in sorted(groups, key=lambda key: key[0]):
        result += [step for step in groups[key] if isinstance(step, NodeCall)]
        result += [_repeated(step) for step in groups[key] if isinstance(step, Repeat)]
        result += [_tiled(step) for step in groups[key] if isinstance(step, Pass)]
        if statements := [step for step in groups[key] if isinstance(step, Statement)]:
            own_buffers = {s.target.buffer for s in statements if not s.target.buffer.is_lent}
            result.append(Loop(statements, own_buffers - stored))
    return result


def _repeated(scan: Repeat) -> Repeated:
    ends = [access for result in scan.results for access in result.reads]
    return Repeated(scan.n_steps, _fused(scan.body, ends) + _fused(scan.results, scan.writes))


def _tiled(rows: Pass) -> Tiled:
    return Tiled(rows, _fused(rows.body, rows.writes))


def _passes_on(writer: Step | Pass, reader: Step | Pass, access: Access) -> bool:
    """Whether `reader` wants each entry just as `writer` makes it."""
    return (
        isinstance(writer, Statement)
        and isinstance(reader, Statement)
        and (writer.shape, writer.triangle, writer.combine) == (reader.shape, reader.triangle, None)
        and writer.target.is_same(access)
    )


def _spread(step: Step) -> list[Step]:
    """Let neighbouring rows of a scatter add to different copies of its target.

    Rows are often sorted by group, and each addition to one place would wait for the last.
    """
    if not (isinstance(step, Statement) and step.combine == "Add"):
        return [step]
    index, size = step.target.index, step.target.buffer.size
    few = math.prod(step.shape) < _CROWDED * size
    if few or index.shape[-1] < _CROWDED or (np.diff(index) == 1).all():
        return [step]
    if np.mean(index[..., 1:] == index[..., :-1]) < _REPEATS:
        return [step]
    copies = Access(Buffer(_COPIES * size), np.arange(_COPIES * size).reshape(_COPIES, size))
    target = Access(copies.buffer, index + size * (np.arange(index.shape[-1]) % _COPIES))
    whole = Access(step.target.buffer, copies.index[:1])
    return [
        Statement(
            (_COPIES * size,), Access(copies.buffer, copies.index.ravel()), "Identity", (0.0,)
        ),
        step._replace(target=target),
        Statement((_COPIES, size), whole, "Identity", (copies,), "Add"),
    ]

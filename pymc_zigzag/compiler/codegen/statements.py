"""What a graph is lowered to: assignments between flat buffers, through arrays of positions.

    buffer[index] = f(operands)      or      buffer[index] += f(operands)

Every transpose, slice, broadcast, gather, sum, scatter and matrix product is a choice of indices.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

WIDTH = 8  # Entries at a time. LLVM divides them among such registers as the processor has.


@dataclass(frozen=True, eq=False)
class Buffer:
    """Doubles in the program's own room, unless the caller `lends` it, as one of its arrays."""

    size: int
    dtype: str = "float64"
    is_lent: bool = False


@dataclass(frozen=True, eq=False)
class Access:
    """The array `buffer[index]`."""

    buffer: Buffer
    index: np.ndarray

    @property
    def view(self) -> tuple[object, ...]:
        """A key that is the same for two indices only if they are."""
        return self.index.ctypes.data, self.index.shape, self.index.strides

    def is_same(self, other: "Access") -> bool:
        if self.buffer is not other.buffer:
            return False
        return self.view == other.view or np.array_equal(self.index, other.index)


# Entries that are computed, data, or one number that `pm.set_data` cannot change.
Operand = Access | np.ndarray | float


class Triangle(Enum):
    """This is a part of a square on the last two axes. It has the diagonal."""

    LOWER = auto()
    UPPER = auto()


class Statement(NamedTuple):
    """All its arrays broadcast to `shape`, whose last axis is the one that vectors run along."""

    shape: tuple[int, ...]
    target: Access
    # This is a key of `FUNCTIONS`, or the address of PyTensor's code for one entry.
    function: str | int
    operands: tuple[Operand, ...]
    combine: str | None = None  # How it joins what the target holds. None is for a first value.
    triangle: Triangle | None = None  # Only this part of it is computed.

    @property
    def reads(self) -> list[Access]:
        return [operand for operand in self.operands if isinstance(operand, Access)]

    @property
    def writes(self) -> list[Access]:
        return [self.target]


REQUIRE = 0  # In place of an address, this ends the function unless the one operand is true.


class NodeCall(NamedTuple):
    """A call to PyTensor's code for a whole node, or to LAPACK. All its arrays are C-contiguous."""

    address: int
    operands: tuple[Access | np.ndarray, ...]
    writes: list[Access]
    cost: float
    is_fortran: bool = False  # Its arguments are then the addresses of the operands.

    @property
    def reads(self) -> list[Access]:
        return [operand for operand in self.operands if isinstance(operand, Access)]


class Repeat(NamedTuple):
    """The steps of a scan. An array with one axis more than its statement has time on that."""

    n_steps: int
    body: list["Step"]
    results: list[Statement]  # They come after all of the body.

    @property
    def reads(self) -> list[Access]:
        return [access for step in self.body + self.results for access in step.reads] + self.writes

    @property
    def writes(self) -> list[Access]:
        return [result.target for result in self.results]


Step = Statement | NodeCall | Repeat


def awaited(step: Step) -> list[Access]:
    """What earlier steps must have written: all that it reads, and a target that it adds to."""
    return step.reads + (step.writes if isinstance(step, Statement) and step.combine else [])


def row_buffers(steps: Sequence[Step], fewest: int) -> set[Buffer]:
    """Find buffers of `n ≥ fewest` columns whose column `i` is only touched as entry `i` of `n`."""
    lengths: dict[Buffer, set[int]] = defaultdict(set)
    is_aligned: dict[object, bool] = {}
    for step in steps:
        n = step.shape[-1] if isinstance(step, Statement) else 0
        for access in step.reads + step.writes:
            buffer, index = access.buffer, access.index
            fits = n >= fewest and index.shape[-1] == n and buffer.size % n == 0
            if fits and access.view not in is_aligned:
                is_aligned[access.view] = bool((index % n == np.arange(n)).all())
            lengths[buffer].add(n if fits and is_aligned[access.view] and not buffer.is_lent else 0)
    return {buffer for buffer, found in lengths.items() if len(found) == 1 and 0 not in found}


def linked(statements: Sequence[Statement], buffers: set[Buffer]) -> Iterator[list[Statement]]:
    """Yield the groups of statements that these buffers connect."""
    first: dict[Buffer, int] = {}
    links = [(k, k) for k in range(len(statements))] + [
        (k, first.setdefault(access.buffer, k))
        for k, statement in enumerate(statements)
        for access in statement.reads + statement.writes
        if access.buffer in buffers
    ]
    if links:
        count, labels = connected_components(coo_array((np.ones(len(links)), np.transpose(links))))
        for label in range(count):
            yield [statements[k] for k in np.flatnonzero(labels == label).tolist()]


_ranges: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def _positions(size: int) -> np.ndarray:
    """Arrays of one size share them, as tall data would need gigabytes otherwise."""
    found = _ranges.get(size)
    return _ranges.setdefault(size, np.arange(size)) if found is None else found


def allocated(shape: tuple[int, ...]) -> Access:
    """A new array, in which the entries along the longest axis are neighbours."""
    order = np.argsort(shape, kind="stable")
    index = _positions(math.prod(shape)).reshape([shape[axis] for axis in order])
    return Access(Buffer(index.size), index.transpose(np.argsort(order)))


def in_c_order(buffer: Buffer, shape: tuple[int, ...]) -> Access:
    return Access(buffer, _positions(buffer.size).reshape(shape))


def array_of(operand: Operand) -> np.ndarray:
    return operand.index if isinstance(operand, Access) else np.asarray(operand)


def with_array(operand: Operand, array: np.ndarray) -> Operand:
    """Return the same kind of operand, with another index or other data."""
    if isinstance(operand, Access):
        return Access(operand.buffer, array)
    return operand if isinstance(operand, float) else array


def thinned(array: np.ndarray) -> np.ndarray:
    """Cut an array to length 1 along each axis on which it does not vary."""
    for axis in range(array.ndim if array.size else 0):
        first = array[(slice(None),) * axis + (slice(1),)]
        ends_agree = array.flat[0] == np.moveaxis(array, axis, 0)[-1:].flat[0]
        if ends_agree and (array.strides[axis] == 0 or (array == first).all()):
            array = first
    return array


def _runs(indices: list[np.ndarray], axis: int) -> int:
    """Count the entries of those arrays that have neighbours in memory along this axis."""
    long = [
        index for index in indices if index.size and -axis <= index.ndim and index.shape[axis] > 1
    ]
    firsts = (np.moveaxis(index, axis, -1)[(0,) * (index.ndim - 1)] for index in long)
    return sum(index.size * (row[1] - row[0] == 1) for index, row in zip(long, firsts, strict=True))


def statement(
    target: Access,
    function: str | int,
    operands: list[Operand],
    combine: str | None = None,
    in_time: bool = False,
) -> Statement:
    """Make a statement from arrays that broadcast together. Their longest axis goes last.

    Of two that are equally long, it is the one along which more of them lie in memory.
    With `in_time`, the first axis is that of a `Repeat`, and stays where it is.
    """
    arrays = [array_of(operand) for operand in (target, *operands)]
    full = np.broadcast_shapes(*(array.shape for array in arrays))
    time = list(range(in_time))
    indices = [o.index for o in (target, *operands) if isinstance(o, Access)]
    order = sorted(
        range(in_time, len(full)), key=lambda k: (full[k], _runs(indices, k - len(full)))
    )
    shape = tuple(full[axis] for axis in order if full[axis] != 1) or (1,)
    kept = [*time, *(axis for axis in order if full[axis] != 1)]

    def arranged(array: np.ndarray) -> np.ndarray:
        array = array[(None,) * (len(full) - array.ndim)]
        lengths = [array.shape[axis] for axis in kept] + [1] * (shape == (1,))
        return thinned(array.transpose(time + order).reshape(lengths))

    return Statement(
        shape,
        Access(target.buffer, arranged(target.index)),
        function,
        tuple(with_array(o, arranged(a)) for o, a in zip(operands, arrays[1:], strict=True)),
        combine,
    )

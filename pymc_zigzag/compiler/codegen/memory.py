"""Where the generated function finds its arrays, and how it loads and stores their entries.

The function is `void f(double *x, double *out, int64 *context)`, as `native/foreign.py` calls it.
The context holds every other address, so the code depends on shapes and not on the data.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from llvmlite import ir

from pymc_zigzag.compiler.codegen.lanes import DOUBLE, WORD, Lanes, vector
from pymc_zigzag.compiler.codegen.statements import Buffer, NodeCall, Operand, array_of
from pymc_zigzag.compiler.codegen.tiling import Pass
from pymc_zigzag.native.foreign import CONTEXT_LENGTH

ALIGNMENT = 8  # Doubles in a line of the cache.

LIBERTIES = ("contract", "arcp")  # Two of those that PyTensor gives Numba.
_POSITION = ir.IntType(32)

# What a slot of the context leads to: data, a lent buffer, a table of arguments, or code.
Slot = np.ndarray | Buffer | NodeCall | int
Position = TypeVar("Position", int, np.ndarray)


class Row(NamedTuple):
    """Entries along a loop's last axis: `start[stride · i]`, or `start[table[i]]`."""

    builder: ir.IRBuilder
    start: ir.Value
    stride: int
    table: ir.Value | None
    is_signed: bool

    @property
    def is_fixed(self) -> bool:
        return self.stride == 0 and self.table is None

    def places(self, i: ir.Value, width: int) -> list[ir.Value]:
        """Pointers to `width` entries from `i` on: one to a vector if they are neighbours."""
        builder = self.builder
        if self.stride == 1 and self.start.type.pointee == DOUBLE:
            kind = ir.VectorType(DOUBLE, width).as_pointer()
            return [builder.bitcast(builder.gep(self.start, [i]), kind)]
        lanes = [builder.add(i, WORD(k)) for k in range(width)]
        if self.table is None:
            offsets = [builder.mul(lane, WORD(self.stride)) for lane in lanes]
        else:
            offsets = [builder.load(builder.gep(self.table, [lane])) for lane in lanes]
        return [builder.gep(self.start, [offset]) for offset in offsets]

    def load(self, places: Sequence[ir.Value]) -> Lanes:
        builder, kind = self.builder, places[0].type.pointee
        values = [builder.load(place, align=1) for place in places]
        if isinstance(kind, ir.IntType):
            convert = builder.sitofp if self.is_signed else builder.uitofp
            values = [convert(value, DOUBLE) for value in values]
        elif isinstance(kind, ir.FloatType):
            values = [builder.fpext(value, DOUBLE) for value in values]
        whole = values[0] if isinstance(kind, ir.VectorType) else vector(builder, values)
        return Lanes(builder, whole, LIBERTIES)

    def store(self, place: ir.Value, value: Lanes) -> None:
        is_vector = isinstance(place.type.pointee, ir.VectorType)
        self.builder.store(value.numbers if is_vector else value.scalars()[0], place, align=1)


class Tile(NamedTuple):
    """The rows that a loop is at. Their whole vectors are those from `first` to `stop`."""

    rows: Pass
    first: ir.Value
    stop: ir.Value
    is_last: ir.Value  # Then it also has the rows that fill no vector.


class Memory:
    """Gives each buffer a place in the room, and all else a slot, as they are asked for."""

    def __init__(self, builder: ir.IRBuilder, x: Buffer, out: Buffer) -> None:
        self.builder, (first, second, self.context) = builder, builder.function.args
        self.slots: list[Slot] = []  # The room's comes before these.
        self.offsets: dict[Buffer, int] = {}
        self.size = 0
        self._arguments = {x: first, out: second}
        self._room = self._pointer(0, DOUBLE)

    def _pointer(self, slot: int, kind: ir.Type) -> ir.Value:
        word = self.builder.load(self.builder.gep(self.context, [WORD(CONTEXT_LENGTH + slot)]))
        word.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return self.builder.inttoptr(word, kind.as_pointer())

    def pointer_to(self, thing: Slot, kind: ir.Type) -> ir.Value:
        self.slots.append(thing)
        return self._pointer(len(self.slots), kind)

    def start_of(self, buffer: Buffer, size: int | None = None) -> ir.Value:
        """`size` is how much of it is held at a time, if not all."""
        if buffer in self._arguments:
            return self._arguments[buffer]
        if buffer.is_lent:
            dtype = np.dtype(buffer.dtype)
            floats = {"float64": DOUBLE, "float32": ir.FloatType()}
            return self.pointer_to(buffer, floats.get(dtype.name, ir.IntType(8 * dtype.itemsize)))
        if buffer not in self.offsets:
            self.offsets[buffer] = self.size
            self.size += -(-(size or buffer.size) // ALIGNMENT) * ALIGNMENT
        return self.builder.gep(self._room, [WORD(self.offsets[buffer])])

    def row(self, operand: Operand, outer: Sequence[ir.Value], tile: Tile | None) -> Row:
        """The entries of `operand` at these counters of its other axes, the last of `outer`."""
        operand = np.array([operand]) if isinstance(operand, float) else operand
        builder = self.builder
        outer = outer[len(outer) + 1 - array_of(operand).ndim :]
        if isinstance(operand, np.ndarray):
            start = self._row_of(operand, DOUBLE, outer)
            stride = int(operand.shape[-1] > 1)
            return Row(builder, start, stride, None, True)
        strides, rest = _strides(operand.index)
        if tile and operand.buffer in tile.rows.local:
            strides = [_in_tile(stride, tile) for stride in strides]
            origin = self.start_of(operand.buffer, _in_tile(operand.buffer.size, tile))
            origin = builder.gep(origin, [builder.neg(tile.first)])
            rest = _in_tile(rest, tile)
        else:
            origin = self.start_of(operand.buffer)
        offset = self._sum(strides, outer)
        table = None
        if rest.size == 1:
            offset = builder.add(offset, WORD(rest.item()))
        elif rest.shape[-1] == 1:
            looked_up = builder.load(self._row_of(rest.astype(np.int32), _POSITION, outer))
            offset = builder.add(offset, builder.sext(looked_up, WORD))
        else:
            table = self._row_of(rest.astype(np.int32), _POSITION, outer)
        start = builder.gep(origin, [offset])
        return Row(builder, start, strides[-1], table, operand.buffer.dtype.startswith("int"))

    def _row_of(self, data: np.ndarray, kind: ir.Type, outer: Sequence[ir.Value]) -> ir.Value:
        strides = [(n > 1) * int(np.prod(data.shape[k + 1 :])) for k, n in enumerate(data.shape)]
        return self.builder.gep(self.pointer_to(data, kind), [self._sum(strides, outer)])

    def _sum(self, strides: Sequence[int], counters: Sequence[ir.Value]) -> ir.Value:
        total = WORD(0)
        for stride, counter in zip(strides, counters, strict=False):
            total = self.builder.add(total, self.builder.mul(counter, WORD(stride)))
        return total


def _in_tile(position: Position, tile: Tile) -> Position:
    """Convert a place or a distance to a buffer for one tile and the rows left over."""
    column, row = divmod(position, tile.rows.n_rows)
    return column * (tile.rows.length + ALIGNMENT) + row


def _strides(index: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The stride along each axis on which `index` steps evenly, and what is left to look up."""
    strides = []
    for axis in range(index.ndim):
        steps = np.diff(index, axis=axis)
        is_even = steps.size > 0 and (steps == steps.flat[0]).all()
        strides.append(int(steps.flat[0]) if is_even else 0)
        index = index.take([0], axis) if is_even else index
    return strides, index

"""LLVM's code for the loops and calls of a schedule."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeGuard

from llvmlite import ir

from pymc_zigzag.compiler.codegen.functions import FUNCTIONS, NEUTRAL
from pymc_zigzag.compiler.codegen.lanes import DOUBLE, WORD, Lanes, vector
from pymc_zigzag.compiler.codegen.memory import LIBERTIES, Memory, Row, Tile
from pymc_zigzag.compiler.codegen.schedule import Loop, Repeated, Schedule, Tiled
from pymc_zigzag.compiler.codegen.statements import (
    REQUIRE,
    WIDTH,
    Access,
    Buffer,
    NodeCall,
    Operand,
    Statement,
    Triangle,
)
from pymc_zigzag.compiler.codegen.tiling import Pass
from pymc_zigzag.compiler.literals import is_literal
from pymc_zigzag.native.foreign import EVALUATIONS

NAME = "evaluate"

_SIGNATURE = ir.FunctionType(ir.VoidType(), [*[DOUBLE.as_pointer()] * 2, WORD.as_pointer()])


def emit(schedule: Schedule, x: Buffer, out: Buffer) -> tuple[ir.Module, Memory]:
    module = ir.Module()
    builder = ir.IRBuilder(ir.Function(module, _SIGNATURE, NAME).append_basic_block())
    memory = Memory(builder, x, out)
    builder.store(WORD(1), _evaluations(memory))  # PyTensor's code takes that back if it raises.
    _emit(schedule, memory, [])
    builder.ret_void()
    return module, memory


def _evaluations(memory: Memory) -> ir.Value:
    return memory.builder.gep(memory.context, [WORD(EVALUATIONS)])


def _emit(
    schedule: Schedule, memory: Memory, time: list[ir.Value], tile: Tile | None = None
) -> None:
    builder = memory.builder
    for step in schedule:
        if isinstance(step, Repeated):
            with _counting(builder, WORD(0), WORD(step.n_steps)) as now:
                _emit(step.schedule, memory, [now])
        elif isinstance(step, Tiled):
            with _tiles(builder, step.rows) as rows:
                _emit(step.schedule, memory, time, rows)
        elif isinstance(step, Loop):
            with contextlib.ExitStack() as nest:
                *outer, length = step.statements[0].shape
                counters = [nest.enter_context(_counting(builder, WORD(0), WORD(n))) for n in outer]
                _InnerLoop(step, memory, time + counters, tile).emit(length)
        else:
            _call(step, memory)


def _call(step: NodeCall, memory: Memory) -> None:
    builder, pointer = memory.builder, DOUBLE.as_pointer()
    for access in step.reads + step.writes:
        memory.start_of(access.buffer)
    if step.address == REQUIRE:
        holds = builder.load(memory.start_of(step.reads[0].buffer))
        with builder.if_then(builder.fcmp_ordered("==", holds, DOUBLE(0)), likely=False):
            builder.store(WORD(0), _evaluations(memory))
            builder.ret_void()
        return
    if step.is_fortran:
        signature = ir.FunctionType(ir.VoidType(), [pointer] * len(step.operands))
        callee, table = memory.pointer_to(step.address, signature), memory.pointer_to(step, pointer)
        places = (builder.gep(table, [WORD(k)]) for k in range(len(step.operands)))
        builder.call(callee, list(map(builder.load, places)))
        return
    callee, table = memory.pointer_to(step.address, _SIGNATURE), memory.pointer_to(step, DOUBLE)
    builder.call(callee, [table, table, memory.context])
    failed = builder.icmp_signed("==", builder.load(_evaluations(memory)), WORD(0))
    with builder.if_then(failed, likely=False):
        builder.ret_void()


@contextlib.contextmanager
def _tiles(builder: ir.IRBuilder, rows: Pass) -> Iterator[Tile]:
    end = WORD(rows.n_rows // WIDTH * WIDTH)
    with _counting(builder, WORD(0), end, rows.length) as first:
        stop = builder.add(first, WORD(rows.length))
        is_last = builder.icmp_signed(">=", stop, end)
        yield Tile(rows, first, builder.select(is_last, end, stop), is_last)


@contextlib.contextmanager
def _counting(
    builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, step: int = 1
) -> Iterator[ir.Value]:
    """`for counter in range(start, stop, step)`, which must not be empty."""
    before = builder.block
    body = builder.append_basic_block()
    after = builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    counter = builder.phi(WORD)
    yield counter
    following = builder.add(counter, WORD(step))
    counter.add_incoming(start, before)
    counter.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
    builder.position_at_end(after)


def _local(builder: ir.IRBuilder, kind: ir.Type, count: int = 1) -> ir.Value:
    with builder.goto_block(builder.function.entry_basic_block):
        builder.position_at_start(builder.block)
        return builder.alloca(kind, count)


class _InnerLoop:
    """Whole vectors along the last axis, and then a shorter one for the entries that are left."""

    def __init__(
        self, loop: Loop, memory: Memory, outer: Sequence[ir.Value], tile: Tile | None
    ) -> None:
        self.loop, self.memory, self.builder, self.tile = loop, memory, memory.builder, tile
        self.outer = outer
        made = {statement.target.buffer for statement in loop.statements}
        # The key is the `id` of an operand or a target. What the loop does not move along is read
        # ahead.
        self.rows: dict[int, Row] = {}
        self.fixed: dict[int, Lanes] = {}
        for statement in loop.statements:
            if statement.target.buffer not in loop.unstored:
                self.rows[id(statement.target)] = memory.row(statement.target, outer, tile)
            for operand in statement.operands:
                if _is_literal(operand) or getattr(operand, "buffer", None) in made:
                    continue
                row = self.rows[id(operand)] = memory.row(operand, outer, tile)
                if row.is_fixed:
                    self.fixed[id(operand)] = row.load([row.start])

    def emit(self, length: int) -> None:
        rest = length % WIDTH
        end = WORD(length - rest)
        start, stop, has_rest = self._range(end)
        if length >= WIDTH:
            self._vectors(start, stop)
        if rest:
            with self.builder.if_then(has_rest) if has_rest else contextlib.nullcontext():
                for statement, value in self._body(end, rest):
                    self._add_up(statement, value)

    def _range(self, end: ir.Value) -> tuple[ir.Value, ir.Value, ir.Value | None]:
        """Return where the whole vectors start and stop, and any condition on those after `end`."""
        builder, triangle = self.builder, self.loop.statements[0].triangle
        if self.tile:
            return self.tile.first, self.tile.stop, self.tile.is_last
        if triangle is None:
            return WORD(0), end, None
        diagonal = builder.and_(self.outer[-1], WORD(-WIDTH))
        is_beyond = builder.icmp_signed(">=", diagonal, end)
        diagonal = builder.select(is_beyond, builder.sub(end, WORD(WIDTH)), diagonal)
        if triangle is Triangle.UPPER:
            return diagonal, end, None
        return WORD(0), builder.add(diagonal, WORD(WIDTH)), is_beyond

    def _vectors(self, start: ir.Value, stop: ir.Value) -> None:
        builder = self.builder
        totals = [s for s in self.loop.statements if s.combine in NEUTRAL and self._is_fixed(s)]
        running = {id(s): _local(builder, ir.VectorType(DOUBLE, WIDTH)) for s in totals}
        for s in totals:
            builder.store(self._number(NEUTRAL[str(s.combine)], WIDTH).value, running[id(s)])
        with _counting(builder, start, stop, WIDTH) as i:
            for s, value in self._body(i, WIDTH):
                self._put(s, [running[id(s)]], value)
        for s in totals:
            self._add_up(s, self.rows[id(s.target)].load([running[id(s)]]))

    def _add_up(self, total: Statement, parts: Lanes) -> None:
        value = _pairwise(str(total.combine), parts.split())
        self._put(total, [self.rows[id(total.target)].start], value)

    def _is_fixed(self, statement: Statement) -> bool:
        return self.rows[id(statement.target)].is_fixed

    def _number(self, number: float, width: int) -> Lanes:
        return Lanes(self.builder, ir.Constant(ir.VectorType(DOUBLE, width), number), LIBERTIES)

    def _body(self, i: ir.Value, width: int) -> list[tuple[Statement, Lanes]]:
        """Compute and store `width` entries from `i` on. Returns those that go to a total."""
        made: dict[Buffer, Lanes] = {}
        for_totals = []

        def read(operand: Operand) -> Lanes:
            if _is_literal(operand):
                return self._number(operand, width)
            if isinstance(operand, Access) and operand.buffer in made:
                return made[operand.buffer]
            if id(operand) in self.fixed:
                return self.fixed[id(operand)].repeated(width)
            row = self.rows[id(operand)]
            return row.load(row.places(i, width))

        for statement in self.loop.statements:
            value = self._apply(statement.function, list(map(read, statement.operands)))
            made[statement.target.buffer] = value
            if statement.combine in NEUTRAL and self._is_fixed(statement):
                for_totals.append((statement, value))
            elif row := self.rows.get(id(statement.target)):
                self._put(statement, row.places(i, width), value)
        return for_totals

    def _put(self, statement: Statement, places: list[ir.Value], value: Lanes) -> None:
        """One place after another, as two lanes may have the same."""
        row = self.rows[id(statement.target)]
        for place, part in zip(places, value.split() if places[1:] else [value], strict=True):
            if statement.combine:
                part = FUNCTIONS[statement.combine].formula(row.load([place]), part)
            row.store(place, part)

    def _apply(self, function: str | int, operands: list[Lanes]) -> Lanes:
        if isinstance(function, str):
            return FUNCTIONS[function].formula(*operands)
        builder, results = self.builder, []
        callee = self.memory.pointer_to(function, _SIGNATURE)
        room = _local(builder, DOUBLE, len(operands))
        for entry in zip(*(operand.scalars() for operand in operands), strict=True):
            for k, scalar in enumerate(entry):
                builder.store(scalar, builder.gep(room, [WORD(k)]))
            builder.call(callee, [room, room, self.memory.context])
            results.append(builder.load(room))
        return Lanes(builder, vector(builder, results), LIBERTIES)


def _is_literal(operand: Operand) -> TypeGuard[float]:
    return isinstance(operand, float) and is_literal(operand)


def _pairwise(combine: str, parts: list[Lanes]) -> Lanes:
    if len(parts) == 1:
        return parts[0]
    return FUNCTIONS[combine].formula(*(_pairwise(combine, parts[k::2]) for k in range(2)))

"""Arithmetic that writes LLVM's vector instructions, so that a formula reads as in NumPy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

DOUBLE, WORD, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
_LANE = ir.IntType(32)


def _arithmetic(of_doubles: str, of_words: str = "", reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Lanes", other: "Lanes | float") -> "Lanes":
        pair = (self.numbers, self.like(other).numbers)[:: -1 if reflected else 1]
        if self.value.type.element == WORD:
            return self._new(getattr(self.builder, of_words)(*pair))
        return self._new(getattr(self.builder, of_doubles)(*pair, flags=self.flags))

    return method


def _comparison(sign: str) -> Callable[..., Any]:
    def method(self: "Lanes", other: "Lanes | float") -> "Lanes":
        compare = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return self._new(compare(sign, self.numbers, self.like(other).numbers))

    return method


def _bitwise(name: str) -> Callable[..., Any]:
    def method(self: "Lanes", other: "Lanes | int") -> "Lanes":
        if self.value.type.element == WORD:
            return self._new(getattr(self.builder, name)(self.value, self.like(other).value))
        return self._new(getattr(self.builder, name)(self.truth, self.like(other).truth))

    return method


class Lanes:
    """A few doubles side by side, or their bits, or truths that count as 0 and 1.

    `flags` are the liberties that LLVM may take with the arithmetic.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value, flags: Sequence[str] = ()) -> None:
        self.builder, self.value, self.flags = builder, value, flags
        self.width: int = value.type.count

    def _new(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value, self.flags)

    def _of(self, kind: ir.Type) -> ir.VectorType:
        return ir.VectorType(kind, self.width)

    def like(self, other: "Lanes | float") -> "Lanes":
        """A number in every lane."""
        if isinstance(other, Lanes):
            return other
        element = WORD(other) if self.value.type.element == WORD else DOUBLE(float(other))
        return self._new(ir.Constant(self._of(element.type), [element] * self.width))

    @property
    def numbers(self) -> ir.Value:
        if self.value.type.element != BIT:
            return self.value
        return self.builder.select(self.value, self.like(1).value, self.like(0).value)

    @property
    def truth(self) -> ir.Value:
        return self.value if self.value.type.element == BIT else (self != 0).value

    def to_bits(self) -> "Lanes":
        return self._new(self.builder.bitcast(self.numbers, self._of(WORD)))

    def from_bits(self) -> "Lanes":
        return self._new(self.builder.bitcast(self.value, self._of(DOUBLE)))

    def to_single_precision(self) -> "Lanes":
        rounded = self.builder.fptrunc(self.numbers, self._of(ir.FloatType()))
        return self._new(self.builder.fpext(rounded, self._of(DOUBLE)))

    def scalars(self) -> list[ir.Value]:
        numbers = self.numbers
        return [self.builder.extract_element(numbers, _LANE(k)) for k in range(self.width)]

    def split(self) -> list["Lanes"]:
        return [self._new(vector(self.builder, [scalar])) for scalar in self.scalars()]

    def repeated(self, width: int) -> "Lanes":
        """The first lane, so many times."""
        first = ir.Constant(ir.VectorType(_LANE, width), None)
        return self._new(self.builder.shuffle_vector(self.value, self.value, first))

    def where(self, if_true: "Lanes | float", if_false: "Lanes | float") -> "Lanes":
        branches = (self.like(branch).numbers for branch in (if_true, if_false))
        return self._new(self.builder.select(self.truth, *branches))

    def rarely(self, if_true: Callable[[], "Lanes"], if_false: "Lanes") -> "Lanes":
        """Choose as `where` does, but compute `if_true` only if a lane needs it."""
        builder = self.builder
        packed = ir.IntType(self.width)
        any_lane = builder.icmp_unsigned("!=", builder.bitcast(self.truth, packed), packed(0))
        before = builder.block
        with builder.if_then(any_lane, likely=False):
            mixed = self.where(if_true(), if_false)
            within = builder.block
        result = builder.phi(mixed.value.type)
        result.add_incoming(if_false.value, before)
        result.add_incoming(mixed.value, within)
        return self._new(result)

    def intrinsic(self, name: str, *others: "Lanes | float") -> "Lanes":
        """One of LLVM's own functions. For some it calls the C library, lane by lane."""
        arguments = [self.numbers, *(self.like(other).numbers for other in others)]
        callee = _declared(self, f"llvm.{name}.v{self.width}f64", len(arguments))
        liberties = ["afn"] if self.flags else []
        return self._new(self.builder.call(callee, arguments, fastmath=liberties))

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")
    __and__, __or__, __xor__ = _bitwise("and_"), _bitwise("or_"), _bitwise("xor")
    __lshift__, __rshift__ = _bitwise("shl"), _bitwise("lshr")

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.numbers))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")


def vector(builder: ir.IRBuilder, scalars: Sequence[ir.Value]) -> ir.Value:
    result = ir.Constant(ir.VectorType(DOUBLE, len(scalars)), None)
    for k, scalar in enumerate(scalars):
        result = builder.insert_element(result, scalar, _LANE(k))
    return result


def _declared(x: Lanes, name: str, count: int) -> ir.Function:
    module = x.builder.module
    kind = ir.VectorType(DOUBLE, x.width)
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(kind, [kind] * count), name)
    return module.globals[name]


def strict(formula: Callable[[Lanes], Lanes]) -> Callable[[Lanes], Lanes]:
    """Write a formula once for each width, with every rounding as it stands."""

    @functools.wraps(formula)
    def call(x: Lanes) -> Lanes:
        callee = _declared(x, f"{formula.__name__}.{x.width}", 1)
        if callee.is_declaration:
            callee.linkage = "private"
            callee.attributes.add("alwaysinline")
            builder = ir.IRBuilder(callee.append_basic_block())
            builder.ret(formula(Lanes(builder, callee.args[0])).numbers)
        return Lanes(x.builder, x.builder.call(callee, [x.numbers]), x.flags)

    return call

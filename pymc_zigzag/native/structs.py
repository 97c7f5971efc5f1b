"""Named fields that Python and compiled code share, as those of a C struct.

Compiled code gets one pointer, and finds each field by its name when it is compiled. It may assign
numbers and write into arrays, but only Python gives a field another array or struct.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from pymc_zigzag.compat.linking import AttributeTemplate, BaseContext, Signature, TypingContext

# The arrays that a field can hold, with their dtype and dimensions. All are C-contiguous.
Vector = Annotated[np.ndarray, np.float64, 1]
Matrix = Annotated[np.ndarray, np.float64, 2]
Integers = Annotated[np.ndarray, np.int64, 1]
Indices = Annotated[np.ndarray, np.uint32, 1]  # Unsigned, so no access tests for a negative one.

# An intrinsic has types, and a writer of its code.
Intrinsic = tuple[Signature, Callable[..., ir.Value]]

_WORD = ir.IntType(64)
_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}


class _Field(NamedTuple):
    """A descriptor. A number takes one word, and so does an address; an array's shape follows."""

    name: str
    slot: int
    kind: Any  # This is the field's type in Numba.
    annotation: Any

    def __get__(self, struct: Any, owner: type) -> Any:
        if struct is None:
            return self
        if self.annotation is float:
            return struct._floats[self.slot]
        if self.annotation is int or self.annotation is bool:
            return self.annotation(struct._integers[self.slot])
        return struct.__dict__[self.name]

    def __set__(self, struct: Any, value: Any) -> None:
        if self.annotation is float:
            struct._floats[self.slot] = value
        elif self.annotation is int or self.annotation is bool:
            struct._integers[self.slot] = int(value)
        elif isinstance(self.kind, StructType):
            if type(value) is not self.annotation:
                raise TypeError(f"`{self.name}` must be a {self.annotation.__name__}.")
            struct._integers[self.slot], struct.__dict__[self.name] = value.pointer, value
        else:
            _, dtype, ndim = get_args(self.annotation)
            if (value.dtype, value.ndim, value.flags.c_contiguous) != (dtype, ndim, True):
                raise TypeError(f"`{self.name}` must be an {self.kind}.")
            struct.words[self.slot : self.slot + 1 + ndim] = value.ctypes.data, *value.shape
            struct.__dict__[self.name] = value


class Struct:
    """Annotate the fields in a subclass. A class-level number is that field's first value.

    Other numbers start at 0. Arrays and structs must all be given before compiled code reads them.
    """

    fields: ClassVar[dict[str, _Field]] = {}
    unpickled: ClassVar[tuple[str, ...]] = ()  # The fields that hold in one process only.
    _defaults: ClassVar[dict[str, float]] = {}
    _length: ClassVar[int] = 0
    _numba_type_: ClassVar["StructType"]

    def __init_subclass__(cls) -> None:
        cls.fields, cls._defaults = dict(cls.fields), dict(cls._defaults)
        for name, annotation in inspect.get_annotations(cls).items():
            if get_origin(annotation) is ClassVar:
                continue
            if get_origin(annotation) is Annotated:
                _, dtype, ndim = get_args(annotation)
                kind = types.Array(numba.from_dtype(dtype), ndim, "C")
            else:
                kind = _NUMBERS.get(annotation) or annotation._numba_type_
                ndim = 0
            if name in vars(cls):
                cls._defaults[name] = vars(cls)[name]
            cls.fields[name] = field = _Field(name, cls._length, kind, annotation)
            setattr(cls, name, field)
            cls._length += 1 + ndim
        cls._numba_type_ = StructType(cls)

    def __init__(self, **values: Any) -> None:
        self.words = np.zeros(self._length + 1, np.int64)
        self.pointer = self.words.ctypes.data
        self._integers, self._floats = self.words.data, self.words.view(np.float64).data
        for name, value in (self._defaults | values).items():
            setattr(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        numbers = {
            n: getattr(self, n) for n, f in self.fields.items() if f.kind in _NUMBERS.values()
        }
        left_out = {"words", "pointer", "_integers", "_floats", *self.unpickled}
        return {n: v for n, v in sorted((vars(self) | numbers).items()) if n not in left_out}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Struct.__init__(self, **state)


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")

    @property
    def key(self) -> type[Struct]:
        return self.struct


@register_model(StructType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(StructType)
def _from_python(kind: StructType, struct: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(struct, "pointer")
    pointer = c.builder.inttoptr(c.pyapi.long_as_longlong(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.struct.fields[name].kind if name in kind.struct.fields else None


def _place(builder: ir.IRBuilder, struct: ir.Value, slot: int, holds: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(struct, [_WORD(slot)], inbounds=True), holds.as_pointer())


def _load_fixed(builder: ir.IRBuilder, struct: ir.Value, slot: int, holds: ir.Type) -> ir.Value:
    """A word that compiled code never changes, so that loops need not read it again."""
    word = builder.load(_place(builder, struct, slot, holds))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _array(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    data: ir.Value,
    shape: list[ir.Value],
) -> ir.Value:
    array = context.make_array(kind)(context, builder)
    strides = [_WORD(kind.dtype.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


@lower_getattr_generic(StructType)
def _get(
    context: BaseContext, builder: ir.IRBuilder, kind: StructType, struct: ir.Value, name: str
) -> ir.Value:
    _, slot, held, annotation = kind.struct.fields[name]
    if isinstance(held, StructType):
        return _load_fixed(builder, struct, slot, _WORD.as_pointer())
    if isinstance(held, types.Array):
        data = _load_fixed(builder, struct, slot, context.get_data_type(held.dtype).as_pointer())
        shape = [_load_fixed(builder, struct, slot + 1 + k, _WORD) for k in range(held.ndim)]
        return _array(context, builder, held, data, shape)
    word = builder.load(
        _place(builder, struct, slot, ir.DoubleType() if annotation is float else _WORD)
    )
    return builder.icmp_signed("!=", word, _WORD(0)) if annotation is bool else word


@lower_setattr_generic(StructType)
def _set(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[ir.Value],
    name: str,
) -> None:
    (kind, given), (struct, value) = signature.args, arguments
    _, slot, held, annotation = kind.struct.fields[name]
    if held not in _NUMBERS.values():
        raise numba.TypingError(f"Only Python may assign `{name}`.")
    value = context.cast(builder, value, given, types.int64 if annotation is bool else held)
    builder.store(value, _place(builder, struct, slot, value.type))


@intrinsic
def view(typing: TypingContext, pointer: types.Type, length: types.Type) -> Intrinsic:
    """The vector of `length` entries at a typed pointer."""
    kind = types.Array(pointer.dtype, 1, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _array(context, builder, kind, args[0], [args[1]])

    return kind(pointer, types.int64), generate

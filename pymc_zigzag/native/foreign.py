"""Calls from compiled code to functions known only by their address.

An address is a plain integer, so one cached kernel serves every model, and a compiled model and a
Python callback look alike to it.
"""

import ctypes
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from pymc_zigzag.compat.linking import BaseContext, Signature, TypingContext
from pymc_zigzag.native.jit import Address, inline, inner
from pymc_zigzag.native.structs import Integers, Intrinsic, Struct

Pointer = Any  # It points to doubles, in compiled code.

# A foreign function is `void f(double *x, double *out, int64 *context)`.
_DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.void(_DOUBLES, _DOUBLES, types.CPointer(types.int64))
PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_BYTES = ir.IntType(8).as_pointer()


class Context(Struct):
    """How the context of every foreign function begins."""

    # The caller sets it to 0. Once `out` is filled, it is how often the model was evaluated.
    evaluations: int


EVALUATIONS = Context.fields["evaluations"].slot
CONTEXT_LENGTH = len(Context.fields)


class Random(Struct):
    """The C interface of a NumPy generator, which the holder must keep alive."""

    next_double: int
    state: int

    @classmethod
    def of(cls, rng: np.random.Generator) -> "Random":
        interface = rng.bit_generator.ctypes
        return cls(next_double=_address_of(interface.next_double), state=interface.state_address)


class Callback:
    """A Python function `array -> array` with an address. It keeps what the function raises."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], n_in: int, n_out: int) -> None:
        self.errors: list[BaseException] = []
        errors = self.errors
        inputs = ctypes.c_double * n_in
        outputs = ctypes.c_double * n_out

        def bridge(x: int, out: int, context: int) -> None:
            try:
                result = function(np.frombuffer(memoryview(inputs.from_address(x))).copy())
                np.frombuffer(memoryview(outputs.from_address(out)))[:] = result
                ctypes.c_int64.from_address(context + 8 * EVALUATIONS).value = 1
            except BaseException as error:
                errors.append(error)

        self._pointer = PROTOTYPE(bridge)
        self.address = _address_of(self._pointer)

    def failure(self) -> BaseException:
        """Why a call did not finish. Only Ctrl-C can strike before the bridge's `try`."""
        return self.errors.pop() if self.errors else KeyboardInterrupt()


class Foreign(Struct):
    """A function as compiled code calls it. For a density, `out` is logp and then its gradient."""

    address: int  # Compiled code or Python; 0 for none.
    fallback: int  # Takes over at a point where that raises; 0 for none.
    context: Integers
    share: float  # The passes over the data that one call makes.

    def __init__(
        self,
        address: int = 0,
        context: Context | np.ndarray | None = None,
        callbacks: Sequence[Callback] = (),
        fallback: int = 0,
        share: float = 1.0,
    ) -> None:
        """`callbacks` are those inside it, which keep what the model raises."""
        self._context = Context() if context is None else context
        self.callbacks = callbacks
        self.cost = 0.0  # Of one call, roughly in nanoseconds; 0 where that is not known.
        words = getattr(self._context, "words", context)
        super().__init__(address=address, fallback=fallback, context=words, share=share)

    @classmethod
    def of(cls, callback: Callback) -> "Foreign":
        return cls(callback.address, callbacks=[callback])

    def failure(self) -> BaseException:
        return max(self.callbacks, key=lambda callback: len(callback.errors)).failure()


def foreign(function: Callable[..., None]) -> Address:
    """Make a foreign function of one whose last argument is annotated with its `Context`."""
    *_, context, _ = inspect.get_annotations(function).values()
    return Address(function, types.void(_DOUBLES, _DOUBLES, context._numba_type_))


def _address_of(pointer: Any) -> int:
    return ctypes.cast(pointer, ctypes.c_void_p).value or 0


def _as_bytes(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    """An array, a struct or an address as a `void *`."""
    if isinstance(kind, types.Array):
        value = context.make_array(kind)(context, builder, value).data
    convert = builder.inttoptr if isinstance(kind, types.Integer) else builder.bitcast
    return convert(value, _BYTES)


def _indirect_call(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    """Code for a call to the address in the first argument, with the others as pointers."""
    returns = signature.return_type != types.void
    result = context.get_value_type(signature.return_type) if returns else ir.VoidType()
    callee = builder.inttoptr(
        args[0], ir.FunctionType(result, [_BYTES] * len(args[1:])).as_pointer()
    )
    pairs = zip(signature.args[1:], args[1:], strict=True)
    value = builder.call(callee, [_as_bytes(context, builder, *pair) for pair in pairs])
    return value if returns else context.get_dummy_value()


@intrinsic
def call_address(
    typing: TypingContext, address: types.Type, x: types.Type, out: types.Type, context: types.Type
) -> Intrinsic:
    return types.void(address, x, out, context), _indirect_call


@intrinsic
def call_move(
    typing: TypingContext, address: types.Type, process: types.Type, state: types.Type
) -> Intrinsic:
    """Call the `move` of a method."""
    return types.int64(address, process, state), _indirect_call


@intrinsic
def _call_generator(typing: TypingContext, address: types.Type, state: types.Type) -> Intrinsic:
    return types.float64(address, state), _indirect_call


@intrinsic
def as_pointer(typing: TypingContext, address: types.Type) -> Intrinsic:
    """An integer as a `void *`, for `numba.carray`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(args[0], _BYTES)

    return types.voidptr(address), generate


@intrinsic
def copy_vector(typing: TypingContext, source: types.Type, target: types.Type) -> Intrinsic:
    """Copy doubles by `memmove`. Written as a loop, it takes far longer to compile."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        origin, goal = (
            _as_bytes(context, builder, *p) for p in zip((source, target), args, strict=True)
        )
        count = context.make_array(source)(context, builder, args[0]).nitems
        move = builder.module.declare_intrinsic("llvm.memmove", [_BYTES, _BYTES, count.type])
        builder.call(move, [goal, origin, builder.mul(count, count.type(8)), ir.IntType(1)(0)])
        return context.get_dummy_value()

    return types.void(source, target), generate


@inner
def call(function: Foreign, x: np.ndarray, out: np.ndarray) -> int:
    """Returns how often it evaluated the model, or 0 if it did not finish."""
    context = function.context
    context[EVALUATIONS] = 0
    call_address(function.address, x, out, context)
    if context[EVALUATIONS] or not function.fallback:
        return context[EVALUATIONS]
    call_address(function.fallback, x, out, context)
    return context[EVALUATIONS] + 1 if context[EVALUATIONS] else 0


@inline
def uniform(random: Random) -> float:
    return _call_generator(random.next_double, random.state)


@inline
def exponential(random: Random) -> float:
    return -math.log(1.0 - uniform(random))

"""Calls from compiled code to functions known only by their address.

An address is a plain integer, so one cached kernel serves every model, and a compiled model and a
Python callback look alike to it.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_zigzag.process.jit import cached, inline, viewing

# A foreign function is `void f(double *x, double *out, int64 *context)`. The caller sets
# `context[0]` to 0, and once the function has filled `out`, it sets that to the number of times
# that it has evaluated the model.
SIGNATURE = types.void(
    types.CPointer(types.float64), types.CPointer(types.float64), types.CPointer(types.int64)
)
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class Random(NamedTuple):
    """The C interface of a NumPy generator, which the holder must keep alive."""

    next_double: int
    state: int

    @classmethod
    def of(cls, rng: np.random.Generator) -> "Random":
        interface = rng.bit_generator.ctypes
        return cls(_address_of(interface.next_double), interface.state_address)


class Callback:
    """A Python function `array -> array` with an address. It keeps what the function raises."""

    def __init__(self, function: Callable[[np.ndarray], Any], n_in: int, n_out: int) -> None:
        self.errors: list[BaseException] = []
        errors, inputs, outputs = self.errors, ctypes.c_double * n_in, ctypes.c_double * n_out

        def bridge(x: int, out: int, context: int) -> None:
            try:
                result = function(np.frombuffer(memoryview(inputs.from_address(x))).copy())
                np.frombuffer(memoryview(outputs.from_address(out)))[:] = result
                ctypes.c_int64.from_address(context).value = 1
            except BaseException as error:
                errors.append(error)

        self._pointer = _PROTOTYPE(bridge)
        self.address = _address_of(self._pointer)

    def failure(self) -> BaseException:
        """Why a call did not finish. Only Ctrl-C can strike before the bridge's `try`."""
        return self.errors.pop() if self.errors else KeyboardInterrupt()


def foreign(function: Callable[..., None]) -> Callable[[], int]:
    """A function that gives the address of `function`, which is compiled when first asked for."""
    compiler = functools.partial(numba.cfunc, SIGNATURE)
    compiled = functools.cache(lambda: cached(compiler, function, no_cfunc_wrapper=False))
    return lambda: compiled().address


def table_of(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A context that gives a foreign function these vectors, which the caller must keep alive."""
    return np.array(
        [0, *(n for array in arrays for n in (array.ctypes.data, array.size))], np.int64
    )


def _address_of(pointer: Any) -> int:
    return ctypes.cast(pointer, ctypes.c_void_p).value or 0


def _indirect_call(result: ir.Type) -> Callable[..., Any]:
    """Code for a call to the address in the first argument, with the others as pointers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function = ir.FunctionType(result, [pointer] * (len(args) - 1))
        callee = builder.inttoptr(args[0], function.as_pointer())
        value = builder.call(callee, [builder.inttoptr(arg, pointer) for arg in args[1:]])
        return context.get_dummy_value() if signature.return_type == types.void else value

    return generate


@intrinsic
def _call_void(typing: Any, address: Any, x: Any, out: Any, context: Any) -> Any:
    return types.void(address, x, out, context), _indirect_call(ir.VoidType())


@intrinsic
def _call_double(typing: Any, address: Any, state: Any) -> Any:
    return types.float64(address, state), _indirect_call(ir.DoubleType())


@intrinsic
def as_pointer(typing: Any, address: Any) -> Any:
    """An integer as a `void *`, for `numba.carray`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], ir.IntType(8).as_pointer())

    return types.voidptr(address), generate


@intrinsic
def copy_floats(typing: Any, source: Any, target: Any, count: Any) -> Any:
    """`memmove` between two addresses. Written as a loop, it takes far longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        origin, goal = (builder.inttoptr(arg, ir.IntType(8).as_pointer()) for arg in args[:2])
        length = builder.mul(args[2], args[2].type(8))
        move = builder.module.declare_intrinsic("llvm.memmove", [goal.type, goal.type, length.type])
        builder.call(move, [goal, origin, length, ir.IntType(1)(0)])
        return context.get_dummy_value()

    return types.void(source, target, count), generate


@inline
def copy_vector(source: np.ndarray, target: np.ndarray) -> None:
    copy_floats(source.ctypes.data, target.ctypes.data, len(source))


@inline
def call(address: int, x: np.ndarray, out: np.ndarray, context: np.ndarray) -> int:
    """Call a foreign function. Returns how often it evaluated the model; 0 if it did not finish."""
    context[0] = 0
    _call_void(address, x.ctypes.data, out.ctypes.data, context.ctypes.data)
    return context[0]


@viewing
def view(pointer: Any, length: int) -> np.ndarray:
    return numba.carray(pointer, length)


@viewing
def row_of(table: Any, k: int, dtype: Any) -> np.ndarray:
    """The `k`th vector of a context from `table_of`."""
    return numba.carray(as_pointer(table[1 + 2 * k]), table[2 + 2 * k], dtype)


class Foreign(NamedTuple):
    """A density as compiled code calls it."""

    address: int  # Compiled code, or 0.
    fallback: int  # Takes over where that is missing, or raises.
    context: np.ndarray
    callbacks: tuple[Callback, ...]  # Those inside it, which keep what the model raises.
    partial: int = 0  # A cheaper function, which leaves out the gradient in the marked coordinates.
    share: float = 1.0  # The passes over the data that one call makes.
    extra: np.ndarray = np.zeros(0)  # Where a call leaves anything else that warm-up wants.

    @classmethod
    def of(cls, callback: Callback) -> "Foreign":
        return cls(0, callback.address, np.zeros(1, np.int64), (callback,))

    def nested(self) -> np.ndarray:
        """What `call_nested` takes."""
        return np.array([self.address, self.fallback, self.context.ctypes.data], np.int64)


@inline
def call_either(
    address: int, fallback: int, x: np.ndarray, out: np.ndarray, context: np.ndarray
) -> int:
    """As `call`, for the parts of a `Foreign`."""
    count = call(address, x, out, context) if address else 0
    if count:
        return count
    count = call(fallback, x, out, context)
    return count + 1 if count and address else count


@viewing
def call_nested(nested: np.ndarray, x: np.ndarray, out: np.ndarray) -> int:
    return call_either(
        nested[0], nested[1], x, out, numba.carray(as_pointer(nested[2]), 1, np.int64)
    )


@inline
def uniform(random: Random) -> float:
    return _call_double(random.next_double, random.state)


@inline
def exponential(random: Random) -> float:
    return -math.log(1.0 - uniform(random))

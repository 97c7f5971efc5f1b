"""C entry points to functions that PyTensor compiled with Numba.

Arrays change between calls, so their addresses and shapes are read from a table. An entry point is
cached under PyTensor's own key for the function, which those arrays do not enter.
"""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile import Function
from pytensor.graph.basic import Variable
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from pymc_zigzag.compat.linking import c_function
from pymc_zigzag.compiler.literals import hides_data
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.native.foreign import CONTEXT_LENGTH, EVALUATIONS, SIGNATURE, as_pointer

EntryPoint = Any  # A `numba.cfunc`.

# Numba never frees machine code, so a model that is fitted again must not load its own again.
_known: dict[object, EntryPoint] = {}

# Under `try` Numba makes a block of each instruction, and takes minutes over a thousand of those.
# So the arguments are made before it.
_TEMPLATE = """
def entry(x, out, context):
    {before}
    try:
        results = function({arguments})
    except Exception:
        context[{evaluations}] = 0
        return
    {after}
"""


def table_of(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """List the addresses and shapes of C-contiguous arrays, which the caller must keep alive."""
    return np.array([n for array in arrays for n in (array.ctypes.data, *array.shape)], np.int64)


def context_for(size: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Make the context of `entry_for_graph`, for a position of this `size`."""
    return np.concatenate([[0] * CONTEXT_LENGTH, [size], table_of(arrays)])


def entry_for_graph(function: Function) -> EntryPoint:
    """Compile an entry point from a flat position to logp and its gradient.

    The table has the other inputs, and then the vectors that receive any further outputs.
    """
    (position, *others), extras = function.maker.fgraph.inputs, function.maker.fgraph.outputs[2:]
    kinds = [(v.ndim, v.dtype) for v in others] + [(1, "float64")] * len(extras)
    arrays = list(_arrays(kinds, "context", CONTEXT_LENGTH + 1))
    size = f"context[{CONTEXT_LENGTH}]"
    after = ["out[0] = results[0].item()", f"for i in range({size}): out[i + 1] = results[1][i]"]
    for k, room in enumerate(arrays[len(others) :], 2):
        after += [f"room = {room}", f"for i in range(len(room)): room[i] = results[{k}][i]"]
    arguments = [_from_doubles(f"carray(x, ({size},))", position), *arrays[: len(others)]]
    return _entry(function, "", arguments, [*after, f"context[{EVALUATIONS}] = 1"])


def entry_for_node(function: Function, are_doubles: Sequence[bool]) -> int:
    """`x` is a table of the inputs and the outputs. Those, and some inputs, are held as doubles."""
    inputs, outputs = function.maker.fgraph.inputs, function.maker.fgraph.outputs
    pairs = list(zip([*inputs, *outputs], [*are_doubles, *[True] * len(outputs)], strict=True))
    kinds = [(v.ndim, "float64" if is_double else v.dtype) for v, is_double in pairs]
    arrays = list(_arrays(kinds, "table", 0))
    arguments = [
        _from_doubles(array, variable) if is_double else array
        for array, (variable, is_double) in zip(arrays[: len(inputs)], pairs, strict=False)
    ]
    after = []
    for k, room in enumerate(arrays[len(inputs) :]):
        after += [
            f"room{k} = {room}",
            f"if room{k}.shape != results[{k}].shape: context[{EVALUATIONS}] = 0; return",
            f"for i in np.ndindex(room{k}.shape): room{k}[i] = results[{k}][i]",
        ]
    length = sum(1 + ndim for ndim, _ in kinds)
    before = f"table = carray(as_pointer(carray(x, 1).ctypes.data), {length}, np.int64)"
    return _entry(function, before, arguments, after).address


def entry_for_scalars(function: Function) -> int:
    """Compile an entry point from the doubles at `x` to the one at `out`."""
    inputs = function.maker.fgraph.inputs
    arguments = [f"np.{_name(variable.dtype)}(x[{k}])" for k, variable in enumerate(inputs)]
    return _entry(function, "", arguments, ["out[0] = results[0]"]).address


def _name(dtype: str) -> str:
    return np.dtype(dtype).type.__name__


def _from_doubles(array: str, variable: Variable) -> str:
    return array if variable.dtype == "float64" else f"{array}.astype(np.{_name(variable.dtype)})"


def _arrays(kinds: Sequence[tuple[int, str]], table: str, slot: int) -> Iterator[str]:
    for ndim, dtype in kinds:
        shape = "".join(f"{table}[{slot + 1 + axis}], " for axis in range(ndim))
        yield f"carray(as_pointer({table}[{slot}]), ({shape}), np.{_name(dtype)})"
        slot += 1 + ndim


def _entry(function: Function, before: str, arguments: list[str], after: list[str]) -> EntryPoint:
    named = {f"argument{k}": argument for k, argument in enumerate(arguments)}
    source = _TEMPLATE.format(
        before="\n    ".join([before, *(f"{name} = {made}" for name, made in named.items())]),
        arguments=", ".join(named),
        after="\n    ".join(after),
        evaluations=EVALUATIONS,
    )
    jitted = function.vm.jit_fn
    types = [variable.type for variable in function.maker.fgraph.inputs]
    key = CACHED_SRC_FUNCTIONS.get(jitted.py_func)
    key = key and hashlib.sha256(f"{key}{pytensor.__version__}{source}{types}".encode()).hexdigest()
    if key in _known:
        return _known[key]
    # PyTensor wraps the graph's function only so as to cache it, and LLVM would optimise it twice.
    inner = jitted.py_func.__globals__.get("jitable_func", jitted) if key else jitted
    scope = {"function": inner, "carray": numba.carray, "as_pointer": as_pointer, "np": np}
    entry = compile_numba_function_src(source, "entry", scope | {"__name__": __name__})
    entry.__name__ = entry.__qualname__ = f"entry_{key or ''}"[:40]
    is_private = hides_data(function.maker.fgraph.outputs)
    # Numba's warnings would be about PyTensor's code, and not the user's.
    with compiling(), warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
        compiled = c_function(entry, SIGNATURE, None if is_private else key)
    return _known.setdefault(key or compiled, compiled)

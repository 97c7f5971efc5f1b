"""A C entry point to a function that PyTensor compiled with Numba.

The function's first input is the flat position. The others (data, and variables that other steps
own) change between calls, so their addresses and shapes are read from a table, `context`. So are
those of the vectors that receive any outputs after logp and its gradient.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_zigzag.process.foreign import SIGNATURE, as_pointer

_TEMPLATE = """
def entry(x, out, context):
    try:
        results = function({position}, {others})
    except Exception:
        return
    out[0], gradient = results[0].item(), results[1]
    for i in range(context[1]):
        out[i + 1] = gradient[i]
{extras}
    context[0] = 1
"""
_EXTRA = """
    room = {room}
    for i in range(len(room)):
        room[i] = results[{k}][i]
"""


def context_for(size: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The table for these C-contiguous arrays, which the caller must keep alive."""
    rows = [(array.ctypes.data, *array.shape) for array in arrays]
    return np.array([0, size, *(entry for row in rows for entry in row)], np.int64)


def entry_point(function: Any) -> Any:
    """A `numba.cfunc` that calls `function` without entering Python."""
    position, *others = (source.type for source in function.maker.fgraph.inputs)
    n_extras, arrays, slot = len(function.maker.fgraph.outputs) - 2, [], 2
    for ndim, dtype in [(kind.ndim, kind.dtype) for kind in others] + [(1, "float64")] * n_extras:
        shape = "".join(f"context[{slot + 1 + axis}], " for axis in range(ndim))
        name = np.dtype(dtype).type.__name__
        arrays.append(f"carray(as_pointer(context[{slot}]), ({shape}), np.{name})")
        slot += 1 + ndim
    cast = "" if position.dtype == "float64" else f".astype(np.{position.dtype})"
    source = _TEMPLATE.format(
        position=f"carray(x, (context[1],)){cast}",
        others=", ".join(arrays[: len(others)]),
        extras="".join(_EXTRA.format(room=a, k=k) for k, a in enumerate(arrays[len(others) :], 2)),
    )
    scope = {
        "function": function.vm.jit_fn,
        "carray": numba.carray,
        "as_pointer": as_pointer,
        "np": np,
    }
    exec(source, scope)
    return numba.cfunc(SIGNATURE)(scope["entry"])

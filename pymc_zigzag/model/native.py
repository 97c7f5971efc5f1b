"""A C entry point to a function that PyTensor compiled with Numba.

The function's first input is the flat position. The others (data, and variables that other steps
own) change between calls, so their addresses and shapes are read from a table, `context`.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_zigzag.process.foreign import SIGNATURE, as_pointer

_TEMPLATE = """
def entry(x, out, context):
    try:
        logp, gradient = function({position}, {extras})
    except Exception:
        return
    out[0] = logp.item()
    for i in range({size}):
        out[i + 1] = gradient[i]
    context[0] = 1
"""


def context_for(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The table for these C-contiguous arrays, which the caller must keep alive."""
    rows = [(array.ctypes.data, *array.shape) for array in arrays]
    return np.array([0, *(entry for row in rows for entry in row)], np.int64)


def entry_point(function: Any, size: int) -> Any:
    """A `numba.cfunc` that calls `function` without entering Python."""
    position, *others = (source.type for source in function.maker.fgraph.inputs)
    extras, slot = [], 1
    for kind in others:
        shape = "".join(f"context[{slot + 1 + axis}], " for axis in range(kind.ndim))
        dtype = np.dtype(kind.dtype).type.__name__
        extras.append(f"carray(as_pointer(context[{slot}]), ({shape}), np.{dtype})")
        slot += 1 + kind.ndim
    cast = "" if position.dtype == "float64" else f".astype(np.{position.dtype})"
    source = _TEMPLATE.format(
        position=f"carray(x, ({size},)){cast}", extras=", ".join(extras), size=size
    )
    scope = {
        "function": function.vm.jit_fn,
        "carray": numba.carray,
        "as_pointer": as_pointer,
        "np": np,
    }
    exec(source, scope)
    return numba.cfunc(SIGNATURE)(scope["entry"])

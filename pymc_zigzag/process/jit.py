"""How the package's loops are compiled. Every private name of Numba that we use is in here."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime, compiled code can neither allocate nor count references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PRIVATE = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")


def _check_private_options() -> None:
    try:
        from numba.core.cpu import CPUTargetOptions

        moved = [name for name in _PRIVATE if not hasattr(CPUTargetOptions, name)]
    except ImportError:
        moved = ["numba.core.cpu.CPUTargetOptions"]
    if moved:
        raise ImportError(
            f"pymc-zigzag needs Numba's {', '.join(moved)}, which Numba {numba.__version__} no "
            "longer has. Upgrade pymc-zigzag, or install an earlier Numba."
        )


_check_private_options()


@functools.cache
def _digest(folder: Path) -> str:
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


def inner(function: F) -> F:
    """Compile a part of a loop."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """Like `inner`, for a function so hot that the cost of a call would show."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def spliced(function: F) -> F:
    """Like `inline`, for a large function with one caller, which would be optimised twice."""
    return cast(F, numba.njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function))


def viewing(function: F) -> F:
    """Like `inline`, for viewing memory as arrays, which Numba allows only with its runtime."""
    options = _OPTIONS | {"_nrt": True}
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **options)(function))


def vectorised(function: F) -> F:
    """Like `inner`, and sums may be reordered. NaN and infinity keep their meaning."""
    fast = {"reassoc", "contract"}
    return cast(F, numba.njit(no_cpython_wrapper=True, fastmath=fast, **_OPTIONS)(function))


def shared(function: F) -> F:
    """Leave a function to Python, and let compiled code inline it too."""
    return cast(F, register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function))


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function`, and cache it on disk if some cache folder is writable.

    Numba checks only the file that defines a cached function, not the files of the functions it
    calls. Its cache is filed by name, so the name carries a digest of the function's folder and of
    this one.
    """
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        return compiler(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:
        return compiler(**_OPTIONS | options)(function)


def entry(function: F) -> F:
    """Compile a loop that Python calls."""
    return cast(F, cached(numba.njit, function, nogil=True))

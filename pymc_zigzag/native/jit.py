"""The decorators that compile the package's loops.

Each states its inlining and its fast-math, which a function would otherwise inherit from whichever
caller is compiled first.
"""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from pymc_zigzag.compat import linking
from pymc_zigzag.compat.linking import BARE, UNWRAPPED, Part, Signature
from pymc_zigzag.native import cache
from pymc_zigzag.native.compiling import compiling

F = TypeVar("F", bound=Callable[..., Any])

_SHARED_BY_LOOPS = ("native", "maps", "process")  # The folders that any loop may call into.
_OPTIONS = BARE | {"error_model": "numpy", "forceinline": False, "fastmath": False}
_PART = _OPTIONS | UNWRAPPED | {"pipeline_class": Part}


def inner(function: F) -> F:
    """Compile a part of a loop."""
    return cast(F, numba.njit(**_PART)(function))


def inline(function: F) -> F:
    """Compile a part of a loop that is so hot that the cost of a call would show."""
    return cast(F, numba.njit(**_PART | {"forceinline": True})(function))


def vectorised(function: F) -> F:
    """Compile a part whose sums may be reordered. NaN and infinity keep their meaning."""
    return cast(F, numba.njit(**_PART | {"fastmath": {"reassoc", "contract"}})(function))


def shared(function: F) -> F:
    """Leave a function to Python, and let compiled code inline it too."""
    return cast(F, register_jitable(**_PART | {"forceinline": True})(function))


def entry(function: F) -> F:
    """Compile a loop that Python calls, at its first call."""
    if numba.config.DISABLE_JIT:
        return cast(F, lambda *_: require_jit())
    dispatcher = linking.dispatcher(function, _stamp(function), **_OPTIONS, nogil=True)
    dispatcher.compile = _compiling_a_loop()(dispatcher.compile)
    return cast(F, dispatcher)


class Address:
    """Call it for the address of `function`, which is compiled then."""

    def __init__(self, function: Callable[..., Any], signature: Signature) -> None:
        self._function = function
        self._signature = signature
        self._key = _stamp(function)
        self._compiled: Any = None

    def __call__(self) -> int:
        if self._compiled is None:
            with _compiling_a_loop():
                self._compiled = self._compiled or linking.c_function(
                    self._function, self._signature, self._key, **_OPTIONS
                )
        return self._compiled.address

    def is_ready(self) -> bool:
        """Whether the function is compiled, here or in the cache."""
        key = linking.Stored(self._key).key_for(self._signature)
        return self._compiled is not None or cache.load(key) is not None


def require_jit() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "ZigZag is compiled by Numba, which NUMBA_DISABLE_JIT=1 has turned off. Unset that "
            "environment variable, or set it to 0, before Python starts."
        )


@contextlib.contextmanager
def _compiling_a_loop() -> Iterator[None]:
    """Our loops hold nothing of the user's, so only another Numba can fail to compile them."""
    require_jit()
    with compiling():
        try:
            yield
        except (AttributeError, KeyError, TypeError, numba.NumbaError) as error:
            raise RuntimeError(linking.unsupported_numba(error)) from error


def _stamp(function: Callable[..., Any]) -> str:
    """Put a digest of its folder, and of the shared ones, in the name of `function`.

    The name is that of its machine code, which must differ wherever the source does. The key in
    the cache is returned.
    """
    function.__qualname__ = f"{function.__name__}_{_digest(Path(inspect.getfile(function)).parent)}"
    return f"{function.__module__}.{function.__qualname__}"


@functools.cache
def _digest(folder: Path) -> str:
    package = Path(__file__).parents[1]
    folders = [folder, *(package / name for name in _SHARED_BY_LOOPS)]
    paths = sorted({package / "tuned.py", *(path for f in folders for path in f.glob("*.py"))})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]

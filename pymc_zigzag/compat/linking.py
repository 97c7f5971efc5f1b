"""What LLVM is given. Every private name of Numba's compiler that we use is in here.

Numba optimises each function, makes machine code of it, and does both again within every caller. A
*part*, which only compiled code calls, skips that. A *whole* is optimised once with all its parts.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np

from pymc_zigzag.native import cache

TESTED_NUMBA = "numba>=0.61,<0.69"

# Without Numba's runtime, compiled code can neither allocate nor count references.
BARE = {"_nrt": False, "no_cfunc_wrapper": True}
UNWRAPPED = {"no_cpython_wrapper": True}

# Cached code must not outlive a change to this file.
_STAMP = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


def unsupported_numba(error: Exception) -> str:
    problem = str(error).partition("\n")[0]
    return (
        f"pymc-zigzag does not work with Numba {numba.__version__} ({type(error).__name__}: "
        f'{problem}). Run `pip install "{TESTED_NUMBA}"`, or upgrade pymc-zigzag.'
    )


try:
    from numba.core.base import BaseContext as BaseContext
    from numba.core.caching import NullCache
    from numba.core.ccallback import CFunc
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler, CompileResult
    from numba.core.cpu import CPUTargetOptions
    from numba.core.registry import cpu_target
    from numba.core.serialize import dumps
    from numba.core.typing import Context as _TypingContext
    from numba.core.typing import Signature as Signature
    from numba.core.typing.templates import AttributeTemplate as AttributeTemplate

    for _owner, _names in (
        (CPUTargetOptions, (*BARE, *UNWRAPPED, "forceinline")),
        (CompileResult, ("_reduce", "_rebuild")),
        (JITCodeLibrary, ("_optimize_functions", "_optimize_final_module")),
        (JITCodeLibrary, ("_finalize_final_module", "_ensure_finalized")),
    ):
        for _name in _names:
            getattr(_owner, _name)
except (ImportError, AttributeError) as error:
    raise ImportError(unsupported_numba(error)) from error

TypingContext: Any = _TypingContext


class _PartLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """With no machine code, there is nowhere to store Numba's environment."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _WholeLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Private parts can be inlined, specialised and dropped.

        Internal linkage would not do. The JIT still lists such a function by name, and would put
        it, specialised as it is, in place of the same function in code that is loaded later.
        """
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        super()._optimize_final_module()


class Part(Compiler):
    library_class: Any = _PartLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class Whole(Part):
    library_class = _WholeLibrary


class Stored(NullCache):
    """One function's entries in our cache, as Numba asks for them. `key` stands for its source."""

    def __init__(self, key: str) -> None:
        self.key = key

    def key_for(self, signature: Any) -> str:
        versions = sys.version, numba.__version__, np.__version__, _STAMP
        return f"{self.key}{signature}{versions}{machine_key()}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        content = cache.load(self.key_for(sig))
        return content and CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # Those are addresses in this process.
            cache.store(self.key_for(sig), dumps(cres._reduce()))


def dispatcher(function: Callable[..., Any], key: str, **options: Any) -> Any:
    """A whole that Python calls, and that is compiled or loaded at its first call."""
    result = numba.njit(pipeline_class=Whole, **options)(function)
    result._cache = Stored(key)
    return result


def c_function(
    function: Callable[..., Any], signature: Signature, key: str | None, **options: Any
) -> Any:
    """A whole with a C address. Without a `key` it is not cached."""
    options["no_cfunc_wrapper"] = False
    result: Any = CFunc(function, (signature.args, signature.return_type), {}, options, Whole)
    if key is not None:
        result._cache = Stored(key)
    result.compile()
    return result


def processor() -> tuple[str, str, str]:
    """The triple, the name and the features of the processor that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def machine_key() -> str:
    """What machine code depends on, besides its source."""
    return f"{llvmlite.__version__}{processor()}"

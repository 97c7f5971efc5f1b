"""Compiling a kernel in a second process, while this one compiles the model.

Numba compiles one function at a time in a process, and the two take about as long. The helper only
fills the cache. If it fails, or is late, this process compiles the kernel as it would have anyway.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numba

from pymc_zigzag.native import cache
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.process.kernel import Method

# An empty stand-in for the package spares the helper the import of PyMC.
_SCRIPT = """
import importlib, sys, types
folder, module, name, *sys.path = sys.argv[1:]
sys.modules["pymc_zigzag"] = package = types.ModuleType("pymc_zigzag")
package.__path__ = [folder]
getattr(importlib.import_module(module), name).address()
"""
_PATIENCE = 30.0  # Seconds to wait for the helper once the model is compiled. It usually takes 10.
_TRIAL_BYTES = 2**18  # A kernel has about so many.


@contextlib.contextmanager
def in_background(method: type[Method]) -> Iterator[None]:
    """Have the kernel of `method` compiled by the end of the block."""
    helper = _start_helper(method) if _would_help(method) else None
    try:
        yield
        if helper:
            with compiling(), contextlib.suppress(subprocess.TimeoutExpired):
                helper.wait(_PATIENCE)
        method.address()
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _would_help(method: type[Method]) -> bool:
    has_spare_core = numba.config.NUMBA_DEFAULT_NUM_THREADS > 1
    # A frozen application's `executable` is the application itself.
    has_python = bool(sys.executable) and not hasattr(sys, "frozen")
    is_needed = has_spare_core and has_python and not method.address.is_ready()
    return is_needed and cache.store("room for a kernel", bytes(_TRIAL_BYTES))


def _start_helper(method: type[Method]) -> subprocess.Popen[bytes] | None:
    """The helper imports from where this process does, but never from the working folder."""
    names = [str(Path(__file__).parents[1]), method.__module__, method.__name__]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if numba.config.CACHE_DIR:
        environment["NUMBA_CACHE_DIR"] = str(cache.folder().parent)
    try:
        path = [Path(entry).resolve() for entry in sys.path]
        path = [entry for entry in path if entry != Path.cwd().resolve()]
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _SCRIPT, *names, *path],
            cwd=cache.folder(),
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None

"""What surrounds any compilation: one thread at a time, a line in the log, and a stopped clock."""

import contextlib
import gc
import logging
import os
import threading
import time
from collections.abc import Iterator

_log = logging.getLogger("pymc.zigzag")

PATIENCE = 2.0  # Seconds before the user is told.
_LINE = "Compiling for ZigZag. The code is cached, so later runs start sooner."

_busy, _seconds = threading.RLock(), 0.0
_here = threading.local()


def _after_fork() -> None:
    global _busy
    _busy = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Log one line if the block takes long, however many such blocks it contains."""
    if getattr(_here, "announced", False):
        yield
        return
    timer = threading.Timer(PATIENCE, _log.info, [_LINE])
    _here.announced = timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        _here.announced = False
        timer.cancel()
        timer.join()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Compile, or load from the cache."""
    global _seconds
    with _busy, contextlib.ExitStack() as stack:
        began, before = time.perf_counter(), _seconds
        if gc.isenabled():  # Collecting would take a tenth of the time, and free little.
            gc.disable()
            stack.callback(gc.enable)
        try:
            with announced():
                yield
        finally:
            _seconds = before + time.perf_counter() - began


def stand_by() -> None:
    """Wait while another thread compiles, so that no chain works while the clock is stopped."""
    with _busy:
        pass


def clock() -> float:
    """Seconds, without those that this process has spent in `compiling`."""
    with _busy:
        return time.perf_counter() - _seconds

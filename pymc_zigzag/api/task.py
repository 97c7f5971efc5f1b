"""The work of one chain, as a thread or an executor's worker does it."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.chain.chain import Chain, Spoilt
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.process.state import Draws
from pymc_zigzag.skeleton.paths import Paths

# Unless it is asked for, the skeleton is kept while it has at most this many switches per number
# that is kept, or is tiny anyway. A switch takes 12 bytes, and a typical run has one per number.
_SWITCHES_PER_NUMBER = 2
_FEW_SWITCHES = 50_000
_CELLS_AT_ONCE = 500_000  # One stretch of whole draws has so many numbers.


class Job(NamedTuple):
    """What all chains share."""

    source: Source
    tune: int
    draws: int
    keep_warmup: bool
    skeleton: bool | None
    kept: int  # The numbers that are held of each draw.
    # This maps whole draws to those numbers, and to any errors. None keeps the whole draws.
    reduce: Callable[[np.ndarray], tuple[np.ndarray, dict[str, Exception]]] | None


class Outcome(NamedTuple):
    warmup: Draws  # No rows, unless they were asked for.
    draws: Draws
    path: Paths | None
    notices: list[Notice]


class _Stopped(BaseException):
    """Like Ctrl-C, it passes through code that survives the errors of a model."""


class Task:
    def __init__(self, job: Job, point: Point, rng: np.random.Generator) -> None:
        self.job = job
        self.stop = threading.Event()
        record = job.skeleton is not False
        self.chain = Chain(job.source, point, rng, job.tune, record, may_redo=True, poll=self._poll)
        self._count = 0  # The draws that are in their place, those of warm-up included.

    def run(self) -> Outcome:
        """Sample until done or stopped, and return the draws so far."""
        job, chain = self.job, self.chain
        warmup = Draws.empty(job.tune * job.keep_warmup, job.kept)
        draws = Draws.empty(job.draws, job.kept)
        try:
            self._poll()
            self._fill(warmup if job.keep_warmup else None, job.tune, tuning=True)
            while self._count < job.tune + job.draws:
                with contextlib.suppress(Spoilt):
                    self._fill(draws, job.draws, tuning=False)
        except _Stopped:
            pass
        except KeyboardInterrupt:  # Ctrl-C reaches an executor's worker directly.
            chain.engine.forget_path()

        draws = draws.rows(0, max(self._count - job.tune, 0))
        path = None
        if chain.engine.process.log.recording and len(draws.x):
            path = Paths.of_chain(chain.departure, chain.engine.take_switches(), draws.time[-1])
        kept = min(self._count, job.tune) if job.keep_warmup else 0
        return Outcome(warmup.rows(0, kept), draws, path, chain.notices)

    def _fill(self, kept: Draws | None, count: int, tuning: bool) -> None:
        """Make `count` draws a stretch at a time, so that only what is kept of them adds up."""
        chain, size = self.chain, self.job.source.returned.size
        stretch = Draws.empty(min(count, max(_CELLS_AT_ONCE // size, 1)), size)
        for first in range(0, count, len(stretch.x) or 1):
            before = chain.count
            try:
                chain.fill(stretch.rows(0, count - first), tuning, keep=kept is not None)
            finally:  # A chain that is stopped keeps the draws of its last stretch.
                if kept is not None and chain.count > before:
                    self._store(stretch.rows(0, chain.count - before), kept.rows(first, count))
                self._count = chain.count

    def _store(self, made: Draws, room: Draws) -> None:
        x, errors = self.job.reduce(made.x) if self.job.reduce else (made.x, {})
        for name, error in errors.items():
            problem = str(error).partition("\n")[0]
            text = (
                f"ZigZag could not compute '{name}' for some draws, where it has no meaning (NaN, "
                f"if it is a float). The draws are kept. {type(error).__name__}: {problem}"
            )
            self.chain.notices.append(Notice(f"output {name}", text))
        room.x[: len(x)], room.stats[: len(x)], room.time[: len(x)] = x, made.stats, made.time

    def _poll(self) -> None:
        if self.stop.is_set():
            raise _Stopped
        chain = getattr(self, "chain", None)  # There is none yet while the set-up runs.
        if self.job.skeleton is None and chain and chain.health and chain.engine.switches:
            numbers = self.job.draws * min(self.job.kept, self.job.source.layout.size)
            most = max(_SWITCHES_PER_NUMBER * numbers, _FEW_SWITCHES)
            if chain.health.switches > most:
                chain.engine.forget_path()


@functools.lru_cache(maxsize=1)
def _unpickle(job: bytes) -> Job:
    """A worker that runs several chains of one job compiles its model once."""
    return cloudpickle.loads(job)


_unpickling = threading.Lock()


def run_remotely(job: bytes, point: Point, rng: np.random.Generator, cost: Setup) -> Outcome:
    """`cost` is that of any set-up that was done for this chain before the job was sent."""
    with _unpickling:
        task = Task(_unpickle(job), point, rng)
    task.chain.ledger.pay_for_setup(cost.n_grad, cost.n_passes)
    if threading.current_thread() is not threading.main_thread():
        return task.run()  # The limit below is process-wide, and other tasks share this process.
    with threadpool_limits(1):
        return task.run()

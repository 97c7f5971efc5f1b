"""The work of one chain, as a thread or an executor's worker does it, a stretch at a time."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from pymc_zigzag.base import trees
from pymc_zigzag.base.notices import Notice
from pymc_zigzag.chain import state
from pymc_zigzag.chain.chain import Chain, Spoilt
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.process.state import Draws
from pymc_zigzag.runs.stretch import Stretch

# Unless it is asked for, the skeleton is kept while it has at most this many switches per number
# that is kept, or is tiny anyway. A switch takes 12 bytes, and a typical run has one per number.
_SWITCHES_PER_NUMBER = 2
_FEW_SWITCHES = 50_000
_CELLS_AT_ONCE = 500_000  # So many numbers of whole draws are held at a time.


class Job(NamedTuple):
    """A job holds what all chains of a run share."""

    source: Source
    tune: int
    keep_warmup: bool
    skeleton: bool | None
    kept: int  # The numbers that are held of each draw.
    # This maps whole draws to those numbers, and to any errors. None keeps the whole draws.
    reduce: Callable[[np.ndarray], tuple[np.ndarray, dict[str, Exception]]] | None


class Start(NamedTuple):
    point: Point
    rng: np.random.Generator


class Order(NamedTuple):
    """An order says what a chain is to do in one round. The times are those of `time.time`."""

    draws: int  # It is to have so many in all.
    expected: int  # The run is likely to have so many in the end.
    hurry_at: float = np.inf  # Warm-up ends then.
    stop_at: float = np.inf  # The round ends then, once there is a draw.


class _Stopped(BaseException):
    """Like Ctrl-C, it passes through code that survives the errors of a model."""


class Task:
    """A chain goes on from its start, or from the end of a stretch."""

    def __init__(self, job: Job, origin: Start | Stretch) -> None:
        self.job, self.order = job, Order(0, 0)
        self.stop = threading.Event()
        if isinstance(origin, Start):
            record = job.skeleton is not False
            self.chain = Chain(job.source, *origin, job.tune, record, True, self._poll)
        else:
            count, record = job.tune + origin.end, origin.switches is not None
            self.chain = state.restore(job.source, origin.saved(), count, record, self._poll)
        self._count = self.chain.count  # The draws that are in their place, with those of warm-up.
        self._first, self._draws = 0, Draws.empty(0, job.kept)

    def so_far(self) -> tuple[int, Draws]:
        """Return the number of this round's first draw, and its draws. Any thread may ask."""
        first, draws = self._first, self._draws
        return first, draws.rows(0, max(self._count - self.job.tune - first, 0))

    def run(self, order: Order) -> Stretch:
        """Sample until done or stopped."""
        job, chain, self.order = self.job, self.chain, order
        warmup = Draws.empty(job.tune * job.keep_warmup * (self._count < job.tune), job.kept)
        is_whole = True
        try:
            self._begin_stretch()
            self._poll()
            if self._count < job.tune:
                self._fill(warmup if job.keep_warmup else None, job.tune, tuning=True)
            while self._count < job.tune + order.draws:
                self._begin_stretch()
                with contextlib.suppress(Spoilt):
                    self._fill(self._draws, len(self._draws.x), tuning=False)
        except _Stopped:
            pass
        except KeyboardInterrupt:  # It reaches an executor's worker directly, and at any line.
            is_whole = False
        stretch = Stretch(*self.so_far(), warmup.rows(0, self._count), None, None, None)
        if chain.warmup or not (chain.health and is_whole):
            return stretch
        stretch = stretch._replace(state=trees.encode(state.save(chain)))
        if not chain.engine.process.log.recording:
            return stretch
        return stretch._replace(switches=chain.engine.take_switches(), departure=chain.departure())

    def _begin_stretch(self) -> None:
        self._first = max(self._count - self.job.tune, 0)
        self._draws = Draws.empty(max(self.order.draws - self._first, 0), self.job.kept)

    def _fill(self, kept: Draws | None, count: int, tuning: bool) -> None:
        """Make `count` draws a few at a time, so that only what is kept of them adds up."""
        chain, size = self.chain, self.job.source.returned.size
        whole = Draws.empty(min(count, max(_CELLS_AT_ONCE // size, 1)), size)
        for first in range(0, count, len(whole.x) or 1):
            before, room = chain.count, whole.rows(0, count - first)
            if kept is not None and not self.job.reduce:
                room = kept.rows(first, first + len(room.x))
            try:
                chain.fill(room, tuning, keep=kept is not None)
            finally:  # A chain that is stopped keeps its last few draws.
                if kept is not None and self.job.reduce and chain.count > before:
                    self._store(room.rows(0, chain.count - before), kept.rows(first, count))
                self._count = chain.count

    def _store(self, made: Draws, room: Draws) -> None:
        assert self.job.reduce is not None
        x, errors = self.job.reduce(made.x)
        for name, error in errors.items():
            problem = str(error).partition("\n")[0]
            text = (
                f"ZigZag could not compute '{name}' for some draws, where it has no meaning (NaN, "
                f"if it is a float). The draws are kept. {type(error).__name__}: {problem}"
            )
            self.chain.notices.append(Notice(f"output {name}", text))
        room.x[: len(x)], room.stats[: len(x)], room.time[: len(x)] = x, made.stats, made.time

    def _poll(self) -> None:
        job, chain, now = self.job, self.chain, time.time()
        if not job.reduce:
            self._count = chain.count
        if self.stop.is_set() or (now > self.order.stop_at and chain.count > job.tune):
            raise _Stopped
        if now > self.order.hurry_at:
            chain.hurry()
        if job.skeleton is None and chain.health and chain.engine.switches:
            numbers = self.order.expected * min(job.kept, job.source.layout.size)
            if chain.health.switches > max(_SWITCHES_PER_NUMBER * numbers, _FEW_SWITCHES):
                chain.engine.forget_path()


@functools.lru_cache(maxsize=1)
def _unpickle(job: bytes) -> Job:
    """A worker that runs several chains or rounds of one job compiles its model once."""
    return cloudpickle.loads(job)


_unpickling = threading.Lock()


def run_remotely(
    job: bytes, origin: Start | Stretch, order: Order, cost: Setup | None
) -> tuple[Stretch, list[Notice]]:
    """`cost` is that of any set-up that was done for this chain before the job was sent."""
    with _unpickling:
        task = Task(_unpickle(job), origin)
        if isinstance(origin, Start):
            task.chain.prepare()
    if cost:
        task.chain.ledger.pay_for_setup(cost.n_grad, cost.n_passes)
    # The limit is process-wide, and a task in another thread shares this process with others.
    is_alone = threading.current_thread() is threading.main_thread()
    with threadpool_limits(1) if is_alone else contextlib.nullcontext():
        return task.run(order), task.chain.notices

"""Running the chains: in threads of this process, or on the user's executor."""

import copy
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import cloudpickle
import numpy as np
from pymc.exceptions import SamplingError
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pymc_zigzag.api.task import Job, Outcome, Task, run_remotely
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.density.source import Setup
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.native.compiling import clock

_REFRESH = 0.1  # Seconds.
_LAST_CALL = 0.5  # Seconds that an executor's chains get, after Ctrl-C, to hand in what they have.

Starts = Sequence[tuple[Point, np.random.Generator]]


class Run(NamedTuple):
    outcomes: dict[int, Outcome]  # The key is the chain.
    interrupted: bool
    seconds: float


def in_threads(job: Job, starts: Starts, cores: int, progressbar: bool) -> Run:
    """The kernel releases the GIL, so threads run side by side and share the compiled model.

    As in `pm.sample`, every initial point is checked before any chain runs.
    The clock stops while a method that warm-up changes to is compiled.
    """
    tasks: list[Task] = []
    futures: list[Future[Outcome]] = []
    interrupted = False
    began = clock()
    with ThreadPoolExecutor(cores, "zigzag") as pool:
        try:
            # Here Ctrl-C reaches the set-up, and chain 0 is charged for it.
            tasks.extend(Task(job, point, rng) for point, rng in starts)
            futures.extend(pool.submit(task.run) for task in tasks)
            _watch(futures, job, lambda k: tasks[k].chain.count, progressbar, until_error=True)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            for task in tasks:
                task.stop.set()
    outcomes = {chain: future.result() for chain, future in enumerate(futures)}
    return Run(outcomes, interrupted, clock() - began)


def on_executor(job: Job, starts: Starts, executor: Executor, progressbar: bool) -> Run:
    """One task per chain. A chain that fails is reported, and the others are kept."""
    began = clock()
    costs = [_set_up_ahead(job, *start) for start in starts]
    pickled = cloudpickle.dumps(job)
    futures = [
        executor.submit(run_remotely, pickled, *start, cost)
        for start, cost in zip(starts, costs, strict=True)
    ]
    total = job.tune + job.draws
    interrupted = False
    try:
        _watch(futures, job, lambda k: total * futures[k].done(), progressbar, until_error=False)
    except KeyboardInterrupt:
        interrupted = True
        wait([future for future in futures if not future.cancel()], _LAST_CALL)

    outcomes, errors = {}, {}
    for chain, future in enumerate(futures):
        try:
            if future.done():
                outcomes[chain] = future.result()
        except BaseException as error:
            errors[chain] = error
    if not interrupted:
        if not outcomes:
            raise errors[0]
        for chain, failure in errors.items():
            warnings.warn(
                f"Chain {chain} failed and is left out of the result; the other chains are kept. "
                f"{type(failure).__name__}: {failure}",
                RuntimeWarning,
                stacklevel=3,
            )
    return Run(outcomes, interrupted, clock() - began)


def _set_up_ahead(job: Job, point: Point, rng: np.random.Generator) -> Setup:
    """Do the set-up here, once for all workers, and return its cost."""
    if not job.source.needs_setup(job.tune > 0):
        return Setup(None, 0, [])
    try:
        return Chain(job.source, point, copy.deepcopy(rng), job.tune).cost_of_setup
    except SamplingError:  # It fails again in its worker, and is reported as any failed chain is.
        return Setup(None, 0, [])


def _watch(
    futures: list[Future[Outcome]],
    job: Job,
    draws_of: Callable[[int], int],
    progressbar: bool,
    until_error: bool,
) -> None:
    """Wait in short spells, so that Ctrl-C is seen and the bars move."""
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, auto_refresh=False, disable=not progressbar) as bars:
        ids = [bars.add_task("", total=job.tune + job.draws) for _ in futures]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _REFRESH, FIRST_EXCEPTION)
            if until_error and any(future.exception() for future in done):
                return
            pending = {future for future in pending if not future.cancelled()}
            for chain, bar in enumerate(ids):
                count = draws_of(chain)
                phase = "warm-up " if count < job.tune else "sampling"
                bars.update(bar, completed=count, description=f"Chain {chain} {phase}")
            bars.refresh()

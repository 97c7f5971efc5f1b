"""Where the chains run: in threads of this process, or on the user's executor."""

import copy
from collections.abc import Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
from pymc.exceptions import SamplingError

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.density.source import Setup
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.runs.task import Job, Order, Start, Task, run_remotely

_LAST_CALL = 0.5  # Seconds that an executor's chains get, after Ctrl-C, to hand in what they have.

Futures = Mapping[int, Future[Any]]


class Threads:
    """The kernel releases the GIL, so threads run side by side and share the compiled model."""

    keeps_the_rest = False  # Whether the other chains go on when one fails.

    def __init__(self, job: Job, cores: int) -> None:
        self.job, self.cores = job, cores
        self.tasks: dict[int, Task] = {}
        self._pool = ThreadPoolExecutor(cores, "zigzag")

    def prepare(self, chain: int, origin: Start | Stretch) -> None:
        """Ctrl-C reaches a set-up here, and a bad start is refused before any chain runs."""
        self.tasks[chain] = task = Task(self.job, origin)
        if isinstance(origin, Start):
            task.chain.prepare()

    def submit(self, chain: int, origin: Start | Stretch, order: Order) -> Future[Any]:
        task = self.tasks[chain]
        return self._pool.submit(lambda: (task.run(order), []))

    def notices(self) -> list[Notice]:
        """Take those that the running chains have given so far."""
        queues = [task.chain.notices for task in self.tasks.values()]
        return [queue.pop(0) for queue in queues for _ in range(len(queue))]

    def stop(self, futures: Futures) -> None:
        for task in self.tasks.values():
            task.stop.set()
        self._pool.shutdown()


class Workers:
    """Each round of a chain is a task of its own, which begins from the state of the last."""

    keeps_the_rest, cores = True, 2**31

    def __init__(self, job: Job, executor: Executor) -> None:
        self.job, self.executor = job, executor
        self.tasks: dict[int, Task] = {}  # They are out of sight.
        self._costs: dict[int, Setup] = {}
        self._pickled = b""

    def prepare(self, chain: int, origin: Start | Stretch) -> None:
        """Do the set-up here, once for all workers."""
        source, tune = self.job.source, self.job.tune
        if isinstance(origin, Start) and source.needs_setup(tune > 0):
            try:
                self._costs[chain] = Chain(source, *copy.deepcopy(origin), tune).prepare()
            except SamplingError:  # It fails again in its worker, and is reported from there.
                return

    def submit(self, chain: int, origin: Start | Stretch, order: Order) -> Future[Any]:
        self._pickled = self._pickled or cloudpickle.dumps(self.job)
        origin = origin if isinstance(origin, Start) else origin.without_draws()
        cost = self._costs.pop(chain, None)
        return self.executor.submit(run_remotely, self._pickled, origin, order, cost)

    def notices(self) -> list[Notice]:
        return []

    def stop(self, futures: Futures) -> None:
        wait([future for future in futures.values() if not future.cancel()], _LAST_CALL)

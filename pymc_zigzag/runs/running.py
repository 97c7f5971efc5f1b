"""A run goes in rounds, each of which brings all chains to one length.

Between two rounds it looks at its goal and writes its checkpoint. A run that has neither, and no
limit on its time, is a single round. Where the rounds end has no effect on the draws.
"""

import time
import warnings
from collections.abc import Mapping
from concurrent.futures import FIRST_EXCEPTION, wait

import numpy as np
from pymc.stats.convergence import log_warning

from pymc_zigzag.base.notices import Notice, Sender
from pymc_zigzag.native.compiling import clock
from pymc_zigzag.runs.checkpoint import Checkpoint
from pymc_zigzag.runs.goal import Goal
from pymc_zigzag.runs.monitor import Monitor
from pymc_zigzag.runs.pools import Futures, Threads, Workers
from pymc_zigzag.runs.progress import Bars
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.runs.task import Order, Start

_REFRESH = 0.1  # Seconds.
_FIRST_DRAWS = 8  # The first round that goes by the clock has so many.
# Such a round takes this share of the time so far, but within these limits in seconds.
_ROUND_SHARE, _SHORTEST_ROUND, _LONGEST_ROUND = 0.25, 1.0, 60.0
_WARMUP_SHARE = 0.6  # Warm-up may take so much of `max_seconds`.


class Run:
    """Call `go`. The draws are then in `done`, and `seconds` has left out any compilation."""

    def __init__(
        self,
        pool: Threads | Workers,
        origins: Mapping[int, Start | Stretch],
        goal: Goal,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.pool, self.origins = pool, dict(origins)
        self.goal, self.monitor, self.checkpoint = goal, monitor, checkpoint
        self.done = {k: origin for k, origin in origins.items() if isinstance(origin, Stretch)}
        self.is_interrupted, self.seconds = False, 0.0
        self._sender = Sender()
        self._futures: Futures = {}

    def rows(self) -> list[np.ndarray]:
        return [stretch.draws.x for stretch in self.done.values()]

    def go(self, progressbar: bool) -> None:
        self._began = clock()
        try:
            with Bars(list(self.origins), self.pool.job.tune, self.monitor, progressbar) as bars:
                for chain, origin in self.origins.items():
                    self.pool.prepare(chain, origin)
                self._go_in_rounds(bars)
        except KeyboardInterrupt:
            self.is_interrupted = True
        finally:
            self.pool.stop(self._futures)
        self._collect()
        self.seconds = clock() - self._began

    def _go_in_rounds(self, bars: Bars) -> None:
        goal, rate = self.goal, 0.0  # The rate is of draws for each chain, per second.
        count = max((stretch.end for stretch in self.done.values()), default=0)
        wanted = max(goal.first(len(self.origins)), count)
        while True:
            is_level = all(stretch.end == count for stretch in self.done.values())
            if count == wanted and is_level:
                wanted = goal.review(self.monitor, self.rows(), self._work())
            if (count == wanted and is_level) or (count and time.time() > goal.deadline):
                return
            began, end = time.monotonic(), min(wanted, count + self._most_draws(rate))
            self._round(bars, end, wanted)
            rate = (end - count) / (time.monotonic() - began + 1e-6)
            if any(stretch.end < end for stretch in self.done.values()):  # They were stopped.
                self.is_interrupted = time.time() < goal.deadline
                return
            count = end

    def _most_draws(self, rate: float) -> int:
        if not (self.checkpoint or self.goal.max_seconds):
            return 2**62
        seconds = np.clip(_ROUND_SHARE * (clock() - self._began), _SHORTEST_ROUND, _LONGEST_ROUND)
        left = self.goal.deadline - time.time()
        return max(int(rate * min(seconds, left / 2)), 1 if rate else _FIRST_DRAWS)

    def _work(self) -> float:
        """Return the operations that the draws so far have taken, roughly."""
        passes = sum(stretch.draws.stats["n_passes"].sum() for stretch in self.done.values())
        return passes * self.pool.job.source.cost()

    def _round(self, bars: Bars, end: int, wanted: int) -> None:
        pool, now, self._futures = self.pool, time.time(), (futures := {})
        waves = -(-len(self.origins) // pool.cores)
        for k, (chain, origin) in enumerate(self.origins.items()):
            share = _WARMUP_SHARE * (k // pool.cores + 1) / waves
            hurry_at = now + share * (self.goal.deadline - now)
            order = Order(end, max(wanted, self.goal.draws or 0), hurry_at, self.goal.deadline)
            futures[chain] = pool.submit(chain, self.done.get(chain, origin), order)
        pending = set(futures.values())
        while pending:  # Short spells let Ctrl-C be seen, and the bars move.
            finished, pending = wait(pending, _REFRESH, FIRST_EXCEPTION)
            self._tell(pool.notices())
            for future in () if pool.keeps_the_rest else finished:
                future.result()
            pending = {future for future in pending if not future.cancelled()}
            bars.show(pool.tasks, self.done, wanted)
        self._collect()
        bars.show(pool.tasks, self.done, wanted)

    def _collect(self) -> None:
        """Take in a round. A chain that has failed is reported, and left out from now on."""
        futures, self._futures, new, errors = self._futures, {}, {}, {}
        for chain, future in futures.items():
            if future.cancelled() or not future.done():
                continue
            if error := future.exception():
                errors[chain] = error
                continue
            new[chain], notices = future.result()
            self._tell(notices)
            earlier = self.done.get(chain)
            self.done[chain] = earlier.followed_by(new[chain]) if earlier else new[chain]
        self._tell(self.pool.notices())
        if self.checkpoint and new:
            self.checkpoint.write(new, clock() - self._began)
        if self.is_interrupted:
            return
        if errors and not new:
            raise next(iter(errors.values()))
        for chain, error in errors.items():
            del self.origins[chain]
            self.done.pop(chain, None)
            warnings.warn(
                f"Chain {chain} failed and is left out of the result; the other chains are kept. "
                f"{type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=7,
            )

    def _tell(self, notices: list[Notice]) -> None:
        for notice in notices:
            log_warning(self._sender.warning([notice]))

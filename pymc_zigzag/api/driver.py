"""What `sample` and `resume` share: running the chains, and making the result."""

import contextlib
import functools
import logging
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from pymc_zigzag.api import result, saved
from pymc_zigzag.api.convergence import check_convergence
from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.api.recipe import Recipe
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.density.source import Source
from pymc_zigzag.reports.efficiency import add_efficiency
from pymc_zigzag.runs.checkpoint import Checkpoint
from pymc_zigzag.runs.goal import Goal
from pymc_zigzag.runs.monitor import Monitor
from pymc_zigzag.runs.pools import Threads, Workers
from pymc_zigzag.runs.running import Run
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.runs.task import Job, Start

_log = logging.getLogger("pymc.zigzag")


class Manner(NamedTuple):
    """How a call runs its chains. None of this changes their draws."""

    cores: int
    executor: Executor | None
    progressbar: bool
    checks: bool


class Driver:
    """`outputs` gives the quantities of the `recipe` from whole draws."""

    def __init__(self, source: Source, recipe: Recipe, outputs: Outputs, keep_warmup: bool) -> None:
        self.source, self.recipe, self.model = source, recipe, source.target.model
        self.outputs, reduce = outputs, None
        if recipe.kept != source.returned:
            self.outputs = Outputs(self.model, recipe.kept, recipe.names)
            reduce = functools.partial(outputs.flat, recipe.kept)
        self.job = Job(source, recipe.tune, keep_warmup, recipe.skeleton, recipe.kept.size, reduce)
        free = [rv.name for rv in self.model.free_RVs if rv.name in recipe.names]
        self.monitor = Monitor(lambda: Outputs(self.model, recipe.kept, free or recipe.names))

    def run(
        self,
        origins: Mapping[int, Start | Stretch],
        goal: Goal,
        manner: Manner,
        checkpoint: Checkpoint | None,
        seconds: float,
    ) -> compat.Result:
        """The run has taken so many `seconds` already."""
        names = ", ".join(block.name for block in self.source.returned.blocks)
        _log.info("Zig-Zag sampling (%d chains): [%s]", len(origins), names)
        pool: Threads | Workers = Threads(self.job, min(manner.cores, len(origins)))
        if manner.executor is not None:
            pool = Workers(self.job, manner.executor)
        run = Run(pool, origins, goal, self.monitor, checkpoint)
        if checkpoint:
            checkpoint.seconds = seconds
        # Chains own the cores, and with one thread BLAS rounds alike however many there are.
        with threadpool_limits(1):
            run.go(manner.progressbar)

        if not (stretches := result.even_out(run.done)):
            raise KeyboardInterrupt("Sampling was interrupted before the first draw after warm-up.")
        if run.is_interrupted:
            _log.warning("Sampling was interrupted; returning the draws so far.")
            return self.result(stretches, seconds + run.seconds, checks=False)
        with result.optional("say what the run has reached"):
            goal.report(self.monitor, [stretch.draws.x for stretch in stretches.values()])
        self.monitor.forget()
        return self.result(stretches, seconds + run.seconds, manner.checks, goal)

    def result(
        self,
        stretches: Mapping[int, Stretch],
        seconds: float,
        checks: bool,
        goal: Goal | None = None,
    ) -> compat.Result:
        recipe = self.recipe
        idata = result.assemble(
            stretches, self.source, self.outputs, recipe.tune, seconds, recipe.idata_kwargs
        )
        if all(stretch.state is not None for stretch in stretches.values()):
            with result.optional("store the state from which to resume"):
                saved.add_state(idata, recipe.save(self.model), stretches)
        if checks:
            with result.optional("add the group `efficiency`"):
                add_efficiency(idata)
            with result.optional("check convergence"):
                check_convergence(idata, self.model, goal.found if goal else {})
        return idata


def writing(checkpoint: Checkpoint | None) -> contextlib.AbstractContextManager[Checkpoint | None]:
    return checkpoint or contextlib.nullcontext()

"""The bars, which show each chain's stage, its cost and the least ESS so far."""

import time
from collections.abc import Mapping

import numpy as np
from rich import get_console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_zigzag.reports.diagnostics import FEWEST_DRAWS
from pymc_zigzag.runs.monitor import Monitor, least_ess
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.runs.task import Task

_FIRST_LOOK, _SHARE = 1.0, 0.02  # The ESS comes after so many seconds, and takes this share.
_RECENT = 100  # The gradients of an executor's chain are averaged over so many draws.


class Bars(Progress):
    def __init__(self, chains: list[int], tune: int, monitor: Monitor, is_shown: bool) -> None:
        super().__init__(
            TextColumn("Chain {task.fields[chain]} {task.description:10}"),
            BarColumn(bar_width=None),
            MofNCompleteColumn(),
            TextColumn("{task.fields[cost]}"),
            TextColumn("{task.fields[ess]}"),
            TimeElapsedColumn(),
            auto_refresh=False,
            disable=not is_shown or get_console().is_jupyter,
        )
        self._is_shown, self._cell = is_shown, None
        if is_shown and self.console.is_jupyter:  # Rich's own live display would need ipywidgets.
            from IPython.display import display

            self._cell = display(self.make_tasks_table([]), display_id=True)
        self._tune, self._monitor = tune, monitor
        self._ids = {k: self.add_task("setting up", chain=k, cost="", ess="") for k in chains}
        self._next_look = time.monotonic() + _FIRST_LOOK

    def show(self, tasks: Mapping[int, Task], done: Mapping[int, Stretch], draws: int) -> None:
        """`done` has the earlier rounds, and `draws` is where the run is now heading."""
        if not self._is_shown:
            return
        began = time.monotonic()
        is_due = began >= self._next_look
        for k, bar in self._ids.items():
            stretch, task = done.get(k), tasks.get(k)
            stage, count, cost = "running", 0, np.nan
            if task:
                stage, count, cost = task.chain.stage(), task.chain.count, task.chain.pace()
            elif stretch and stretch.end:
                stage, count = "sampling", self._tune + stretch.end
                cost = stretch.draws.stats["n_grad"][-_RECENT:].mean()
            text = f"{cost:.3g} gradients per draw" if cost < 999 else f"{cost:.0f} per draw"
            total = self._tune + draws
            self.update(bar, description=stage, completed=count, total=total)
            if cost > 0:
                self.update(bar, cost=text)
            if is_due:
                self._show_ess(k, task, stretch)
        if is_due:
            spent = time.monotonic() - began
            self._next_look = time.monotonic() + np.clip(spent / _SHARE, _FIRST_LOOK, 60)
        self.refresh()
        if self._cell:
            self._cell.update(self.make_tasks_table(self.tasks))

    def _show_ess(self, chain: int, task: Task | None, stretch: Stretch | None) -> None:
        first, latest = task.so_far() if task else (np.inf, None)
        parts = [stretch.draws.x] if stretch and first > 0 else []
        if latest and first == sum(map(len, parts)):
            parts.append(latest.x)
        elif stretch:
            parts = [stretch.draws.x]
        if sum(map(len, parts)) >= 5 * FEWEST_DRAWS:
            found = self._monitor.look([np.concatenate(parts)], closely=False).values()
            self.update(self._ids[chain], ess=f"least ESS {min(map(least_ess, found)):.0f}")

"""Compiled calls in short spells, between which Python can hear Ctrl-C."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_zigzag.native.compiling import stand_by
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.state import Draws, Tally

Poll = Callable[[], None]  # Runs at each pause, and may raise.
Evaluate = Callable[[np.ndarray], np.ndarray]  # It maps rows of positions as an `Evaluator` does.

_SPELL = 0.05  # Seconds. Longer spells are deaf for longer; shorter ones spend more in Python.
_FIRST_MOVES, _MOST_MOVES, _MOST_GROWTH = 4, 10**6, 8
_ROWS_PER_SPELL = 4


class Evaluator:
    """This maps rows of positions to rows of logp and then its gradient."""

    def __init__(
        self, model: Foreign, poll: Poll = lambda: None, tally: Tally | None = None
    ) -> None:
        self.model = model
        self.poll = poll
        self.tally = tally or Tally()

    @property
    def count(self) -> int:
        return self.tally.n_grad

    def __call__(self, x: np.ndarray) -> np.ndarray:
        parts = []
        for first in range(0, len(x), _ROWS_PER_SPELL):
            self.poll()
            parts.append(evaluate_rows(self.model, self.tally, x[first : first + _ROWS_PER_SPELL]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(frozen=True)
class Restricted:
    """This is a density of the coordinates `index` alone. The rest are as in `others`."""

    evaluate: Evaluate
    index: np.ndarray
    others: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        whole = np.tile(self.others, (len(rows), 1))
        whole[:, self.index] = rows
        return self.evaluate(whole)[:, np.concatenate([[0], self.index + 1])]


class Runner:
    """A runner drives an engine in spells. Where pauses fall has no effect on the draws."""

    def __init__(self, engine: Engine, poll: Poll) -> None:
        self.engine, self.poll, self._moves = engine, poll, _FIRST_MOVES

    def run(self, draws: Draws, most: int) -> int:
        """One spell, of up to `most` draws. Returns how many it made."""
        stand_by()
        began = time.perf_counter()
        made = self.engine.run(draws, most, self._moves)
        if made < most:
            growth = min(_SPELL / (time.perf_counter() - began + 1e-9), _MOST_GROWTH)
            self._moves = max(min(int(self._moves * growth), _MOST_MOVES), 1)
        return made

    @property
    def evaluate(self) -> Evaluator:
        return Evaluator(self.engine.process.model, self.poll, self.engine.tally)

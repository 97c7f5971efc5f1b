"""The draws that warm-up learns from, and which of them are still of the climb to the posterior."""

import numpy as np

from pymc_zigzag.process.state import Draws
from pymc_zigzag.tuned import TUNED

_SHORTEST, _SHORTEST_AFTER_SEARCH, _AFTER_GAUSSIAN_START = 10, 25, 40  # Windows, in draws.
_LEVEL_DRAWS = 40  # The search ends once logp has kept its level for so many draws.
_BLIND_SEARCH, _LONGEST_SEARCH = 100, 400  # The first is for a logp that does not show the climb.
_LATEST_ARRIVAL = 250  # After so many level draws, a rise in logp is a funnel's neck, and no climb.
_HISTORY_CELLS = 2_000_000  # This trades memory against the precision of a large whitening.
_HISTORY_ROWS = 200, 1000
# The share of the draws that a fit uses. More is less noisy, and reaches back to worse draws.
_SHARE_GAUSSIAN, _SHARE_SEARCHING, _SHARE_LATER = 0.9, 0.34, 0.75


def logp_spread(size: int) -> float:
    """How far logp ranges within a posterior of so many coordinates."""
    return 5 + 3 * np.sqrt(size)


class Windows:
    """A chain that starts at a close Gaussian fit has no need to search for its posterior."""

    def __init__(self, size: int, gaussian: bool, shows_climb: bool = True) -> None:
        self.gaussian, self.shows_climb = gaussian, shows_climb
        self.is_searching = not gaussian
        self.count = self.start = self.end = 0
        self.arrival = 0  # The draws before this one are of the climb.
        self.capacity = int(np.clip(_HISTORY_CELLS // size, *_HISTORY_ROWS))
        self.ring = Draws.empty(self.capacity, size, gradients=True)
        self._spacing = np.zeros(self.capacity)  # The time since the draw before.
        self._watches_climb = shows_climb and not gaussian

    @property
    def settled(self) -> int:
        """The number of draws since the climb."""
        return self.count - self.arrival

    def next_length(self) -> int:
        if self.is_searching:
            return max(self.count // 5, _SHORTEST)
        if self.gaussian:
            return max(int(TUNED.gaussian_growth * self.settled), _AFTER_GAUSSIAN_START)
        return max(int(TUNED.growth * self.settled), _SHORTEST_AFTER_SEARCH)

    def open(self, length: int) -> None:
        self.start = self.count
        self.end = self.count + length

    def room(self) -> Draws:
        """Rows for the next draws, up to the end of the window."""
        slot = self.count % self.capacity
        return self.ring.rows(slot, slot + self.end - self.count)

    def add(self, count: int, interval: float) -> None:
        """Take in so many rows of `room`, which have been filled."""
        self._spacing[self.count % self.capacity :][:count] = interval
        self.count += count
        if self.count < self.end:
            return
        if self._watches_climb:
            self._find_arrival()
        has_arrived = self.settled > (_LEVEL_DRAWS if self.shows_climb else _BLIND_SEARCH - 1)
        self.is_searching &= not has_arrived and self.count < _LONGEST_SEARCH

    def begin_with(self, x: np.ndarray, outputs: np.ndarray, interval: float) -> None:
        """Take another candidate's draws of the posterior for a first window."""
        self.is_searching = self._watches_climb = False
        self.open(len(x))
        self.add(len(x), interval)
        self.replace_recent(x, outputs)

    def _find_arrival(self) -> None:
        """The gradients of the climb are so large that a few of them would spoil a fit."""
        logp = self.ring.stats["lp"][self._last(self.settled)]
        floor = np.median(logp[-_SHORTEST:]) - logp_spread(self.ring.x.shape[1])
        since = len(logp) - int(np.argmax(logp > floor))
        if since < len(logp):
            least = 0 if self.is_searching else _LEVEL_DRAWS
            self.arrival = max(self.count - max(since, least), self.arrival)
        self._watches_climb = self.settled < _LATEST_ARRIVAL

    def recent(self) -> Draws:
        """The draws that a fit should use, oldest first."""
        return Draws(*(array[self._recent()] for array in self.ring))

    def latest(self, least: int = 0) -> np.ndarray:
        """The positions of those that are of this window, or of the `least` latest ones."""
        return self.ring.x[self._recent()[-max(self.count - self.start, least) :]]

    def latest_stats(self) -> np.ndarray:
        return self.ring.stats[self._last(self.count - self.start)]

    def apart(self, interval: float) -> np.ndarray:
        """A mask of `recent` draws that are about so far apart, with the last among them."""
        ago = np.cumsum(self._spacing[self._recent()][::-1]) / interval * (1 + 1e-9)
        return (np.diff(np.floor(ago - ago[0]), prepend=-1) > 0)[::-1]

    def replace_recent(self, x: np.ndarray, outputs: np.ndarray) -> None:
        """Hold the same draws in other coordinates, in which the model gives these `outputs`."""
        slots = self._last(len(x))
        self.ring.x[slots], self.ring.gradient[slots] = x, -outputs[:, 1:]
        self.ring.stats["lp"][slots] = outputs[:, 0]

    def _recent(self) -> np.ndarray:
        if self.is_searching:
            return self._last(int(np.clip(_SHARE_SEARCHING * self.count, _SHORTEST, _LEVEL_DRAWS)))
        share = _SHARE_GAUSSIAN if self.gaussian else _SHARE_LATER
        return self._last(min(int(share * self.count), self.settled))

    def _last(self, length: int) -> np.ndarray:
        length = min(max(length, 1), self.count, self.capacity)
        return np.arange(self.count - length, self.count) % self.capacity

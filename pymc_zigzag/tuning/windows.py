"""The schedule of warm-up, and the draws that it learns from.

Windows grow without end, so warm-up is sound wherever it is cut. Where its length is known, the
last one ends just before it does.
"""

import numpy as np

from pymc_zigzag.process.state import Draws

_SEARCH = 100  # Without a Gaussian start, this many draws go to finding the posterior.
# More windows adapt sooner, and each costs a fit in Python.
_ENDS = (10, 20, 30, 40, 50, 60, 80, 100, 125, 150, 190, 250, 350, 550, 900)
_ENDS_WITH_HIDDEN_CLIMB = (10, 20, 30, 40, 50, 60, 80, 100, 150, 230, 350, 550, 900)
_ENDS_AFTER_GAUSSIAN_START = (40, 130, 350, 900)
_LAST_END = 0.9  # Of warm-up. The rest is for the bound to learn the last whitening.
_STRETCH = 1.4  # The factor by which a window may run on, so that no short one has to follow.
_HISTORY_CELLS = 2_000_000  # Memory, against the precision of a large model's whitening.
_HISTORY_ROWS = 200, 1000
# The share of the draws so far that a fit uses. More is less noisy, and reaches back to the climb.
_SHARE_GAUSSIAN, _SHARE_SEARCHING, _SHARE_LATER = 0.9, 0.34, 0.7
# How far logp ranges within a posterior: a constant, and a multiple of the root of the dimension.
# More counts walls that lie farther out, and takes more overflow for one.
_LOGP_SPREAD = 5, 3
# Draws that show the level of logp, and the last window after which a rise in it is taken for the
# climb. Later ones would take the neck of a funnel for the posterior.
_LEVEL_DRAWS, _LATEST_ARRIVAL = 20, 350


def logp_spread(size: int) -> float:
    return _LOGP_SPREAD[0] + _LOGP_SPREAD[1] * np.sqrt(size)


class Windows:
    def __init__(
        self, size: int, gaussian: bool, length: int | None = None, shows_climb: bool = True
    ) -> None:
        """Short windows after the search pay only if logp `shows_climb`, so that it is left out."""
        self.count, self.gaussian, self._shows_climb = 0, gaussian, shows_climb
        self._arrival = 0  # The draws before this one are of the climb to the posterior.
        self._last_end = int(_LAST_END * length) if length else 0
        self.open_next()
        self.capacity = int(np.clip(_HISTORY_CELLS // size, *_HISTORY_ROWS))
        self.ring = Draws.empty(self.capacity, size, gradients=True)
        self._spacing = np.zeros(self.capacity)  # The time since the draw before.

    @property
    def searching(self) -> bool:
        return not self.gaussian and self.count < _SEARCH

    def room(self) -> Draws:
        """Rows for the next draws, up to the end of the window."""
        slot = self.count % self.capacity
        return self.ring.rows(slot, slot + self.end - self.count)

    def add(self, count: int, interval: float) -> None:
        """So many rows of `room` have been filled."""
        self._spacing[self.count % self.capacity :][:count] = interval
        self.count += count
        is_due = self.count == self.end and _SEARCH < self.count <= _LATEST_ARRIVAL
        if is_due and self._shows_climb and not self.gaussian:
            self._drop_the_climb()

    def _drop_the_climb(self) -> None:
        """Its gradients are so large that a few such draws would spoil a fit."""
        logp = self.recent_stats()["lp"]
        floor = np.median(logp[-_LEVEL_DRAWS:]) - logp_spread(self.ring.x.shape[1])
        since = len(logp) - int(np.argmax(logp > floor))
        self._arrival = self.count - max(since, int(_SHARE_SEARCHING * self.count))

    def recent(self) -> Draws:
        """The draws that are likely to be from the posterior, oldest first."""
        slots = self._recent_slots()
        return Draws(*(array[slots] for array in self.ring))

    def latest(self) -> np.ndarray:
        """The positions of those of them that are of this window."""
        return self.ring.x[self._recent_slots()[self.start - self.count :]]

    def apart(self, interval: float) -> np.ndarray:
        """A mask of `recent` draws that are about so far apart, with the last among them."""
        ago = np.cumsum(self._spacing[self._recent_slots()][::-1]) / interval * (1 + 1e-9)
        return (np.diff(np.floor(ago - ago[0]), prepend=-1) > 0)[::-1]

    def replace_recent(self, draws: Draws) -> None:
        """With the same draws in other coordinates."""
        slots = self._recent_slots()
        self.ring.x[slots], self.ring.gradient[slots] = draws.x, draws.gradient

    def recent_stats(self) -> np.ndarray:
        return self.ring.stats[self._recent_slots()]

    def open_next(self) -> None:
        ends: tuple[int, ...] = _ENDS if self._shows_climb else _ENDS_WITH_HIDDEN_CLIMB
        ends = _ENDS_AFTER_GAUSSIAN_START if self.gaussian else ends
        self.start = self.count
        self.end: int = next((end for end in ends if end > self.count), 2 * self.count)
        if max(self.count, _SEARCH) < self._last_end < _STRETCH * self.end and self.end > _SEARCH:
            self.end = self._last_end
        elif self.count == self._last_end > _SEARCH:
            self.end = 2 * self.count

    def _recent_slots(self) -> np.ndarray:
        share = _SHARE_SEARCHING if self.count <= _SEARCH else _SHARE_LATER
        share = _SHARE_GAUSSIAN if self.gaussian else share
        length = min(
            max(int(share * self.count), _ENDS[0]), self.capacity, self.count - self._arrival
        )
        return np.arange(self.count - length, self.count) % self.capacity

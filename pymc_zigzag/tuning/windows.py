"""The schedule of warm-up, and what changes at the end of each window.

PyMC 5 never tells a step how long warm-up lasts, so the schedule does not depend on it: windows
grow without end, and warm-up is sound wherever it is cut.
"""

import numpy as np

from pymc_zigzag.process.state import Draws

W = dict(share=0.7)
_WINDOW_ENDS = (10, 20, 30, 40, 50, 60, 80, 100, 130, 170, 230, 320, 450, 640, 900)
_WINDOW_ENDS_AFTER_LAPLACE = (40, 130, 350, 900)
_HISTORY_CELLS = 2_000_000


class Windows:
    """The recent draws of warm-up, and when to learn from them."""

    def __init__(self, size: int, gaussian: bool) -> None:
        self.count = 0
        self._ends = _WINDOW_ENDS_AFTER_LAPLACE if gaussian else _WINDOW_ENDS
        self._most = int(np.clip(_HISTORY_CELLS // size, 200, 2000))
        self._share = 0.9 if gaussian else W["share"]
        self._rows = Draws.empty(self._most, size, gradients=True)
        self.end = self._ends[0]

    def room(self) -> Draws:
        """Rows for the next draws, up to the end of the window."""
        slot = self.count % self._most
        return self._rows.rows(slot, min(slot + self.end - self.count, self._most))

    def recent(self) -> Draws:
        """The latest draws, oldest first."""
        length = min(
            max(int((self._share if self.count > 100 else 0.34) * self.count), 10),
            self._most,
            self.count,
        )
        order = np.arange(self.count - length, self.count) % self._most
        return Draws(*(array[order] for array in self._rows))

    def open_next(self) -> None:
        self.end = next((end for end in self._ends if end > self.count), 2 * self.count)

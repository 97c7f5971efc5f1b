"""The account of all the work that one chain does."""

from collections import Counter

import numpy as np

from pymc_zigzag.process.state import Tally

_SHARE = 0.08  # The most that one check may take of a chain's work.


class Ledger:
    """Each evaluation of the model waits in `tally`, and is shown in the stats of the next draw."""

    def __init__(self) -> None:
        self.tally = Tally()
        self.operations = 0.0  # Only the windows of warm-up count here, and no set-up or check.
        self.passes = 0.0  # The draws so far show so many passes over the data.
        self.checks: Counter[str] = Counter()  # The passes that each check has taken.
        self.unseen = np.zeros(2)  # The next draw that is seen shows these gradients and passes.
        self._deferred = np.zeros(2)

    def charge(self, n_grad: float, n_passes: float) -> None:
        self.tally.n_grad += int(n_grad)
        self.tally.n_passes += n_passes

    def pay_for_setup(self, n_grad: int, n_passes: float) -> None:
        """Show a set-up's gradients in the next draw, and its passes in the next kept one."""
        self.charge(n_grad, n_grad)
        self.defer(0, n_passes)

    def enter(self, stats: np.ndarray) -> None:
        self.passes += sum(stats["n_passes"].tolist())  # For one draw, NumPy's sum is slower.

    def discard(self, n_grad: float, n_passes: float) -> None:
        """Show the work of draws that nobody will see in the next that is seen."""
        self.unseen += n_grad, n_passes
        self.passes -= n_passes  # They will be entered again.

    def set_aside(self) -> None:
        """Keep the work that is waiting from the checks, which would take it for a draw's own."""
        self.unseen += self.tally.n_grad, self.tally.n_passes
        self.tally.n_grad, self.tally.n_passes = 0, 0.0

    def show_unseen(self, stats: np.void) -> None:
        n_grad, n_passes = self.unseen.tolist()
        if n_grad or n_passes:
            stats["n_grad"] += n_grad
            stats["n_passes"] += n_passes
            self.passes += n_passes
            self.unseen[:] = 0

    def defer(self, n_grad: float, n_passes: float) -> None:
        """Hold work for the next kept draw."""
        self._deferred += n_grad, n_passes

    def release(self) -> None:
        self.charge(*self._deferred + self.unseen)
        self._deferred[:] = self.unseen[:] = 0

    def flush(self, stats: np.void) -> None:
        """Show what is waiting in the stats of a draw that has been made already."""
        stats["n_grad"] += self.tally.n_grad
        stats["n_passes"] += self.tally.n_passes
        self.tally.n_grad, self.tally.n_passes = 0, 0.0

    def affords(self, check: object, passes: float) -> bool:
        return self.checks[type(check).__name__] + passes <= _SHARE * self.passes

    def note_check(self, check: object, passes: float) -> None:
        self.checks[type(check).__name__] += passes  # type: ignore[assignment]

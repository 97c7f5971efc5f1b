"""When a run is over, and how many draws its next round should bring it to."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.reports.diagnostics import Diagnostics
from pymc_zigzag.runs.monitor import Monitor, largest_r_hat, least_ess

_log = logging.getLogger("pymc.zigzag")

_MOST_R_HAT = 1.01
_FEWEST_DRAWS = 100  # Fewer do not show their own autocorrelation.
_SPARE = 1.05  # A round aims so far beyond what seems needed.
_LEAST_GROWTH, _LEAST_AFTER_CLOSE_LOOK, _MOST_GROWTH = 1.1, 1.2, 2.5
# After so many draws, a run with no other limit gives up on a variable that does not mix, if the
# draws that it would need would take more than so many operations.
_HOPELESS_DRAWS, _HOPELESS_WORK = 400, 2e11
# A variable does not mix if it has this R-hat, or one effective sample in so many draws.
_HOPELESS_R_HAT, _HOPELESS_MEMORY = 1.3, 400


class Goal:
    """`draws` is the most that each chain is to have. The seconds count from now."""

    def __init__(self, draws: int | None, ess: float | None, max_seconds: float | None) -> None:
        self.draws, self.ess, self.max_seconds = draws, ess, max_seconds
        self.deadline = time.time() + (max_seconds or np.inf)
        self.found: dict[str, Diagnostics] = {}  # These are of all entries, and of `checked` draws.
        self.checked = 0
        self._hopeless: list[str] = []

    def first(self, chains: int) -> int:
        """Return the draws of each chain at which to look first."""
        least = max(_FEWEST_DRAWS, np.ceil(_SPARE * self.ess / chains)) if self.ess else np.inf
        return int(min(least, np.inf if self.draws is None else self.draws))

    def review(self, monitor: Monitor, chains: Sequence[np.ndarray], work: float) -> int:
        """Return the draws at which to look again, which are those so far if the run is over.

        They have taken `work` operations.
        """
        count = min(map(len, chains))
        if not self.ess or count == self.draws:
            return count
        least = _LEAST_GROWTH
        growth = self._growth(monitor.look(chains, closely=False), chains, work)
        if growth <= 1:
            self.found, self.checked = monitor.look(chains, closely=True), count
            growth, least = self._growth(self.found, chains, work), _LEAST_AFTER_CLOSE_LOOK
        if growth <= 1:
            return count
        wanted = np.ceil(count * np.clip(_SPARE * growth, least, _MOST_GROWTH))
        return int(min(wanted, self.draws or np.inf))

    def _growth(
        self, found: dict[str, Diagnostics], chains: Sequence[np.ndarray], work: float
    ) -> float:
        """Return the factor by which the run seems too short."""
        count, draws = min(map(len, chains)), sum(map(len, chains))
        factors = {name: self._shortfall(own) for name, own in found.items()}
        is_unlimited = not (self.draws or self.max_seconds)
        self._hopeless = [
            name
            for name, own in found.items()
            if is_unlimited and count >= _HOPELESS_DRAWS
            if largest_r_hat(own) > _HOPELESS_R_HAT or least_ess(own) < draws / _HOPELESS_MEMORY
            if factors[name] * work > _HOPELESS_WORK
        ]
        return max((factors[name] for name in factors if name not in self._hopeless), default=0.0)

    def _shortfall(self, found: Diagnostics) -> float:
        """The excess of R-hat over 1 falls as the effective samples grow."""
        excess = (largest_r_hat(found) - 1) / (_MOST_R_HAT - 1 - 1e-9)
        return max((self.ess or 0) / least_ess(found), excess)

    def report(self, monitor: Monitor, chains: Sequence[np.ndarray]) -> None:
        """Say what the run has not reached, if anything."""
        count = min(map(len, chains))
        is_late = count != self.draws and time.time() > self.deadline - 0.1 * (
            self.max_seconds or 0
        )
        limit = f"max_seconds={self.max_seconds:g}" if is_late else "the limit that `draws` sets"
        if not self.ess:
            if is_late:
                _log.warning(f"ZigZag stopped at {limit}, with {count} of {self.draws} draws.")
            return
        if self.checked != count:
            self.found, self.checked = monitor.look(chains, closely=True), count
        short = {name: own for name, own in self.found.items() if self._shortfall(own) > 1}
        if not short and count >= min(_FEWEST_DRAWS, self.draws or np.inf):
            return
        cause = f"It stopped at {limit}, and pymc_zigzag.resume goes on."
        if self._hopeless:
            cause = (
                "The chains mix so slowly that it would take very long. The model may have a "
                "symmetry, or not identify those: leave them out of `var_names`, or constrain "
                "them. With `max_seconds` or `draws` the run goes on regardless."
            )
        short = short or self.found
        _log.warning(
            "ZigZag did not reach ess=%g with R-hat below %g for %s: after %d draws the least ESS "
            "is %.0f, and the largest R-hat %.3f. %s",
            *(self.ess, _MOST_R_HAT, quoted(short), count),
            *(min(map(least_ess, short.values())), max(map(largest_r_hat, short.values())), cause),
        )

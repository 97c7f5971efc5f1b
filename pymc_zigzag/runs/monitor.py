"""The diagnostics of a run that is still going."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_zigzag.reports.diagnostics import Diagnostics

Values = Callable[[np.ndarray], dict[str, np.ndarray]]  # From rows that are kept, by variable.

_GLANCED, _SUSPECTS = 16, 8  # A glance sees so many entries of a variable, and its worst so far.


class Monitor:
    """`values` is made at its first use, as most runs are over before anyone looks."""

    def __init__(self, make_values: Callable[[], Values]) -> None:
        self._make_values = make_values
        self._values: Values | None = None
        self._suspects: dict[str, np.ndarray] = {}

    def look(self, chains: Sequence[np.ndarray], closely: bool) -> dict[str, Diagnostics]:
        """Return each variable's diagnostics, for all its entries or only for a few."""
        self._values = self._values or self._make_values()
        count = min(map(len, chains))
        by_chain, found = [self._values(rows[:count]) for rows in chains], {}
        for name in by_chain[0]:
            draws = [values[name].reshape(count, -1) for values in by_chain]
            entries = np.arange(draws[0].shape[1])
            if not closely:
                even = entries[:: len(entries) // _GLANCED + 1]
                entries = np.union1d(even, self._suspects.get(name, even))
            if len(entries):
                found[name] = own = Diagnostics.of(np.array([rows[:, entries] for rows in draws]))
            if len(entries) and closely:
                orders = np.argsort([own.bulk, own.tail, -own.r_hat], axis=1)
                self._suspects[name] = orders[:, :_SUSPECTS].ravel()
        return found


def least_ess(found: Diagnostics) -> float:
    return float(np.fmin.reduce(np.fmin(found.bulk, found.tail), initial=np.inf))


def largest_r_hat(found: Diagnostics) -> float:
    return float(np.fmax.reduce(found.r_hat, initial=1.0))

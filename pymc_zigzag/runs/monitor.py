"""The diagnostics of a run that is still going."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_zigzag.reports.diagnostics import Diagnostics

Values = Callable[[np.ndarray], dict[str, np.ndarray]]  # From rows that are kept, by variable.

_GLANCED, _SUSPECTS = 16, 8  # A glance sees so many entries of a variable, and its likeliest worst.


class Monitor:
    """`values` is made at its first use, as most runs are over before anyone looks."""

    def __init__(self, make_values: Callable[[], Values]) -> None:
        self._make_values = make_values
        self._values: Values | None = None
        self._suspects: dict[str, np.ndarray] = {}
        # A chain is known by its first row. It has its last row so far, and its values in parts.
        self._known: dict[bytes, tuple[np.ndarray, list[dict[str, np.ndarray]]]] = {}

    def look(self, chains: Sequence[np.ndarray], closely: bool) -> dict[str, Diagnostics]:
        """Return each variable's diagnostics, for all its entries or only for a few."""
        count = min(map(len, chains))
        by_chain, found = [self._parts(rows) for rows in chains], {}
        for name in by_chain[0][0]:
            whole = [np.concatenate([part[name] for part in parts]) for parts in by_chain]
            draws = [values[:count].reshape(count, -1) for values in whole]
            entries = np.arange(draws[0].shape[1])
            if not closely and len(entries) > _GLANCED:
                even = entries[:: len(entries) // _GLANCED + 1]
                entries = np.unique([*even, *self._suspects.get(name, ()), *_most_apart(draws)])
            if len(entries):
                found[name] = own = Diagnostics.of(np.array([rows[:, entries] for rows in draws]))
            if len(entries) and closely:
                orders = np.argsort([own.bulk, own.tail, -own.r_hat], axis=1)
                self._suspects[name] = orders[:, :_SUSPECTS].ravel()
        return found

    def _parts(self, rows: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Compute the values of the rows that no earlier look has seen."""
        self._values = self._values or self._make_values()
        last, parts = self._known.get(key := rows[0].tobytes(), (rows[0], []))
        done = sum(len(next(iter(part.values()))) for part in parts)
        if not (0 < done <= len(rows) and np.array_equal(rows[done - 1], last, equal_nan=True)):
            done, parts = 0, []
        if done < len(rows):
            parts = [*parts, self._values(rows[done:])]
        self._known[key] = rows[-1].copy(), parts
        return parts

    def forget(self) -> None:
        self._known.clear()


@np.errstate(all="ignore")
def _most_apart(chains: Sequence[np.ndarray]) -> np.ndarray:
    """Return the entries in whose means or spreads the halves of the chains differ most."""
    halves = [half for draws in chains for half in np.array_split(draws, min(len(draws), 2))]
    means, variances = np.array(
        [(half.mean(axis=0), half.var(axis=0)) for half in halves]
    ).swapaxes(0, 1)
    gaps = means.var(axis=0) / variances.mean(axis=0), np.log(variances).var(axis=0)
    return np.argsort(-np.nan_to_num(gaps), axis=1)[:, : 2 * _SUSPECTS].ravel()


def least_ess(found: Diagnostics) -> float:
    return float(np.fmin.reduce(np.fmin(found.bulk, found.tail), initial=np.inf))


def largest_r_hat(found: Diagnostics) -> float:
    return float(np.fmax.reduce(found.r_hat, initial=1.0))

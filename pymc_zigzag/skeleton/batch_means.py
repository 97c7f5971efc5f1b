"""The asymptotic variance of a time average, by batch means."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_zigzag.skeleton.integrals import Batches

_FEWEST = 16  # Batches over all chains.
_MOST_CELLS = 20_000_000
_FALSE_ALARMS = 1e-3


class Estimate(NamedTuple):
    variance: np.ndarray  # Per unit of process time.
    unsettled: np.ndarray  # Whether it still grows with the length of the batches.


def batches_per_chain(n_switches: int, n_chains: int, n_columns: int) -> int:
    """A power of two, fine enough for `estimate` to choose its batches by merging."""
    wanted = min(2 * n_switches ** (2 / 3), _MOST_CELLS / n_columns)
    return 2 ** max(int(np.ceil(np.log2(max(wanted, _FEWEST) / n_chains))), 0)


def estimate(batches: Batches) -> Estimate:
    """For each column, use about `ESS^⅔` batches, the order that minimises the squared error.

    Batches are compared with the mean of all chains, so chains that disagree raise the estimate.
    """
    counts, variances, largest_share = _by_batch_length(batches)
    with np.errstate(all="ignore"):
        ess = batches.variance * batches.duration.sum() / variances
        long_enough = counts[:, None] <= 0.8 * ess ** (2 / 3)
        level = np.where(long_enough.any(axis=0), long_enough.argmax(axis=0), len(counts) - 1)
        columns = np.arange(variances.shape[1])
        chosen = variances[level, columns]

        # Without a central limit theorem, longer batches keep giving more, until a single
        # excursion makes up most of the estimate.
        risk = _FALSE_ALARMS / variances.size
        freedom = counts[:, None] - 1
        limit = np.maximum(stats.chi2.isf(risk, freedom) / freedom, 1.25)
        growing = (variances > limit * chosen) & (np.arange(len(counts))[:, None] > level)
        usual_share = stats.chi2.isf(risk / counts[level], 1) / counts[level]
        dominated = largest_share[level, columns] > np.maximum(usual_share, 0.25)
    unsettled = growing.any(axis=0) | dominated | ~long_enough.any(axis=0)
    return Estimate(chosen, unsettled & (batches.variance > 0))


def _by_batch_length(batches: Batches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As the batches double in length: their number, the estimate, and one batch's largest share."""
    errors = batches.means - batches.mean()
    counts, variances, shares = [], [], []
    while True:
        chains, per_chain, _ = errors.shape
        terms = errors**2 * (batches.duration / per_chain)[:, None, None]
        total = terms.sum(axis=(0, 1))
        counts.append(chains * per_chain)
        variances.append(total / (counts[-1] - 1))
        shares.append(terms.max(axis=(0, 1)) / np.maximum(total, 1e-300))
        if per_chain == 1 or counts[-1] // 2 < _FEWEST:
            return np.array(counts), np.array(variances), np.array(shares)
        errors = (errors[:, ::2] + errors[:, 1::2]) / 2

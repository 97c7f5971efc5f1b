"""The asymptotic variance of a time average, by batch means."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_zigzag.skeleton.integrals import Batches

_FEWEST = 16  # Batches over all chains.
_MOST_CELLS = 20_000_000
_FALSE_ALARMS = 1e-3


class Estimate(NamedTuple):
    variance: np.ndarray  # It is per unit of process time.
    unsettled: np.ndarray  # Whether it still grows with the length of the batches.


def batches_per_chain(n_switches: int, n_chains: int, n_columns: int) -> int:
    """A power of two, fine enough for `estimate` to choose its batches by merging."""
    wanted = min(2 * n_switches ** (2 / 3), _MOST_CELLS / n_columns)
    return 2 ** max(int(np.ceil(np.log2(max(wanted, _FEWEST) / n_chains))), 0)


def estimate(batches: Batches) -> Estimate:
    """For each column, use about `ESS^⅔` batches, the order that minimises the squared error.

    Batches are compared with the mean of all chains, so chains that disagree raise the estimate.
    """
    counts, variances, heaviness = _by_batch_length(batches)
    with np.errstate(all="ignore"):
        ess = batches.variance * batches.duration.sum() / variances
        long_enough = counts[:, None] <= 0.8 * ess ** (2 / 3)
        level = np.where(long_enough.any(axis=0), long_enough.argmax(axis=0), len(counts) - 1)
        columns = np.arange(variances.shape[1])
        chosen = variances[level, columns]

        # Without a central limit theorem, longer batches keep giving more. In a finite run that
        # ends once they hold the longest excursion, and a few batches then make up the estimate.
        risk = _FALSE_ALARMS / variances.size
        freedom = counts[:, None] - 1
        limit = np.maximum(stats.chi2.isf(risk, freedom) / freedom, 1.25)
        growing = (variances > limit * chosen) & (np.arange(len(counts))[:, None] > level)
        by_chance = np.exp(2 * stats.norm.isf(_FALSE_ALARMS / len(columns)) / np.sqrt(counts - 8.0))
        dominated = heaviness[level, columns] > np.maximum(by_chance[level], 2.0)
        # A rare event makes short batches look heavy too, but long ones even it out.
        dominated &= heaviness[np.maximum(level, np.argmax(counts <= 64)), columns] > 1.7
    unsettled = growing.any(axis=0) | dominated | ~long_enough.any(axis=0)
    return Estimate(chosen, unsettled & (batches.variance > 0))


def _by_batch_length(batches: Batches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List, as the batches double in length, their number, the estimate, and its heaviness.

    That is the ratio of the batches' variance to what their interquartile range suggests.
    """
    errors = batches.means - batches.mean()
    counts, variances, heaviness = [], [], []
    while True:
        chains, per_chain, _ = errors.shape
        scaled = errors * np.sqrt(batches.duration / per_chain)[:, None, None]
        counts.append(chains * per_chain)
        variances.append(np.sum(scaled**2, axis=(0, 1)) / (counts[-1] - 1))
        robust = (np.ptp(np.quantile(scaled, [0.25, 0.75], axis=(0, 1)), axis=0) / 1.349) ** 2
        heaviness.append(variances[-1] / np.maximum(robust, 1e-200 * (1 + variances[-1])))
        if per_chain == 1 or counts[-1] // 2 < _FEWEST:
            return np.array(counts), np.array(variances), np.array(heaviness)
        errors = (errors[:, ::2] + errors[:, 1::2]) / 2

"""The work that an effective sample has taken, measured on a short run of draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.tuning.tuner import within_one_turn

_FORGOTTEN = 0.2  # A lower autocorrelation is hard to tell from noise.
_GROUPS, _ENTRIES = 4, 40  # So many entries of a variable are averaged in so many groups.


class Stretch(NamedTuple):
    x: np.ndarray  # Draws, in the model's coordinates.
    cost: float  # The operations of one.


def work_per_sample(runs: Sequence[Stretch], layout: Layout) -> list[float]:
    """Return, for each run, the operations per effective sample of its slowest variable.

    A run's moves are held against the spread of all runs together. So one that keeps to a part of
    the posterior counts as slow, however briskly it moves there. Ranks stand for the values, and
    their distances from the median for the squares, as in ArviZ's diagnostics.
    """
    columns, firsts = _sample_of_columns(layout)
    pooled = np.vstack([run.x[:, columns] for run in runs])
    ranks = within_one_turn(pooled, layout.angles[columns]).argsort(axis=0).argsort(axis=0)
    shares = (ranks + 0.5) / len(ranks)
    features = np.sqrt(12) * np.hstack([shares, np.abs(2 * shares - 1)])
    firsts = np.r_[firsts, firsts + len(columns)]
    parts = np.split(features, np.cumsum([len(run.x) for run in runs])[:-1])
    reach = min(len(run.x) * run.cost for run in runs) / 3  # All runs get lags of equal work.
    return [
        run.cost * _memory(part, firsts, reach / run.cost)
        for run, part in zip(runs, parts, strict=True)
    ]


def _sample_of_columns(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Some coordinates of each variable, and where each group of them begins."""
    groups: list[np.ndarray] = []
    for _, span in layout.spans:
        own = np.arange(span.start, span.stop)[:: (span.stop - span.start) // _ENTRIES + 1]
        groups += filter(len, np.array_split(own, _GROUPS))
    return np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])


def _memory(features: np.ndarray, firsts: np.ndarray, longest_lag: float) -> float:
    """The longest autocorrelation time of a group. Beyond the last lag, the decay is geometric."""
    sizes = np.diff(firsts, append=features.shape[1])
    total, memory = np.ones(len(firsts)), np.zeros(len(firsts))
    is_open = np.ones(len(firsts), bool)
    for lag in range(1, min(int(max(longest_lag, 1)) + 1, len(features))):
        squares = np.mean((features[lag:] - features[:-lag]) ** 2, axis=0)
        correlation = np.clip(1 - np.add.reduceat(squares, firsts) / (2 * sizes), 0, 1 - 1e-6)
        memory[is_open] = ((total + correlation) / (1 - correlation))[is_open]
        total += 2 * correlation
        is_open &= correlation > _FORGOTTEN
        if not is_open.any():
            break
    return float(memory.max())

"""The time that paths spend below given levels, and from it their quantiles.

A variable that is linear in the path is treated exactly. Any other is taken as straight between
points a small fraction of a standard deviation apart.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_zigzag.process import bend
from pymc_zigzag.process.jit import entry
from pymc_zigzag.skeleton.paths import Paths, pieces
from pymc_zigzag.skeleton.scale import UserScale

_LONGEST_CURVED_PIECE = 1 / 32
_BINS = 64
_RESOLUTION = 1e-2  # The share of the nearer tail within which a quantile is interpolated.
_MOST_PASSES = 12


def _polyline(
    paths: Paths, scale: UserScale, cells: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    longest = np.inf if scale.is_linear_along(paths) else _LONGEST_CURVED_PIECE
    for y, length, cell in pieces(paths, cells, longest):
        yield np.ascontiguousarray(scale(bend.apply(paths.whitening.bends, y))), length, cell


def share_above(bundles: Sequence[Paths], scale: UserScale, level: np.ndarray) -> np.ndarray:
    """For each chain and column, the share of time at or above `level`."""
    shares = []
    for paths in bundles:
        time = np.zeros((len(paths.end), len(level)))
        for values, length, cell in _polyline(paths, scale):
            _add_time_above(values, length, cell, level, time)
        shares.append(time / (paths.end - paths.begin)[:, None])
    return np.concatenate(shares)


def quantiles(bundles: Sequence[Paths], scale: UserScale, q: np.ndarray) -> np.ndarray:
    """Narrow a bracket around each quantile of each column, with a histogram in each pass."""
    least, most = np.inf, -np.inf
    for paths in bundles:
        for values, _, _ in _polyline(paths, scale):
            least = np.minimum(least, values.min(axis=0))
            most = np.maximum(most, values.max(axis=0))
    low = np.tile(least, (len(q), 1))
    width = np.tile((most - least) / _BINS, (len(q), 1))
    duration = sum(np.sum(paths.end - paths.begin) for paths in bundles)
    goal = q[:, None, None]
    for _ in range(_MOST_PASSES):
        bins = np.zeros((*low.shape, _BINS + 1))
        for paths in bundles:
            for values, length, _ in _polyline(paths, scale):
                _add_histograms(values, length, low, width, bins)
        below = np.cumsum(bins, axis=-1) / duration  # At each edge.
        index = np.clip(np.sum(below < goal, axis=-1, keepdims=True) - 1, 0, _BINS - 1)
        left, right = (np.take_along_axis(below, index + k, -1) for k in (0, 1))
        low = low + width * index[..., 0]
        share = np.clip((goal - left) / np.maximum(right - left, 1e-300), 0, 1)
        result = low + width * share[..., 0]
        if (right - left <= _RESOLUTION * np.minimum(goal, 1 - goal)).all():
            break
        width = width / _BINS
    return result


@entry
def _add_time_above(
    values: np.ndarray, length: np.ndarray, cell: np.ndarray, level: np.ndarray, time: np.ndarray
) -> None:
    for k in range(len(length)):
        for i in range(len(level)):
            bottom, top = min(values[k, i], values[k + 1, i]), max(values[k, i], values[k + 1, i])
            if bottom >= level[i]:
                time[cell[k], i] += length[k]
            elif top > level[i]:
                time[cell[k], i] += length[k] * (top - level[i]) / (top - bottom)


@entry
def _add_histograms(
    values: np.ndarray, length: np.ndarray, low: np.ndarray, width: np.ndarray, bins: np.ndarray
) -> None:
    """Add to `bins[..., 0]` the time below `low`, and to `bins[..., n]` that in the nth bin."""
    count = bins.shape[2] - 1
    for j in range(len(low)):
        for i in range(values.shape[1]):
            per_width, under = 1 / width[j, i], 0.0
            for k in range(len(length)):
                a = (values[k, i] - low[j, i]) * per_width
                b = (values[k + 1, i] - low[j, i]) * per_width
                bottom, top = min(a, b), max(a, b)
                if not top >= 0.0:
                    under += length[k]
                elif bottom >= count:
                    continue
                elif top - bottom < 1e-9:
                    bins[j, i, 1 + int(max(bottom, 0.0))] += length[k]
                else:
                    density = length[k] / (top - bottom)
                    under += density * max(-bottom, 0.0)
                    for n in range(int(max(bottom, 0.0)), int(min(top, count - 1.0)) + 1):
                        bins[j, i, 1 + n] += density * (min(top, n + 1.0) - max(bottom, float(n)))
            bins[j, i, 0] += under

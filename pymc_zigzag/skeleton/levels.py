"""The time that paths spend below given levels, and from it their quantiles.

A variable that is linear in the path is treated exactly. Any other is taken as constant on
pieces a small fraction of a standard deviation long, at its value in their middle. Chords would be
biased where a variable jumps, as an angle or an indicator does.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_zigzag.native.jit import entry
from pymc_zigzag.skeleton.paths import Paths, grid, is_crowded, pieces
from pymc_zigzag.skeleton.scale import UserScale

_LONGEST_CURVED_PIECE = 1 / 32
_BINS = 64
_RESOLUTION = 1e-2  # The share of the nearer tail within which a quantile is interpolated.
_MOST_PASSES = 12


def _pieces(paths: Paths, scale: UserScale) -> Iterator[tuple[np.ndarray, ...]]:
    """The variables at the start and at the end of each piece, its length and its chain."""
    if is_crowded(paths):
        for x, length, chain in grid(paths, 1):
            yield *[np.ascontiguousarray(scale(x))] * 2, length, chain
        return
    linear = scale.is_linear_along(paths)
    for y, length, chain in pieces(paths, 1, np.inf if linear else _LONGEST_CURVED_PIECE):
        points = y if linear else (y[:-1] + y[1:]) / 2
        values = np.ascontiguousarray(scale(paths.unfold(points)))
        yield values[: len(length)], values[len(values) - len(length) :], length, chain


def share_above(bundles: Sequence[Paths], scale: UserScale, level: np.ndarray) -> np.ndarray:
    """Return, for each chain and column, the share of time at or above `level`."""
    shares = []
    for paths in bundles:
        time = np.zeros((len(paths.end), len(level)))
        for start, end, length, chain in _pieces(paths, scale):
            _add_time_above(start, end, length, chain, level, time)
        shares.append(time / (paths.end - paths.begin)[:, None])
    return np.concatenate(shares)


def quantiles(bundles: Sequence[Paths], scale: UserScale, q: np.ndarray) -> np.ndarray:
    """Narrow a bracket around each quantile of each column, with a histogram in each pass."""
    least, most = np.inf, -np.inf
    for paths in bundles:
        for start, end, _, _ in _pieces(paths, scale):
            least = np.minimum(least, np.minimum(start.min(axis=0), end[-1]))
            most = np.maximum(most, np.maximum(start.max(axis=0), end[-1]))
    low = np.tile(least, (len(q), 1))
    width = np.tile((most - least) / _BINS, (len(q), 1))
    duration = sum(np.sum(paths.end - paths.begin) for paths in bundles)
    goal = q[:, None, None]
    for _ in range(_MOST_PASSES):
        bins = np.zeros((*low.shape, _BINS + 1))
        for paths in bundles:
            for start, end, length, _ in _pieces(paths, scale):
                _add_histograms(start, end, length, low, width, bins)
        below = np.cumsum(bins, axis=-1) / duration  # There is a share for each edge.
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
    start: np.ndarray,
    end: np.ndarray,
    length: np.ndarray,
    chain: np.ndarray,
    level: np.ndarray,
    time: np.ndarray,
) -> None:
    for k in range(len(length)):
        for i in range(len(level)):
            bottom, top = min(start[k, i], end[k, i]), max(start[k, i], end[k, i])
            if bottom >= level[i]:
                time[chain[k], i] += length[k]
            elif top > level[i]:
                time[chain[k], i] += length[k] * (top - level[i]) / (top - bottom)


@entry
def _add_histograms(
    start: np.ndarray,
    end: np.ndarray,
    length: np.ndarray,
    low: np.ndarray,
    width: np.ndarray,
    bins: np.ndarray,
) -> None:
    """Add to `bins[..., 0]` the time below `low`, and to `bins[..., n]` that in the nth bin."""
    count = bins.shape[2] - 1
    for j in range(len(low)):
        for i in range(start.shape[1]):
            per_width = 1 / width[j, i]
            under = 0.0
            for k in range(len(length)):
                a = (start[k, i] - low[j, i]) * per_width
                b = (end[k, i] - low[j, i]) * per_width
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

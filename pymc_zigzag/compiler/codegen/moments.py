"""Groups of rows, and a few weighted rows for each that have the same sums."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert

_LENGTHS_PER_DOUBLING = 8  # More pads less, and makes new data need new code more often.


class Partition(NamedTuple):
    label: np.ndarray  # Groups are numbered in order of appearance.
    n_groups: int

    @classmethod
    def whole(cls, n: int) -> "Partition":
        return cls(np.zeros(n, np.int64), 1)

    def refined(self, columns: Iterable[np.ndarray], most: int) -> "Partition | None":
        """Split groups until each column is constant in each. Return None beyond `most` groups."""
        label, count = self
        for column in columns:
            bits = np.ascontiguousarray(column).view(np.int64)  # So that NaN equals itself.
            example = np.empty(count, np.int64)
            example[label] = bits
            if not np.array_equal(example[label], bits):
                codes, values = pd.factorize(bits)
                label, groups = pd.factorize(label * len(values) + codes)
                count = len(groups)
            if count > most:
                return None
        return Partition(label, count) if count <= most else None


class Merged(NamedTuple):
    origin: np.ndarray  # Each new row copies this old one of its group.
    weight: np.ndarray
    data: dict[int, np.ndarray]  # Columns that are not the origin's.


def with_equal_moments(
    groups: Partition, data: dict[int, np.ndarray], degree: int, most: int
) -> Merged | None:
    """Rows with each group's sums of any polynomial of this `degree` in the columns of `data`.

    The mean serves for the first degree. For `k` columns the second takes the `k + 1` corners of a
    simplex about the mean. They come from a QR factorisation of the centred rows, which loses no
    digits to a large mean or to columns that are nearly parallel.
    """
    k = sum(map(len, data.values()))
    counts = np.bincount(groups.label)
    corners = k + 1 if degree == 2 else 1
    kept = np.minimum(counts, corners)
    if kept.sum() > most:
        return None
    order = np.argsort(groups.label, kind="stable")
    starts = np.cumsum(counts) - counts
    rank = np.arange(len(order)) - np.repeat(starts, counts)
    origin = order[rank < corners]
    weight = np.repeat(counts / kept, kept)
    if not data:
        return Merged(origin, weight, {})

    old = np.concatenate(list(data.values())).T
    new = old[origin]
    new_starts = np.cumsum(kept) - kept
    for count in np.unique(counts[counts > corners]):
        alike = np.flatnonzero(counts == count)[:, None]
        rows = old[order[starts[alike] + np.arange(count)]]
        centred = rows - rows[:, :1]
        shift = centred.mean(axis=1, keepdims=True)
        if degree == 2:
            root = np.linalg.qr(centred - shift, mode="r")
            shift = shift + np.sqrt(corners / count) * helmert(corners).T @ root
        new[new_starts[alike] + np.arange(corners)] = rows[:, :1] + shift
    ends = np.cumsum([len(columns) for columns in data.values()])
    return Merged(origin, weight, dict(zip(data, np.split(new.T, ends[:-1]), strict=True)))


def padded(rows: Merged) -> Merged:
    """Some rows twice, at half the weight, so that similar data give the same length and code."""
    m = len(rows.origin)
    step = max(2 ** (m.bit_length() - 1) // _LENGTHS_PER_DOUBLING, min(m, 8))
    taken = np.arange(-(-m // step) * step) % m
    weight = (rows.weight / np.bincount(taken))[taken]
    return Merged(rows.origin[taken], weight, {k: new[:, taken] for k, new in rows.data.items()})

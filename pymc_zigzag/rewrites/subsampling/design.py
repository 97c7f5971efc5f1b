"""Which rows go into a batch, and with what weights.

Rows are sorted into classes whose probabilities lie within a factor of 2. Each slot of a batch
belongs to one class and takes any of its rows, so the weights are fixed and a row costs one random
number. A class that would be drawn as often as it has rows is in every batch whole.
"""

from typing import NamedTuple

import numpy as np

# This share of the probabilities is uniform. More guards rows that the probes missed, but is noisy.
_UNIFORM_SHARE = 0.1


class Classes(NamedTuple):
    order: np.ndarray  # Each term's rows, class by class.
    term: np.ndarray
    first: np.ndarray  # These are places in `order`.
    size: np.ndarray
    probability: np.ndarray

    @classmethod
    def of(cls, scores: list[np.ndarray]) -> "Classes":
        """Sampling probabilities in proportion to each row's score, which is overwritten."""
        count = sum(map(len, scores))
        total = sum(float(score.sum(dtype=float)) for score in scores)
        orders, rows = [], []
        for term, score in enumerate(scores):
            score *= (1 - _UNIFORM_SHARE) / _UNIFORM_SHARE * count / total if total > 0 else 0.0
            score += 1
            level = np.log2(score).astype(np.uint8)
            orders.append(np.argsort(level, kind="stable").astype(np.uint32))
            sizes = np.bincount(level)
            probabilities = np.bincount(level, score)
            rows += [
                (term, n, probability)
                for n, probability in zip(sizes, probabilities, strict=True)
                if n
            ]
        terms, sizes, probabilities = map(np.array, zip(*rows, strict=True))
        return cls(
            np.concatenate(orders, dtype=np.uint32),
            terms,
            np.cumsum(sizes) - sizes,
            sizes,
            probabilities,
        )


class Design(NamedTuple):
    """Slot `k` takes one of the `span[k]` rows from `order[first[k]]` on."""

    order: np.ndarray
    first: np.ndarray
    span: np.ndarray
    weight: np.ndarray
    term: np.ndarray  # They are in increasing order.

    def is_within(self, lengths: list[int]) -> bool:
        """Say whether every slot takes a row that its term has."""
        slots = zip(self.first, self.span, self.term, self.weight, strict=True)
        return all(
            0 <= first < first + span <= len(self.order)
            and self.order[first : first + span].max() < lengths[term]
            for first, span, term, _ in slots
        )

    @classmethod
    def empty(cls) -> "Design":
        none = np.zeros(0, np.int64)
        return cls(np.zeros(0, np.uint32), none, none, np.zeros(0), none)

    @classmethod
    def whole(cls, lengths: list[int]) -> "Design":
        """Every row, always."""
        return cls.fixed([np.arange(length, dtype=np.uint32) for length in lengths], lengths)

    @classmethod
    def fixed(cls, rows: list[np.ndarray], lengths: list[int]) -> "Design":
        """Always these `rows` of each term, which stand for all of its `lengths`."""
        order = np.concatenate(rows).astype(np.uint32)
        counts = list(map(len, rows))
        weight = np.repeat(np.divide(lengths, counts), counts)
        term = np.repeat(np.arange(len(lengths)), counts)
        return cls(order, np.arange(len(order)), np.ones(len(order), np.int64), weight, term)

    @classmethod
    def of(cls, classes: Classes, batch_size: int) -> "Design":
        """Make about `batch_size` slots, and one for each class at the least."""
        whole = np.zeros(len(classes.size), bool)
        while True:
            left = max(batch_size - classes.size[whole].sum(), 0)
            share = left * classes.probability / max(classes.probability[~whole].sum(), 1e-300)
            if not (share >= classes.size)[~whole].any():
                break
            whole |= share >= classes.size
        slots = np.where(whole, classes.size, np.maximum(np.round(share), 1)).astype(np.int64)
        # Each slot has a stretch of its class to itself, so no row is drawn twice.
        owner = np.repeat(np.arange(len(slots)), slots)
        rank = np.arange(len(owner)) - np.repeat(np.cumsum(slots) - slots, slots)
        start, stop = ((rank + k) * classes.size[owner] // slots[owner] for k in (0, 1))
        return cls(
            classes.order,
            classes.first[owner] + start,
            stop - start,
            1.0 * (stop - start),
            classes.term[owner],
        )

"""ArviZ's R-hat and effective sample sizes, for many entries at once.

They are those of Vehtari and others (2021), with ArviZ's conventions and so its numbers. ArviZ
takes a millisecond for each entry, which is more than many models take to sample one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from pymc_zigzag.compat.versions import tail_probabilities

FEWEST_DRAWS = 4
_CELLS_AT_ONCE = 50_000  # So many stay in the processor's cache.


class Diagnostics(NamedTuple):
    """Each has one number for each entry. It is NaN if that has one, or there are too few draws."""

    bulk: np.ndarray
    tail: np.ndarray
    r_hat: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, tail: bool = True, r_hat: bool = True) -> "Diagnostics":
        """`draws` has the chains, the draws and the entries along its axes."""
        found = cls(*np.full((3, draws.shape[2]), np.nan))
        with np.errstate(all="ignore"):
            for entries, block in _blocks(draws):
                halves = _split(block)
                scores, median = _normal_scores(halves)
                found.bulk[entries] = _ess(scores)
                if r_hat:
                    folded = _normal_scores(np.abs(halves - median[:, None, None]))[0]
                    found.r_hat[entries] = np.fmax(_r_hat(scores), _r_hat(folded))
                if tail:
                    levels = np.quantile(block, tail_probabilities(), axis=(1, 2), keepdims=True)
                    found.tail[entries] = np.minimum(*(_ess(1.0 * (halves <= q)) for q in levels))
        return found


def _blocks(draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a few entries that have no NaN, and their draws by entry, chain and draw."""
    chains, count, size = draws.shape
    width = max(_CELLS_AT_ONCE // max(chains * count, 1), 1)
    for first in range(0, size if count >= FEWEST_DRAWS else 0, width):
        block = np.moveaxis(draws[..., first : first + width], 2, 0).astype(float, order="C")
        if (is_valid := ~np.isnan(block).any(axis=(1, 2))).any():
            yield first + np.flatnonzero(is_valid), block[is_valid]


def _split(block: np.ndarray) -> np.ndarray:
    half = block.shape[2] // 2
    return np.concatenate([block[..., :half], block[..., -half:]], axis=1)


def _normal_scores(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal quantiles of the ranks, with ties at their mean rank; and the medians."""
    flat = block.reshape(len(block), -1)
    count = flat.shape[1]
    order = (flat.argsort(axis=1) + count * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order].reshape(flat.shape)
    is_new = np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    lengths = np.diff(firsts, append=flat.size)
    table = ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.size)
    scores[order] = np.repeat(table[2 * (firsts % count) + lengths - 1], lengths)
    return scores.reshape(block.shape), ordered[:, [count // 2 - 1, count // 2]].mean(axis=1)


def _r_hat(block: np.ndarray) -> np.ndarray:
    count = block.shape[2]
    between = block.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / block.var(axis=2, ddof=1).mean(axis=1) + 1 - 1 / count)


def _ess(block: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs while those are positive, and never let a pair rise."""
    _, chains, count = block.shape
    means = block.mean(axis=2, keepdims=True)
    spectrum = rfft(block - means, padded := next_fast_len(2 * count, real=True))
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    n_pairs = max((count - 3) // 2, 0) + 1
    covariance = irfft(power, padded)[:, : 2 * n_pairs] / count
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1.0
    pairs, rows = correlation[:, ::2] + correlation[:, 1::2], np.arange(len(block))
    last = np.where((pairs > 0).all(axis=1), n_pairs - 1, np.argmin(pairs > 0, axis=1))
    total = np.sum(
        np.minimum.accumulate(pairs, axis=1), 1, where=np.arange(n_pairs) < last[:, None]
    )
    even = correlation[rows, 2 * last]
    memory = 2 * total - 1 + even * ((even > 0) | (pairs[rows, last] >= 0))
    ess = chains * count / np.maximum(memory, 1 / np.log10(chains * count))
    return np.where(np.ptp(block, axis=(1, 2)) < 1e-15, chains * count, ess)

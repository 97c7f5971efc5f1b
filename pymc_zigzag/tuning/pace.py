"""How fast each coordinate travels, and how far apart the draws are."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

SHORTEST_INTERVAL = 2.0  # On a Gaussian this makes the draws about independent.

_TOP_SPEED = 4.0
_LONGEST_MEMORY = 8  # The autocorrelation time, in draws, to which the slowest coordinate is held.
_MOST_COST = 400  # The mean gradients per draw beyond which the interval does not grow.


def choose_speeds(z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Speeds from whitened draws and their gradients.

    The spread of a coordinate times that of its gradient is 1 on a Gaussian. It is larger where a
    coordinate has far to go but is turned back often, as a hyperparameter is.
    """
    steepness = np.sqrt(np.pi / 2) * np.abs(gradient).mean(axis=0)
    mismatch = np.maximum(z.std(axis=0) * steepness, 1.0)
    return np.clip((mismatch / np.quantile(mismatch, 0.25)) ** 0.75, 1.0, _TOP_SPEED)


def choose_interval(z: np.ndarray, interval: float, cost: float) -> float:
    """A new interval, from draws that were `interval` apart and cost `cost` gradients each."""
    z = z - z.mean(axis=0)
    slowest = max(_autocorrelation_times(z).max(), _autocorrelation_times(z**2).max())
    return max(SHORTEST_INTERVAL, interval * min(slowest / _LONGEST_MEMORY, _MOST_COST / cost, 2))


def _autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """Of each column, in rows, by Geyer's initial monotone sequence."""
    count = len(series)
    padded = next_fast_len(2 * count, real=True)
    spectrum = rfft(series - series.mean(axis=0), padded, axis=0)
    covariance = irfft(spectrum.real**2 + spectrum.imag**2, padded, axis=0)[: count // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    return 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1

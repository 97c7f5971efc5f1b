"""How fast each coordinate travels, and how far apart the draws are."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

# On a Gaussian, draws this far apart are as good as independent, for means and variances alike.
SHORTEST_INTERVAL = 2.1

_TOP_SPEED = 4.0  # Faster mixes a slow coordinate sooner, and widens every other one's bound.
_SPEED_POWER = 0.75  # The share of a coordinate's handicap, in logs, that its speed makes up for.
_LONGEST_MEMORY = 8  # The autocorrelation time, in draws, to which the slowest coordinate is held.
# The least interval in warm-up, and the gradients per draw below which it does not go while fits
# are made. Less of either makes them noisier, and so the kept draws costlier.
_CLOSEST, _CHEAP = 0.7, 7
_DRAWS_PER_GROWTH = 150  # A window may double the interval, and a long one raise it by more.
_DRAWS_FOR_HASTE = 80  # A shorter window could not show a long memory.
# A window of so many cheap draws, whose memory is under so many draws, leaves nothing to fit.
_DRAWS_TO_SETTLE, _SHORT_MEMORY = 200, 4
_MOST_COST = 400  # The mean gradients per draw beyond which the interval does not grow.


def choose_speeds(z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Speeds from whitened draws and their gradients.

    The spread of a coordinate times that of its gradient is 1 on a Gaussian. It is larger where a
    coordinate has far to go but is turned back often, as a hyperparameter is.
    """
    steepness = np.sqrt(np.pi / 2) * np.abs(gradient).mean(axis=0)
    mismatch = np.maximum(z.std(axis=0) * steepness, 1.0)
    # As np.quantile, whose fixed cost shows in the warm-up of a small model.
    quartile = np.interp((len(mismatch) - 1) / 4, np.arange(len(mismatch)), np.sort(mismatch))
    return np.clip((mismatch / quartile) ** _SPEED_POWER, 1.0, _TOP_SPEED)


class Pace(NamedTuple):
    """The time between two draws."""

    kept: float
    warmup: float
    is_settled: bool = False  # Whether the draws are as cheap and independent as they will get.


def choose_pace(z: np.ndarray, old: Pace, cost: float) -> Pace:
    """From a window's draws, and the gradients that a kept draw costs at the `old` pace.

    A chain that forgets quickly needs no long warm-up to see all of its posterior. It takes the
    draws of warm-up closer together, which makes them cheaper.
    """
    series = (z - z.mean(axis=0)).T
    memory = old.warmup * _longest_autocorrelation_time(np.vstack([series, series**2]))
    wanted, growth = memory / _LONGEST_MEMORY, max(len(z) / _DRAWS_PER_GROWTH, 2)
    kept = max(min(wanted, old.kept * min(_MOST_COST / cost, growth)), SHORTEST_INTERVAL)
    is_easy = cost <= _CHEAP and memory <= _SHORT_MEMORY * SHORTEST_INTERVAL
    if is_easy and len(z) >= _DRAWS_TO_SETTLE:
        return Pace(kept, _CLOSEST, is_settled=True)
    closest = max(_CLOSEST, old.kept * _CHEAP / cost)
    return Pace(kept, kept if len(z) < _DRAWS_FOR_HASTE else min(max(wanted, closest), kept))


def _longest_autocorrelation_time(series: np.ndarray) -> float:
    """Over the rows, from the initial monotone sequence. Single precision is ample."""
    count = series.shape[1]
    series = series - series.mean(axis=1, keepdims=True)
    series /= np.maximum(np.abs(series).max(axis=1, keepdims=True), 1e-300)
    padded = next_fast_len(count + count // 4, real=True)
    spectrum = rfft(series.astype(np.float32, order="C"), padded)
    # Lags up to a quarter of the length, which the padding keeps from wrapping around.
    covariance = irfft(spectrum.real**2 + spectrum.imag**2, padded)[:, : count // 8 * 2 or 2]
    pairs = (covariance[:, ::2] + covariance[:, 1::2]) / np.maximum(covariance[:, :1], 1e-30)
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1).max() - 1)

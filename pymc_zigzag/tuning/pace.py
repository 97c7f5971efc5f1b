"""How fast each coordinate travels, and how far apart the draws are."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.tuned import TUNED

# On a Gaussian, draws this far apart are as good as independent, for means and variances alike.
SHORTEST_INTERVAL = 2.1

_CHEAP = 7  # The gradients per draw below which warm-up does not hurry.
_DRAWS_PER_GROWTH = 150  # A window may double the interval, and a long one raise it by more.
_DRAWS_FOR_HASTE = 80  # A shorter window could not show a long memory.


def choose_speeds(z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Speeds from whitened draws and their gradients.

    The spread of a coordinate times that of its gradient is 1 on a Gaussian. It is larger where a
    coordinate has far to go but is turned back often, as a hyperparameter is.
    """
    steepness = np.sqrt(np.pi / 2) * np.abs(gradient).mean(axis=0)
    mismatch = np.maximum(z.std(axis=0) * steepness, 1.0)
    # The fixed cost of np.quantile would show in the warm-up of a small model.
    quartile = np.interp((len(mismatch) - 1) / 4, np.arange(len(mismatch)), np.sort(mismatch))
    return np.clip((mismatch / quartile) ** TUNED.speed_power, 1.0, TUNED.top_speed)


class Pace(NamedTuple):
    """The time between two draws."""

    kept: float
    warmup: float
    memory: float = 0.0  # The longest autocorrelation time, in the same units, once it is known.

    def following(self, memory: float, n_draws: int, cost: float, may_hurry: bool) -> "Pace":
        """The pace of thinning, after a window of `n_draws` and at `cost` gradients per kept draw.

        A chain that forgets quickly needs no long warm-up to see all of its posterior. It takes the
        draws of warm-up closer together, which makes them cheaper.
        """
        wanted = memory / TUNED.longest_memory
        growth = min(TUNED.most_cost / cost, max(n_draws / _DRAWS_PER_GROWTH, 2))
        kept = max(min(wanted, self.kept * growth), SHORTEST_INTERVAL)
        if not may_hurry or n_draws < _DRAWS_FOR_HASTE:
            return Pace(kept, kept, memory)
        closest = max(TUNED.closest, self.kept * _CHEAP / cost)
        return Pace(kept, min(max(wanted, closest), kept), memory)


def pace_with_momentum(memory: float, method: Adjusted) -> Pace:
    """A draw is one trajectory, or several if they are cheap and the chain forgets slowly."""
    shortest = max(SHORTEST_INTERVAL, method.length)
    wanted = memory / TUNED.longest_adjusted_memory
    affordable = TUNED.most_adjusted_cost * method.step_size
    return Pace(max(min(wanted, affordable), shortest), shortest, memory)


def longest_memory(z: np.ndarray) -> float:
    """The longest autocorrelation time of a column or of its square, in draws.

    It is from Geyer's initial monotone sequence. Single precision is ample.
    """
    series = (z - z.mean(axis=0)).T
    series = np.vstack([series, series**2])
    count = series.shape[1]
    series = series - series.mean(axis=1, keepdims=True)
    series /= np.maximum(np.abs(series).max(axis=1, keepdims=True), 1e-300)
    padded = next_fast_len(count + count // 4, real=True)
    spectrum = rfft(series.astype(np.float32, order="C"), padded)
    # Lags up to a quarter of the length, which the padding keeps from wrapping around.
    covariance = irfft(spectrum.real**2 + spectrum.imag**2, padded)[:, : count // 8 * 2 or 2]
    pairs = (covariance[:, ::2] + covariance[:, 1::2]) / np.maximum(covariance[:, :1], 1e-30)
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1).max() - 1)

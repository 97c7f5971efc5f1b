"""How fast each coordinate travels, and how far apart the draws are."""

import numpy as np

Q = dict(alpha=1.0, beta=0.0, top=4.0, interval=2.0, frac=0.15, mem=1.0, dead=1.0)

SHORTEST_INTERVAL = 2.0
_MEAN_WORK = 400  # Gradients per draw beyond which the interval is not lengthened.


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """Each column's integrated autocorrelation time, in rows, by Geyer's initial positive sequence."""
    count = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariance = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, axis=0)[: count // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    return np.maximum(2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1, 0.5)


def choose_pace(
    z: np.ndarray, gradient: np.ndarray, old_speed: np.ndarray, interval: float, cost: float
) -> tuple[np.ndarray, float]:
    """Speeds and an interval, from whitened draws made `interval` apart at `cost` gradients each."""
    z = z - z.mean(axis=0)
    lags = np.maximum(autocorrelation_times(z), autocorrelation_times(z**2))
    mismatch = np.sqrt(np.maximum(z.var(axis=0) * gradient.var(axis=0), 1.0))
    slowness = lags * old_speed ** Q["mem"]
    speed = (
        mismatch ** Q["alpha"]
        * np.maximum(slowness / np.median(slowness) / Q["dead"], 1) ** Q["beta"]
    )
    speed = np.clip(speed / np.quantile(speed, 0.25), 1.0, Q["top"])
    slowest = np.max(lags * np.sqrt(old_speed / speed))
    stretch = min(Q["frac"] * slowest, _MEAN_WORK / cost, 2)
    return speed, max(SHORTEST_INTERVAL, interval * stretch)

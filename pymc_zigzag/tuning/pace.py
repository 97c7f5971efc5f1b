"""How fast each coordinate travels, and how far apart the draws are."""

import numpy as np

Q = dict(alpha=1.0, beta=0.0, top=4.0, interval=2.0, frac=0.15, curv=1, dead=1.0)

_MEAN_WORK = 400  # Gradients per draw beyond which the interval is not lengthened.


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """Each column's integrated autocorrelation time, in rows, by Geyer's initial positive sequence."""
    count = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariance = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, axis=0)[: count // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    return np.maximum(2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1, 0.5)


def choose_pace(z, gradient, interval, old_speed, rate):
    spread, steepness = z.var(axis=0), gradient.var(axis=0)
    z = z - z.mean(axis=0)
    times = interval * np.maximum(autocorrelation_times(z), autocorrelation_times(z**2))
    c = np.sqrt(np.maximum(spread * steepness, 1.0))
    at_unit = times * old_speed
    speed = c ** Q["alpha"] * np.maximum(at_unit / np.median(at_unit) / Q["dead"], 1) ** Q["beta"]
    speed = np.clip(speed / np.quantile(speed, 0.25), 1.0, Q["top"])
    curvature = np.clip(steepness, 0.5, 3) if Q["curv"] else np.ones(len(speed))
    slowest = np.max(times * np.sqrt(old_speed / speed))
    new = max(Q["interval"], min(Q["frac"] * slowest, _MEAN_WORK / rate, 2 * interval))
    return speed, curvature * speed**2, new

"""Whether two points are on the same hill of a density."""

from collections.abc import Callable

import numpy as np

_DEPTH = 1.0  # This is a difference in logp. A chain soon crosses a shallower valley.
_EVEN = np.linspace(0, 1, 9)
_CLOSE = np.array([2.0, 4.0, 8.0])  # Standard deviations, within which a narrow mode falls away.


def same_mode(
    logp: Callable[[np.ndarray], np.ndarray],
    own: np.ndarray,
    shared: np.ndarray,
    distance: float,
) -> bool:
    """Whether no valley parts a chain's `own` mode from `shared`, which is `distance` sds away.

    The line goes on as far again beyond `shared`, where it rises once more if that is a saddle.
    """
    close = _CLOSE[distance > _CLOSE] / max(distance, 1.0)
    shares = np.unique(np.r_[_EVEN, close, 1.5, 2.0])
    heights = np.nan_to_num(logp(own + np.outer(shares, shared - own)), nan=-np.inf)
    rim = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return not (heights < rim - _DEPTH)[shares <= 1].any()

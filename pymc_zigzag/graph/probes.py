"""Points around the initial one, at which a graph is examined before any chain runs."""

from collections.abc import Sequence

import numpy as np

_REACHES = (0.25, 1.0, 2.0)  # The zeros of the initial point itself would hide much.
_CLOSE = 1e-3  # For a model that has a density only very near its initial point.


def probes(point: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Other values for all of these arrays. Not every such point need have a density.

    The first keeps the whole numbers as they are. The next changes every one of them and stays
    among 0, 1 and their present range, so that an indicator or a label remains valid.
    """
    rng = np.random.default_rng(0)

    def moved(value: np.ndarray, reach: float, share: float, upward: bool = False) -> np.ndarray:
        if value.dtype.kind == "f":
            step = reach * rng.uniform(-1, 1, value.shape)
        elif upward:
            step = np.ones(value.shape, int)
        else:
            count = int(value.max(initial=1)) + 1
            other = (value + rng.integers(1, count, value.shape)) % count
            step = (other - value) * (rng.random(value.shape) < share)
        return np.asarray(value + step, value.dtype, order="C")

    plans = [(reach, share, False) for reach, share in zip(_REACHES, (0, 1, 0.5), strict=True)]
    if any(value.dtype.kind != "f" for value in point):
        plans.append((_REACHES[0], 1, True))
    return [[moved(value, *plan) for value in point] for plan in plans]


def close_to(point: Sequence[np.ndarray]) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [
        np.asarray(v + _CLOSE * rng.uniform(-1, 1, v.shape), v.dtype) if v.dtype.kind == "f" else v
        for v in point
    ]

"""The length of the adjusted method's trajectories, from how far their parts have come."""

import numpy as np

from pymc_zigzag.process.adjusted import MARKS, Adjusted, Progress
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.tuning.estimate import leading

_DIRECTIONS = 3  # The widest of one window are watched in the next.
_MOST_GROWTH = 2.5  # One window may lengthen trajectories by this factor.
# The share of its start that a trajectory need forget. A coordinate's square, which follows the
# stores, forgets no more than that however long the trajectory is.
_ENOUGH = 0.55
_FEWEST_STEPS, _MOST_STEPS = 2, 1000  # With fewer, no mark could show that more would pay.


def tune_length(method: Adjusted, z: np.ndarray, interval: float | None) -> None:
    """Choose the length that gains most per gradient, from the whitened draws `z`.

    The gain is a geometric mean of two: the effective samples in the slowest direction, and the
    squared move in all. The first alone would chase a direction that the data do not identify.
    No length exceeds an `interval` that the user gave.
    """
    progress = method.progress
    if not progress.n_trajectories:
        return
    variance = np.hstack([z, z @ progress.directions.T]).var(axis=0)
    squares = progress.squares / progress.n_trajectories
    forgotten = np.minimum(squares / (2 * variance), _ENOUGH)
    slowest = np.nanmin(forgotten / (2 - forgotten), axis=1, initial=1.0)
    n_steps = progress.n_steps / progress.n_trajectories
    in_all = squares[:, : z.shape[1]].sum(axis=1)
    efficiency = (
        slowest**TUNED.slowest_weight * in_all ** (1 - TUNED.slowest_weight) / (n_steps + 1)
    )
    share = MARKS[int(np.argmax(efficiency))]
    if efficiency[-1] == efficiency.max():  # The best length may lie beyond.
        slope = np.log(efficiency[-1] / efficiency[1]) / np.log(n_steps[-1] / n_steps[1])
        share = _MOST_GROWTH ** np.clip(np.nan_to_num(slope), 0, 1)
    shortest = _FEWEST_STEPS * method.step_size
    longest = min(_MOST_STEPS * method.step_size, interval or np.inf)
    method.length = np.clip(share * method.length, shortest, longest)


def watch_widest(method: Adjusted, z: np.ndarray) -> None:
    """Watch the next trajectories along the directions in which the draws `z` spread most."""
    widest = leading(z - z.mean(axis=0), _DIRECTIONS)
    method.progress = Progress(widest / (np.linalg.norm(widest, axis=1, keepdims=True) + 1e-300))

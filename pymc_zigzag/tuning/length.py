"""The length of the adjusted method's trajectories, from how far their parts have come."""

import numpy as np

from pymc_zigzag.process.adjusted import MARKS, Adjusted, Progress
from pymc_zigzag.tuning.estimate import leading

_DIRECTIONS = 3  # The widest of one window are watched in the next.
_MOST_GROWTH = 2.5  # In one window.
# The share of its start that a trajectory need forget. A coordinate's square, which follows the
# stores, forgets no more than that however long the trajectory is.
_ENOUGH = 0.55
_MOST_STEPS = 1000


def tune_length(method: Adjusted, z: np.ndarray, interval: float | None) -> None:
    """Choose the length with the most effective samples per gradient in the slowest direction.

    `z` has the whitened draws. A move's mean square gives the autocorrelation that a trajectory of
    that length would leave. No length exceeds an `interval` that the user gave.
    """
    progress = method.progress
    if not progress.n_trajectories:
        return
    variance = np.hstack([z, z @ progress.directions.T]).var(axis=0)
    forgotten = np.minimum(progress.squares / (2 * progress.n_trajectories * variance), _ENOUGH)
    n_steps = np.ceil(np.array(MARKS) * method.length / method.step_size)
    efficiency = np.nanmin(forgotten / (2 - forgotten), axis=1, initial=1.0) / (n_steps + 1)
    share = MARKS[int(np.argmax(efficiency))]
    if share == 1 or efficiency[-1] == efficiency.max():  # The best length may lie beyond.
        slope = np.log(efficiency[-1] / efficiency[1]) / -np.log(MARKS[1])
        share = _MOST_GROWTH ** np.clip(np.nan_to_num(slope), 0, 1)
    shortest, longest = method.step_size, min(_MOST_STEPS * method.step_size, interval or np.inf)
    method.length = np.clip(share * method.length, shortest, longest)


def watch_widest(method: Adjusted, z: np.ndarray) -> None:
    """Watch the next trajectories along the directions in which the draws `z` spread most."""
    widest = leading(z - z.mean(axis=0), _DIRECTIONS)
    method.progress = Progress(widest / (np.linalg.norm(widest, axis=1, keepdims=True) + 1e-300))

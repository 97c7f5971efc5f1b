"""A region's chart, in which its draws are about standard normal. A jump changes charts."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws
from pymc_zigzag.tuning.tuner import within_one_turn

_FILLED = 0.1  # A short run spreads over at least this share of a standard deviation.


class Chart(NamedTuple):
    """A coordinate that rests at zero, as a sticky one can, is at NaN in every chart."""

    whitening: Whitening
    atoms: np.ndarray  # This is a mask of the coordinates that can rest.
    angles: np.ndarray

    @classmethod
    def of(cls, engine: Engine, draws: Draws, angles: np.ndarray) -> "Chart":
        """Centre the engine's whitening on the draws. Their gradients take out most noise."""
        atoms = np.isin(np.arange(len(angles)), engine.process.coordinates.atoms)
        whitening = engine.whitening._replace(speed=np.ones(len(angles)))
        y, gradient, _ = whitening.unbend(within_one_turn(draws.x.copy(), angles), draws.gradient)
        errors = whitening.inverse(y - whitening.centre) - whitening.transpose(gradient)
        counts = np.isfinite(errors) & ~(atoms & (draws.x == 0))
        shift = np.where(counts, errors, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        centre = whitening.centre + whitening.forward(shift)
        return cls(whitening._replace(centre=centre), atoms, angles)

    def read(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of an engine's positions in the chart, and `log |du/dz|` there."""
        whitening = self.whitening
        y, _, log_slope = whitening.unbend(u, u)
        rests = self.atoms & (u == 0)
        z = whitening.inverse(nearest_turn(y - whitening.centre, self.angles))
        volume = log_slope + whitening.log_volume() - rests @ np.log(whitening.scale)
        return np.where(rests, np.nan, z), volume

    def position(self, z: np.ndarray) -> np.ndarray:
        """Undo `read`. A place more than half a turn from the centre is none, and gives NaN."""
        u = self.whitening.position(np.nan_to_num(z))
        is_beyond = self.angles & (np.abs(u - self.whitening.centre) > np.pi)
        return np.where(np.isnan(z), 0.0, np.where(is_beyond, np.nan, u))

    def weigh(self, draws: Draws) -> tuple[float, float]:
        """Estimate the log of the region's mass, and say about how far that may be off.

        It is the mean of logp plus the entropy of the chart's Gaussian. The mean of `z · ∇U` is
        the dimension, so that serves as a control variate, unless walls or wild gradients spoil it.
        """
        z, volume = self.read(draws.x)
        moves, z = ~np.isnan(z), np.nan_to_num(z)
        height = draws.stats["lp"] + volume + moves.sum(axis=1) * np.log(2 * np.pi) / 2
        pulled = self.whitening.transpose(self.whitening.unbend(draws.x, draws.gradient)[1])
        best, control = height + moves.sum(axis=1) / 2, np.sum(z * pulled - moves, axis=1) / 2
        if abs(control.mean()) < 2 * np.sqrt(z.shape[1]) and (best + control).std() < best.std():
            best += control
        shares = np.clip([moves.mean(axis=0), 1 - moves.mean(axis=0)], 1e-300, 1)
        misfit = np.std(height + np.sum(z * z, axis=1) / 2)
        # A run that is stuck shows that the region is narrower than its chart.
        unseen = np.log(np.clip(z.std(axis=0) / _FILLED, 1e-16, 1))[~self.atoms].sum()
        log_mass = np.nan_to_num(best.mean() - np.sum(shares * np.log(shares)) + unseen, nan=-1e300)
        return float(log_mass), float(np.fmin(misfit, np.sqrt(z.shape[1])))


def nearest_turn(gap: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Take whole turns out of a difference of positions."""
    return gap - angles * 2 * np.pi * np.round(gap / (2 * np.pi)) if angles.any() else gap

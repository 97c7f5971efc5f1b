"""Splitting a posterior softly into one part for each region.

Part `k` has the density `π(x) rₖ(x)`. The shares `rₖ` add up to 1 everywhere, so the parts add up
to the posterior whatever the shares are (Pompe, Holmes and Łatuszyński 2020). Each is sampled as
any posterior is. The shares follow a multivariate t law around each region, whose heavy tails keep
a region from losing its own tails to a wider one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.maps.whitening import Whitening, mix
from pymc_zigzag.native.foreign import Context, Foreign, Pointer, call, foreign
from pymc_zigzag.native.jit import inner
from pymc_zigzag.native.structs import Integers, Matrix, Vector, view

_FREEDOM = 10.0


class Part(NamedTuple):
    region: int
    laws: list[Whitening]  # Each region's is linear, and diagonal if there are angles.
    log_weights: np.ndarray
    angles: np.ndarray

    def log_shares(self, x: np.ndarray) -> np.ndarray:
        """Return `log rₖ` at `x`, with the regions along the first axis."""
        logs = []
        for law, level in zip(self.laws, self._levels(), strict=True):
            gap = x - law.centre
            z = law.inverse(np.where(self.angles, 2 * np.sin(gap / 2), gap))
            power = (_FREEDOM + x.shape[-1]) / 2
            logs.append(level - power * np.log1p(np.sum(z * z, axis=-1) / _FREEDOM))
        return logs - np.logaddexp.reduce(logs)

    def log_share(self, x: np.ndarray) -> np.ndarray:
        return self.log_shares(x)[self.region]

    def of(self, model: Foreign) -> Foreign:
        """Return this part of the density `model`."""
        laws, size = self.laws, len(self.angles)
        shares = _Shares(
            model=model,
            region=self.region,
            level=self._levels(),
            centre=np.array([law.centre for law in laws]),
            scale=np.array([law.scale for law in laws]),
            first=np.cumsum([0, *(len(law.stretch) for law in laws)], dtype=np.int64),
            basis=np.vstack([law.basis for law in laws]),
            shrink=np.concatenate([1 / (1 + law.stretch) - 1 for law in laws]),
            is_angle=self.angles.astype(np.int64),
            slopes=np.zeros((len(laws), size)),
            logs=np.zeros(len(laws)),
            z=np.zeros(size),
        )
        part = Foreign(_density(), shares, model.callbacks, share=model.share)
        part.cost = model.cost
        return part

    def _levels(self) -> np.ndarray:
        return self.log_weights - [law.log_volume() for law in self.laws]


class _Shares(Context):
    model: Foreign
    region: int
    level: Vector
    centre: Matrix
    scale: Matrix
    first: Integers  # A region's rows of `basis` and `shrink` begin here.
    basis: Matrix
    shrink: Vector
    is_angle: Integers
    logs: Vector  # Each region's weighted law has this log density at the latest point.
    slopes: Matrix
    z: Vector


@foreign
def _density(position: Pointer, out: Pointer, shares: _Shares) -> None:
    x, output = view(position, len(shares.z)), view(out, len(shares.z) + 1)
    shares.evaluations = call(shares.model, x, output)
    top, total = -math.inf, 0.0
    for k in range(len(shares.logs)):
        _evaluate_law(shares, k, x)
        top = max(top, shares.logs[k])
    for k in range(len(shares.logs)):
        total += math.exp(shares.logs[k] - top)
    output[0] += shares.logs[shares.region] - top - math.log(total)
    for k in range(len(shares.logs)):
        factor = (k == shares.region) - math.exp(shares.logs[k] - top) / total
        for i in range(len(x)):
            output[i + 1] += factor * shares.slopes[k, i]


@inner
def _evaluate_law(shares: _Shares, k: int, x: np.ndarray) -> None:
    centre, scale, slope, z = shares.centre[k], shares.scale[k], shares.slopes[k], shares.z
    basis = shares.basis[shares.first[k] : shares.first[k + 1]]
    shrink = shares.shrink[shares.first[k] : shares.first[k + 1]]
    for i in range(len(x)):
        gap = x[i] - centre[i]
        slope[i] = (2.0 * math.sin(0.5 * gap) if shares.is_angle[i] else gap) / scale[i]
    mix(basis, shrink, slope, z)
    square = 0.0
    for i in range(len(x)):
        square += z[i] * z[i]
    shares.logs[k] = shares.level[k] - 0.5 * (_FREEDOM + len(x)) * math.log1p(square / _FREEDOM)
    mix(basis, shrink, z, slope)
    for i in range(len(x)):
        turn = math.cos(0.5 * (x[i] - centre[i])) if shares.is_angle[i] else 1.0
        slope[i] *= -turn * (_FREEDOM + len(x)) / ((_FREEDOM + square) * scale[i])

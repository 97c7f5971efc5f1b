"""The map from the process's coordinates to the model's: `y = centre + L z`, then any bends."""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.process import bend
from pymc_zigzag.process.jit import vectorised


class Whitening(NamedTuple):
    """`L = diag(scale) (I + basisᵀ diag(stretch) basis) diag(speed)`.

    The rows of `basis` are orthonormal. With none the map is diagonal, with a few it is diagonal
    plus low rank, and with `d` the middle factor is any symmetric matrix. The first two factors
    whiten; `speed` then lets slow coordinates travel faster.
    """

    centre: np.ndarray
    scale: np.ndarray
    basis: np.ndarray
    stretch: np.ndarray
    speed: np.ndarray
    bends: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scale: np.ndarray) -> "Whitening":
        no_basis, speed = np.zeros((0, len(centre))), np.ones(len(centre))
        return cls(centre.copy(), scale.copy(), no_basis, np.zeros(0), speed, bend.NO_BENDS)

    def within(self, index: np.ndarray, size: int) -> "Whitening":
        """This whitening for the coordinates `index` of `size`, and none for the others."""
        whole = Whitening.diagonal(np.zeros(size), np.ones(size))
        whole = whole._replace(basis=np.zeros((len(self.stretch), size)), stretch=self.stretch)
        whole.centre[index] = self.centre
        whole.scale[index] = self.scale
        whole.speed[index] = self.speed
        whole.basis[:, index] = self.basis
        return whole

    def position(self, z: np.ndarray) -> np.ndarray:
        """The model's unconstrained vector, row by row."""
        y = self.forward(z)
        y += self.centre
        return bend.apply(self.bends, y)

    def forward(self, z: np.ndarray) -> np.ndarray:
        """`L z`, row by row."""
        return self._mix(z * self.speed, self.stretch) * self.scale

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """`L⁻¹ y`, row by row."""
        return self._mix(y / self.scale, 1 / (1 + self.stretch) - 1) / self.speed

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        """`Lᵀ g`, row by row."""
        return self._mix(gradient * self.scale, self.stretch) * self.speed

    def mean_speed(self) -> float:
        """The root mean square speed of the coordinates of `y`: `sqrt(trace(L Lᵀ) / d)`."""
        scale, speed, basis, stretch = self.scale**2, self.speed**2, self.basis, self.stretch
        cross = ((basis * scale) @ basis.T) * ((basis * speed) @ basis.T)
        trace = scale * speed @ (1 + 2 * stretch @ basis**2) + stretch @ cross @ stretch
        return math.sqrt(trace / len(scale))

    def _mix(self, rows: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.basis.T * stretch) @ self.basis if len(stretch) else rows


@vectorised
def _mix(basis: np.ndarray, stretch: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = vector[i]
    blocked = len(basis) // 4 * 4
    for k in range(0, blocked, 4):  # Four rows at a time: one short row cannot fill the processor.
        row0, row1, row2, row3 = basis[k], basis[k + 1], basis[k + 2], basis[k + 3]
        a = b = c = d = 0.0
        for i in range(len(out)):
            a, b = a + row0[i] * vector[i], b + row1[i] * vector[i]
            c, d = c + row2[i] * vector[i], d + row3[i] * vector[i]
        a, b, c, d = a * stretch[k], b * stretch[k + 1], c * stretch[k + 2], d * stretch[k + 3]
        for i in range(len(out)):
            out[i] += a * row0[i] + b * row1[i] + c * row2[i] + d * row3[i]
    for k in range(blocked, len(basis)):
        a = 0.0
        for i in range(len(out)):
            a += basis[k, i] * vector[i]
        for i in range(len(out)):
            out[i] += a * stretch[k] * basis[k, i]


@vectorised
def to_model(whitening: Whitening, z: np.ndarray, x: np.ndarray, work: np.ndarray) -> float:
    """Put the position in `x` and return `log |dx/dy|`. `work` is left for `pull_back`."""
    for i in range(len(x)):
        work[0, i] = z[i] * whitening.speed[i]
    _mix(whitening.basis, whitening.stretch, work[0], x)
    for i in range(len(x)):
        x[i] = whitening.centre[i] + whitening.scale[i] * x[i]
        work[1, i], work[2, i] = 1.0, 0.0
    bends, log_jacobian = whitening.bends, 0.0
    for i in range(bends.shape[1]):
        origin, unit, left, right = bends[0, i], bends[1, i], bends[2, i], bends[3, i]
        if left + right > 0.0:
            value, first, second = bend.curve((x[i] - origin) / unit, left, right)
            x[i] = origin + unit * value
            work[1, i], work[2, i] = first, second / (unit * first)
            log_jacobian += math.log(first)
    return log_jacobian


@vectorised
def pull_back(whitening: Whitening, dlogp: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """The gradient in `z` of the potential, at the position that `to_model` last mapped."""
    for i in range(len(out)):
        work[0, i] = -(dlogp[i] * work[1, i] + work[2, i]) * whitening.scale[i]
    _mix(whitening.basis, whitening.stretch, work[0], out)
    for i in range(len(out)):
        out[i] *= whitening.speed[i]

"""The map from the process's coordinates to the model's.

It is `y = centre + L z`, and then the transforms of `marginal.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.base.trees import Tree, require
from pymc_zigzag.maps import marginal
from pymc_zigzag.native.jit import inner, vectorised
from pymc_zigzag.native.structs import Integers, Matrix, Struct, Vector

_COST_OF_BASIS, _COST_OF_BEND = 0.5, 2  # The first is per entry, and the second per coordinate.
_FACTORS = 16  # A product of so many slopes of marginal transforms does not overflow.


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
    marginals: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scale: np.ndarray) -> "Whitening":
        no_basis = np.zeros((0, len(centre)))
        speed = np.ones(len(centre))
        return cls(centre.copy(), scale.copy(), no_basis, np.zeros(0), speed, marginal.NO_MARGINALS)

    @classmethod
    def restored(cls, saved: Tree, size: int) -> "Whitening":
        """Undo `_asdict`. Compiled code trusts the shapes."""
        new = cls(*(np.array(saved[name], float) for name in cls._fields))
        is_sound = new.centre.shape == new.scale.shape == new.speed.shape == (size,)
        is_sound &= new.basis.shape == (*new.stretch.shape, size)
        require(is_sound and new.marginals.shape in ((4, 0), (4, size)), "a whitening is misshapen")
        return new

    def within(self, index: np.ndarray, size: int) -> "Whitening":
        """Apply this whitening to the coordinates `index` of `size`, and none to the others."""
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
        return self.bend(y)

    @property
    def is_linear(self) -> bool:
        return not self.marginals.size

    @property
    def cost(self) -> float:
        """The operations that it adds to a gradient, at about a nanosecond each."""
        return _COST_OF_BASIS * self.basis.size + _COST_OF_BEND * self.marginals.shape[1]

    def bend(self, y: np.ndarray) -> np.ndarray:
        """Turn rows of `y` into rows of `x`, in place."""
        return marginal.apply(self.marginals, y)

    def unbend(
        self, x: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Turn rows of `x` and `∇U` into `y`, the gradient of its potential, and `log |dx/dy|`."""
        return marginal.invert(self.marginals, x, gradient)

    def forward(self, z: np.ndarray) -> np.ndarray:
        """`L z`, row by row."""
        return self._mix(z * self.speed, self.stretch) * self.scale

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """`L⁻¹ y`, row by row."""
        return self._mix(y / self.scale, 1 / (1 + self.stretch) - 1) / self.speed

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        """`Lᵀ g`, row by row."""
        return self._mix(gradient * self.scale, self.stretch) * self.speed

    def log_volume(self) -> float:
        """`log det L`."""
        return float(np.log(self.scale * self.speed).sum() + np.log1p(self.stretch).sum())

    def mean_speed(self) -> float:
        """The root mean square speed of the coordinates of `y`: `sqrt(trace(L Lᵀ) / d)`."""
        scale = self.scale**2
        speed = self.speed**2
        basis = self.basis
        stretch = self.stretch
        cross = ((basis * scale) @ basis.T) * ((basis * speed) @ basis.T)
        trace = scale * speed @ (1 + 2 * stretch @ basis**2) + stretch @ cross @ stretch
        return math.sqrt(trace / len(scale))

    def _mix(self, rows: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.basis.T * stretch) @ self.basis if len(stretch) else rows


class Coordinates(Struct):
    """A `Whitening` for compiled code, with room to work in."""

    centre: Vector
    scale: Vector
    basis: Matrix
    stretch: Vector
    speed: Vector
    marginals: Matrix
    atoms: Integers  # The coordinates in which `z = 0` stands for `x = 0`, wherever the centre is.
    work: Vector
    # `to_model` leaves each marginal transform's `dx/dy` here, and the slope of its log.
    jacobian: Vector
    log_jacobian_slope: Vector

    def __init__(self, whitening: Whitening) -> None:
        super().__init__(atoms=np.zeros(0, np.int64))
        self.work, self.jacobian, self.log_jacobian_slope = np.zeros((3, len(whitening.centre)))
        self.set(whitening)

    def set(self, whitening: Whitening) -> None:
        for name, array in whitening._asdict().items():
            if array is not vars(self).get(name):
                setattr(self, name, np.ascontiguousarray(array, float))
        self.jacobian[:], self.log_jacobian_slope[:] = 1.0, 0.0

    def whitening(self) -> Whitening:
        return Whitening(*(getattr(self, name) for name in Whitening._fields))


@vectorised
def mix(basis: np.ndarray, stretch: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = vector[i]
    blocked = len(basis) // 4 * 4
    for k in range(0, blocked, 4):  # Four rows at a time: one short row cannot fill the processor.
        row0 = basis[k]
        row1 = basis[k + 1]
        row2 = basis[k + 2]
        row3 = basis[k + 3]
        a = b = c = d = 0.0
        for i in range(len(out)):
            a, b = a + row0[i] * vector[i], b + row1[i] * vector[i]
            c, d = c + row2[i] * vector[i], d + row3[i] * vector[i]
        a = a * stretch[k]
        b = b * stretch[k + 1]
        c = c * stretch[k + 2]
        d = d * stretch[k + 3]
        for i in range(len(out)):
            out[i] += a * row0[i] + b * row1[i] + c * row2[i] + d * row3[i]
    for k in range(blocked, len(basis)):
        a = 0.0
        for i in range(len(out)):
            a += basis[k, i] * vector[i]
        for i in range(len(out)):
            out[i] += a * stretch[k] * basis[k, i]


@vectorised
def _bend(c: Coordinates, x: np.ndarray) -> float:
    """Apply the marginal transforms. With no branch and few logarithms, this is vector code."""
    origin, unit, left, right = c.marginals[0], c.marginals[1], c.marginals[2], c.marginals[3]
    jacobian, slope = c.jacobian, c.log_jacobian_slope
    for i in range(len(x)):
        is_bent = left[i] + right[i] > 0.0
        per_unit = 1.0 / unit[i] if is_bent else 0.0
        value, first, second = marginal.warp((x[i] - origin[i]) * per_unit, left[i], right[i])
        x[i] = origin[i] + unit[i] * value if is_bent else x[i]
        jacobian[i], slope[i] = first, second * per_unit / first
    log_jacobian = 0.0
    for start in range(0, len(x), _FACTORS):
        factors, product = jacobian[start : start + _FACTORS], 1.0
        for i in range(len(factors)):
            product *= factors[i]
        log_jacobian += math.log(product)
    return log_jacobian


@inner
def to_model(c: Coordinates, z: np.ndarray, x: np.ndarray) -> float:
    """Put the position in `x` and return `log |dx/dy|`."""
    for i in range(len(x)):
        c.work[i] = z[i] * c.speed[i]
    mix(c.basis, c.stretch, c.work, x)
    for i in range(len(x)):
        x[i] = c.centre[i] + c.scale[i] * x[i]
    log_jacobian = _bend(c, x) if c.marginals.shape[1] else 0.0
    for k in range(len(c.atoms)):
        i = c.atoms[k]
        x[i] = 0.0 if z[i] == 0.0 else x[i]
    return log_jacobian


@inner
def pull_back(c: Coordinates, output: np.ndarray, gradient: np.ndarray) -> None:
    """`∇U` in `z`, from the model's `output` at the position that `to_model` last mapped."""
    for i in range(len(gradient)):
        c.work[i] = -(output[i + 1] * c.jacobian[i] + c.log_jacobian_slope[i]) * c.scale[i]
    mix(c.basis, c.stretch, c.work, gradient)
    for i in range(len(gradient)):
        gradient[i] *= c.speed[i]

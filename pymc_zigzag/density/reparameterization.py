"""The one interface of the changes of variables between a chain's coordinates and the model's."""

from typing import ClassVar

import numpy as np

_NONE = np.zeros(0, np.int64)


class Reparameterization:
    """The identity. The transport and the slabs of sticking are the others."""

    format: ClassVar[int] = 1  # The earliest stored format that holds it.
    is_identity: ClassVar[bool] = True
    is_costly: bool = False  # Whether a point costs far more than its entries.

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The model's vector, from the chain's along the last axis."""
        return u

    @property
    def coefficients(self) -> np.ndarray:
        """The coordinates that have an indicator, which follow all coordinates in the result."""
        return _NONE

    @property
    def sticky(self) -> np.ndarray:
        """Those of them that can be out."""
        return _NONE

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        """Its stored form, for a path from `start`. `skeleton/reparameterizations.py` reads it."""
        return []


IDENTITY = Reparameterization()

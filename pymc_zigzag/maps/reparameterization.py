"""The interface of the changes of variables between a chain's coordinates and the model's."""

import numpy as np

_NONE = np.zeros(0, np.int64)


class Reparameterization:
    """This base class is the identity. A subclass overrides `forward`, which works in place."""

    format: int | None = 1  # The earliest format of the skeleton that holds it, if any does.
    is_identity = True
    is_costly = False  # Whether mapping a point costs far more than copying it.

    def forward(self, rows: np.ndarray) -> np.ndarray | float:
        """Turn rows into the model's coordinates, and return `log |du/dx|` of each."""
        return 0.0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the model's vector, from the chain's along the last axis."""
        if self.is_identity:
            return u
        x = np.array(u, float, order="C")
        self.forward(x.reshape(-1, x.shape[-1]))
        return x

    @property
    def coefficients(self) -> np.ndarray:
        """The coordinates that have an indicator, which follow all coordinates in the result."""
        return _NONE

    @property
    def sticky(self) -> np.ndarray:
        """The coordinates that can rest at zero."""
        return _NONE

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        """Return the stored form for a path from `start`, which `skeleton/unpacking.py` reads."""
        return []


class Composed(Reparameterization):
    """The map `first`, and after it the map `second`."""

    is_identity = False

    def __init__(self, first: Reparameterization, second: Reparameterization) -> None:
        self.first, self.second = first, second
        self.is_costly = first.is_costly or second.is_costly
        self.format = first.format and second.format and max(first.format, second.format)

    def forward(self, rows: np.ndarray) -> np.ndarray | float:
        return self.first.forward(rows) + self.second.forward(rows)

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        return self.first.pack(start) + self.second.pack(start)


IDENTITY = Reparameterization()

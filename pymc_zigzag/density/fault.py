"""What a chain's checks can find wrong."""

from enum import Enum, auto
from typing import NamedTuple


class Cause(Enum):
    DISCONTINUITY = auto()  # Thinning has met a pole, a wall or a jump.
    FALSE_GRADIENT = auto()  # The gradient that it follows is not the slope of logp.
    MISSES = auto()  # It has missed far more switches than the tolerance allows.
    CAP = auto()  # It has taken a draw early, at `max_grad`.
    WRONG_CODE = auto()  # Our machine code disagrees with NumPy.
    WRONG_REWRITE = auto()  # A rewrite disagrees with the model.
    WRONG_FACTORS = auto()  # What was read of the discrete unknowns does.
    FAR = auto()  # It has left the region that the centre of `subsample` serves.

    @property
    def is_of_thinning(self) -> bool:
        """Whether the adjusted method is the remedy."""
        return self in (Cause.DISCONTINUITY, Cause.FALSE_GRADIENT, Cause.MISSES, Cause.CAP)


class Fault(NamedTuple):
    cause: Cause
    text: str  # A clause for the user, which names the variables.

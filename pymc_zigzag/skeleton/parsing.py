"""Reading stored numbers that may have been damaged, or made to mislead."""

import contextlib
import math
import struct
from collections.abc import Iterator

import numpy as np


class Damaged(ValueError):
    def __init__(self, why: str) -> None:
        super().__init__(
            f"The skeleton is damaged: {why}. Load an unchanged copy of the result, or sample "
            "again; the draws do not depend on it."
        )


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Damaged(otherwise)


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Take whatever the parsers of Python and NumPy raise for damage."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Damaged:
        raise
    except (
        LookupError,
        ValueError,
        TypeError,
        ArithmeticError,
        AttributeError,
        RecursionError,
        struct.error,
    ) as error:
        raise Damaged(f"{what} cannot be read ({error!r:.200})") from None


class Parser:
    """Takes arrays off the front of a vector of floats, never more than it holds."""

    def __init__(self, packed: np.ndarray) -> None:
        self._rest = packed

    def floats(self, *shape: int) -> np.ndarray:
        count = math.prod(shape)
        require(count <= len(self._rest), "its departure is cut short")
        taken = np.array(self._rest[:count], float)
        self._rest = self._rest[count:]
        require(np.isfinite(taken).all(), "its departure is not finite")
        return taken.reshape(shape)

    def integers(self, limit: int, *shape: int) -> np.ndarray:
        """Integers from 0 to below `limit`."""
        taken = self.floats(*shape)
        valid = (taken >= 0) & (taken < limit) & (taken == np.floor(taken))
        require(valid.all(), "an index or a size is out of range")
        return taken.astype(np.int64)

    def count(self, most: int) -> int:
        return int(self.integers(most + 1))

    def skips(self, tag: int) -> bool:
        """Whether `tag` comes next, in which case it is taken."""
        found = len(self._rest) > 0 and bool(self._rest[0] == tag)
        self._rest = self._rest[found:]
        return found

    def exhausted(self) -> bool:
        return not len(self._rest) or bool(np.isnan(self._rest[0]))

    def length(self) -> int:
        """The length of an array that is yet to come."""
        return self.count(len(self._rest))

    def finish(self) -> None:
        require(np.isnan(self._rest).all(), "its departure is longer than it says")

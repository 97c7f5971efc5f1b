"""Some draws of one chain in a row, with their path and the chain's state at their end."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.base import trees
from pymc_zigzag.process.engine import Switches
from pymc_zigzag.process.state import Draws
from pymc_zigzag.skeleton.paths import Departure


class Stretch(NamedTuple):
    first: int  # The number of its first draw.
    draws: Draws
    warmup: Draws  # It has no rows unless they were asked for, and then only in the first stretch.
    switches: Switches | None
    departure: Departure | None
    state: np.ndarray | None  # It is encoded, and None if the chain was stopped in a warm-up.

    @property
    def end(self) -> int:
        return self.first + len(self.draws.x)

    def saved(self) -> trees.Tree:
        assert self.state is not None
        return trees.decode(self.state)

    def without_draws(self) -> "Stretch":
        """Return what a chain needs to go on."""
        switches = self.switches and Switches(*(array[:0] for array in self.switches))
        none = self.draws.rows(0, 0)
        return Stretch(self.end, none, none, switches, None, self.state)

    def followed_by(self, *later: "Stretch") -> "Stretch":
        """A stretch that begins at the first draw, as after a fault, replaces all before it."""
        parts = [self]
        for stretch in later:
            parts = [*parts, stretch] if stretch.first == parts[-1].end > 0 else [stretch]
        if len(parts) == 1:
            return parts[0]._replace(warmup=self.warmup if len(self.warmup.x) else parts[0].warmup)
        draws = Draws(*map(np.concatenate, zip(*(part.draws for part in parts), strict=True)))
        paths, switches = [part.switches for part in parts if part.switches], None
        if len(paths) == len(parts):
            switches = Switches(*map(np.concatenate, zip(*paths, strict=True)))
        return Stretch(parts[0].first, draws, self.warmup, switches, *parts[-1][-2:])

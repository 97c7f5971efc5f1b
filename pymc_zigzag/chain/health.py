"""Watching a chain after warm-up for the signs that its draws may be wrong."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.thinning_check import describe_finding
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.thinning import Thinning

# This multiplies `tolerance`. Lower acts on bad luck, and higher lets a visible bias pass.
_MISS_FACTOR = 10
_GRACE_SWITCHES = 3000  # One miss among the first few switches is not to be taken for a rate.
_FIRST_CHECK = 12  # The checks come at 12, 24, 48... draws.
_LOOK = 96  # The stats are looked at then, and after each so many draws.
_CHECKS = 4  # So many in a row must show a runaway.
_LARGEST_LOG = 300.0  # Beyond it, the square of a log-transformed variable is about to overflow.
_NAMED_SHARE = 0.5  # A coordinate is named if its part in some trouble is this much of the worst.
# A runaway keeps this share of full speed for at least this many standard deviations, its trip
# grows by this factor between checks, and `U` rises less than this per unit of `log |x|`. Looser
# values catch slower runaways, and also some trips into heavy tails.
_FAST, _FAR, _STEADY, _UNCHECKED = 0.25, 5, 1.4, 0.25
_FIELDS = "n_grad", "n_passes", "n_switches", "missed_switches", "diverging"


def _harm(stats: np.ndarray) -> float:
    """Count the missed switches, but those of one stride only by their logarithm.

    The first would have turned the particle back, so one stride up a steep side is not many faults.
    """
    strides = np.maximum(stats["n_violations"], 1)
    return float(np.sum(strides * np.log1p(stats["missed_switches"] / strides)))


class Health:
    """`earlier` is the number of kept draws that came before the chain was last mended."""

    def __init__(self, options: Options, layout: Layout, start: np.ndarray, earlier: int) -> None:
        self.options = options
        self.layout = layout
        self.start = start.copy()
        self.earlier = earlier
        self.count = 0
        self.last_check = _FIRST_CHECK // 2
        self.work = np.zeros(2)  # The gradients and the passes.
        self.missed, self.harm, self.switches = 0.0, 0.0, 0
        self.fleeing = np.zeros(layout.size, int)  # This counts checks in a row.
        self.trip = np.zeros(layout.size)
        self.met: list[Cause] = []  # Each is reported once, in this order.
        self.n_reported = 0

    def until_next_look(self) -> int:
        return min(2 * self.last_check - self.count, _LOOK - self.count % _LOOK)

    def is_at_a_check(self) -> bool:
        return self.count == self.last_check >= _FIRST_CHECK

    def is_at_a_look(self) -> bool:
        return self.is_at_a_check() or self.count % _LOOK == 0

    def watch(self, stats: np.ndarray) -> None:
        """Take in the latest draws, which must not go past the next look."""
        # `pm.sample` asks for one draw at a time, and NumPy's sums would cost more than that draw.
        *work, switches, missed, diverging = (sum(stats[name].tolist()) for name in _FIELDS)
        self.work += work
        self.missed += missed
        self.harm += _harm(stats) if missed else 0.0
        self.switches += switches
        self.count += len(stats)
        if self.count == 2 * self.last_check:
            self.last_check = self.count
        for draw in stats[stats["diverging"]] if diverging else ():
            is_capped = draw["reached_max_grad"]
            other = Cause.CAP if is_capped else Cause.MISSES
            self._meet(Cause.DISCONTINUITY if draw["n_discontinuities"] else other)

    def faults(self, engine: Engine) -> Iterator[Fault]:
        if self.harm > _MISS_FACTOR * self.options.tolerance * (self.switches + _GRACE_SWITCHES):
            self._meet(Cause.MISSES)
        for cause in self.met[self.n_reported :]:
            self.n_reported += 1
            yield Fault(cause, self._describe(cause, engine))

    def _meet(self, cause: Cause) -> None:
        if cause not in self.met:
            self.met.append(cause)

    def _describe(self, cause: Cause, engine: Engine) -> str:
        if cause is Cause.DISCONTINUITY:
            return f"{describe_finding(engine, self.layout)}, which thinning met after warm-up"
        if cause is Cause.MISSES:
            names = self._worst(cast(Thinning, engine.method).learner.caution)
            return (
                f"thinning missed about {self.missed:.2g} of its first {self.switches} switches, "
                f"most of all in {names}, which is well above tolerance={self.options.tolerance:g}"
            )
        names = self._worst(cast(Thinning, engine.method).strain())
        return (
            f"thinning took a draw early, at max_grad={self.options.max_grad} gradients, most of "
            f"which {names} had cost"
        )

    def _worst(self, by_coordinate: np.ndarray) -> str:
        measure = np.nan_to_num(by_coordinate, nan=np.inf)
        return quoted(self.layout.owners(measure >= _NAMED_SHARE * measure.max()))

    def runaways(self, engine: Engine) -> list[str]:
        """Name the variables that keep going at nearly full speed, with nothing to turn them.

        A long trip into a heavy tail looks the same, but there `U` grows faster than `log |x|`, as
        it must if the density is to have a finite integral.
        """
        anchor = engine.anchor
        trip = anchor.x - self.start
        elapsed = self.count * engine.process.interval
        with np.errstate(all="ignore"):
            fast = np.abs(trip) > max(_FAST * elapsed, _FAR) * engine.whitening.scale
            unchecked = -anchor.output[1:] * trip < _UNCHECKED
            steady = ~(trip * self.trip < _STEADY * self.trip**2)
        self.trip = trip
        self.fleeing = (self.fleeing + 1) * (fast & steady & unchecked)
        overflowing = self.layout.transformed_by("LogTransform") & (anchor.x > _LARGEST_LOG)
        return self.layout.owners((self.fleeing >= _CHECKS) & ~self.layout.angles | overflowing)

"""Watching a chain after warm-up for the signs that its draws may be wrong."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.model.layout import Layout, quoted
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.thinning import Thinning
from pymc_zigzag.tuning.choice import describe_finding

_MISS_FACTOR = 10  # Times `tolerance`. Lower warns of bad luck, higher lets a visible bias pass.
_GRACE_SWITCHES = 3000  # So that one miss among the first few switches is not taken for a rate.
_LOOKS = 4  # At 12, 24, 48... draws. This many in a row must show a runaway.
_LARGEST_LOG = 300.0  # Beyond it, the square of a log-transformed variable is about to overflow.
_FIRST_LOOK = 12
_NAMED_SHARE = 0.5  # Of the worst coordinate's part in some trouble, what gets another named too.
# A runaway keeps this share of full speed for at least this many standard deviations, its trip
# grows by this factor between looks, and `U` rises less than this per unit of `log |x|`. Looser
# values catch slower runaways, and also some trips into heavy tails.
_FAST, _FAR, _STEADY, _UNCHECKED = 0.25, 5, 1.4, 0.25
_FIELDS = ("missed_switches", "n_switches", "n_discontinuities", "reached_max_grad")


def runaway(names: list[str]) -> Notice:
    return Notice(
        "runaway",
        f"ZigZag: the chain is running away in {quoted(names)}, so the draws are not from a "
        "posterior. It is probably improper or not identified there: use a proper, more "
        "informative prior. If it is proper, the chain has not yet reached it: raise `tune`.",
    )


def changed_method(reason: str, skeleton: bool) -> Notice:
    text = f"ZigZag: {reason}. Changing from thinning to the exact method='adjusted'."
    if skeleton:
        return Notice("method", f"{text} It records no skeleton.")
    return Notice("method", text, "info")


def failed_check(fault: str, remedy: str) -> Notice:
    return Notice("check", f"ZigZag: {fault}, so the draws may be wrong. {remedy}")


def wrong_code(fault: str, draws_before: int = 0) -> Notice:
    text = (
        f"ZigZag gave up its own code for this model's gradient, as {fault}. It uses PyTensor's, "
        "which is slower. Please report this."
    )
    if not draws_before:
        return Notice("code", text)
    return Notice(
        "late code",
        f"{text} The first {draws_before} draws of a chain came before that, and may be wrong: "
        "drop them, or sample again with compile_kwargs={'mode': 'NUMBA'}.",
    )


def _adjusted(options: Options) -> str:
    """How to ask for the adjusted method, given the options that cannot go with it."""
    if options.sticky:
        return "pm.sample(step=ZigZag(method='adjusted')), without `sticky`"
    rivals = [f"`{name}`" for name in ("skeleton", "bound") if getattr(options, name)]
    rivals += ["`subsample` and any pm.Minibatch"] if options.subsample else []
    return "method='adjusted'" + (f" in place of {' and '.join(rivals)}" if rivals else "")


def thinning_at_a_jump(finding: str, options: Options) -> Notice:
    return Notice(
        "jump",
        f"ZigZag: {finding}. Thinning can overlook it, so the draws may be biased. Use "
        f"{_adjusted(options)}, which is exact for any target.",
    )


def misled(fault: str, options: Options) -> Notice:
    return Notice(
        "gradient",
        f"ZigZag: {fault}. Thinning follows the gradient alone, so the draws are biased. Mend "
        f"it, or use {_adjusted(options)}, which is exact with any gradient.",
    )


def _harm(stats: np.ndarray) -> float:
    """Missed switches, of which those of one stride count only by their logarithm.

    The first would have turned the particle back, so one stride up a steep side is not many faults.
    """
    strides = np.maximum(stats["n_violations"], 1)
    return float(np.sum(strides * np.log1p(stats["missed_switches"] / strides)))


class Health:
    def __init__(self, options: Options, layout: Layout, start: np.ndarray) -> None:
        self.options, self.layout, self.start = options, layout, start.copy()
        self.count, self.next_look = 0, _FIRST_LOOK
        self.missed, self.harm, self.switches = 0.0, 0.0, 0
        self.fleeing = np.zeros(layout.size, int)  # For how many looks in a row.
        self.trip = np.zeros(layout.size)
        self.met: list[str] = []
        self.adjusted = _adjusted(options)

    def review(self, engine: Engine, stats: np.ndarray) -> Iterator[Notice]:
        """Take in the latest draws, which must not go past `next_look`. Each notice comes once."""
        if len(stats) == 1:
            row = stats[0]
            missed, switches, breaks, capped = (row[name] for name in _FIELDS)
        else:
            missed, switches, breaks, capped = (stats[name].sum() for name in _FIELDS)
        self.missed += float(missed)
        self.harm += _harm(stats) if missed else 0.0
        self.switches += int(switches)
        self.count += len(stats)
        tolerance = self.options.tolerance

        if breaks and self._first("discontinuity"):
            yield Notice(
                "discontinuity",
                f"ZigZag: {describe_finding(engine, self.layout)}. Thinning met it after warm-up "
                "(see the stat `n_discontinuities`) and can overlook such places, so the draws "
                f"may be biased. Use {self.adjusted}, which is exact for any target.",
            )
        allowed = _MISS_FACTOR * tolerance * (self.switches + _GRACE_SWITCHES)
        if self.harm > allowed and self._first("missed"):
            names = self._worst(cast(Thinning, engine.method).learner.caution)
            yield Notice(
                "missed",
                f"ZigZag missed about {self.missed:.2g} of its first {self.switches} switches, "
                f"most of all in {names}. That is well above tolerance={tolerance:g}, so the draws "
                f"may be biased. Raise `tune`, reparameterize, or use {self.adjusted}, which is "
                "exact.",
            )
        if capped and self._first("capped"):
            names = self._worst(engine.method.strain(engine.process))
            yield Notice(
                "capped",
                f"ZigZag reached its cap of max_grad={self.options.max_grad} gradients in one draw "
                "and took the draw early (see the stat `reached_max_grad`), which can bias the "
                f"draws. The cost comes most of all from {names}. Raise `tune` or `max_grad`, "
                "lower `interval`, or reparameterize.",
            )
        if self.count == self.next_look:
            self.next_look *= 2
            if (fleeing := self._look_for_runaways(engine)) and self._first("runaway"):
                yield runaway(fleeing)

    def _worst(self, by_coordinate: np.ndarray) -> str:
        measure = np.nan_to_num(by_coordinate, nan=np.inf)
        return quoted(self.layout.owners(measure >= _NAMED_SHARE * measure.max()))

    def _first(self, kind: str) -> bool:
        if kind in self.met:
            return False
        self.met.append(kind)
        return True

    def _look_for_runaways(self, engine: Engine) -> list[str]:
        """Variables that keep going at nearly full speed, with nothing to bring them back.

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
        self.trip, self.fleeing = trip, (self.fleeing + 1) * (fast & steady & unchecked)
        overflowing = self.layout.transformed_by("LogTransform") & (anchor.x > _LARGEST_LOG)
        return self.layout.owners((self.fleeing >= _LOOKS) & ~self.layout.angles | overflowing)

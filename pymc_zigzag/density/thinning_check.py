"""A check, in warm-up, for what thinning cannot sample: a pole, a wall, a jump or a false slope."""

from collections import deque
from typing import cast

import numpy as np

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.process.bisection import rounding_in_logp
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.noisy import NoisyThinning
from pymc_zigzag.process.state import Draws
from pymc_zigzag.process.thinning import Thinning
from pymc_zigzag.tuning.windows import logp_spread

_LATEST = 30  # The draws that show whether the chain has stopped climbing.
_PROBES = (1e-3, 3e-3, 1e-2)  # Steps, in standard deviations.
_LEAST_FALSE_SLOPE = 0.01  # It would move a mean by about this many standard deviations.
_SAME_SLOPE = 1.5  # A wider ratio between the probes would take some curvature for a false slope.
_POLE = 1e8  # No other place is as steep, both in the model's coordinates and in whitened ones.
_GUILTY_SHARE = 0.5  # This share of the gap gets a variable named. Less names bystanders.


class ThinningCheck(Check):
    """Far from the posterior, overflow looks like a wall.

    So nothing counts until the chain has stopped climbing, and then only what was met at a density
    like that of its present draws. After warm-up, the stats show walls and jumps.
    """

    def __init__(self) -> None:
        self.logp: deque[float] = deque(maxlen=_LATEST)

    def watch(self, scene: Scene, draws: Draws, tuning: bool) -> None:
        if tuning:
            self.logp.extend(draws.stats["lp"][-_LATEST:].tolist())

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        engine, layout, may_adjust = (
            scene.engine,
            scene.density.layout,
            scene.source.options.may_adjust,
        )
        moments = [Moment.END_OF_WARMUP] + [Moment.WINDOW] * may_adjust
        if not isinstance(engine.method, Thinning) or scene.density.noisy:
            return None
        if moment not in moments or not self.logp:
            return None
        if may_adjust and is_at_a_pole(engine):
            return Fault(Cause.DISCONTINUITY, describe_finding(engine, layout))
        spread = logp_spread(layout.size)
        if (level := _settled_level(np.array(self.logp), spread)) is None:
            return None
        if text := _false_gradient(engine, layout):  # Bisection would take it for a jump.
            return Fault(Cause.FALSE_GRADIENT, text)
        if may_adjust and engine.method.search.logp_before > level - 2 * spread:
            return Fault(Cause.DISCONTINUITY, describe_finding(engine, layout))
        return None


def _settled_level(logp: np.ndarray, spread: float) -> float | None:
    """Return the level of logp, or None while the chain climbs."""
    early, late = np.array_split(logp, 2)
    if len(late) == 0 or np.median(late) - np.median(early) > spread:
        return None
    return float(np.median(late))


def is_at_a_pole(engine: Engine) -> bool:
    """The process never leaves a pole that it has reached, as it is turned back at once."""
    anchor = engine.anchor
    return all(np.abs(slopes).max() > _POLE for slopes in (anchor.gradient, anchor.output[1:]))


def describe_finding(engine: Engine, layout: Layout) -> str:
    """Name the pole, wall or jump, and each variable that can cross it alone."""
    if is_at_a_pole(engine):
        slopes = np.abs(engine.anchor.output[1:] * engine.whitening.scale)
        return f"logp has a pole in {quoted(layout.owners(slopes >= _GUILTY_SHARE * slopes.max()))}"
    search = cast(Thinning, engine.method).search
    inside = search.before
    step = search.after - search.before
    reach = _PROBES[0] / max(np.abs(engine.whitening.inverse(step)).max(), 1e-300)
    names = _culprits(engine, inside, max(reach, 1.0) * step, layout)
    if np.isfinite(search.logp_after):
        is_noisy = isinstance(engine.method, NoisyThinning)
        return f"logp has a jump in {names}" + is_noisy * ", or its batches are very noisy there"
    return f"logp has a wall in {names} (it or its gradient is -inf or NaN beyond)"


def _false_gradient(engine: Engine, layout: Layout) -> str | None:
    """A complaint if the gradient at the anchor is not the slope of logp, and otherwise None.

    Thinning would sample whatever density that gradient belongs to. The sign is an unexplained
    change in proportion to the step, on both sides. No curve, kink, jump or noise gives that.
    """
    anchor, slopes = engine.anchor, []
    direction = engine.whitening.forward(engine.process.particle.velocity)
    for length in _PROBES:
        moves = np.outer([length, -length], direction)
        slopes.extend(_unexplained(engine, anchor.x, anchor.output, moves) / length)
        if not _LEAST_FALSE_SLOPE < min(slopes) <= max(slopes) < _SAME_SLOPE * min(slopes):
            return None
    names = _culprits(engine, anchor.x, _PROBES[0] * direction, layout)
    return (
        f"the gradient of logp in {names} is not its slope (an Op's gradient is wrong or stopped, "
        "or logp moves in tiny steps)"
    )


def _culprits(engine: Engine, x: np.ndarray, step: np.ndarray, layout: Layout) -> str:
    """The variables whose own part of `step` from `x` changes logp in an unexplained way."""
    if len(layout.blocks) == 1:
        return quoted([layout.blocks[0].name])
    moves = np.zeros((len(layout.blocks), len(step)))
    for row, (_, span) in enumerate(layout.spans):
        moves[row, span] = step[span]
    gaps = _unexplained(engine, x, engine.evaluate(x[None])[0], np.vstack([step, moves, -moves]))
    guilty = (gaps[1:] >= _GUILTY_SHARE * gaps[0]).reshape(2, -1).any(axis=0)
    guilty |= ~guilty.any()
    return quoted(block.name for block, hit in zip(layout.blocks, guilty, strict=True) if hit)


def _unexplained(engine: Engine, x: np.ndarray, here: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return the change in logp, for each move from `x`, that gradients leave unexplained."""
    there = engine.evaluate(x + moves)
    with np.errstate(all="ignore"):
        trapezoid = 0.5 * np.sum((there[:, 1:] + here[1:]) * moves, axis=1)
        rounding = rounding_in_logp(engine.process.precision, here[0], np.abs(x * here[1:]).sum())
        gaps = np.maximum(np.abs(there[:, 0] - here[0] - trapezoid) - rounding, 0.0)
    return np.where(np.isnan(gaps), np.inf, gaps)

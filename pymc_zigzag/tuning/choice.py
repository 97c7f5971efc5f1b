"""Whether thinning should hand over to the adjusted method, and which variables are the reason."""

import numpy as np

from pymc_zigzag.model.layout import Layout, quoted
from pymc_zigzag.process.engine import Engine

# Covering kinks costs about one gradient per unit of time for each unit of offset. Past this much,
# the adjusted method is the cheaper.
_MOST_OFFSET = 25.0


def reason_to_adjust(engine: Engine, logp: np.ndarray, layout: Layout, kinks: bool) -> str | None:
    """What stands in thinning's way, given `logp` at the latest draws; None if nothing does.

    Far from the posterior, overflow looks like a wall. So nothing counts until the chain has
    stopped climbing, and then only what was met at a density like that of its present draws.
    """
    met_at, offsets = engine.state.finding.logp[0], engine.state.envelope["offset"]
    too_kinked = kinks and offsets.sum() > _MOST_OFFSET
    if met_at == -np.inf and not too_kinked:
        return None
    early, late = np.array_split(logp, 2)
    spread = 5 + 3 * np.sqrt(layout.size)
    if len(late) == 0 or np.median(late) - np.median(early) > spread:
        return None
    if met_at > np.median(late) - 2 * spread:
        return describe_finding(engine, layout)
    if too_kinked:
        return f"logp has many kinks in {quoted(layout.owners(offsets > 0.3 * offsets.max()))}"
    return None


def describe_finding(engine: Engine, layout: Layout) -> str:
    """Name the wall or jump, and each variable that can cross it alone."""
    (inside, outside), logp = engine.state.finding
    if len(layout.blocks) == 1:
        crosses = np.ones(1, bool)
    else:
        crosses = _variables_that_cross(engine, inside, outside, layout)
    names = quoted(block.name for block, hit in zip(layout.blocks, crosses, strict=True) if hit)
    if np.isfinite(logp[1]):
        return f"logp has a jump in {names}"
    return f"logp has a wall in {names} (it or its gradient is -inf or NaN beyond)"


def _variables_that_cross(
    engine: Engine, inside: np.ndarray, outside: np.ndarray, layout: Layout
) -> np.ndarray:
    step = outside - inside
    reach = max(1e-3 / max(np.abs(engine.state.whitening.inverse(step)).max(), 1e-300), 1.0)
    moves = np.zeros((len(layout.blocks), len(step)))
    for row, (_, span) in enumerate(layout.spans):
        moves[row, span] = reach * step[span]
    moves = np.vstack([step, moves, -moves])
    here, *_ = outputs = engine.evaluate(np.vstack([inside, inside + moves]))
    there = outputs[1:]
    with np.errstate(all="ignore"):
        gaps = np.abs(
            there[:, 0] - here[0] - 0.5 * np.sum((there[:, 1:] + here[1:]) * moves, axis=1)
        )
    gaps[np.isnan(gaps)] = np.inf
    crosses = (gaps[1:] >= 0.5 * gaps[0]).reshape(2, -1).any(axis=0)
    return crosses | ~crosses.any()

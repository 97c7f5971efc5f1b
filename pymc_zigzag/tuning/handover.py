"""When warm-up hands a chain over from thinning to the adjusted method."""

import numpy as np

from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.tuning.choice import false_gradient, has_many_kinks, reason_to_adjust
from pymc_zigzag.tuning.warmup import DRAWS_FOR_COST, Warmup

GLANCE = 5  # Draws between looks at the kinks, where those could hold a window up.


def hand_over(warmup: Warmup, engine: Engine) -> str | None:
    """Change to the adjusted method if there is a reason to, and return that reason."""
    if not warmup.options.may_adjust or not engine.method.has_path:
        return None
    windows, kinks = warmup.windows, _minds_kinks(warmup)
    reason = reason_to_adjust(engine, windows.recent_stats()["lp"], warmup.layout, kinks)
    if reason or not windows.searching:  # Bisection takes a false gradient for a jump.
        reason = false_gradient(engine, warmup.layout) or reason
    if kinks and not reason and windows.count > DRAWS_FOR_COST:
        reason = warmup.adaptation.objection(warmup.cost(np.median) / warmup.pace.kept)
    if reason:
        engine.method = Adjusted(warmup.layout.size)
    return reason


def may_be_held_up(warmup: Warmup, engine: Engine) -> bool:
    """Whether kinks could make the wait for the end of this window costly."""
    return _minds_kinks(warmup) and engine.method.has_path and warmup.is_costly


def is_held_up(warmup: Warmup, engine: Engine) -> bool:
    is_due = warmup.windows.count % GLANCE == 0 and may_be_held_up(warmup, engine)
    return is_due and has_many_kinks(engine)


def _minds_kinks(warmup: Warmup) -> bool:
    """A kink costs in proportion to the scale, which early windows can overshoot tenfold."""
    options = warmup.options
    may_change = options.may_adjust and not (options.skeleton or options.bound)
    return may_change and not warmup.windows.searching

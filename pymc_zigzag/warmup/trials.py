"""The one rule that chooses a map and a method: run a rival for a while, and keep the cheaper.

A rival is tried only if at its best it would beat the work that has been measured. It may
take a share of the work so far. Costs are counts of operations, so no clock has a say.
"""

import numpy as np

from pymc_zigzag.density.source import Rival
from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.thinning import Thinning
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.warmup.candidate import Candidate
from pymc_zigzag.warmup.measure import Stretch, work_per_sample

ADJUSTED, THINNING = "the adjusted method", "thinning"
_TUNING_WINDOWS = (20, 30)  # In these a rival learns its bound, or its step and its length.
_FEWEST_DRAWS, _MOST_DRAWS = 60, 120  # A run is measured on so many draws.
LENGTH = sum(_TUNING_WINDOWS) + _MOST_DRAWS
_BEST_WITH_MOMENTUM = 18  # Momentum seldom takes fewer gradients per effective sample.
_USUAL_MEMORY = 3  # An autocorrelation time that is not yet measured is taken as so many draws.
_SECOND_CHANCE = 1.5  # A method is tried again once the other takes so many times its work.
_MOST_GAIN = 3  # Momentum seldom saves more than this factor, where a map has failed.
_SHORT_TRAJECTORY = 10  # But a draw with momentum may take only so many gradients.
_LEAST_TIME = 2.5  # No effective sample takes less process time.


def is_of_method(rival: Rival) -> bool:
    return rival.name in (ADJUSTED, THINNING)


def is_owed(rival: Rival) -> bool:
    """Say whether warm-up must try a rival before it ends: a method, or a map that is the safer."""
    return is_of_method(rival) or rival.margin < 1


def price(rival: Rival) -> float:
    """Return the operations that the shortest trial is likely to take."""
    draws = sum(_TUNING_WINDOWS) + _FEWEST_DRAWS
    return rival.outlay + draws * rival.least_gradients * rival.cost


def latest_run(candidate: Candidate) -> Stretch:
    """The latest draws, at the cost that their stretch of path would have after warm-up."""
    tuner = candidate.tuner
    haste = tuner.pace.kept / tuner.pace.warmup
    u = tuner.windows.latest(_FEWEST_DRAWS)[-2 * _MOST_DRAWS :]
    gradients = tuner.gradients_per_kept_draw(candidate.engine) / haste
    if candidate.is_adjusted:
        gradients = tuner.gradients_per_draw(candidate.engine)
    return Stretch(candidate.density.reparameterization(u), candidate.cost * gradients)


def promising_rivals(candidate: Candidate, works: dict[str, float]) -> list[Rival]:
    """List the rivals that could beat the latest window, the one with the cheapest trial first.

    `works` has the work that each has taken before, if it has run.
    """
    tuner, engine = candidate.tuner, candidate.engine
    size, rivals = candidate.layout.size, []
    without_method = candidate.cost - engine.method.upkeep(size)
    if candidate.may_race and not candidate.is_adjusted:
        cost = without_method + Adjusted.upkeep(size)
        rivals.append(
            Rival(ADJUSTED, candidate.plan, cost, _BEST_WITH_MOMENTUM, TUNED.method_margin)
        )
    elif candidate.may_race and works.get(THINNING) != np.inf and not engine.method.has_met_walls():
        cost = without_method + Thinning.upkeep(size)
        least = tuner.misfit(engine).rate * max(tuner.pace.memory / 2, _LEAST_TIME)
        rivals.append(Rival(THINNING, candidate.plan, cost, least, TUNED.method_margin))
    # A first window has the whitening of the start, which would make its map look far too slow.
    for rival in candidate.setting.source.rivals(candidate.plan) if tuner.windows.start else ():
        if not (candidate.part and rival.outlay):  # All parts must be of one graph.
            rivals.append(rival._replace(cost=rival.cost + Adjusted.upkeep(size)))

    draw = candidate.cost * tuner.gradients_per_kept_draw(engine)
    work = draw * max(tuner.pace.memory / tuner.pace.kept or _USUAL_MEMORY, 1)  # It errs upwards.
    bars = [max(rival.bar, _SECOND_CHANCE * works.get(rival.name, 0)) for rival in rivals]
    if work > min(bars, default=np.inf):
        (work,) = work_per_sample([latest_run(candidate)], candidate.layout)
    promising = [rival for rival, bar in zip(rivals, bars, strict=True) if bar < work]
    # Another map must also beat what this one may yet gain by momentum.
    gain = max([work / rival.bar for rival in promising if rival.name == ADJUSTED], default=1)
    gain = min(gain, max(_MOST_GAIN, tuner.gradients_per_draw(engine) / _SHORT_TRAJECTORY))
    promising = [r if is_of_method(r) else r._replace(margin=r.margin * gain) for r in promising]
    return sorted(promising, key=price)


class Trial:
    """A trial holds the candidate that waits while its rival runs."""

    def __init__(self, incumbent: Candidate, rival: Rival, budget: float) -> None:
        self.incumbent, self.run = incumbent, latest_run(incumbent)
        self.name, self.margin, self.budget = rival.name, rival.margin, budget
        (self.work,) = work_per_sample([self.run], incumbent.layout)
        self.is_of_map = not is_of_method(rival)
        self.lengths = list(_TUNING_WINDOWS)
        self.is_measuring = False
        self.is_capped = False  # Thinning at its cap has not even shown what a draw would cost.

    def next_length(self, rival: Candidate) -> int:
        """Return the draws of the rival's next window, or 0 for the end."""
        self.budget -= rival.spent
        draw = rival.cost * rival.tuner.gradients_per_draw(rival.engine)
        self.is_capped = bool(rival.spent) and not rival.is_adjusted and rival.is_at_its_cap()
        if self.is_measuring or self.is_capped or draw * self.margin > self.work:
            return 0
        if self.lengths:
            return self.lengths.pop(0)
        self.is_measuring = True
        return int(np.clip(self.budget / draw, _FEWEST_DRAWS, _MOST_DRAWS))

    def verdict(self, rival: Candidate) -> tuple[float, float]:
        """Return the work of the incumbent and of the rival."""
        if self.is_capped:
            return self.work, np.inf
        if not self.is_measuring:
            draw = rival.cost * rival.tuner.gradients_per_draw(rival.engine)
            return self.work, _USUAL_MEMORY * draw
        before, after = work_per_sample([self.run, latest_run(rival)], rival.layout)
        return before, after

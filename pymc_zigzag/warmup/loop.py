"""The loop of warm-up, which owns the schedule, the trials and the mending of faults.

At the end of each window it mends any fault; or else goes on with a trial, or opens one; or else
lets the candidate learn from the draws. It ends once another window would cost more than it could
save, and the rest of `tune` then costs nothing.
"""

import logging
import sys

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.check import Moment
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.source import Rival
from pymc_zigzag.process.state import Draws
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL
from pymc_zigzag.tuning.tuner import DRAWS_FOR_MARGINALS
from pymc_zigzag.warmup import messages, trials
from pymc_zigzag.warmup.candidate import Candidate
from pymc_zigzag.warmup.trials import ADJUSTED, THINNING, Trial

_log = logging.getLogger("pymc.zigzag")

LATE_LENGTH = 400  # A warm-up that nobody sees has at most so many draws.
_LAST_FIT = 0.9  # The share of `tune` after which nothing more is fitted.
_STRETCH = 1.4  # The factor by which a window may run on, so that no short one has to follow.
_FEWEST_DRAWS = 120  # Warm-up may end early only so many draws after the climb.
# Whether thinning is held up is seen at the end of a window, and with many coordinates at a glance.
# With few, it is excused for the first draws, whose scales are those of the start.
_GLANCE, _MANY, _FIRST_SCALES = 5, 200, 30
_SEARCHING_CAP, _CAP = 150, 3000  # These cap the gradients per draw.
_ENOUGH_FOR_A_MAP, _AFTER_A_MAP = 300, 0.05  # A fit to so many draws leaves this share to gain.
_HIDDEN_AT_ONCE = 100
# The run that weighs a region has so many draws after its climb, or at most so many in all.
_FEWEST_SCOUTED, _MOST_SCOUTED = 40, 150
_SCOUTED_PASSES = 1000  # With `subsample`, that run also ends after so many passes over the data.
_COSTLY_DRAW = 6e6  # A user who waits so many operations for each draw will ask for few.


class Warmup:
    """Call `run` and `review` in turn. A `length` of None is not known, and never ends early."""

    def __init__(self, length: int | None, must_adjust: bool = False) -> None:
        self.must_adjust = must_adjust  # Whether a fault has ruled thinning out.
        self.length, self.count = length, 0
        self.works: dict[str, float] = {}  # What each rival has taken, by its name.
        self.trial: Trial | None = None
        self.is_closing = self.is_over = False
        self.is_hurried = False  # Whether `max_seconds` has cut warm-up short.
        self.is_scouting = False  # It makes no trials while the region may yet be left.

    @property
    def is_short(self) -> bool:
        """Whether it has draws left to make, as it may after beginning again."""
        return not self.is_over and self.count < (self.length or 0)

    def begin(self, candidate: Candidate) -> Candidate:
        self.count, self.is_closing, self.is_over = 0, False, False
        candidate.setting.ledger.set_aside()
        return self._open_window(candidate)

    def run(self, candidate: Candidate, draws: Draws) -> int:
        """Fill some rows of `draws`, and return how many."""
        if self.is_over and self.count < (self.length or 0):
            made = _stay(candidate, draws.rows(0, (self.length or 0) - self.count))
        else:
            made = _move(candidate, draws, self._may_give_way(candidate))
        self.count += made
        return made

    def review(self, candidate: Candidate) -> Candidate:
        """After some draws, return the candidate that is to make the next."""
        windows = candidate.tuner.windows
        is_due = windows.count == windows.end
        if self._is_held_up(candidate):
            self.works[ADJUSTED] = 0.0
            candidate.setting.ledger.operations += candidate.spent
            return self._open_window(candidate.with_method(adjusted=True))
        is_glance = any(windows.count % check.glance == 0 for check in candidate.checks)
        if not is_due and (self.is_over or not is_glance):
            return candidate
        fault = candidate.find_fault(Moment.WINDOW if is_due else Moment.GLANCE)
        if fault and self.trial:
            return self._end_trial(self.trial, candidate, self.trial.work, np.inf)
        if fault and (mended := self.mend(candidate, fault)):
            return mended
        return self._close_window(candidate) if is_due else candidate

    def mend(self, candidate: Candidate, fault: Fault) -> Candidate | None:
        """Begin again without the cause of the `fault`. Where nothing can be done, warn."""
        setting, options = candidate.setting, candidate.options
        if fault.cause.is_of_thinning and not options.may_adjust:
            setting.notices.append(messages.unmended(fault, options, setting.source))
            return None
        if fault.cause.is_of_thinning:
            setting.notices.append(messages.changed_method(fault.text, options.skeleton))
            self.must_adjust = True
            return self.begin(candidate.with_method(adjusted=True))
        plan = candidate.plan
        if fault.cause is Cause.WRONG_CODE:
            setting.notices.append(messages.wrong_code(fault.text))
        else:
            plan = setting.take(setting.source.mend(candidate.scene(), fault, setting.poll))
        return self.begin(candidate.afresh(plan, self.must_adjust))

    def scout(self, candidate: Candidate) -> Candidate:
        """Make just enough hidden draws to weigh the candidate's region. They add to the length."""
        length, self.length, self.is_scouting = self.length, None, True
        unseen, candidate = candidate.setting.ledger.unseen, self.begin(candidate)
        limit = unseen[1] + (_SCOUTED_PASSES if candidate.density.noisy else np.inf)
        while True:
            windows = candidate.tuner.windows
            has_enough = windows.settled >= _FEWEST_SCOUTED and not windows.is_searching
            if windows.count == windows.start and (has_enough or self.count >= _MOST_SCOUTED):
                break
            if unseen[1] > limit and windows.count >= 2 * _GLANCE:
                break
            candidate = self._hide(candidate, _HIDDEN_AT_ONCE)
        self.length, self.is_scouting = length and length + self.count, False
        self._cap(candidate)
        return candidate

    def end(self, candidate: Candidate) -> Candidate:
        """Return the candidate that is to sample, even if a trial is under way.

        A warm-up that has draws left, as after beginning again, makes them now and hides them.
        """
        notices = candidate.setting.notices
        while True:
            while self.is_short:
                candidate = self._hide(candidate, (self.length or 0) - self.count)
            if self.trial:
                candidate = self._dismiss(self.trial, candidate)
            made = self.count
            fault = candidate.find_fault(Moment.END_OF_WARMUP)
            if not fault:
                break
            candidate = self.mend(candidate, fault) or candidate
            self.length = self.length or min(made, LATE_LENGTH)
        if candidate.is_adjusted and candidate.may_race and not self.must_adjust:
            notices.append(messages.won(ADJUSTED))
        if names := candidate.tuner.unsettled(candidate.engine):
            notices.append((messages.unsettled if self.is_hurried else messages.runaway)(names))
        candidate.end_tuning()
        return candidate

    def _hide(self, candidate: Candidate, most: int) -> Candidate:
        setting = candidate.setting
        hidden = Draws.empty(min(most, _HIDDEN_AT_ONCE), setting.source.returned.size)
        if made := self.run(candidate, hidden):
            stats = hidden.stats[:made]
            setting.ledger.discard(stats["n_grad"].sum(), stats["n_passes"].sum())
            candidate = self.review(candidate)
        setting.poll()
        return candidate

    def _dismiss(self, trial: Trial, rival: Candidate) -> Candidate:
        self.trial = None
        trial.incumbent.take_over_from(rival)
        return trial.incumbent

    def _close_window(self, candidate: Candidate) -> Candidate:
        candidate.setting.ledger.operations += candidate.spent
        if self.trial:
            return self._go_on_with_trial(self.trial, candidate)
        if self.is_closing:
            self.is_over = True
            candidate.tuner.open_window(candidate.engine, sys.maxsize)
            return candidate
        return self._open_trial(candidate) or self._learn(candidate)

    def _learn(self, candidate: Candidate) -> Candidate:
        tuner, engine, windows = candidate.tuner, candidate.engine, candidate.tuner.windows
        kept_draw = candidate.cost * tuner.gradients_per_kept_draw(engine)
        setting = candidate.setting
        has_new_map = candidate.density.refit(engine, windows, setting.ledger, setting.poll)
        promise = tuner.learn(engine)
        if has_new_map:  # The old whitening's misfit says nothing of what is left to learn.
            promise = 1.0 if windows.settled < _ENOUGH_FOR_A_MAP else min(promise, _AFTER_A_MAP)
        horizon = (self.length or 0) * np.clip(_COSTLY_DRAW / kept_draw, 1, TUNED.horizon)
        price = windows.next_length() * tuner.pace.warmup / tuner.pace.kept
        _log.debug("Draw %d of warm-up promises a saving of %.2f.", self.count, promise)
        if self._draws_left() <= 0:
            self._tell_what_is_lost(candidate)
        elif promise * horizon > price or not self._may_end(candidate):
            return self._open_window(candidate)
        self.is_closing = True
        tuner.open_window(engine, int(TUNED.closing))
        self._cap(candidate)
        return candidate

    def _may_end(self, candidate: Candidate) -> bool:
        """Say whether warm-up may end early. It never does beside another step."""
        if not self.length or candidate.density.target.others:
            return False
        if candidate.tuner.windows.settled < _FEWEST_DRAWS:
            return False
        return not any(map(trials.is_owed, self._rivals(candidate)))

    def _draws_left(self) -> float:
        """The draws until the last fit."""
        return int(_LAST_FIT * self.length) - self.count if self.length else np.inf

    def _open_window(self, candidate: Candidate) -> Candidate:
        length = candidate.tuner.windows.next_length()
        left = self._draws_left()
        length = max(int(left), 1) if left < _STRETCH * length else length
        candidate.tuner.open_window(candidate.engine, length)
        self._cap(candidate)
        return candidate

    def _cap(self, candidate: Candidate) -> None:
        process = candidate.engine.process
        is_searching = candidate.tuner.windows.is_searching or self.is_scouting
        cap = _SEARCHING_CAP if is_searching else _CAP
        if self.trial or self._may_give_way(candidate):
            cap = int(TUNED.held_up * max(process.interval / SHORTEST_INTERVAL, 1))
        process.max_grad = min(cap, candidate.options.max_grad)

    def _may_give_way(self, candidate: Candidate) -> bool:
        is_untried = ADJUSTED not in self.works and not candidate.is_adjusted
        return candidate.may_race and is_untried and not (self.is_closing or self.trial)

    def _is_held_up(self, candidate: Candidate) -> bool:
        """Whether thinning is too costly even to measure. It may come back by a trial."""
        windows = candidate.tuner.windows
        if candidate.layout.size >= _MANY:
            is_due = windows.count % _GLANCE == 0
        else:
            is_due = windows.count == windows.end >= _FIRST_SCALES
        return is_due and self._may_give_way(candidate) and candidate.is_at_its_cap()

    def _rivals(self, candidate: Candidate) -> list[Rival]:
        if candidate.tuner.windows.is_searching or self.is_scouting:
            return []
        barred = {THINNING: np.inf} if self.must_adjust else {}
        return trials.promising_rivals(candidate, self.works | barred)

    def _open_trial(self, candidate: Candidate) -> Candidate | None:
        """Begin the first affordable trial. One that is owed is made at any price, if late."""
        if self._draws_left() < trials.LENGTH:
            return None
        budget = TUNED.trial_share * candidate.setting.ledger.operations
        is_last_chance = self._draws_left() - candidate.tuner.windows.next_length() < trials.LENGTH
        for rival in self._rivals(candidate):
            if trials.price(rival) > budget and not (is_last_chance and trials.is_owed(rival)):
                continue
            self.works[rival.name] = np.inf
            trial = Trial(candidate, rival, budget)
            if trial.is_of_map:
                new = candidate.with_plan(rival.plan, candidate.may_race or candidate.is_adjusted)
            else:
                new = candidate.with_method(rival.name == ADJUSTED)
            if np.isfinite(new.engine.anchor.output).all():
                self.trial = trial
                return self._go_on_with_trial(trial, new)
        return None

    def _go_on_with_trial(self, trial: Trial, rival: Candidate) -> Candidate:
        if not (length := trial.next_length(rival)):
            return self._end_trial(trial, rival, *trial.verdict(rival))
        if trial.is_of_map and rival.spent:  # Its whitening came from another map's draws.
            rival.tuner.learn(rival.engine)
        else:
            rival.tuner.tune_trajectories(rival.engine)
        rival.tuner.open_window(rival.engine, length)
        self._cap(rival)
        return rival

    def _end_trial(self, trial: Trial, rival: Candidate, before: float, after: float) -> Candidate:
        """`before` is the incumbent's work, and `after` the rival's."""
        saving = before / after
        _log.debug("Draw %d of warm-up: %s saves a factor of %.2f.", self.count, trial.name, saving)
        if not trial.is_of_map:
            self.works[trial.name] = after
            self.works[THINNING if rival.is_adjusted else ADJUSTED] = before
        winner = rival if saving > trial.margin else self._dismiss(trial, rival)
        self.trial = None
        if winner is rival and trial.is_of_map:
            rival.setting.notices.append(messages.won(trial.name))
        return self._open_trial(winner) or self._learn(winner)

    def _tell_what_is_lost(self, candidate: Candidate) -> None:
        tuner, lost = candidate.tuner, []
        if tuner.windows.is_searching:
            lost.append("make sure that the chain has reached the posterior")
        if tuner.adaptation.transformable.any() and tuner.windows.settled < DRAWS_FOR_MARGINALS:
            lost.append("fit marginal transforms")
        if (self.length or 0) * _LAST_FIT < 3 * trials.LENGTH:
            lost += [f"try {rival.name}" for rival in self._rivals(candidate)]
        if lost:
            text = f"ZigZag: tune={self.length} was too short to {' or to '.join(lost)}."
            candidate.setting.notices.append(Notice("tune", text, "info"))


def _move(candidate: Candidate, draws: Draws, may_give_way: bool) -> int:
    """Make draws up to the next glance or the end of the window, and keep them for the fits."""
    windows = candidate.tuner.windows
    room = windows.room()
    periods = [check.glance for check in candidate.checks]
    periods += [_GLANCE] * (may_give_way and candidate.layout.size >= _MANY)
    glances = (period - windows.count % period for period in periods)
    most = min(len(room.x), len(draws.x), *glances)
    made = candidate.runner.run(draws._replace(gradient=room.gradient), most)
    room.x[:made] = draws.x[:made, : candidate.layout.size]
    room.stats[:made] = draws.stats[:made]
    if made:
        windows.add(made, candidate.engine.process.interval)
        candidate.watch(draws.rows(0, made), tuning=True)
    return made


def _stay(candidate: Candidate, draws: Draws) -> int:
    """Repeat the last draw, at no cost."""
    anchor, unknowns = candidate.engine.anchor, candidate.setting.unknowns
    row = np.append(anchor.x, unknowns.values)
    draws.x[:, : len(row)], draws.lp_offset[:] = row, unknowns.lp_offset
    draws.stats[:] = 0
    draws.stats["lp"] = anchor.output[0]
    draws.stats["adjusted"] = candidate.is_adjusted
    candidate.setting.ledger.flush(draws.stats[0])
    return len(draws.x)

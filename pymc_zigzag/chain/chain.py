"""One chain, from its start through warm-up to its draws. Both ways in run this code."""

import copy
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.chain.health import Health
from pymc_zigzag.density.check import Moment
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.ledger import Ledger
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.maps.reparameterization import IDENTITY
from pymc_zigzag.process.engine import BoundViolated, Engine
from pymc_zigzag.process.state import Draws
from pymc_zigzag.skeleton.paths import Departure
from pymc_zigzag.warmup import messages, placing
from pymc_zigzag.warmup.candidate import Candidate, Setting
from pymc_zigzag.warmup.loop import Warmup

_HIDDEN_AT_ONCE = 100
_LATE_WARMUP = 400  # The most draws with which a chain is tuned again after a late fault.


class Spoilt(Exception):
    """The chain has mended a fault, and its draws since warm-up are to be made again."""


class Chain:
    """Make one, and call `fill`. A copy or an unpickled chain must be attached again.

    `tune` is the length of warm-up, or None if that is not known. With `may_redo`, the caller can
    take back the draws that came before a fault, and is told so by `Spoilt`.
    """

    def __init__(
        self,
        source: Source,
        point: Point,
        rng: np.random.Generator,
        tune: int | None,
        record: bool = False,
        may_redo: bool = False,
        poll: Poll = lambda: None,
    ) -> None:
        self.options, self.record, self.may_redo = source.options, record, may_redo
        self.ledger = Ledger()
        self.notices: list[Notice] = []
        self.count = 0  # The draws so far, those of warm-up included.
        self.warmup = None if tune == 0 else Warmup(tune)
        self.health: Health | None = None
        self.has_begun = False
        self.seed = int(copy.deepcopy(rng).integers(2**63))
        # Draws are finished in batches that depend on the clock, so that has its own generator.
        self.finishing = np.random.default_rng([self.seed, 0])
        self._setting = Setting(source, point, rng, poll, self.ledger, self.notices, self.seed)

        self.candidate = plain = Candidate(self._setting, plan=None)
        compiled = source.target.compiled
        checks = compiled.n_grad + source.take_evaluations()
        self.ledger.charge(checks, checks * plain.density.foreign.share)
        self._initial = placing.place(plain.engine, plain.density, point, rng)
        if compiled.fault and not compiled.obstacle:
            self.notices.append(messages.wrong_code(compiled.fault))
        self._setup = source.prepare(self._initial, tune != 0, poll)
        self.cost_of_setup = self._setup._replace(plan=None, notices=[])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def attach(self, source: Source, point: Point, rng: np.random.Generator) -> None:
        self._setting = Setting(
            source, point, rng, lambda: None, self.ledger, self.notices, self.seed
        )
        self.candidate.attach(self._setting)
        if self.warmup and self.warmup.trial:
            self.warmup.trial.incumbent.attach(self._setting)

    @property
    def engine(self) -> Engine:
        return self.candidate.engine

    def follow(self, point: Point, moved: bool) -> None:
        """Catch up with changes to the data, to other steps' variables or, if `moved`, to ours."""
        self._setting.point, density = point, self.candidate.density
        output = density.follow(self.engine, point, moved)
        if output is None:
            return
        if not np.isfinite(output if self.engine.method.has_path else output[:1]).all():
            raise placing.bad_start(self.engine, density, point, output)

    def fill(self, draws: Draws, tuning: bool = False, keep: bool = True) -> None:
        """Make the next draws. Those that are not to be kept stay unfinished."""
        try:
            self._begin()
            if (self.warmup and not tuning) or not (self.warmup or self.health):
                self.end_warmup()
            done = 0
            while done < len(draws.x):
                done += self._advance(draws.rows(done, len(draws.x)) if done else draws, keep)
                self._setting.poll()
        except BoundViolated:
            raise self._violation() from None

    def _advance(self, room: Draws, keep: bool) -> int:
        candidate = self.candidate
        made = self.warmup.run(candidate, room) if self.warmup else self._draw(room)
        if not made:
            return 0
        draws = room if made == len(room.x) else room.rows(0, made)
        if keep:
            candidate.density.finish(draws, self.finishing)
        self.count += made
        if self.warmup:
            self.candidate = self.warmup.review(candidate)
        else:
            self._review(draws, is_last=made == len(room.x))
        return made

    def _begin(self) -> None:
        """Climb from the initial point. This is left to the chain's own thread."""
        if self.has_begun:
            return
        setting = self._setting
        plan = setting.take(self._setup)
        if self.warmup and plan is not None:
            plan = setting.take(
                setting.source.climb(plan, self._initial, setting.rng, setting.poll)
            )
        if plan is not None:
            self.candidate = Candidate(setting, plan)
        self.candidate.begin(self._initial, tune=bool(self.warmup))
        if self.warmup:
            self.warmup.begin(self.candidate)
        self.has_begun = True

    def end_warmup(self) -> None:
        """A warm-up that has begun again gets its full length, in draws that are only counted."""
        self._begin()
        if self.health and not self.warmup:
            return
        while warmup := self.warmup:
            while warmup.is_short:
                self._hide_draws(warmup)
            self.candidate = warmup.end(self.candidate)
            if not (fault := self.candidate.find_fault(Moment.END_OF_WARMUP)):
                self._end_tuning()
            elif mended := warmup.mend(self.candidate, fault):
                self.candidate = mended
                warmup.length = warmup.length or min(self.count, _LATE_WARMUP)
        if not self.count and (fault := self.candidate.find_fault(Moment.END_OF_WARMUP)):
            self._warn(fault)
        self._begin_draws()

    def _hide_draws(self, warmup: Warmup) -> None:
        count = min((warmup.length or 0) - warmup.count, _HIDDEN_AT_ONCE)
        hidden = Draws.empty(count, self._setting.source.returned.size)
        if made := warmup.run(self.candidate, hidden):
            self._discard(
                hidden.stats["n_grad"][:made].sum(), hidden.stats["n_passes"][:made].sum()
            )
            self.candidate = warmup.review(self.candidate)
        self._setting.poll()

    def _discard(self, n_grad: float, n_passes: float) -> None:
        self.ledger.defer(n_grad, n_passes)
        self.ledger.passes -= n_passes  # They will be entered again.

    def _end_tuning(self) -> None:
        tuner = self.candidate.tuner
        if names := tuner.unsettled(self.engine):
            self.notices.append(messages.runaway(names))
        self.engine.process.interval = tuner.pace.kept
        del self.candidate.tuner
        self.warmup = None

    def _begin_draws(self) -> None:
        engine, density = self.engine, self.candidate.density
        engine.process.max_grad = self.options.max_grad
        is_storable = bool(density.reparameterization.format)
        engine.end_warmup(self.record and is_storable)
        through = density.reparameterization if is_storable else IDENTITY
        velocity = engine.process.particle.direction()
        self.departure = Departure(engine.whitening, velocity, through, engine.anchor.z.copy())
        self.ledger.release()
        self.finishing = np.random.default_rng([self.seed, 1, self.count])
        earlier = self.health.count if self.health and not self.may_redo else 0
        self.health = Health(self.options, self.candidate.layout, engine.anchor.x, earlier)

    def _draw(self, room: Draws) -> int:
        assert self.health is not None
        made = self.candidate.runner.run(room, min(len(room.x), self.health.until_next_look()))
        if made:
            draws = room if made == len(room.x) else room.rows(0, made)
            self.candidate.watch(draws, tuning=False)
            self.health.watch(draws.stats)
        return made

    def _review(self, draws: Draws, is_last: bool) -> None:
        """Look for faults, at draws that do not depend on where the clock has made a pause."""
        assert self.health is not None
        health, faults = self.health, []
        if health.is_at_a_check():
            faults.append(self.candidate.find_fault(Moment.SAMPLING))
            if fleeing := health.runaways(self.engine):
                self.notices.append(messages.runaway(fleeing))
        if is_last or health.is_at_a_look():
            faults += health.faults(self.engine)
        for fault in filter(None, faults):
            if self._mend(fault, health):
                break
        if self.ledger.tally.n_grad and not (self.warmup and self.may_redo):
            health.work += self.ledger.tally.n_grad, self.ledger.tally.n_passes
            self.ledger.flush(draws.stats[-1])  # There may be no later draw to show that work.
        if self.warmup and self.may_redo:
            self._discard(*health.work)
            self.count -= health.count
            self.health = None
            raise Spoilt

    def _mend(self, fault: Fault, health: Health) -> bool:
        """Warm up again without the cause of a late fault, unless the options rule that out."""
        options = self.options
        if fault.cause.is_of_thinning:
            is_possible = options.may_adjust and not (options.skeleton or options.bound)
        else:  # A path that PyMC has stored cannot go on through another map.
            is_possible = not (options.subsample or options.sticky or (self.record > self.may_redo))
        if not is_possible:
            self._warn(fault)
            if fault.cause is Cause.WRONG_CODE:
                self.notices.append(messages.came_before(health.earlier + health.count, False))
            return False
        self.warmup = warmup = Warmup(_LATE_WARMUP, must_adjust=self.candidate.is_adjusted)
        self.candidate = warmup.mend(self.candidate, fault) or self.candidate
        self.notices.append(messages.came_before(health.earlier + health.count, self.may_redo))
        return True

    def _warn(self, fault: Fault) -> None:
        self.notices.append(messages.unmended(fault, self.options, self._setting.source))

    def _violation(self) -> SamplingError:
        assert self.options.bound is not None
        anchor, trial = self.engine.anchor, self.engine.process.trial
        return SamplingError(
            f"{self.options.bound.complaint(anchor, trial, self.candidate.layout)} Raise it (it "
            "applies on PyMC's unconstrained scale), or leave `bound` out and ZigZag will learn "
            "one."
        )

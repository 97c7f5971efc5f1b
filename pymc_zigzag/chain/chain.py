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
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.process.engine import BoundViolated, Engine
from pymc_zigzag.process.state import Draws, Unknowns
from pymc_zigzag.regions.jumps import Jumps
from pymc_zigzag.regions.survey import Survey
from pymc_zigzag.skeleton.paths import Atlas, Departure
from pymc_zigzag.warmup import messages, placing
from pymc_zigzag.warmup.candidate import Candidate, Setting
from pymc_zigzag.warmup.loop import LATE_LENGTH, Warmup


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
        self.jumps: Jumps | None = None
        self.is_scouting = self.has_begun = False
        self.seed = int(copy.deepcopy(rng).integers(2**63))
        # Draws are finished in batches that depend on the clock, so that has its own generator.
        self.finishing = np.random.default_rng([self.seed, 0])
        self.unknowns = Unknowns(source.unknowns(point))
        self.setting = self._setting(source, point, rng, poll)
        self._setup: Setup | None = None

    def _setting(
        self, source: Source, point: Point, rng: np.random.Generator, poll: Poll
    ) -> Setting:
        return Setting(
            source, point, rng, poll, self.ledger, self.notices, self.seed, self.unknowns
        )

    def prepare(self) -> Setup:
        """Check the initial point, and do any set-up that the chains share. Returns its cost."""
        source, point = self.setting.source, self.setting.point
        self.candidate = plain = Candidate(self.setting, plan=None)
        compiled = source.target.compiled
        checks = compiled.n_grad + source.take_evaluations()
        self.ledger.charge(checks, checks * plain.density.foreign.share)
        self._initial = placing.place(plain.engine, plain.density, point, self.setting.rng)
        if compiled.fault and not compiled.obstacle:
            self.notices.append(messages.wrong_code(compiled.fault))
        self._setup = source.prepare(self._initial, bool(self.warmup), self.setting.poll)
        return self._setup._replace(plan=None, notices=[])

    def __getstate__(self) -> dict[str, Any]:
        attached = ("setting", "_setup", "_initial")
        return {name: value for name, value in vars(self).items() if name not in attached}

    def attach(self, source: Source, point: Point, rng: np.random.Generator) -> None:
        self.setting = self._setting(source, point, rng, lambda: None)
        for candidate in self.candidates():
            candidate.attach(self.setting)
        if self.warmup and self.warmup.trial:
            self.warmup.trial.incumbent.attach(self.setting)

    @property
    def engine(self) -> Engine:
        return self.candidate.engine

    def candidates(self) -> list[Candidate]:
        """List each region's candidate, with the present one first."""
        return [self.candidate, *(self.jumps.waiting if self.jumps else ())]

    def follow(self, point: Point, moved: bool) -> None:
        """Catch up with changes to the data, to other steps' variables or, if `moved`, to ours."""
        self.setting.point, density = point, self.candidate.density
        self.unknowns.values[:] = self.setting.source.unknowns(point)
        for other in self.candidates()[1:]:
            other.density.follow(other.engine, point, moved=False)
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
                self.setting.poll()
        except BoundViolated:
            raise self._violation() from None

    def _advance(self, room: Draws, keep: bool) -> int:
        if self.jumps and self.jumps.is_due and not self.warmup:
            self.candidate = self.jumps.make(self.candidate)
        candidate = self.candidate
        made = self.warmup.run(candidate, room) if self.warmup else self._draw(room)
        if not made:
            return 0
        draws = room if made == len(room.x) else room.rows(0, made)
        if keep:
            candidate.finish(draws, self.finishing)
        self.count += made
        if self.warmup:
            self.ledger.show_unseen(draws.stats[0])
            self.candidate = self.warmup.review(candidate)
        else:
            self._review(draws, is_last=made == len(room.x))
        return made

    def _begin(self) -> None:
        """Climb from the initial point. This is left to the chain's own thread."""
        if self.has_begun:
            return
        if self._setup is None:
            self.prepare()
        assert self._setup is not None
        setting, self.is_scouting = self.setting, True
        plain = self.candidate
        for _ in range(plain.density.first_sweeps() if self.warmup else 0):
            plain.engine.redraw_unknowns()
        if (plan := setting.take(self._setup)) is not None:
            self.candidate = Candidate(setting, plan)
        if self.warmup:
            survey = Survey(self.candidate, plain.density, self._initial, self.warmup.length)
            self.warmup, self.candidate, self.jumps = survey.settle()
        else:
            self.candidate.begin(self._initial, tune=False)
        self.has_begun = True

    def end_warmup(self) -> None:
        self._begin()
        if self.health and not self.warmup:
            return
        if self.warmup:
            self.candidate, self.warmup = self.warmup.end(self.candidate), None
        elif fault := self.candidate.find_fault(Moment.END_OF_WARMUP):
            self._warn(fault)
        if len({candidate.density.target for candidate in self.candidates()}) > 1:
            self.candidate.confine(None)  # A fault has changed the variables of one part.
            self.jumps = None
        self._begin_paths()
        self.ledger.release()
        self.finishing = np.random.default_rng([self.seed, 1, self.count])
        earlier = self.health.count if self.health and not self.may_redo else 0
        self.health = Health(self.options, self.candidate.layout, self.engine.anchor.x, earlier)

    def _begin_paths(self) -> None:
        """A path gives a region its weight in time, so then all need the same time for a draw."""
        candidates = self.candidates()
        has_path = all(c.engine.method.has_path for c in candidates)
        is_storable = all(c.density.reparameterization.format for c in candidates)
        longest = max(c.engine.process.interval for c in candidates)
        for candidate in candidates:
            engine = candidate.engine
            engine.process.max_grad = self.options.max_grad
            if has_path:
                engine.process.interval = longest
            engine.end_warmup(self.record and has_path and is_storable)
            candidate.first_state = engine.process.particle.direction(), engine.anchor.z.copy()
        self.first_region = self.candidate.region

    def departure(self) -> Departure:
        """Return what a replay of the recorded path needs."""
        regions = []
        for candidate in sorted(self.candidates(), key=lambda candidate: candidate.region):
            (velocity, z), through = candidate.first_state, candidate.density.reparameterization
            regions.append(Departure(candidate.engine.whitening, velocity, through, z))
        return Atlas(regions, self.first_region).departure() if self.jumps else regions[0]

    def stage(self) -> str:
        """Say what the chain is doing. Any thread may ask."""
        if not self.has_begun:
            return "scouting" if self.is_scouting else "waiting"
        if not (warmup := self.warmup):
            return "sampling"
        return "trial" if warmup.trial else "warm-up"

    def pace(self) -> float:
        """Return the gradients per draw since warm-up, or in its present window."""
        if health := self.health:
            return health.work[0] / max(health.count, 1)
        tuner = getattr(self.candidate, "tuner", None)
        return tuner.gradients_per_draw(self.engine) if tuner and self.has_begun else 0.0

    def hurry(self) -> None:
        """End warm-up where it is."""
        if self.has_begun and self.warmup and not self.warmup.is_over:
            self.warmup.is_closing = self.warmup.is_over = self.warmup.is_hurried = True
            self.notices.append(messages.hurried())

    def _draw(self, room: Draws) -> int:
        assert self.health is not None
        most = 1 if self.jumps else min(len(room.x), self.health.until_next_look())
        if made := self.candidate.runner.run(room, most):
            if self.jumps:
                self.jumps.is_due = True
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
        # At any other pause, the work that is waiting is the beginning of the next draw.
        waiting = self.ledger.tally.n_grad, self.ledger.tally.n_passes
        if any(waiting) and (faults or is_last) and not (self.warmup and self.may_redo):
            health.work += waiting
            self.ledger.flush(draws.stats[-1])  # There may be no later draw to show that work.
        if self.warmup and self.may_redo:
            self.ledger.discard(*health.work)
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
        self.warmup = warmup = Warmup(LATE_LENGTH, must_adjust=self.candidate.is_adjusted)
        self.candidate = warmup.mend(self.candidate, fault) or self.candidate
        self.notices.append(messages.came_before(health.earlier + health.count, self.may_redo))
        return True

    def _warn(self, fault: Fault) -> None:
        self.notices.append(messages.unmended(fault, self.options, self.setting.source))

    def _violation(self) -> SamplingError:
        assert self.options.bound is not None
        anchor, trial = self.engine.anchor, self.engine.process.trial
        return SamplingError(
            f"{self.options.bound.complaint(anchor, trial, self.candidate.layout)} Raise it (it "
            "applies on PyMC's unconstrained scale), or leave `bound` out and ZigZag will learn "
            "one."
        )

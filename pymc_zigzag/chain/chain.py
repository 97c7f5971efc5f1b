"""One chain, from its start through warm-up to its draws. Both ways in run this code."""

import copy
import functools
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.base.checks import checked_excess_rates
from pymc_zigzag.base.notices import Notice
from pymc_zigzag.chain import placing
from pymc_zigzag.chain.health import (
    Health,
    changed_method,
    failed_check,
    misled,
    runaway,
    wrong_code,
)
from pymc_zigzag.density.check import AnyPlan, Check, Moment, Scene
from pymc_zigzag.density.code_check import CodeCheck
from pymc_zigzag.density.runner import Poll, Runner
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import BoundViolated, Engine
from pymc_zigzag.process.foreign import Callback, Random
from pymc_zigzag.process.state import Draws
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.tuning.choice import false_gradient, first_method
from pymc_zigzag.tuning.handover import GLANCE, hand_over, is_held_up, may_be_held_up
from pymc_zigzag.tuning.warmup import Warmup, configure, install

_HIDDEN_AT_ONCE = 100


class Chain:
    """Call `attach`, `place`, `prepare` and `start`; then `fill` at will, and `end_warmup` once.

    A chain can be copied or pickled between calls. The copy must be attached again.
    """

    def __init__(self, options: Options, layout: Layout, record: bool) -> None:
        self.options, self.layout, self.record = options, layout, record
        self.engine = Engine(layout.size)
        self.warmup: Warmup | None = None
        self.plan: AnyPlan = None  # Of the set-up.
        self.unreported = np.zeros(2)  # Gradients and passes, for the first kept draw to show.
        self.check: Check | None = None
        self.count = 0  # Draws so far, those of warm-up included.
        self.notices: list[Notice] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    def attach(
        self,
        source: Source,
        values: Point,
        rng: np.random.Generator,
        poll: Poll = lambda: None,
    ) -> None:
        """Connect to a model and a generator. `poll` runs at each pause, and may raise."""
        self._source, self._rng, self._runner = source, rng, Runner(self.engine, poll)
        self._open(values)

    def _open(self, values: Point) -> None:
        self._values, self._density = values, self._source.open(values, self.plan)
        size, rate = self.layout.size, self.options.excess_rate
        excess = None
        if callable(rate):
            excess = Callback(functools.partial(checked_excess_rates, rate), size, size)
        self._density.draw_from(random := Random.of(self._rng))
        self.engine.link(self._density.foreign, self._density.target.precision, random, excess)

    def place(self, values: Point) -> None:
        """Go to the initial point, or near it, and refuse one without density."""
        compiled = self._source.target.compiled
        checks = compiled.n_grad + self._source.take_evaluations()
        self.engine.tally.charge(checks, checks * self._density.foreign.share)
        self._initial = placing.place(self.engine, self._density, values, self._rng)
        if compiled.fault and not compiled.obstacle:
            self.notices.append(wrong_code(compiled.fault))

    def prepare(self, tune: bool) -> Setup:
        """Take up the source's set-up for the initial point, and its cost if it was done for us."""
        setup = self._source.prepare(self._initial, tune, self._runner.poll)
        self._take_up(setup, self._initial)
        if self.plan is not None:
            self.engine.place(self._density.position(self._initial))
        return setup

    def _take_up(self, setup: Setup, values: Point) -> None:
        self.charge(setup)
        self.notices += setup.notices
        if setup.plan is not self.plan:
            self.plan = setup.plan
            self._open(values)

    def charge(self, setup: Setup) -> None:
        self.engine.tally.charge(setup.n_grad, setup.n_grad)
        self.unreported[1] += setup.n_passes

    def start(self, tune: bool, length: int | None = None) -> None:
        """Begin there, or with `tune` wherever a jitter and the optimiser lead from there.

        `length` is that of warm-up, if it is known.
        """
        self.length = length
        # Draws are finished in batches that depend on the clock, so that has its own generator.
        self.finishing_seed = int(copy.deepcopy(self._rng).integers(2**63))
        self.finishing = np.random.default_rng([self.finishing_seed, 0])
        if tune and self.plan is not None:
            setup = self._source.climb(self.plan, self._initial, self._rng, self._runner.poll)
            self._take_up(setup, self._initial)
            if self._density.reparameterization().is_identity:
                self.engine.place(self._density.position(self._initial))
        self._launch(self._initial, tune)

    def _launch(self, values: Point, tune: bool) -> None:
        engine, adaptation = self.engine, self._density.adaptation(self.options)
        self.check = self._source.check(self.plan, self.finishing_seed)
        self.code_check = CodeCheck(self.finishing_seed)
        configure(engine, self.options, tune)
        engine.launch(first_method(self.options, self.layout.size), self._rng)
        self._density.set_up(engine)
        x, output = engine.anchor.x.copy(), engine.anchor.output
        if tune:
            output = engine.place(adaptation.leave(self._runner.evaluate, x, self._rng))
        if not np.isfinite(output).all():
            raise placing.bad_start(self.engine, self._density, values, output)
        if tune:
            self.warmup = Warmup(self.options, self.layout, adaptation)
            self.warmup.begin(engine, self._runner.evaluate, self._rng, self.length)
        else:
            self._check_code(Moment.END_OF_WARMUP)
            unit = Whitening.diagonal(x, np.ones(len(x)))
            install(engine, self.options, self.layout.angles, unit, afresh=True)
            self._begin_draws()

    def follow(self, values: Point, moved: bool) -> None:
        """Catch up with changes to the data, to other steps' variables or, if `moved`, to ours."""
        self._values = values
        output = self._density.follow(self.engine, values, moved)
        if output is None:
            return
        if not np.isfinite(output if self.engine.method.has_path else output[:1]).all():
            raise placing.bad_start(self.engine, self._density, values, output)

    def end_warmup(self) -> None:
        if self.warmup is None:
            return
        while self._catch_up() or self._mend_code() or self._mend(Moment.END_OF_WARMUP):
            pass
        self._choose_method(self.warmup)
        if (
            self.engine.method.has_path
            and not (self.options.may_adjust or self._density.noisy)
            and (fault := false_gradient(self.engine, self.layout))
        ):
            self.notices.append(misled(fault, self.options))
        if names := self.warmup.unsettled(self.engine):
            self.notices.append(runaway(names))
        self.warmup.end(self.engine)
        self.warmup = None
        self._begin_draws()

    def _catch_up(self) -> bool:
        """Give a warm-up that began again its full length, in draws that are only counted."""
        assert self.warmup is not None
        if (missing := self.count - self.warmup.windows.count) <= 0:
            return False
        hidden = Draws.empty(min(missing, _HIDDEN_AT_ONCE), self._source.returned.size)
        stats = hidden.stats[: self._warm_up(hidden)]
        self.unreported += [stats["n_grad"].sum(), stats["n_passes"].sum()]
        if self.check:  # It will see that work again, in the first kept draw.
            self.check.work = max(self.check.work - stats["n_passes"].sum(), 0.0)
        self._runner.poll()
        return True

    def _mend(self, moment: Moment) -> bool:
        """Begin warm-up again with another plan, if the check of this one fails."""
        if not (self.check and (fault := self.check.test(self._scene(), moment))):
            return False
        self._begin_again(self._source.mend(self._scene(), fault, self._runner.poll))
        return True

    def _mend_code(self) -> bool:
        """Begin warm-up again with PyTensor's code, if ours is wrong where the chain is."""
        if is_wrong := self._check_code(Moment.END_OF_WARMUP):
            self._begin_again(Setup(self.plan, 0, []))
        return is_wrong

    def _check_code(self, moment: Moment, draws_before: int = 0) -> bool:
        if fault := self.code_check.test(self._scene(), moment):
            self.notices.append(wrong_code(fault, draws_before))
            self.engine.reevaluate()
        return fault is not None

    def _begin_again(self, setup: Setup) -> None:
        self.engine.restart()
        self._take_up(setup, self._values)
        self.engine.place(self._density.position(self._values))
        self._launch(self._values, tune=True)

    def _scene(self) -> Scene:
        return Scene(self._source, self.plan, self._density, self._values, self.engine)

    def _begin_draws(self) -> None:
        engine = self.engine
        engine.process.max_grad = self.options.max_grad
        engine.end_warmup(self.record and self._density.has_skeleton)
        self.departure = (
            engine.whitening,
            engine.process.particle.direction(),
            self._density.reparameterization(),
            engine.anchor.z.copy(),
        )
        engine.tally.charge(*self.unreported)
        self.finishing = np.random.default_rng([self.finishing_seed, 1])
        self.health = Health(self.options, self.layout, engine.anchor.x)

    def fill(self, draws: Draws, keep: bool = True) -> None:
        """Make the next draws. Those that are not to be kept stay unfinished."""
        done = 0
        while done < len(draws.x):
            advance = self._draw if self.warmup is None else self._warm_up
            try:
                made = advance(draws.rows(done, len(draws.x)) if done else draws)
            except BoundViolated:
                raise self._violation() from None
            if keep and made:
                self._density.finish(
                    draws if made == len(draws.x) else draws.rows(done, done + made), self.finishing
                )
            done += made
            self.count += made
            self._runner.poll()

    def _warm_up(self, draws: Draws) -> int:
        assert self.warmup is not None
        windows = self.warmup.windows
        room, glance = windows.room(), (self.check or Check).glance
        looks = [glance, GLANCE] if may_be_held_up(self.warmup, self.engine) else [glance]
        most = min(len(room.x), len(draws.x), *(n - windows.count % n for n in looks))
        made = self._runner.run(room, most)
        draws.x[:made, : self.layout.size], draws.stats[:made] = room.x[:made], room.stats[:made]
        windows.add(made, self.engine.process.interval)
        if self.check:
            self.check.watch(self._scene(), draws.rows(0, made), tuning=True)
        if windows.count == windows.end and not self._mend(Moment.WINDOW):
            self._choose_method(self.warmup)
            self._density.refit(self.engine, windows, self._runner.poll)
            self.warmup.close_window(self.engine)
        elif made and windows.count % glance == 0 and self.warmup.windows is windows:
            self._mend(Moment.GLANCE)
        if made and is_held_up(self.warmup, self.engine):
            self._choose_method(self.warmup)
        return made

    def _draw(self, draws: Draws) -> int:
        made = self._runner.run(draws, min(len(draws.x), self.health.next_look - self.health.count))
        if made:
            self._watch(draws.rows(0, made))
            self.notices += self.health.review(self.engine, draws.stats[:made])
        return made

    def _watch(self, draws: Draws) -> None:
        scene = self._scene()
        for check in filter(None, (self.check, self.code_check)):
            check.watch(scene, draws, tuning=False)
        if (count := self.health.count + len(draws.x)) < self.health.next_look:
            return
        self._check_code(Moment.SAMPLING, count)
        if self.check and (fault := self.check.test(scene, Moment.SAMPLING)):
            self.notices.append(failed_check(fault, self._source.remedy()))
            self.check = None
        for name in ("n_grad", "n_passes"):  # There may be no later draw to show that work.
            draws.stats[name][-1] += getattr(self.engine.tally, name)
            setattr(self.engine.tally, name, 0)

    def _choose_method(self, warmup: Warmup) -> None:
        if reason := hand_over(warmup, self.engine):
            self.notices.append(changed_method(reason, self.options.skeleton))

    def _violation(self) -> SamplingError:
        assert self.options.bound is not None
        trial = self.engine.process.trial
        return SamplingError(
            f"{self.options.bound.complaint(self.engine.anchor, trial, self.layout)} Raise it (it "
            "applies on PyMC's unconstrained scale), or leave `bound` out and ZigZag will learn "
            "one."
        )

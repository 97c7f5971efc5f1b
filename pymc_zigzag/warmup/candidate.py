"""A candidate is one way to sample the model: a map, a method, and the engine that runs them."""

import copy
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_zigzag.base.checks import checked_excess_rates
from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.check import AnyPlan, Moment, Scene
from pymc_zigzag.density.code_check import CodeCheck
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.ledger import Ledger
from pymc_zigzag.density.runner import Poll, Runner
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.density.thinning_check import ThinningCheck, is_at_a_pole
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Callback, Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.kernel import Method
from pymc_zigzag.process.noisy import NoisyThinning
from pymc_zigzag.process.state import Draws, Unknowns
from pymc_zigzag.process.stated import StatedThinning
from pymc_zigzag.process.sticky import Sticky
from pymc_zigzag.process.thinning import Thinning
from pymc_zigzag.regions.chart import Chart
from pymc_zigzag.regions.parts import Part
from pymc_zigzag.tuning.pace import SHORTEST_INTERVAL, Pace
from pymc_zigzag.tuning.start import Start
from pymc_zigzag.tuning.tuner import Tuner, install
from pymc_zigzag.warmup import placing

_MOST_CARRIED = 300  # The draws that are carried over into another map, at a gradient each.


def new_method(options: Options, size: int, adjusted: bool = False) -> Method:
    if adjusted or options.method == "adjusted":
        return Adjusted(size)
    if (bound := options.bound) is not None:
        return StatedThinning(size, options.tolerance, bound.widths, bound.predicts)
    kind = Sticky if options.sticky else NoisyThinning if options.subsample else Thinning
    return kind(size, options.tolerance)


@dataclass
class Setting:
    """What all candidates of a chain share."""

    source: Source
    point: Point  # The initial one, or the latest that PyMC has handed to the step.
    rng: np.random.Generator
    poll: Poll
    ledger: Ledger
    notices: list[Notice]
    seed: int  # For the checks, which must leave the chain's generator alone.
    unknowns: Unknowns

    def take(self, setup: Setup) -> AnyPlan:
        """Pay for a set-up, pass on its notices, and return its plan."""
        self.ledger.pay_for_setup(setup.n_grad, setup.n_passes)
        self.notices += setup.notices
        return setup.plan


class Home(NamedTuple):
    """A warm-up begins at `start`, or on the hill at `top`. Both are in plain coordinates."""

    start: np.ndarray
    top: np.ndarray


class Candidate:
    """A copy or an unpickled candidate must be attached to its setting again."""

    first_state: tuple[np.ndarray, ...]  # The velocity and `z` at the end of warm-up.

    def __init__(
        self, setting: Setting, plan: AnyPlan, adjusted: bool = False, part: Part | None = None
    ) -> None:
        """With a `part`, it samples only that part of the posterior."""
        source, self.part = setting.source, part
        self.options, self.layout, self.plan = source.options, source.layout, plan
        self.may_race = self.options.may_race(self.layout.size)
        self.engine = Engine(self.layout.size)
        self.engine.method = new_method(self.options, self.layout.size, adjusted)
        self.engine.process.interval = self.options.interval or SHORTEST_INTERVAL
        self.checks = [CodeCheck(setting.seed), *source.checks(plan, setting.seed), ThinningCheck()]
        self.attach(setting)

    def __getstate__(self) -> dict[str, Any]:
        attached = ("setting", "density", "runner")
        return {name: value for name, value in vars(self).items() if name not in attached}

    def attach(self, setting: Setting) -> None:
        self.setting = setting
        self.density = density = setting.source.open(setting.point, self.plan)
        if self.part:
            density.confine(self.part)
        self.runner = Runner(self.engine, setting.poll)
        size, rate, excess = self.layout.size, self.options.excess_rate, None
        if callable(rate):
            excess = Callback(functools.partial(checked_excess_rates, rate), size, size)
        density.draw_from(random := Random.of(setting.rng), setting.unknowns)
        self.engine.process.unknowns = setting.unknowns
        tally = setting.ledger.tally
        self.engine.link(density.foreign, density.target.precision, random, tally, excess)

    @property
    def is_adjusted(self) -> bool:
        return isinstance(self.engine.method, Adjusted)

    @property
    def region(self) -> int:
        return self.part.region if self.part else 0

    @property
    def cost(self) -> float:
        """The operations of one gradient, with the sampler's own."""
        upkeep = self.engine.method.upkeep(self.layout.size)
        return self.density.cost + upkeep + self.engine.whitening.cost

    @property
    def spent(self) -> float:
        """The operations of the present window."""
        return self.engine.process.n_evaluations * self.cost

    def is_at_its_cap(self) -> bool:
        """Say whether most of the latest draws have reached `max_grad`."""
        return bool(self.tuner.windows.latest_stats()["reached_max_grad"][-10:].mean() > 0.5)

    def begin(self, point: Point, tune: bool) -> Start | None:
        """Begin at `point`, or with `tune` wherever a jitter and the optimiser lead from there."""
        engine, density = self.engine, self.density
        output = self._launch(density.position(point), tune)
        x = engine.anchor.x.copy()
        if tune:
            x = density.adaptation(self.options).leave(self.runner.evaluate, x, self.setting.rng)
            output = engine.place(x)
        if not np.isfinite(output).all():
            raise placing.bad_start(engine, density, point, output)
        if tune:
            return self._tune_from(x, x)
        self.home = Home(*[density.to_plain(x)] * 2)
        unit = Whitening.diagonal(x, np.ones(len(x)))
        install(engine, self.options, self.layout.angles, unit, afresh=True)
        return None

    def begin_at(self, home: Home, width: Whitening | None = None) -> Start:
        """Begin on a hill that a scout has found, or with no climb at the centre of `width`."""
        with np.errstate(all="ignore"):
            x, top = (self.density.from_plain(place, self.setting.point) for place in home)
            self._launch(top)
        return self._tune_from(x, top, width and Start(width, False))

    def _tune_from(self, x: np.ndarray, top: np.ndarray, start: Start | None = None) -> Start:
        adaptation = self.density.adaptation(self.options)
        start = start or adaptation.start(self.runner.evaluate, x, top, self.setting.rng)
        if self.density.is_conditional:  # The unknowns have yet to reach the posterior.
            start = start._replace(gaussian=False)
        self.tuner = Tuner(self.options, self.layout, adaptation, self.engine, start)
        places = start.whitening.centre, (start.hill or start.whitening).centre
        self.home = Home(*map(self.density.to_plain, places))
        return start

    def _launch(self, x: np.ndarray, tune: bool = True) -> np.ndarray:
        output = self.engine.place(x)
        self.engine.launch(self.setting.rng, tune)
        self.density.set_up(self.engine)
        return output

    def with_method(self, adjusted: bool) -> "Candidate":
        """A candidate that goes on from here, with the same map and all that has been learnt.

        What was learnt at a pole is of no use.
        """
        if is_at_a_pole(self.engine):
            return self.afresh(self.plan, adjusted)
        new = self._successor(self.plan, adjusted)
        new._launch(self.engine.anchor.x)
        adaptation = new.density.adaptation(self.options)
        start = Start(self.engine.whitening._replace(centre=self.engine.anchor.x.copy()), True)
        new.tuner = Tuner(self.options, self.layout, adaptation, new.engine, start)
        if hasattr(self, "tuner"):
            new.tuner.windows = copy.deepcopy(self.tuner.windows)
        return new

    def with_plan(self, plan: AnyPlan, adjusted: bool) -> "Candidate":
        """A candidate that goes on from here with another map, whitened by the recent draws."""
        new = self._successor(plan, adjusted)
        recent = self.tuner.windows.recent().x[-_MOST_CARRIED:]
        u = np.array([new.density.position(point) for point in self._points(recent)])
        outputs = new.runner.evaluate(u)
        new._launch(u[-1])
        start = Start(Whitening.diagonal(u[-1], u.std(axis=0) + 1e-100), False)
        adaptation = new.density.adaptation(self.options)
        new.tuner = tuner = Tuner(self.options, self.layout, adaptation, new.engine, start)
        tuner.windows.begin_with(u, outputs, SHORTEST_INTERVAL)
        tuner.learn(new.engine)
        new.engine.process.interval = interval = self.options.interval or SHORTEST_INTERVAL
        tuner.pace = Pace(interval, interval)
        return new

    def afresh(self, plan: AnyPlan, adjusted: bool) -> "Candidate":
        """A candidate that begins again on the same hill, with nothing learnt."""
        new = self._successor(plan, adjusted)
        new.begin_at(self.home)
        return new

    def _successor(self, plan: AnyPlan, adjusted: bool) -> "Candidate":
        new = Candidate(self.setting, plan, adjusted, self.part)
        new.home = self.home
        return new

    def confine(self, part: Part | None) -> None:
        self.part = part
        self.attach(self.setting)
        self.engine.reevaluate()

    def end_tuning(self) -> None:
        if self.part:
            self.chart = Chart.of(self.engine, self.tuner.windows.recent(), self.layout.angles)
        self.engine.process.interval = self.tuner.pace.kept
        del self.tuner

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        """Turn the engine's draws into the model's, in place."""
        draws.stats["lp"] += draws.lp_offset
        if self.part:
            x = self.density.target_position(draws.x[:, : self.layout.size])
            draws.stats["lp"] -= self.part.log_share(x)
        self.density.finish(draws, rng)

    def take_over_from(self, other: "Candidate") -> None:
        """Go to where `other` is, as other steps' variables may have moved along with it."""
        (point,) = other._points(other.engine.anchor.x[None])
        self.density.follow(self.engine, point, moved=True)

    def _points(self, u: np.ndarray) -> list[Point]:
        rows = self.density.reparameterization(u)
        return [{**self.setting.point, **self.layout.split(x)} for x in rows]

    def scene(self) -> Scene:
        setting = self.setting
        return Scene(
            setting.source, self.plan, self.density, setting.point, self.engine, setting.ledger
        )

    def watch(self, draws: Draws, tuning: bool) -> None:
        self.setting.ledger.enter(draws.stats)
        scene = self.scene()
        for check in self.checks:
            check.watch(scene, draws, tuning)

    def find_fault(self, moment: Moment) -> Fault | None:
        """Return the first fault that a check finds. That check is not made again."""
        scene = self.scene()
        for check in self.checks:
            if fault := check.test(scene, moment):
                self.checks.remove(check)
                return fault
        return None

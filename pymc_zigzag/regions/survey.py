"""Where a chain starts: it scouts for hills, weighs their regions, and keeps those that matter.

Each chain does this for itself, so a chain that has missed a region shows in R-hat.
"""

import functools
import logging
from dataclasses import replace

import numpy as np
from pymc.exceptions import SamplingError
from scipy.special import softmax

from pymc_zigzag.density.density import Density
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.regions import messages
from pymc_zigzag.regions.jumps import Jumps, rehearse
from pymc_zigzag.regions.parts import Part
from pymc_zigzag.regions.region import NEGLIGIBLE, Region
from pymc_zigzag.regions.scouts import Hill, Scouts
from pymc_zigzag.tuning.start import Start
from pymc_zigzag.warmup import placing
from pymc_zigzag.warmup.candidate import Candidate
from pymc_zigzag.warmup.loop import LATE_LENGTH, Warmup

_log = logging.getLogger("pymc.zigzag")

_GRADIENTS, _OPERATIONS = 1500, 3e7  # Scouts begin no round once they have taken more than both.
_MOST_REGIONS = 12
# Hills are visited until so many runs have led to no jump, and as many more for each that has.
_RUNS_IN_VAIN = 2.0
_CLEAR_RUN = 0.25  # A run from a close Gaussian that settles which region to leave counts so much.
_FEW = 10  # With so few coordinates, thinning is cheap even far from any Gaussian.
_LEAST_ACCEPTANCE = 0.01  # Rarer jumps are not worth another region's warm-up.
_FAVOUR = 3.0  # This is added to the log mass of the region of the user's start.
_ROUGH = 2.0  # A log mass with more doubt than this makes no weight worth telling.
_TELLING = 0.5  # A coordinate tells regions apart if it differs by this share of the most.


class Survey:
    """`plain` is the model's density with no map, and `point` the initial one."""

    def __init__(self, first: Candidate, plain: Density, point: Point, tune: int | None) -> None:
        self.first, self.plain, self.point, self.tune = first, plain, point, tune
        self.setting, self.origin = first.setting, plain.position(point)
        self.rng = np.random.default_rng([self.setting.seed, 3])
        self.regions: list[Region] = []
        self.patience = _RUNS_IN_VAIN

    @functools.cached_property
    def given(self) -> np.ndarray:
        """A mask of the coordinates that the user gave. PyMC takes a while to tell."""
        return ~placing.defaults_of(self.plain, self.point)

    def settle(self) -> tuple[Warmup, Candidate, Jumps | None]:
        """Return a warm-up that has begun, its candidate, and the jumps to any other regions."""
        start = self.first.begin(self.point, tune=True)
        assert start is not None
        is_given_kept = True
        if start.hill is not None:
            scouts = Scouts(self.first, start, self.origin, self.rng)
            self._search(scouts, start)
            kept = [region.is_given for region in self.regions] or [not scouts.given_top]
            is_given_kept = any(kept)
        if not is_given_kept and (names := self.first.layout.owners(self.given)):
            self.setting.notices.append(messages.start_was_left(names))
        if not self.regions:
            warmup = Warmup(self.tune)
            return warmup, warmup.begin(self.first), None
        home, *others = regions = self._choose(self.given) if self.regions[1:] else self.regions
        for region in regions:
            self.setting.notices += region.candidate.setting.notices
            region.candidate.setting = self.setting
        jumps = self._connect(regions) if others else None
        self.setting.ledger.set_aside()
        return home.warmup, home.candidate, jumps

    def _search(self, scouts: Scouts, start: Start) -> None:
        budget = max(_GRADIENTS, _OPERATIONS / self.first.cost)
        for hill in scouts.go_out(budget, lambda: bool(self.given.any())):
            if scouts.is_hopeless(hill):
                continue
            if not self.regions:
                self.regions = [self._run(self.first, start)]
                self.regions[0].is_given = not scouts.given_top
            if (new := self._visit(hill, scouts.best)) and new in self.regions and new.is_sound:
                scouts.best = max(scouts.best, hill.height)
            if len(self.regions) == _MOST_REGIONS or self.patience <= 0:
                return

    def _run(self, candidate: Candidate, start: Start) -> Region:
        """The notices of a region wait until it is kept."""
        candidate.setting = replace(self.setting, notices=[])
        region = Region(candidate, start, self.tune)
        _log.debug("A region has the log mass %.1f ± %.1f.", region.log_mass, region.doubt)
        return region

    def _visit(self, hill: Hill, highest: float) -> Region | None:
        setting, plan = self.setting, self.first.plan
        try:
            if hill.width:
                plan = plan and setting.source.for_chain(plan)
            else:
                setup = setting.source.plan_at(plan, setting.point, hill.home.top, setting.poll)
                plan = setting.take(setup._replace(notices=[]))
            candidate = Candidate(setting, plan)
            start = candidate.begin_at(hill.home, hill.width)
            if not np.isfinite(candidate.engine.anchor.output).all():
                return None
            if not start.gaussian and candidate.may_race and candidate.layout.size > _FEW:
                candidate = candidate.with_method(adjusted=True)  # It searches at far less cost.
            new = self._run(candidate, start)
        except (ValueError, SamplingError):  # A rewrite has refused this hill.
            if hill.height >= highest:
                raise
            self.patience -= 1
            return None
        new.is_given, new.is_wide = hill.is_given, bool(hill.width)
        twin = next((old for old in self.regions if not old.is_apart_from(new)), None)
        best = max(self.regions, key=lambda region: region.log_mass)
        if twin or new.trails(best) or best.trails(new):
            self.patience -= _CLEAR_RUN if new.is_sound and not twin else 1
        elif rehearse(best, new)[0] > _LEAST_ACCEPTANCE:
            self.patience += _RUNS_IN_VAIN
        else:  # More images that it cannot jump to would tell nothing new.
            self.patience -= _RUNS_IN_VAIN if new.mirrors(best) else 1
        if twin:
            self.regions.remove(twin)
            is_given = twin.is_given or new.is_given
            new = new if twin.trails(new) or new.doubt < twin.doubt / 2 else twin
            new.is_given = is_given
        regions = [*self.regions, new]
        best = max(regions, key=lambda region: region.log_mass)
        self.regions = [region for region in regions if region is best or not region.trails(best)]
        return new

    def _choose(self, given: np.ndarray) -> list[Region]:
        """Return the regions that the chain will move between, with the one to begin in first."""
        regions = self.regions
        names, mirrored = self._telling(regions), self._mirrored(regions)
        if is_chosen := bool(given[mirrored].any()):
            regions = sorted(regions, key=lambda region: self._distance(region, given & mirrored))
            regions = [r for k, r in enumerate(regions) if not any(map(r.mirrors, regions[:k]))]
        regions = sorted(regions, key=lambda region: -self._lot(region, given[names].any()))
        home, reached = regions[0], [regions[0]]
        for other in regions[1:] if self.first.options.may_jump else ():
            acceptance, log_ratio = rehearse(home, other)
            _log.debug("Jumps to a region would be accepted with a chance of %.2g.", acceptance)
            if acceptance > _LEAST_ACCEPTANCE:
                other.log_mass = home.log_mass + log_ratio
                reached.append(other)
        least = max(region.log_mass for region in reached) - NEGLIGIBLE
        regions = [r for r in regions if r not in reached or r.log_mass > least]
        reached = [region for region in reached if region.log_mass > least]
        # Short runs that began at no mode may only have seen different parts of one region.
        regions = [r for r in regions if r in reached or (r.is_sound and home.is_sound)]
        owners = self.first.layout.owners
        if mirrored.any():
            self.setting.notices.append(messages.mirror_images(owners(mirrored), is_chosen))
        weights = softmax([region.log_mass for region in regions])
        told, is_reached = owners(self._telling(regions)), len(reached) == len(regions)
        is_rough = not is_reached and max(region.doubt for region in regions) > _ROUGH
        if len(regions) > 1:
            self.setting.notices.append(messages.found(weights, told, is_reached, is_rough))
        return reached

    def _lot(self, region: Region, is_guided: bool) -> float:
        """Chains that cannot jump must part at random, for R-hat to show it.

        A start that the user gave has the benefit of the doubt.
        """
        if is_guided:
            return region.log_mass + region.is_given * (_FAVOUR + 2 * region.doubt)
        return region.log_mass + region.doubt * self.rng.normal() + self.rng.gumbel()

    def _distance(self, region: Region, among: np.ndarray) -> float:
        spread = np.mean([other.x.std(axis=0) for other in self.regions], axis=0) + 1e-100
        return float(np.linalg.norm(((region.x.mean(axis=0) - self.origin) / spread)[among]))

    def _telling(self, regions: list[Region]) -> np.ndarray:
        """Return a mask of the coordinates that tell the first of these regions from the others."""
        mask = np.zeros(len(self.origin), bool)
        for other in regions[1:]:
            differences = regions[0].differences(other)
            mask |= differences >= min(_TELLING * differences.max(), 2.0)
        return mask

    def _mirrored(self, regions: list[Region]) -> np.ndarray:
        masks = [self._telling([r, *filter(r.mirrors, regions[:k])]) for k, r in enumerate(regions)]
        return np.any(masks, axis=0)

    def _connect(self, regions: list[Region]) -> Jumps:
        """Give each region its part of the posterior, and warm up all but the first."""
        log_masses = np.array([region.log_mass for region in regions])
        laws, waiting = [region.law() for region in regions], []
        for k, region in enumerate(regions):
            region.candidate.confine(Part(k, laws, log_masses, region.layout.angles))
        for region in regions[1:]:
            warmup = region.warmup
            warmup.length = warmup.count + min(self.tune or LATE_LENGTH, LATE_LENGTH)
            waiting.append(warmup.end(region.candidate))
        return Jumps(waiting, softmax(log_masses))

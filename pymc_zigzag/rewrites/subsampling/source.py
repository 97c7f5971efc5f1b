"""Subsampled densities for the chains of a run, from one set-up for each mode."""

import contextlib
import os
import pickle
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.base.trees import Tree, require
from pymc_zigzag.compiler.target import Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Setup, Source, digest
from pymc_zigzag.graph.layout import Point
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.subsampling import centre, loops
from pymc_zigzag.rewrites.subsampling.check import SubsamplingCheck
from pymc_zigzag.rewrites.subsampling.density import Expansion
from pymc_zigzag.rewrites.subsampling.design import Design
from pymc_zigzag.rewrites.subsampling.deterministics import costly
from pymc_zigzag.rewrites.subsampling.functions import Functions, Passes
from pymc_zigzag.rewrites.subsampling.plan import Plan
from pymc_zigzag.rewrites.subsampling.setup import Preparation, no_gain
from pymc_zigzag.rewrites.subsampling.split import WITHOUT, Split
from pymc_zigzag.rewrites.transport.factor.map import load_loops
from pymc_zigzag.rewrites.transport.saving import restore_fit, save_fit

_SCOUTED_ROWS = 1000  # Scouts climb on so many. Fewer have more modes than the data.
_MOST_MENDS = 2  # A new centre, and then all rows.


class SubsampledSource(Source):
    remedy = WITHOUT

    def __init__(
        self,
        split: Split,
        point: Point,
        options: Options,
        compile_target: Callable[..., Target],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.functions = Functions(split, compile_target, compile_kwargs)
        super().__init__(self.functions.target, options)
        self.obstacle = self.obstacle or self.functions.batch.obstacle
        began = time.perf_counter()
        self.costly = costly(split.model, self.target.values(point), split.shortest)
        self.seconds += split.seconds + time.perf_counter() - began
        loops.estimate()
        if options.may_transport:
            load_loops()
        # PyMC's workers have no other way to hand a set-up to each other.
        self._home = os.getpid()
        self._folder = Path(tempfile.mkdtemp(prefix="zigzag-"))
        weakref.finalize(self, _remove, self._folder, self._home)

    def needs_setup(self, tune: bool) -> bool:
        return True

    def set_up(self, point: Point, poll: Poll) -> Setup:
        def prepare() -> Setup:
            passes = Passes(self.functions, point, poll)
            # Finding the shapes took these.
            passes.count += 1 + bool(self.target.model.deterministics)
            return Preparation(passes, self.options).run()

        if os.getpid() == self._home or not self._folder.is_dir():
            return prepare()
        path = self._folder / digest([*self.target.values(point).values(), *self.target.data()])
        with FileLock(path.with_suffix(".lock")):
            if path.exists():
                return pickle.loads(path.read_bytes())._replace(n_passes=0.0)
            setup = prepare()
            with contextlib.suppress(OSError):  # On a full disk each worker does its own.
                path.with_suffix(".part").write_bytes(pickle.dumps(setup))
                path.with_suffix(".part").rename(path)
        return setup

    def for_chain(self, plan: AnyPlan) -> AnyPlan:
        return plan.copy()

    def terrain(
        self, density: Density, plan: AnyPlan, point: Point, rng: np.random.Generator
    ) -> Density:
        """One batch stands for all rows. With its own expansion, the control variates cancel."""
        passes = Passes(self.functions, point, lambda: None)
        rows = centre.pilot_rows(passes, rng, fewest=_SCOUTED_ROWS, most=_SCOUTED_ROWS)
        theta = plan.expansion.centre
        expansion = Expansion(theta, passes.totals([theta], rows).sum(axis=0)[0], np.zeros(0))
        fixed = plan._replace(expansion=expansion, design=Design.fixed(rows, passes.lengths))
        terrain = fixed.copy().open(self.functions, point)
        terrain.draw_from(Random.of(rng))
        return terrain

    def plan_at(self, plan: AnyPlan, point: Point, top: np.ndarray, poll: Poll) -> Setup:
        return Preparation(Passes(self.functions, point, poll), self.options).run(top)

    def save(self, plan: AnyPlan) -> Tree:
        gaussian, fit, _ = plan.approximation
        return plan._asdict() | {
            "expansion": plan.expansion._asdict(),
            "design": plan.design._asdict(),
            "approximation": {"gaussian": gaussian._asdict(), "fit": save_fit(fit)},
        }

    def restore(self, saved: Tree) -> AnyPlan:
        near, size, split = saved["approximation"], self.layout.size, self.functions.split
        gaussian, fit = Whitening.restored(near["gaussian"], size), restore_fit(near["fit"], size)
        expansion, design = Expansion(**saved["expansion"]), Design(**saved["design"])
        count = split.n_parameters
        is_sound = [part.size for part in expansion] in (
            [count, count + 1, k] for k in (0, count**2)
        )
        is_sound &= design.is_within([term.length for term in split.terms])
        require(is_sound, "its batches are impossible")
        parts = {"expansion": expansion, "design": design}
        return Plan(**saved | parts | {"approximation": centre.Approximation(gaussian, fit, [])})

    def checks(self, plan: AnyPlan, seed: int) -> list[Check]:
        return [SubsamplingCheck(seed, plan.approximation.fit is not None)] if plan else []

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        mends = scene.plan.mends + 1
        if mends > _MOST_MENDS:
            raise ValueError(f"ZigZag cannot use `subsample` here: {fault.text}. {self.remedy}")
        if mends == _MOST_MENDS:
            plan = scene.plan._replace(
                expansion=scene.plan.expansion._replace(hessian=np.zeros(0)),
                design=Design.whole([term.length for term in self.functions.split.terms]),
                mends=mends,
            )
            return Setup(
                plan, 0, [no_gain(f"{fault.text}, so it starts warm-up again on all rows")]
            )
        preparation = Preparation(Passes(self.functions, scene.point, poll), self.options)
        here = scene.plan.approximation.to_model(scene.engine.anchor.x.copy())
        setup = preparation.run(here, plain=fault.cause is not Cause.FAR)
        text = f"ZigZag found that {fault.text}. It starts warm-up again, with a new centre."
        notices = [*setup.notices, Notice("mended", text, "info")]
        return setup._replace(plan=setup.plan._replace(mends=mends), notices=notices)

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        """Before the set-up, which checks the rows, there is only the prior."""
        if plan is not None:
            return plan.open(self.functions, point)
        prior = Density(self.functions.outer(point))
        prior.foreign.share = 0.0
        return prior


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)

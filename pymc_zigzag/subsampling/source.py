"""Subsampled densities for the chains of a run, from one set-up."""

import hashlib
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pymc_zigzag.density.density import Density
from pymc_zigzag.density.source import Setup, Source
from pymc_zigzag.model.layout import Point
from pymc_zigzag.model.target import Target
from pymc_zigzag.options.options import Options
from pymc_zigzag.subsampling import loops
from pymc_zigzag.subsampling.functions import Functions
from pymc_zigzag.subsampling.setup import Preparation
from pymc_zigzag.subsampling.split import Split
from pymc_zigzag.transport.map import load_loops
from pymc_zigzag.transport.source import own_copy


class SubsampledSource(Source):
    def __init__(
        self,
        split: Split,
        options: Options,
        compile_target: Callable[..., Target],
        compile_kwargs: Any,
    ) -> None:
        self.functions = Functions(split, compile_target, compile_kwargs)
        super().__init__(self.functions.target, options)
        self.costly, self.seconds = split.costly, split.seconds
        loops.estimate()
        if options.may_transport:
            load_loops()
        # PyMC's workers have no other way to hand a set-up to each other.
        self._home, self._folder = os.getpid(), Path(tempfile.mkdtemp(prefix="zigzag-"))
        weakref.finalize(self, _remove, self._folder, self._home)

    def needs_setup(self, tune: bool) -> bool:
        return True

    def set_up(self, point: Point, poll: Callable[[], None]) -> Setup:
        def prepare() -> Setup:
            with np.errstate(all="ignore"):
                return Preparation(self.functions, point, self.options, poll).run()

        if os.getpid() == self._home or not self._folder.is_dir():
            return prepare()
        digest = hashlib.sha256()
        for array in [*self.target.values(point).values(), *self.target.data()]:
            digest.update(np.ascontiguousarray(array).data)
        path = self._folder / digest.hexdigest()
        with FileLock(path.with_suffix(".lock")):
            if path.exists():
                return pickle.loads(path.read_bytes())._replace(n_passes=0.0)
            setup = prepare()
            path.with_suffix(".part").write_bytes(pickle.dumps(setup))
            path.with_suffix(".part").rename(path)
        return setup

    def for_chain(self, plan: Any) -> Any:
        near = plan.approximation
        return plan._replace(
            approximation=near._replace(transport=near.transport and own_copy(near.transport))
        )

    def open(self, point: Point, plan: Any = None) -> Density:
        """Before the set-up, which checks the rows, there is only the prior."""
        if plan is not None:
            return plan.open(self.functions, point)
        prior = Density(self.functions.outer(point))
        prior.foreign = prior.foreign._replace(share=0.0)
        return prior


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)

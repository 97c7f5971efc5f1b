"""A density whose gradient is estimated afresh from a batch at every call."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Foreign, Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.state import Unknowns
from pymc_zigzag.rewrites.subsampling import loops
from pymc_zigzag.rewrites.subsampling.design import Design
from pymc_zigzag.rewrites.subsampling.functions import Functions, Passes
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.start import Start, start_near


class Expansion(NamedTuple):
    """This is a Taylor expansion of the logp of all rows, in their shared parameters."""

    centre: np.ndarray
    at_centre: np.ndarray  # The value, and then the gradient.
    hessian: np.ndarray  # With no entries, it is of first order.

    @property
    def reads(self) -> int:
        """How often an estimate reads its batch."""
        return 3 if self.hessian.size else 2


class Subsampled(Density):
    """An empty design leaves the prior and the expansion. `fit` is a Gaussian near the density."""

    noisy = True

    def __init__(
        self,
        functions: Functions,
        point: Point,
        expansion: Expansion,
        design: Design,
        n_rows: int = 1,
        fit: Whitening | None = None,
    ) -> None:
        super().__init__(functions.outer(point))
        self.fit, self._data, outer = fit, self.target.data(), self.binding.call
        self._functions, self._point = functions, point
        rows = np.zeros(len(design.term), np.int64)
        size = len(expansion.centre)
        self._batch = batch = functions.call(point, rows, design.term, design.weight)
        self._estimator = loops.Estimator(
            size=self.layout.size,
            outer=outer.foreign,
            batch=batch.foreign,
            random=Random(),
            first=design.first,
            span=design.span,
            order=design.order,
            rows=rows,
            **{
                name: np.ascontiguousarray(a, float).ravel()
                for name, a in expansion._asdict().items()
            },
            theta=outer.extras[0],
            pull=outer.given[-1],
            delta=np.zeros(size),
            probe=np.zeros(size),
            output=np.zeros(size + 1),
        )
        share = expansion.reads * len(rows) / n_rows
        callbacks = outer.callback, batch.callback
        self.foreign = Foreign(loops.estimate(), self._estimator, callbacks, share=share)

    def draw_from(self, random: Random, unknowns: Unknowns | None = None) -> None:
        self._estimator.random = random

    def adaptation(self, options: Options) -> Adaptation:
        assert self.fit is not None
        return _Adaptation(options, self.layout, self.fit)

    def exact_logp(self, u: np.ndarray) -> float:
        return Passes(self._functions, self._point, lambda: None).evaluate(u[None])[0, 0]

    def refresh(self, point: Point) -> bool:
        if not self.target.still_has(self._data):
            raise RuntimeError(
                "The model's data changed while a chain was running, which `subsample` cannot "
                "follow. Call pm.set_data between runs, or drop `subsample`."
            )
        self._point = point
        return super().refresh(point)


class _Adaptation(Adaptation):
    """An optimiser cannot work through noise, so a chain starts where the set-up has ended."""

    def __init__(self, options: Options, layout: Layout, fit: Whitening) -> None:
        super().__init__(options, layout)
        self.fit = (
            fit if self.kind in ("dense", "low-rank") else Whitening.diagonal(fit.centre, fit.scale)
        )

    def leave(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.fit.centre

    def start(
        self, evaluate: Evaluate, x: np.ndarray, top: np.ndarray, rng: np.random.Generator
    ) -> Start:
        return start_near(evaluate, self.fit, rng)

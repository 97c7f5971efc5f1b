"""A density seen through a map."""

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws
from pymc_zigzag.transport.fit import Fit, on_scales
from pymc_zigzag.transport.map import Mapper
from pymc_zigzag.tuning.guide import Guide
from pymc_zigzag.tuning.start import Evaluate, Start, jitter, laplace

_TRIES = 4  # Draws of the approximation, of which a chain starts at the first with a density.


class Transported(Density):
    """`inner` in the coordinates of a fit that is this chain's own, and may be changed."""

    def __init__(self, inner: Density, fit: Fit, others: list[str]) -> None:
        self.inner, self.fit, self.others = inner, fit, others
        self.target, self.layout, self.binding = inner.target, inner.layout, inner.binding
        self.foreign = fit.mapper.around(inner.foreign)

    def guide(self, options: Options) -> Guide:
        return _Guide(options, self.layout, self.fit)

    def chart(self) -> Mapper:
        return self.fit.mapper

    def position(self, point: Point) -> np.ndarray:
        return self.fit.mapper.backward(self.inner.position(point), self.layout)

    def follow(self, engine: Engine, point: Point, moved: bool) -> np.ndarray | None:
        """The map follows the other steps' variables, unless a path through it is being recorded."""
        if self.others and not engine.settings["recording"]:
            inputs = np.concatenate([np.ravel(point[name]) for name in self.others])
            if not np.array_equal(inputs, self.fit.mapper.map.inputs):
                self.fit.mapper.map.inputs[:], moved = inputs, True
        return super().follow(engine, point, moved)

    def finish(self, draws: Draws, rng: np.random.Generator) -> None:
        draws.stats["lp"] += self.fit.mapper.forward(draws.x)


class _Guide(Guide):
    """The latent coordinates start out white, so only the scales are searched for."""

    def __init__(self, options: Options, layout: Layout, fit: Fit) -> None:
        super().__init__(options, layout)
        self.scales, self.marginal = fit.mapper.map.scales, fit.scales
        self.bendable[fit.mapper.map.latent] = False

    def leave(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        u = np.zeros(len(x))
        u[self.scales] = jitter(on_scales(evaluate, self.scales, len(x)), self.marginal.centre, rng)
        return u

    def start(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> Start:
        """Each chain finds the mode for itself, so that chains can disagree if there are several."""
        scales, marginal, size = self.scales, self.marginal, len(x)
        if len(scales):
            own = marginal._replace(centre=x[scales])
            marginal = laplace(on_scales(evaluate, scales, size), own, "dense", rng) or marginal
        whitening = marginal.within(scales, size)
        starts = whitening.position(rng.normal(size=(_TRIES, size)))
        centre = next((u for u in starts if np.isfinite(evaluate(u[None])).all()), x)
        return Start(whitening._replace(centre=centre), True)

"""A density seen through a map."""

import contextlib

import numpy as np

from pymc_zigzag.density.density import Density
from pymc_zigzag.density.ledger import Ledger
from pymc_zigzag.density.runner import Evaluate, Poll, Restricted
from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Random
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Unknowns
from pymc_zigzag.regions.parts import Part
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter, Unfit
from pymc_zigzag.rewrites.transport.fit.refit import is_called_for, refit
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.tuning.adaptation import Adaptation
from pymc_zigzag.tuning.descent import Summit, descend
from pymc_zigzag.tuning.estimate import estimate_blocks, with_couplings
from pymc_zigzag.tuning.start import Start, start_near
from pymc_zigzag.tuning.windows import Windows

_REFITS = (110, 330)  # The map is fitted again at the end of the windows that hold these draws.


class Transported(Density):
    """`inner` in the coordinates of a fit that is this chain's own, and may be changed."""

    def __init__(self, inner: Density, fit: Fit, roles: Roles | None = None) -> None:
        """With the `roles` that the fit was made from, warm-up may fit it again."""
        super().__init__(inner.binding)
        self.roles = roles
        self.inner, self.fit, self.others, self.noisy = inner, fit, fit.others, inner.noisy
        self.foreign = fit.transport.around(inner.foreign)
        self.cost = fit.cost + (0 if inner.noisy else inner.cost - fit.plain_cost)
        self.is_conditional = inner.is_conditional
        self.reparameterization = fit.transport

    @property
    def innermost(self) -> Density:
        return self.inner

    def draw_from(self, random: Random, unknowns: Unknowns | None = None) -> None:
        self.inner.draw_from(random, unknowns)

    def set_up(self, engine: Engine) -> None:
        self.inner.set_up(engine)

    def adaptation(self, options: Options) -> Adaptation:
        return _Adaptation(options, self.layout, self.fit)

    def position(self, point: Point) -> np.ndarray:
        return self.fit.transport.backward(self.inner.position(point), self.layout)

    def target_position(self, u: np.ndarray) -> np.ndarray:
        return self.fit.transport(u)

    def to_plain(self, u: np.ndarray) -> np.ndarray:
        return self.reparameterization(u)

    def from_plain(self, x: np.ndarray, point: Point) -> np.ndarray:
        return self.position({**point, **self.layout.split(x)})

    def confine(self, part: Part) -> None:
        self.inner.confine(part)
        self.foreign = self.fit.transport.around(self.inner.foreign)

    def exact_logp(self, u: np.ndarray) -> float:
        (log_slope,) = self.fit.transport.forward(x := u[None].copy())
        return self.inner.exact_logp(x[0]) - log_slope

    def follow(self, engine: Engine, point: Point, moved: bool) -> np.ndarray | None:
        """The map follows other steps' variables, unless a path through it is being recorded."""
        if self.others and not engine.process.log.recording:
            inputs = np.concatenate([np.ravel(point[name]) for name in self.others])
            if not np.array_equal(inputs, self.fit.transport.map.inputs):
                self.fit.transport.map.inputs[:], moved = inputs, True
        return super().follow(engine, point, moved)

    def refresh(self, point: Point) -> bool:
        return self.inner.refresh(point)

    def refit(self, engine: Engine, windows: Windows, ledger: Ledger, poll: Poll) -> bool:
        is_due = any(windows.start < count <= windows.count for count in _REFITS)
        if not (self.roles and self.fit.origin and self.fit.approximate and is_due):
            return False
        draws = windows.recent()
        transport = self.fit.transport
        if not is_called_for(self.fit, draws):
            return False
        values = self.target.values({**self.fit.origin.point, **self.binding.held()})
        fitter = Fitter(self.roles, values, self.inner.foreign, poll)
        found = None
        with np.errstate(all="ignore"), contextlib.suppress(Unfit, TooLarge, np.linalg.LinAlgError):
            found = refit(fitter, self.fit, draws)
        ledger.charge(fitter.count, fitter.count)
        if found:
            new, u, outputs = found
            transport.take_numbers(new.map)
            windows.replace_recent(u, outputs)
            engine.place(u[-1])
        return bool(found)


class _Adaptation(Adaptation):
    """The set-up has climbed already, and the latent coordinates start out white."""

    shows_climb = False  # In a funnel, logp rises and falls with the scales.

    def __init__(self, options: Options, layout: Layout, fit: Fit) -> None:
        super().__init__(options, layout)
        self.fit, self.layout = fit, layout
        self.hyper = fit.transport.map.hyper
        self.latent = np.sort(fit.transport.map.latent)
        self.near = fit.hyper.within(self.hyper, layout.size)._replace(centre=fit.start)
        self.is_decoupled = fit.is_decoupled
        self.is_exact = not (fit.approximate or fit.is_decoupled)
        self.constrained[self.latent], self.tails[:, self.hyper] = False, fit.tails

    def leave(self, evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.near.centre

    def start(
        self, evaluate: Evaluate, x: np.ndarray, top: np.ndarray, rng: np.random.Generator
    ) -> Start:
        return start_near(evaluate, self.near, rng)

    def climb(
        self, evaluate: Evaluate, x: np.ndarray, hill: Whitening, most: int, near: float
    ) -> Summit:
        """The hyperparameters climb first, on their marginal, which has no neck to sink into.

        Without likelihood terms the latent variables then have one mode, which the map has found.
        """
        transport, top = self.fit.transport, hill.centre.copy()
        first = Summit(top, -np.inf, True, True)
        if len(self.hyper):
            marginal = Restricted(evaluate, self.hyper, top)
            first = descend(marginal, self.fit.hyper, x[self.hyper], most, near=near)
            if not first.is_known:
                top[self.hyper] = first.x
        if not self.fit.approximate:
            return first._replace(x=top)
        start = transport(top)
        start[self.latent] = transport(x)[self.latent]
        xi = transport.backward(start, self.layout)[self.latent]
        white = Whitening.diagonal(np.zeros(len(xi)), np.ones(len(xi)))
        second = descend(Restricted(evaluate, self.latent, top), white, xi, most, near=near)
        top[self.latent] = second.x
        is_top = all(stage.is_top or stage.is_known for stage in (first, second))
        return Summit(top, second.height, is_top, first.is_known and second.is_known)

    def whitening(
        self, old: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool, searching: bool
    ) -> Whitening:
        if self.kind == "dense":
            return super().whitening(old, x, gradient, bounded, searching)
        # A decoupled map leaves correlations among the latent coordinates.
        is_white = searching or not self.is_decoupled
        kind = "diagonal" if self.kind == "low-rank" and is_white else self.kind
        blocks = [("dense", self.hyper), (kind, self.latent)]
        new = estimate_blocks(blocks, old, x, gradient, bounded)
        if searching or self.is_exact or self.kind != "low-rank":
            return new
        return with_couplings(new, self.hyper, x, gradient, bounded)

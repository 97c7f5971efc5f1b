"""Finding the centre of the posterior, and the expansion of the likelihood there."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.model.graph import simplified
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.subsampling.density import Expansion, Subsampled
from pymc_zigzag.subsampling.design import Design
from pymc_zigzag.subsampling.functions import Passes, caller
from pymc_zigzag.transport.fit import Fit
from pymc_zigzag.transport.roles import Roles
from pymc_zigzag.transport.source import find_transport, worth_trying
from pymc_zigzag.tuning.start import descend, laplace, restricted

_PILOT_SHARE, _PILOT_ROWS = 0.02, 4000  # More rows bring the first optimum nearer, at their cost.
_STEP = 1e-5  # Of the Hessian's differences, in standard deviations. Kinks need a whole one.
_DRAWS = 16  # That stand for the approximation.
_CLOSE = 0.05  # Standard deviations from the mode. Closer costs passes, and lowers no noise.


class Approximation(NamedTuple):
    gaussian: Whitening
    transport: Fit | None
    notices: list[Notice]

    def draws(
        self, rng: np.random.Generator, spread: float = 1.0, count: int = _DRAWS
    ) -> np.ndarray:
        """In the chain's coordinates."""
        return self.whitening().position(
            spread * rng.normal(size=(count, len(self.gaussian.centre)))
        )

    def whitening(self) -> Whitening:
        if self.transport is None:
            return self.gaussian
        return self.transport.scales.within(
            self.transport.mapper.map.scales, len(self.gaussian.centre)
        )

    def to_model(self, u: np.ndarray) -> np.ndarray:
        return u if self.transport is None else self.transport.mapper(u)


def pilot_rows(
    passes: Passes, rng: np.random.Generator, share: float = _PILOT_SHARE
) -> list[np.ndarray]:
    sizes = [min(max(int(share * length), _PILOT_ROWS), length) for length in passes.lengths]
    return [
        np.sort(rng.choice(n, size, replace=False))
        for n, size in zip(passes.lengths, sizes, strict=True)
    ]


def find_mode(passes: Passes, x: np.ndarray, rng: np.random.Generator) -> Whitening:
    """On a few rows and then on all. What no row sees stays put, and so out of any funnel."""
    split, layout = passes.functions.split, passes.functions.target.layout
    seen = set(ancestors(split.parameters))
    free = np.flatnonzero(
        np.repeat([v in seen for v in split.variables], [s.stop - s.start for _, s in layout.spans])
    )
    found = Whitening.diagonal(x[free], np.ones(len(free)))
    if len(free):
        pilot = restricted(partial(passes.evaluate, chosen=pilot_rows(passes, rng)), free, x)
        steepness = np.clip(np.abs(np.nan_to_num(pilot(found.centre[None])[0, 1:])), 1.0, 1e24)
        found = found._replace(scale=steepness**-0.5)
        found = laplace(pilot, found, "dense", rng) or found._replace(centre=descend(pilot, found))
        everything = restricted(passes.evaluate, free, x)
        if not np.isfinite(everything(found.centre[None])).all():  # Some row has a wall.
            found = found._replace(centre=x[free])
        found = found._replace(centre=descend(everything, found, _CLOSE))
    whole = found.within(free, len(x))
    return whole._replace(centre=np.where(np.isin(np.arange(len(x)), free), whole.centre, x))


def expand(passes: Passes, centre: np.ndarray, near: np.ndarray, kinked: bool) -> Expansion:
    """About the point `centre`. The points `near` it set the steps of the differences."""
    theta, step = passes.theta(centre), 1.0 if kinked else _STEP
    spread = np.nan_to_num(np.median([np.abs(passes.theta(x) - theta) for x in near], axis=0))
    steps = (theta + np.maximum(step * spread, 1e-10 * np.abs(theta) + 1e-100)) - theta
    totals = passes.totals(np.vstack([theta, theta + np.diag(steps)])).sum(axis=0)
    return Expansion(theta, totals[0], ((totals[1:, 1:] - totals[0, 1:]) / steps[:, None]).T)


def approximate(
    passes: Passes,
    expansion: Expansion,
    guess: Whitening,
    options: Options,
    rng: np.random.Generator,
) -> Approximation:
    """The posterior under the expansion, which reads no rows."""
    functions, target = passes.functions, passes.functions.target
    surrogate = Subsampled(functions, passes.point, expansion, Design.empty())
    notices: list[Notice] = []
    if options.may_transport:
        delta = functions.split.theta() - expansion.centre
        slope = expansion.at_centre[1:] + 0.25 * pt.dot(
            expansion.hessian + expansion.hessian.T, delta
        )
        logp = simplified([functions.split.prior() + (delta * slope).sum()])[0]
        roles = Roles(target.model, logp, target.variables, target.layout)
        if worth_trying(roles, options):
            given = passes.given | dict(
                zip(target.variables, target.layout.split(guess.centre).values(), strict=True)
            )
            setup = find_transport(roles, options, given, surrogate.foreign, passes.poll)
            if setup.plan is not None:
                return Approximation(guess, setup.plan, setup.notices)
            notices = setup.notices
    found = laplace(caller(surrogate.foreign, target.layout.size), guess, "dense", rng)
    return Approximation(found or guess, None, notices)

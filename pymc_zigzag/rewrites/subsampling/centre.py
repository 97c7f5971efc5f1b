"""Finding the centre of the posterior, and the expansion of the likelihood there."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.runner import Evaluator, Restricted
from pymc_zigzag.graph.logp import simplified
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.subsampling.density import Expansion, Subsampled
from pymc_zigzag.rewrites.subsampling.design import Design
from pymc_zigzag.rewrites.subsampling.functions import Passes
from pymc_zigzag.rewrites.transport.fit.fitter import Fit
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.rewrites.transport.source import find_transport, worth_trying
from pymc_zigzag.tuning.descent import descend
from pymc_zigzag.tuning.start import laplace, rough_whitening

_PILOT_SHARE, PILOT_ROWS = 0.02, 4000  # More rows bring the first optimum nearer, at their cost.
# The Hessian's differences take this step, in standard deviations. Kinks need a whole one.
_STEP = 1e-5
_DRAWS = 16  # So many stand for the approximation.
_RUN_OFF = 0.1  # The fall in logp per row that no pilot's mode has by chance.
_CLOSE = 0.05  # Standard deviations from the mode. Closer costs passes, and lowers no noise.


class Approximation(NamedTuple):
    gaussian: Whitening
    fit: Fit | None
    notices: list[Notice]

    def draws(
        self, rng: np.random.Generator, spread: float = 1.0, count: int = _DRAWS
    ) -> np.ndarray:
        """Draw from the approximation, in the chain's coordinates."""
        return self.whitening().position(
            spread * rng.normal(size=(count, len(self.gaussian.centre)))
        )

    def whitening(self) -> Whitening:
        if self.fit is None:
            return self.gaussian
        return self.fit.hyper.within(self.fit.transport.map.hyper, len(self.gaussian.centre))

    def to_model(self, u: np.ndarray) -> np.ndarray:
        return u if self.fit is None else self.fit.transport(u)


def pilot_rows(
    passes: Passes, rng: np.random.Generator, fewest: int = PILOT_ROWS, most: float = np.inf
) -> list[np.ndarray]:
    sizes = [int(min(max(_PILOT_SHARE * n, fewest), most, n)) for n in passes.lengths]
    return [
        np.sort(rng.choice(n, size, replace=False))
        for n, size in zip(passes.lengths, sizes, strict=True)
    ]


def _seen(passes: Passes) -> np.ndarray:
    """The coordinates that rows see. The others stay put in a climb, and so out of any funnel."""
    split, layout = passes.functions.split, passes.functions.target.layout
    seen = set(ancestors(split.parameters))
    sizes = [span.stop - span.start for _, span in layout.spans]
    return np.flatnonzero(np.repeat([v in seen for v in split.variables], sizes))


def find_mode(passes: Passes, x: np.ndarray, rng: np.random.Generator) -> Whitening:
    """Climb from `x`, on a few rows and then on all. On the few, the optimiser may run off."""
    seen = _seen(passes)
    pilot = Restricted(partial(passes.evaluate, chosen=pilot_rows(passes, rng)), seen, x)
    everything = Restricted(passes.evaluate, seen, x)
    rough = rough_whitening(pilot, x[seen])
    found = laplace(pilot, rough, "dense", rng) or rough._replace(centre=descend(pilot, rough).x)
    there, here = everything(np.array([found.centre, x[seen]]))
    if not np.isfinite(there).all() or here[0] > there[0] + _RUN_OFF * passes.n_rows:
        found = rough
    whole = found.within(seen, len(x))._replace(centre=x.copy())
    whole.centre[seen] = descend(everything, found, flat=_CLOSE).x
    return whole


def spread_of(passes: Passes, centre: np.ndarray, near: np.ndarray) -> np.ndarray:
    """How far each shared parameter moves, from the point `centre` to those `near` it."""
    theta = passes.theta(centre)
    spread = np.nan_to_num(np.median([np.abs(passes.theta(x) - theta) for x in near], axis=0))
    return np.where(spread > 0, spread, 0.1 * (1 + np.abs(theta)))


def expand(passes: Passes, centre: np.ndarray, spread: np.ndarray, kinked: bool) -> Expansion:
    """Expand about the point `centre`, by differences whose steps follow the `spread`."""
    theta = passes.theta(centre)
    step = 1.0 if kinked else _STEP
    steps = (theta + np.maximum(step * spread, 1e-10 * np.abs(theta))) - theta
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
            given = passes.values(guess.centre)
            setup = find_transport(roles, options, given, surrogate.foreign, passes.poll)
            if setup.plan is not None:
                return Approximation(guess, setup.plan, setup.notices)
            notices = setup.notices
    found = laplace(Evaluator(surrogate.foreign, passes.poll), guess, "dense", rng)
    return Approximation(found or guess, None, notices)

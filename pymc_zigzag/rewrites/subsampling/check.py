"""Checks that the rows add up to the model's logp, and the estimates average to their gradient."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.graph.interpreter import survey
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.graph.missing import advice_on_nan
from pymc_zigzag.process.state import Draws
from pymc_zigzag.rewrites.subsampling.functions import Passes
from pymc_zigzag.rewrites.subsampling.plan import REPEATS
from pymc_zigzag.rewrites.transport.check import TransportCheck

_FAR = Fault(Cause.FAR, "the chain has moved far from the centre of `subsample`")
_NOISY = Fault(Cause.WRONG_REWRITE, "the batches of `subsample` are too noisy where the chain goes")

_HOPELESS = 6.0  # Passes per unit of time. All rows take 3 to 6.
_PATIENCE = 300.0  # Passes beyond that rate, which would have paid for a few new centres.
_LOUDER = 10.0  # Times the noise at the centre, from which a new centre is worth its passes.


def disagreement(passes: Passes, x: np.ndarray, sums: np.ndarray) -> tuple[str, str] | None:
    """A term whose parts do not add up to the model's own logp at `x`, and what they give.

    `sums` has the logp of each tall term's rows there.
    """
    split = passes.functions.split
    ours: dict[str, float] = {}
    for term, total in zip(split.terms, sums, strict=True):
        ours[term.name] = ours.get(term.name, 0.0) + total
    rest = dict(split.exact)
    graphs = [(split.written[name].sum(dtype="float64") - rest[name]) for name in ours]
    theirs = survey(graphs, passes.values(x))[0]
    passes.count += 1
    slack = np.sqrt(passes.functions.target.precision)
    for (name, own), truth in zip(ours.items(), theirs, strict=True):
        # As written, a term can overflow where its rewritten form does not.
        if np.isfinite(truth) and not abs(own - truth) <= slack * (passes.n_rows + abs(truth)):
            return name, f"its rows add up to {own:.10g}, and its logp is {truth:.10g}"
    return None


def require_density(passes: Passes, sums: np.ndarray) -> None:
    for term, total in zip(passes.functions.split.terms, sums, strict=True):
        if not np.isfinite(total):
            remedy = advice_on_nan(passes.functions.split.model) or (
                "Check its data, or give `initvals` where the model is valid. If the data set a "
                "wall, drop `subsample`."
            )
            raise SamplingError(
                f"ZigZag cannot start: logp is not finite for '{term.name}', at the initial point "
                f"or at a mode. {remedy}"
            )


class SubsamplingCheck(Check):
    """One pass compares the gradients. Where the work allows a second, it compares logp too."""

    glance = 10

    def __init__(self, seed: int, transported: bool) -> None:
        super().__init__(seed)
        self.of_transport = TransportCheck(seed) if transported else None
        self.excess = 0.0  # Passes beyond the hopeless rate, in the latest stretch of warm-up.

    def watch(self, scene: Scene, draws: Draws, tuning: bool) -> None:
        allowed = _HOPELESS * scene.engine.process.interval
        for passes in draws.stats["n_passes"] if tuning else ():
            self.excess = max(self.excess + passes - allowed, 0.0)

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        plan, engine = scene.plan, scene.engine
        warming = moment is not Moment.SAMPLING
        if warming and scene.density.foreign.share < 1 and self.excess > _PATIENCE:
            return _NOISY if plan.mends else _FAR
        cost = 2 + REPEATS * scene.density.foreign.share
        if moment is Moment.GLANCE or not self.is_due(scene, moment, cost):
            return None
        thorough = self.is_due(scene, Moment.SAMPLING, cost)
        passes = Passes(scene.source.functions, scene.point, lambda: None)
        u = engine.anchor.x.copy()
        with np.errstate(all="ignore"):
            x = plan.approximation.to_model(u)
            totals = passes.totals([passes.theta(x)])[:, 0]
            biased, noise = plan.errors(passes, u, totals.sum(axis=0), engine.whitening, self.rng)
            wrong = disagreement(passes, x, totals[:, 0]) if thorough else None
        self.charge(scene, REPEATS + 1, passes.count)
        if wrong:
            return Fault(Cause.WRONG_REWRITE, f"`subsample` has misread '{wrong[0]}': {wrong[1]}")
        if biased.any():
            names = quoted(scene.density.layout.owners(biased))
            text = f"the batches of `subsample` do not average to the full gradient in {names}"
            return Fault(Cause.WRONG_REWRITE, text)
        if warming and not plan.mends and noise > _LOUDER * (1 + plan.noise):
            return _FAR
        return self.of_transport.test(scene, Moment.END_OF_WARMUP) if self.of_transport else None

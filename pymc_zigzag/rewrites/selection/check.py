"""A running check of sticking, in two parts.

The density must be the model's own, with the slabs of what is out taken away. And the share of the
draws in which a coefficient is in must be the mean of its Gibbs conditional. While it is out, that
conditional uses a draw from a Gaussian pseudo-prior.
"""

import numpy as np
from scipy import special

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.process.state import Draws

_STATES = 3  # The chain's own, and others in which a few coefficients have come or gone.
_TOGGLED = 3
_SHARE = 0.03  # The conditionals take this share of the work.
_BURST = 16  # Conditionals per draw that is looked at.
_LEAST_DRAWS, _LEAST_PROBES = 300, 20
_Z, _LEAST_GAP = 5.0, 0.05  # A share is wrong if it is off by this many errors and this much.
_FROZEN_GAP = 0.2  # The same, for an indicator that has never changed.
_SOJOURNS = 4.0  # The autocorrelation time of an indicator, in mean times between its changes.


class StickyCheck(Check):
    def __init__(self, seed: int, sticky: np.ndarray) -> None:
        super().__init__(seed)
        self.sticky, self.count, self.seen, self.turn, self.every = sticky, 0, 0, 0, 0
        self.inside = np.zeros(len(sticky), bool)
        self.changes, self.probes, self.gap, self.variance = np.zeros((4, len(sticky)))
        self.powers = np.zeros((3, len(sticky)))  # These sum over the latest draws that were in.
        self.centre, self.spread = np.zeros(len(sticky)), np.ones(len(sticky))

    def watch(self, scene: Scene, draws: Draws, tuning: bool) -> None:
        self.seen += len(draws.x)
        if tuning:
            return
        u = draws.x[:, self.sticky]
        inside = np.vstack([self.inside if self.count else u[0] != 0, u != 0])
        self.changes += (inside[1:] != inside[:-1]).sum(axis=0)
        self.powers += [inside[1:].sum(axis=0), u.sum(axis=0), (u**2).sum(axis=0)]
        for row in range(-self.count % self.every, len(u), self.every) if self.every else ():
            self._probe(scene, draws.x[row, : scene.density.layout.size], draws.stats[row])
        self.inside = inside[-1]
        self.count = self.count + len(u)

    def _probe(self, scene: Scene, u: np.ndarray, stats: np.void) -> None:
        """Compare the next few indicators of one draw with their conditionals."""
        which = (self.turn + np.arange(min(_BURST, len(self.sticky)))) % len(self.sticky)
        self.turn = which[-1] + 1
        own = u[self.sticky[which]]
        inside = own != 0
        centre = self.centre[which]
        spread = self.spread[which]
        own = np.where(inside, own, self.rng.normal(centre, spread))
        rows = np.tile(u, (len(which), 1))
        rows[np.arange(len(which)), self.sticky[which]] = own * ~inside
        logp = Evaluator(scene.density.foreign)(rows)[:, 0]
        change = np.nan_to_num(logp, nan=-np.inf) - stats["lp"]
        stats["n_grad"] += len(rows)  # The work is this draw's, however draws are batched.
        stats["n_passes"] += len(rows)
        scene.ledger.note_check(self, len(rows))
        log_pseudo = -0.5 * ((own - centre) / spread) ** 2 - np.log(np.sqrt(2 * np.pi) * spread)
        probability = special.expit(np.where(inside, -change, change) - log_pseudo)
        self.probes[which] += 1
        self.gap[which] += inside - probability
        self.variance[which] += np.maximum(
            (inside - probability) ** 2, probability * (1 - probability)
        )

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        if moment is Moment.WINDOW:
            return None
        if self.is_due(scene, moment, 2 * _STATES) and not self._is_the_model(scene):
            names = quoted(pair.coefficient.name for pair in scene.source.pairs)
            text = f"the density in which {names} can stick is not the model's"
            return Fault(Cause.WRONG_REWRITE, text)
        if moment is Moment.SAMPLING and (off := self._off()).any():
            labels = map(scene.density.layout.label, self.sticky[off][:5])
            text = f"{quoted(labels)} is not in for the share of the time that the model gives it"
            return Fault(Cause.WRONG_REWRITE, text)
        count, total, squares = self.powers
        self.centre = total / (count + 1)
        scale = scene.engine.whitening.scale[self.sticky]
        self.spread = np.sqrt(squares / (count + 1) - self.centre**2 + scale**2)
        if moment is Moment.SAMPLING:
            per_draw = _SHARE * scene.ledger.passes / self.seen
            self.every = int(np.ceil(min(_BURST, len(self.sticky)) / per_draw))
        return None

    def _off(self) -> np.ndarray:
        probes = np.maximum(self.probes, 1)
        gap = np.abs(self.gap)
        inflation = 1 + _SOJOURNS * probes / (self.changes + 1)
        far = (gap > _Z * np.sqrt(self.variance * inflation)) & (gap > _LEAST_GAP * probes)
        frozen = (self.changes == 0) & (gap > _FROZEN_GAP * probes)
        return (far | frozen) & (self.probes >= _LEAST_PROBES) & (self.count >= _LEAST_DRAWS)

    def _is_the_model(self, scene: Scene) -> bool:
        engine, density = scene.engine, scene.density
        states = np.tile(engine.anchor.x, (_STATES, 1))
        for state in states[1:]:
            which = self.rng.choice(self.sticky, min(_TOGGLED, len(self.sticky)))
            fresh = self.rng.normal(0, engine.whitening.scale[which])
            state[which] = fresh * (state[which] == 0)
        ours = Evaluator(density.binding.call.foreign, tally=engine.tally)(states)[:, 0]
        theirs, size = scene.source.by_the_model(states, scene.point, self.rng)
        self.charge(scene, _STATES, _STATES)
        scene.ledger.note_check(self, _STATES)
        with np.errstate(invalid="ignore"):
            close = np.abs(ours - theirs) <= np.sqrt(density.target.precision) * (1 + size)
        return bool((close | ~(np.isfinite(ours) & np.isfinite(theirs))).all())

"""A running check that the map reaches every point of the model.

`definite.py` makes it so, up to rounding and overflow. This looks for what is left: hyperparameters
at which the model has a density and the map has no value, which the chain would take for a wall.
"""

import numpy as np

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.rewrites.transport.density import Transported
from pymc_zigzag.rewrites.transport.factor.map import Transport

_PROBES, _REACH = 4, 4.0  # Pairs of points around the chain, and how many sds away.
# So many points lie on the way to such a one. In a funnel, latent variables must follow closely.
_RUNGS = 17
_ROUNDING = 1e-3  # The way there and back may err by so many standard deviations.
_HOPELESS = 100.0  # A logp this far below the chain's, per root of the dimension, is overflow.


class TransportCheck(Check):
    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        density = scene.density
        if moment is Moment.WINDOW:
            return None
        if not (isinstance(density, Transported) and self.is_due(scene, moment, 2 * _PROBES)):
            return None
        transport, layout, u = density.fit.transport, density.layout, scene.engine.anchor.x
        hyper = transport.map.hyper
        x = transport(u)
        gap = np.abs(transport.backward(x, layout) - u)[transport.map.latent]
        if not (gap < _ROUNDING * (1 + np.abs(u[transport.map.latent]))).all():
            names = quoted(layout.owners(np.isin(np.arange(len(u)), transport.map.latent)))
            text = f"the transport of {names} is not one to one where the chain is"
            return Fault(Cause.WRONG_REWRITE, text)

        moves = _REACH * scene.engine.whitening.forward(self.rng.normal(size=(_PROBES, len(u))))
        probes = np.tile(u, (2 * _PROBES + 1, 1))
        probes[:-1, hyper] += np.vstack([moves, -moves])[:, hyper]
        if (beyond := scene.engine.method.beyond_jump()) is not None:
            probes[-1] = beyond
        lost = probes[~np.isfinite(transport(probes)).all(axis=1)]
        if not len(lost):
            return None
        lost = np.array([_first_lost(transport, u, probe) for probe in lost])
        inner = density.inner.foreign
        here, *there = Evaluator(inner)(np.vstack([x, lost]))[:, 0]
        self.charge(scene, 1 + len(lost), (1 + len(lost)) * inner.share)
        if not (np.array(there) > here - _HOPELESS * np.sqrt(len(u))).any():
            return None
        names = quoted(layout.owners(np.isin(np.arange(len(u)), hyper)))
        text = f"the transport does not reach some values of {names} that the model allows"
        return Fault(Cause.WRONG_REWRITE, text)


def _first_lost(transport: Transport, u: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Find the first point towards `probe` with no value, and lend it the last latent values."""
    points = transport(np.linspace(u, probe, _RUNGS))
    first = int(np.argmin(np.isfinite(points).all(axis=1)))
    points[first, transport.map.latent] = points[max(first - 1, 0), transport.map.latent]
    return points[first]

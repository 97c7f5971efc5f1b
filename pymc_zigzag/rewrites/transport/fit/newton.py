"""Fitting the quadratic approximations of all terms together, at given hyperparameters."""

import numpy as np

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.rewrites.transport.factor.map import Map, Transport
from pymc_zigzag.rewrites.transport.factor.triangles import unwarp
from pymc_zigzag.rewrites.transport.fit.building import MapBuilder
from pymc_zigzag.rewrites.transport.fit.likelihood import Sample

Spreads = list[np.ndarray]  # Each likelihood term has one for each entry of its predictors.

SETTLED = 0.1  # A move, in standard deviations per coordinate, that ends a search.

_STEPS, _HALVINGS = 25, 20  # A start far from the data, as with large counts, needs so many.
_MOST_READINGS = 2500  # A fit that has not settled after so many is about as dear as warm-up.
# Within the first distance, a step that leaves more than the second share of it halves the next.
_NEAR, _PROGRESS = 1.0, 0.9
_PROBES = 32  # Draws that measure each predictor's spread, to about a tenth.
_FIRST_SPREAD = 0.3  # No spread begins above this.
# A spread may grow by this factor in a step. Faster growth can overshoot where a likelihood term is
# exponential.
_MOST_SPREAD = 2.0
_OVERSHOOT = 2.0  # A move times the slope that opposes it at its end.
_SLACK = 0.1  # The rise in U per latent coordinate that a step may take, as its goal is no mode.


class Newton:
    """Newton's method changes the numbers of `transport`. `readings` counts its evaluations."""

    def __init__(
        self,
        builder: MapBuilder,
        transport: Transport,
        model: Evaluate,
        layout: Layout,
        others: Values,
    ) -> None:
        self.builder, self.transport, self.model = builder, transport, model
        self.layout, self.others = layout, others
        self.numbers, self.readings = builder.first, 0
        self._spreads = [np.array(_FIRST_SPREAD / _MOST_SPREAD)] * len(builder.likelihoods)

    @property
    def is_spent(self) -> bool:
        return self.readings > _MOST_READINGS

    def settle(self, x: np.ndarray, hyper_spread: np.ndarray, rng: np.random.Generator) -> bool:
        """Iterate from `x`, at its hyperparameters. Return False if the map loses its value."""
        transport, latent = self.transport, self.transport.map.latent
        u = np.tile(unwarp(x, self.layout, transport.map.hyper), (1 + _PROBES, 1))
        u[0, latent] = 0.0
        u[1:, latent] = rng.normal(size=(_PROBES, len(latent)))
        height = self.model(x[None])[0, 0]
        draws = transport(u)
        share, distance = 1.0, np.inf
        for _ in range(_STEPS):
            if not np.isfinite(draws).all() or distance < SETTLED or self.is_spent:
                break
            at = self.sample(x, draws[1:] - draws[0], hyper_spread)
            self._spreads = [
                np.clip(new, 1e-4 * old, _MOST_SPREAD * old)
                for new, old in zip(self.spreads(at), self._spreads, strict=True)
            ]
            self.step(at, self._spreads, share)
            draws = transport(u)
            xi = transport.backward(x, self.layout)[latent]
            last = distance
            distance = np.sqrt(np.mean(xi**2))
            if _NEAR > distance > _PROGRESS * last:  # It swings about the goal.
                share /= 2
            x, height = self._search(x, height, draws[0] - x)
        return bool(np.isfinite(draws).all())

    def _search(self, x: np.ndarray, height: float, move: np.ndarray) -> tuple[np.ndarray, float]:
        """Go along `move` for as far as logp allows, and return the point and its logp.

        Among many groups, the gains of most would hide one that overshoots to where its curvature
        vanishes. So coordinates that logp pulls back hard then give up half of their moves.
        """
        floor = height - 1 - _SLACK * len(self.transport.map.latent)
        for _ in range(_HALVINGS):
            if (output := self.model((x + move)[None])[0])[0] > floor:
                break
            move = move / 2
        else:
            return x, height
        for _ in range(_HALVINGS):
            shorter = np.where(move * output[1:] < -_OVERSHOOT, move / 2, move)
            if (shorter == move).all() or not (tried := self.model((x + shorter)[None])[0])[
                0
            ] > output[0]:
                break
            move, output = shorter, tried
        return x + move, output[0]

    def sample(self, x: np.ndarray, moves: np.ndarray, hyper_spread: np.ndarray) -> Sample:
        """Describe the spread about `x`, from rows of `moves` in the model's coordinates."""
        transport = self.transport
        rank = np.argsort(self.builder.order)
        mean = np.append(transport.columns(x)[rank], 1.0)
        moves = np.vstack([transport.columns(moves)[:, rank].T, np.zeros(len(moves))])
        hyper = x[transport.map.hyper]
        centre = self._centre(x)

        def follow(other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = x.copy()
            point[transport.map.hyper] = other
            move = transport.columns(self._centre(point) - centre)[rank]
            return transport.nodes(), np.append(move, 0.0)

        return Sample(x, self.others, hyper, hyper_spread, self._nodes(x), mean, moves, 0, follow)

    def _centre(self, x: np.ndarray) -> np.ndarray:
        """Return the point that has `ξ = 0`, and the hyperparameters of `x`."""
        u = unwarp(x, self.layout, self.transport.map.hyper)
        u[self.transport.map.latent] = 0.0
        return self.transport(u)

    def spreads(self, at: Sample) -> Spreads:
        matrices = (t.form.matrix(at.nodes, len(at.mean) - 1) for t in self.builder.likelihoods)
        return [np.sqrt(np.mean((matrix @ at.moves) ** 2, axis=1)) + 1e-100 for matrix in matrices]

    def step(self, at: Sample, spreads: Spreads, share: float = 1.0) -> None:
        """Move the numbers of the map this `share` of the way to a new fit."""

        def nodes_with(map: Map) -> np.ndarray:
            self.transport.take_numbers(map)
            return self._nodes(at.x)

        new, count = self.builder.fit(at, spreads, self.model, nodes_with)
        if share < 1:
            new = new._replace(parts=share * new.parts + (1 - share) * self.numbers.parts)
        self.numbers = new
        self.readings = self.readings + count
        self.transport.take_numbers(self.builder.with_numbers(new))

    def _nodes(self, x: np.ndarray) -> np.ndarray:
        self.transport(unwarp(x, self.layout, self.transport.map.hyper))
        return self.transport.nodes()

"""The map from a chain's coordinates to the model's, as data and as a function."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.reparameterization import Reparameterization
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.state import Tally
from pymc_zigzag.rewrites.transport.factor import loops
from pymc_zigzag.rewrites.transport.factor.cholesky import Factor
from pymc_zigzag.rewrites.transport.factor.pattern import Pattern, analyse
from pymc_zigzag.rewrites.transport.factor.tape import MUL, OPERATIONS, Replay
from pymc_zigzag.rewrites.transport.factor.triangles import unwarp

# Rough costs of the loops, in units of about a nanosecond. They only ever meet in ratios.
_COST_OF_SWEEPS, _COST_OF_ENTRY, _COST_OF_COLUMN, _COST_OF_NODE = 2, 2, 22, 6
_COST_OF_CALL, _COST_OF_FUNCTION = 1200, 50


class Map(NamedTuple):
    """All that defines the map. Its columns are the latent coordinates in order of elimination."""

    hyper: np.ndarray  # The coordinate of each hyperparameter.
    latent: np.ndarray  # The coordinate of each column.
    # Rows of a column and the column that is taken from it, in order of the walk.
    steps: np.ndarray
    inputs: (
        np.ndarray
    )  # The variables of other steps, which follow the hyperparameters on the tape.
    code: np.ndarray  # The tape.
    constant: np.ndarray
    # The nodes with the model's coordinate of each hyperparameter, then the log Jacobian.
    results: np.ndarray
    # Each entry adds `coefficient · node` to `Q`, on or below the diagonal. The row after the last
    # is `b`, and the next is the low-rank term. They are in order of `node`.
    row: np.ndarray
    column: np.ndarray
    node: np.ndarray
    coefficient: np.ndarray

    @property
    def n_nodes(self) -> int:
        return 1 + len(self.hyper) + len(self.inputs) + len(self.constant)

    def is_sound(self, size: int) -> bool:
        """Say whether compiled code may trust a stored map of so many coordinates."""
        first, n_latent = self.n_nodes - len(self.constant), len(self.latent)
        limits = [
            (self.steps, n_latent),
            (self.code[:, 0], len(OPERATIONS)),
            (self.code[:, 1:].T, np.arange(first, self.n_nodes)),
            (self.results, self.n_nodes),
            (self.row, n_latent + 2),
            (self.column, np.minimum(self.row + 1, n_latent)),
            (self.node, self.n_nodes),
        ]
        return (
            sorted([*self.hyper, *self.latent]) == list(range(size))
            and all(((index >= 0) & (index < limit)).all() for index, limit in limits)
            and (len(self.results), len(self.coefficient)) == (len(self.hyper) + 1, len(self.node))
            and bool((np.diff(self.node) >= 0).all())
        )

    def pattern(self, **limit: float) -> Pattern:
        size = len(self.latent)
        return analyse(self.row, self.column, size, 1 + bool((self.row > size).any()), **limit)

    def cost(self, pattern: Pattern) -> float:
        """Count the operations of the map with its reverse sweep."""
        if not len(self.hyper):  # The factor never changes.
            return _COST_OF_ENTRY * len(pattern.row) + _COST_OF_COLUMN / 2 * len(self.latent)
        parts = (
            _COST_OF_ENTRY * (len(self.row) + 2 * len(pattern.row)) + _COST_OF_NODE * self.n_nodes
        )
        parts += _COST_OF_CALL + _COST_OF_FUNCTION * int(np.sum(self.code[:, 0] > MUL))
        return _COST_OF_SWEEPS * pattern.updates() + _COST_OF_COLUMN * len(self.latent) + parts


class Transport(Reparameterization):
    """A map with room to work in, for one thread.

    Its numbers and its `inputs` may be changed. That takes effect at the next call of a method.
    """

    format, is_identity, is_costly = 2, False, True

    def __init__(self, map: Map, pattern: Pattern | None = None) -> None:
        self.map, self.pattern = map, pattern or map.pattern()
        start, row, target, listed, dense, border = self.pattern
        corner, entry, spot = self.pattern.block()
        places = _indices(
            start=start, row=row, target=target, listed=listed, entry=entry, spot=spot
        )
        self._factor = Factor(dense=dense, border=border, corner=corner, **places)
        self._factor.value, self._factor.bar = np.ones((2, len(row)))
        self._tape = Replay(constant=map.constant, **_indices(code=map.code))
        self._tape.value, self._tape.slope, self._tape.bar = np.ones((3, map.n_nodes))
        indices = _indices(
            hyper=map.hyper,
            latent=map.latent,
            steps=map.steps,
            results=map.results,
            ends=np.searchsorted(map.node, np.arange(map.n_nodes), "right"),
            place=self.pattern.position(map.row, map.column),
        )
        self._compiled = loops.CompiledMap(
            inputs=map.inputs,
            tape=self._tape,
            coefficient=map.coefficient,
            factor=self._factor,
            **indices,
        )
        self._compiled.y, self._compiled.y_bar = np.zeros((2, len(map.latent)))

    def __reduce__(self) -> tuple[type, tuple[Map, Pattern]]:
        return Transport, (self.map, self.pattern)

    def take_numbers(self, map: Map) -> None:
        """Take the numbers of a map with the same pattern."""
        self.map.coefficient[:], self.map.constant[:] = map.coefficient, map.constant
        self._compiled.log_determinant = np.nan

    def around(self, model: Foreign) -> Foreign:
        """The density of the chain's coordinates, from that of the model's."""
        mapped = np.zeros(1 + len(self.map.hyper) + len(self.map.latent))
        both = loops.Composition(
            map=self._compiled, forward=self._forward(), mapped=mapped, x=mapped[1:], model=model
        )
        return Foreign(loops.transported(), both, model.callbacks, share=model.share)

    def _forward(self) -> Foreign:
        self._compiled.log_determinant = np.nan
        return Foreign(loops.forward(), self._compiled)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Turn rows into the model's coordinates, in place. Returns `log |du/dx|` of each."""
        mapped = evaluate_rows(self._forward(), Tally(), rows)
        rows[:] = mapped[:, 1:]
        return mapped[:, 0]

    def columns(self, x: np.ndarray) -> np.ndarray:
        """`y`, from the model's coordinates along the last axis."""
        y = x[..., self.map.latent]
        for column, before in self.map.steps.tolist():
            y[..., column] += y[..., before]
        return y

    def backward(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        """The inverse, for one point. `loops.py` has the symbols."""
        self(u := unwarp(x, layout, self.map.hyper))
        (start, row, *_, border) = self.pattern
        value = self._factor.value.copy()
        with np.errstate(all="ignore"):
            value[start[:-1]] **= -1
            y = np.append(self.columns(u), np.zeros(border))
            c = value[start[1:] - border]
            xi = np.add.reduceat(value * y[row], start[:-1]) - c
            if border == 2:
                v = value[start[1:] - 1]
                beta = 1 / (1 + v @ v)
                alpha = beta / (1 + np.sqrt(beta))
                xi += v * (beta * (v @ c) + alpha * (v @ xi + (1 - beta) * (v @ c)) / np.sqrt(beta))
        u[self.map.latent] = xi
        return u

    def pack(self, start: np.ndarray) -> list[np.ndarray]:
        map = self.map
        lengths = [
            len(array) for array in (map.hyper, map.steps, map.inputs, map.constant, map.row)
        ]
        return [np.array([self.format, *lengths]), *(np.ravel(array) for array in map)]

    def nodes(self) -> np.ndarray:
        """The tape at the hyperparameters that were last mapped."""
        return self._tape.value.copy()

    def least_pivot(self) -> float:
        """The smallest share of a diagonal entry of `Q` that its elimination last left."""
        on_diagonal = self.map.row == self.map.column
        parts = (self.map.coefficient * self._tape.value[self.map.node])[on_diagonal]
        diagonal = np.bincount(self.map.row[on_diagonal], parts, len(self.map.latent))
        return float(np.min(self._factor.value[self.pattern.start[:-1]] ** -2.0 / diagonal))


def _indices(**arrays: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.ravel(array).astype(np.uint32) for name, array in arrays.items()}


def load_loops() -> None:
    """Compile the loops, or load them from the cache."""
    loops.forward()
    loops.transported()

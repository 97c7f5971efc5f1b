"""Functions of the hyperparameters as a list of scalar operations, which compiled code can replay.

Node 0 is the constant 1, the next nodes are the inputs, and each later one is an operation on one
or two earlier nodes `a` and `b` with a constant `c`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.native.jit import inline, inner
from pymc_zigzag.native.structs import Indices, Struct, Vector

# ADD is a + c b, MUL is a b, POWER is aᶜ (|a|ᶜ for a fraction), and the others are f(c a).
OPERATIONS = range(11)
ADD, MUL, POWER, EXP, LOG, SIGMOID, SOFTPLUS, TANH, ABS, SIN, COS = OPERATIONS

MOST_NODES = 200_000  # More would cost more than any model that the transport could help.


class Scalars(NamedTuple):
    """A vector whose entries are `coefficient · node`."""

    coefficient: np.ndarray
    node: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray | float) -> "Scalars":
        flat = np.asarray(values, float).ravel()
        return cls(flat, np.zeros(len(flat), np.int64))

    @classmethod
    def joined(cls, parts: list["Scalars"]) -> "Scalars":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: np.ndarray | list[int]) -> "Scalars":
        return Scalars(self.coefficient[index], self.node[index])

    def times(self, factor: np.ndarray | float) -> "Scalars":
        return Scalars(self.coefficient * factor, self.node)


class Tape:
    """Builds the list. Asking twice for the same operation gives the same node."""

    def __init__(self, n_inputs: int) -> None:
        self.first = 1 + n_inputs
        self._nodes: dict[tuple[int, int, int, float], int] = {}

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """A row `(operation, a, b)` for each node after the inputs, and each one's `c`."""
        table = np.array(list(self._nodes), float).reshape(-1, 4)
        return table[:, :3].astype(np.uint32), table[:, 3].copy()

    def _add_nodes(
        self, operation: int, a: np.ndarray, b: np.ndarray | int, c: np.ndarray | float
    ) -> np.ndarray:
        keys = a * float(2**24) + b + 1j * np.nan_to_num(c)
        if len(keys) and (keys == keys[0]).all():
            distinct = keys[:1]
            which = np.zeros(len(keys), np.int64)
        else:
            distinct, which = np.unique(keys, return_inverse=True)
        if self.first + len(self._nodes) + len(distinct) > MOST_NODES:
            raise TooLarge("its hyperparameters enter in too many ways")
        nodes = self._nodes
        found = [
            nodes.setdefault(
                (operation, *divmod(int(key.real), 2**24), key.imag), self.first + len(nodes)
            )
            for key in distinct.tolist()
        ]
        return np.array(found, np.int64)[which]

    def adjustable(self, operation: int, a: np.ndarray) -> np.ndarray:
        """Nodes of their own, with node 0 for `b`, whose constants a fit will set."""
        return self._add_nodes(operation, a, 0, len(self._nodes) + np.pi)

    def nodes(self, a: Scalars) -> np.ndarray:
        """Nodes that hold the entries whole, coefficients and all."""
        node = a.node.copy()
        new = a.coefficient != 1
        node[new] = self._add_nodes(ADD, node[new], node[new], a.coefficient[new] - 1)
        return node

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The nodes that are the products of these."""
        node = a + b
        if (both := (a > 0) & (b > 0)).any():
            node[both] = self._add_nodes(MUL, np.minimum(a, b)[both], np.maximum(a, b)[both], 0.0)
        return node

    def mul(self, a: Scalars, b: Scalars) -> Scalars:
        coefficient = a.coefficient * b.coefficient
        live = coefficient != 0
        return Scalars(coefficient, self.product(a.node * live, b.node * live))

    def add(self, a: Scalars, b: Scalars) -> Scalars:
        coefficient = a.coefficient + b.coefficient
        node = np.where(a.coefficient != 0, a.node, b.node)
        if (new := (a.node != b.node) & (a.coefficient != 0) & (b.coefficient != 0)).any():
            ratio = b.coefficient[new] / a.coefficient[new]
            coefficient[new] = a.coefficient[new]
            node[new] = self._add_nodes(ADD, a.node[new], b.node[new], ratio)
        return Scalars(coefficient, node)

    def power(self, a: Scalars, exponent: np.ndarray | float) -> Scalars:
        exponent = np.broadcast_to(exponent, a.node.shape).astype(float)
        base = np.where(exponent % 1 == 0, a.coefficient, np.abs(a.coefficient))
        node = a.node * (a.coefficient != 0)
        new = (node > 0) & (exponent != 1)
        node[new] = self._add_nodes(POWER, node[new], 0, exponent[new])
        return Scalars(base**exponent, node)

    def size(self, node: np.ndarray) -> np.ndarray:
        """Nodes that hold the absolute values of these."""
        signed = node > 0
        node = node.copy()
        node[signed] = self._add_nodes(ABS, node[signed], 0, 1.0)
        return node

    def apply(self, operation: int, a: Scalars) -> Scalars:
        """A logarithm is of the size, as the model may take it on one branch only."""
        if operation == LOG:
            a = Scalars(np.abs(a.coefficient), self.size(a.node))
        return Scalars(np.ones(len(a.node)), self._add_nodes(operation, a.node, 0, a.coefficient))

    def total(self, terms: Scalars, group: np.ndarray, size: int) -> Scalars:
        """The sum of the terms in each of `size` groups."""
        if not terms.node.any():
            return Scalars.constant(np.bincount(group, terms.coefficient, size))
        keys, which = np.unique(group * 2**24 + terms.node, return_inverse=True)
        group, node = np.divmod(keys, 2**24)
        merged = Scalars(np.bincount(which, terms.coefficient), node)
        rank = np.arange(len(group)) - np.searchsorted(group, group)
        result = Scalars.constant(np.zeros(size))
        for k in range(rank.max() + 1):
            rows = group[rank == k]
            result.coefficient[rows], result.node[rows] = self.add(
                result.take(rows), merged.take(rank == k)
            )
        return result


class Replay(Struct):
    """A tape for compiled code."""

    code: Indices  # Flat.
    constant: Vector
    value: Vector  # Each node has one.
    slope: Vector  # `replay` leaves each function's slope here for `replay_back`.
    bar: Vector  # A derivative in each node.


@inline
def _power(a: float, c: float) -> float:
    if c == -1.0:
        return 1 / a
    if c == 2.0:
        return a * a
    if c == 0.5:
        return math.sqrt(abs(a))
    return math.pow(a if c == math.floor(c) else abs(a), c)


@inline
def _function(operation: int, u: float) -> tuple[float, float]:
    """The value and the slope."""
    if operation == EXP:
        return math.exp(u), math.exp(u)
    if operation == LOG:
        return math.log(u), 1 / u
    if operation == SIGMOID:
        value = 1 / (1 + math.exp(-u))
        return value, value * (1 - value)
    if operation == SOFTPLUS:
        return max(u, 0.0) + math.log1p(math.exp(-abs(u))), 1 / (1 + math.exp(-u))
    if operation == TANH:
        return math.tanh(u), 1 - math.tanh(u) * math.tanh(u)
    if operation == ABS:
        return abs(u), math.copysign(1.0, u)
    if operation == SIN:
        return math.sin(u), math.cos(u)
    return math.cos(u), -math.sin(u)


@inner
def replay(tape: Replay) -> None:
    """Fill in the values after the inputs."""
    code, constant, value, slope = tape.code, tape.constant, tape.value, tape.slope
    first = len(value) - len(constant)
    for k in range(len(constant)):
        operation = code[3 * k]
        a = value[code[3 * k + 1]]
        b = value[code[3 * k + 2]]
        c = constant[k]
        if operation == MUL:
            result = a * b
        elif operation == ADD:
            result = a + c * b
        elif operation == POWER:
            result = _power(a, c)
            slope[k] = c * result / a if a != 0.0 else 0.0
        else:
            result, change = _function(operation, c * a)
            slope[k] = c * change
        value[first + k] = result


@inner
def replay_back(tape: Replay) -> None:
    """Carry the derivatives in every node back to the inputs."""
    code, constant, value, slope, bar = tape.code, tape.constant, tape.value, tape.slope, tape.bar
    first = len(value) - len(constant)
    for k in range(len(constant) - 1, -1, -1):
        operation = code[3 * k]
        a = code[3 * k + 1]
        b = code[3 * k + 2]
        own = bar[first + k]
        if own == 0.0:
            continue
        if operation == MUL:
            bar[a] += own * value[b]
            bar[b] += own * value[a]
        elif operation == ADD:
            bar[a] += own
            bar[b] += own * constant[k]
        else:
            bar[a] += own * slope[k]

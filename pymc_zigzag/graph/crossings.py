"""Finding two points, next to each other, between which one entry of a piecewise Op turns."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.interpreter import Values, descendants
from pymc_zigzag.graph.ops import is_float, meaning, op_name

Evaluate = Callable[[list[Variable], Values], list[np.ndarray]]

_REACHES = (1.0, 4.0, 30.0, 1e3, 1e6)  # Random moves have these lengths.
_DIGITS = np.array([0.5, 1])  # The last ones below and above 1, in machine epsilons.
_LARGEST_EXPONENTIAL = 1e9
_STEPS = 45  # Of Newton's method, each of which may be twice as long as the last.
# A Newton step is lengthened, so that it crosses. From 2 on it would leap over a window.
_OVERSHOOT = 1.5


def piece_of(node: Apply, output: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """The smooth piece that each entry of a piecewise Op is on. A truth is its own piece."""
    if node.outputs[0].dtype == "bool":
        return np.ravel(output)
    piece = meaning(node).piece
    found = piece and piece(node, output, *inputs)
    return np.ravel(() if found is None else found)


def between(start: Values, end: Values, share: float) -> Values:
    moved = {v: x + share * (end[v] - x) for v, x in start.items() if x is not end[v]}
    return start | {v: np.asarray(x, v.dtype) for v, x in moved.items()}


def overflows(values: Values, moving: set[Variable]) -> bool:
    """Whether some number is at the end of the floats, which is no wall of the model's."""
    for variable in filter(is_dense, filter(is_float, moving & values.keys())):
        size = np.abs(values[variable])
        limits = np.finfo(variable.dtype)
        if (
            ((size > limits.max**0.5) & (size < np.inf)) | ((size > 0) & (size < limits.tiny))
        ).any():
            return True
    return False


def has_last_digit(values: Values, moving: set[Variable]) -> bool:
    """Whether a number such as `1 - p` is about to be rounded to 0, or one such as `p` to 1."""
    return any(
        np.isin(np.fmin(abs(values[v]), abs(1 - values[v])), np.finfo(v.dtype).eps * _DIGITS).any()
        for v in filter(is_dense, filter(is_float, moving & values.keys()))
    )


class Crossings:
    """This finds where one `node` turns, as the `free` variables move."""

    def __init__(self, node: Apply, free: list[Variable], evaluate: Evaluate) -> None:
        self.node, self.free, self.evaluate = node, free, evaluate
        moving = descendants(toposort(node.inputs), free)
        self._floats = [
            v for v in ancestors(node.inputs) if v in moving and is_float(v) and is_dense(v)
        ]

    def pieces(self, point: Values) -> np.ndarray:
        return piece_of(self.node, *self.evaluate([self.node.outputs[0], *self.node.inputs], point))

    def is_at_extremes(self, point: Values) -> bool:
        """Whether the node reads numbers at which floats, or the formulas of libraries, give out.

        PyMC's negative binomial, for one, becomes a Poisson where its shape exceeds 1e10.
        """
        values = self.evaluate(self._floats, point)
        pairs = list(zip(self._floats, values, strict=True))
        exponentials = (value for v, value in pairs if v.owner and op_name(v.owner) == "Exp")
        if any(((value == 0) | (value > _LARGEST_EXPONENTIAL)).any() for value in exponentials):
            return True
        return overflows(dict(pairs), set(self._floats))

    def has_last_digit(self, point: Values) -> bool:
        values = dict(zip(self._floats, self.evaluate(self._floats, point), strict=True))
        return has_last_digit(values, set(self._floats))

    def random_ends(self, start: Values, rng: np.random.Generator) -> Iterator[Values]:
        """Points on both sides of `start`, and ever farther from it."""
        for reach in _REACHES:
            move = {v: reach * rng.uniform(-1, 1, np.shape(start[v])) for v in self.free}
            for sign in (1, -1):
                end = start | {v: np.asarray(start[v] + sign * move[v], v.dtype) for v in move}
                if reach == _REACHES[0] or not self.is_at_extremes(end):
                    yield end

    def newton_end(self, start: Values, entry: int) -> Values | None:
        """A point at which this entry of a truth is the opposite, however narrow that region is."""
        if self._margin is None:
            return None
        chosen, graphs = self._margin
        point = start
        longest = 1.0
        first = self.pieces(start)
        weights = {chosen: (np.arange(len(first)) == entry).astype(float)}
        for _ in range(_STEPS):
            truths, margins, *slopes = self.evaluate(graphs, point | weights)
            if np.ravel(truths)[entry] != first[entry]:
                return point
            steepness = np.sqrt(sum(np.sum(np.square(slope, dtype=float)) for slope in slopes))
            if not 0 < steepness < np.inf:
                break
            wanted = _OVERSHOOT * abs(margins[entry]) / steepness or longest
            step = min(wanted, longest) * (-1 if first[entry] else 1) / steepness
            pairs = zip(self.free, slopes, strict=True)
            point = point | {v: np.asarray(point[v] + step * s, v.dtype) for v, s in pairs}
            longest *= 2
        return None

    @functools.cached_property
    def _margin(self) -> tuple[Variable, list[Variable]] | None:
        """An input that picks an entry; and the truths, their margins and that entry's slopes."""
        truth = self.node.outputs[0]
        chosen = pt.dvector()
        try:
            margin = _margin_of(truth).ravel()
            slopes = pt.grad(None, self.free, None, "ignore", known_grads={margin: chosen})
        except (NotImplementedError, NullTypeGradError):
            return None
        return chosen, [truth, margin, *slopes]

    def narrow(self, start: Values, end: Values, entry: int) -> tuple[float, float]:
        """Bisect for the shares of the way from `start` to `end` between which `entry` turns.

        They stay far enough apart for rounding to be small beside the change from one to the other.
        """
        first = self.pieces(start)[entry]
        low = 0.0
        high = 1.0
        length = max(np.abs(end[v] - start[v]).max(initial=0) for v in self.free)
        resolution = max(np.finfo(v.dtype).eps for v in self.free) ** (2 / 3)
        while True:
            middle = between(start, end, share := (low + high) / 2)
            size = max(np.abs(middle[v]).max(initial=1) for v in self.free)
            if (high - low) * length < resolution * size or not low < share < high:
                return low, high
            low, high = (share, high) if self.pieces(middle)[entry] == first else (low, share)


def _margin_of(truth: Variable) -> Variable:
    """A continuous function that is positive where `truth` holds, and negative elsewhere."""
    node = truth.owner
    name = op_name(node) if node else ""
    if node is None:
        return pt.switch(truth, np.float64(np.inf), -np.inf)
    if name in ("GT", "GE", "LT", "LE"):
        left, right = (side.astype("float64") for side in node.inputs)
        return left - right if name.startswith("G") else right - left
    if any(map(is_float, node.inputs)) or node.inputs[0].dtype != "bool":
        raise NotImplementedError
    margins = [_margin_of(source) for source in node.inputs if source.dtype == "bool"]
    if name in ("AND", "OR", "Mul", "Add"):
        return functools.reduce(pt.minimum if name in ("AND", "Mul") else pt.maximum, margins)
    if name in ("All", "Any"):
        return (pt.min if name == "All" else pt.max)(margins[0], node.op.axis)
    if name == "Invert":
        return -margins[0]
    if name == "MakeVector":
        return pt.stack(margins)
    if meaning(node).moves and len(margins) == 1:
        return node.op(margins[0], *node.inputs[1:])
    raise NotImplementedError

"""The jumps in logp that its graph shows, wherever they are.

Thinning follows gradients, which cannot see a jump. One can only lie where a comparison or a
rounding of a free variable turns. So each of those is led to turn, and logp is read on both sides:
most such places only change a formula. A wall is no jump here, as no chain can overlook one.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, applys_between, toposort
from pytensor.scan.op import Scan

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.crossings import Crossings, between
from pymc_zigzag.graph.interpreter import Values, descendants, has_no_value, run, survey
from pymc_zigzag.graph.ops import Kind, is_float, meaning, op_name, value_inputs
from pymc_zigzag.graph.probes import probes
from pymc_zigzag.graph.rewriting import inlined, rebuilt, unchecked

_LEAST_JUMP = 1e-9  # This is a difference in logp.
# This is a difference in one row's logp. Two formulas with constants in single precision differ by
# so much.
_SINGLE = 6e-8
_ROUNDINGS = 16  # This multiplies the last digit of the largest number that logp adds up.
_NEIGHBOURS, _ABOVE_NOISE = 3, 10  # A jump stands out this far from so many steps on each side.
_OF_A_SUM = ("Add", "Sum", "MakeVector", "Join", "DimShuffle", "Reshape", "SpecifyShape")


class JumpSearch:
    """`evaluations` counts the readings of a graph, or of any part of it."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.evaluations = 0

    @np.errstate(all="ignore")
    def find(
        self, logp: Variable, free: Sequence[Variable], point: Values, data: Values | None = None
    ) -> list[Variable]:
        """The `free` variables in which `logp` jumps at one place; none if it is continuous.

        `point` also has the variables of other steps, and `data` has any inputs that never move.
        """
        (logp,) = canonical([logp])
        return self._among(_terms(_without_walls(logp)), free, point, data or {})

    def _among(
        self, terms: list[Variable], free: Sequence[Variable], point: Values, fixed: Values
    ) -> list[Variable]:
        arrays = probes([np.asarray(value) for value in point.values()])
        starts = [dict(zip(point, values, strict=True)) | fixed for values in arrays]
        for node in _suspects(terms, free):
            sources = set(ancestors(node.inputs))
            own = [variable for variable in free if variable in sources]
            if _has_inner_graph(node):
                with _where_defined():
                    if self._jumps_inside(node, own, starts[0]):
                        return own
            elif found := self._at_node(Crossings(node, own, self._evaluate), terms, starts):
                return found
        return []

    def _at_node(
        self, crossings: Crossings, terms: list[Variable], starts: list[Values]
    ) -> list[Variable]:
        """The first start is moved across the node, as a later one may matter only beyond it."""
        is_alone = (
            starts[0].keys().isdisjoint({*ancestors(crossings.node.inputs)} - {*crossings.free})
        )
        for k, start in enumerate(starts):
            with _where_defined():
                if (crossed := self._cross(crossings, terms, start)) is None:
                    if is_alone:  # No other step's variable could let it turn.
                        break
                    continue
                end, entry = crossed
                if self._jumps(crossings, terms, start, end, entry):
                    return [v for v in crossings.free if not np.array_equal(start[v], end[v])]
                starts[0] = starts[0] if k else end
        return []

    def _evaluate(self, outputs: list[Variable], point: Values) -> list[np.ndarray]:
        self.evaluations += 1
        return survey(outputs, point)[0]

    def _rows(self, terms: list[Variable], point: Values) -> np.ndarray:
        return np.concatenate([np.ravel(v) for v in self._evaluate(terms, point)], dtype=float)

    def _cross(
        self, crossings: Crossings, terms: list[Variable], start: Values
    ) -> tuple[Values, int] | None:
        """A point at which an entry is on another piece than at `start`, and that entry."""
        first = crossings.pieces(start)
        output = crossings.node.outputs[0]
        if output.dtype == "bool" and len(first):
            entry = self._influential(output, np.arange(len(first)), terms, start)
            with _where_defined():
                if (end := crossings.newton_end(start, entry)) is not None:
                    return end, entry
        for end in crossings.random_ends(start, self.rng):
            if len(turning := np.flatnonzero(crossings.pieces(end) != first)):
                return end, self._influential(output, turning, terms, start)
        return None

    def _influential(
        self, output: Variable, entries: np.ndarray, terms: list[Variable], point: Values
    ) -> int:
        """One of these entries of `output` on which the terms depend, if there is one."""
        entries = self.rng.permutation(entries)
        count = 1
        if len(entries) > 1:
            value = self._evaluate([output], point)[0]
            rows = self._rows(terms, point)
        while len(entries) > 1:
            changed = np.array(value)
            matters = True
            changed.flat[entries[:count]] = changed.flat[entries[:count]] == 0
            with _where_defined():
                new = self._rows(terms, point | {output: changed})
                matters = not np.array_equal(new, rows, equal_nan=True)
            entries = entries[:count] if matters else entries[count:]
            count = len(entries) // 2
        return int(entries[0])

    def _jumps(
        self, crossings: Crossings, terms: list[Variable], start: Values, end: Values, entry: int
    ) -> bool:
        """Whether the change where `entry` turns stands out from equal steps on either side."""
        low, high = crossings.narrow(start, end, entry)
        nodes = list(toposort(terms))
        moving = descendants(nodes, crossings.free)
        terms = [term for term in terms if term in moving]
        shares = low + (high - low) * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 2)
        rows = np.array([self._rows(terms, between(start, end, share)) for share in shares])
        finite = np.isfinite(rows)
        if (finite != finite[0]).any():  # It is a wall.
            return False
        steps = np.diff(rows[:, finite[0]], axis=0)
        others = np.delete(steps, _NEIGHBOURS, axis=0)
        excess = steps[_NEIGHBOURS] - others.mean(axis=0)  # Each row has its own.
        if abs(excess.sum()) <= _LEAST_JUMP + _ABOVE_NOISE * np.ptp(others.sum(axis=1)):
            return False
        sides = [between(start, end, share) for share in (low, high)]
        if any(crossings.is_at_extremes(side) or crossings.has_last_digit(side) for side in sides):
            return False
        self.evaluations += 1
        values = run(nodes, sides[0])
        sums = (node for node in nodes if op_name(node) in ("Add", "Sub"))
        addends = [v for node in sums for v in node.inputs if v in moving and is_float(v)]
        rounding = _ROUNDINGS * max(_last_digit(values[v]) for v in addends + terms)
        return bool(np.abs(excess).max() > max(rounding, _SINGLE))

    def _jumps_inside(self, node: Apply, free: list[Variable], point: Values) -> bool:
        """Whether an inner graph jumps in what moves. Any state of a `scan` is taken to move."""
        op = node.op
        sources = list(node.inputs)
        moving = descendants(toposort(node.inputs), free)
        states = range(0)
        if isinstance(op, Scan):
            outer = op.get_oinp_iinp_iout_oout_mappings()["outer_inp_from_inner_inp"]
            sources = [node.inputs[outer[k]] for k in range(len(op.inner_inputs))]
            states = range(op.info.n_seqs, len(sources) - op.info.n_non_seqs)
        inputs = [source.type() for source in op.inner_inputs]
        given = {}
        for inner, value in zip(inputs, self._evaluate(sources, point), strict=True):
            given[inner] = np.asarray(value[0] if np.ndim(value) > inner.type.ndim else value)
        own = [v for k, v in enumerate(inputs) if k in states or sources[k] in moving]
        outputs = list(filter(is_dense, canonical(inlined(op, inputs))))
        terms = [term for output in outputs for term in _terms(_without_walls(output))]
        own = list(filter(is_float, own))
        data = {v: value for v, value in given.items() if v not in own}
        return bool(self._among(terms, own, {v: given[v] for v in own}, data))


@contextlib.contextmanager
def _where_defined() -> Iterator[None]:
    """Leave the block at a point where the graph has no value."""
    try:
        yield
    except Exception as error:
        if not has_no_value(error):
            raise


def _last_digit(value: np.ndarray) -> float:
    value = np.abs(np.asarray(value) * 1.0)
    return float(np.spacing(value.max(initial=0, where=np.isfinite(value))))


def _without_walls(logp: Variable) -> Variable:
    """Drop checks and tests of support, except in a mixture, where a support's end is a jump."""
    outer = set()
    stack = [logp]
    while stack:
        if (node := stack.pop().owner) and node not in outer:
            outer.add(node)
            if op_name(node) in (*_OF_A_SUM, "Switch") or meaning(node).kind is Kind.CHECK:
                stack += node.inputs

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        is_wall = node in outer or meaning(node).kind is Kind.CHECK
        return unchecked(node, inputs) if is_wall else None

    return rebuilt([logp], rule)[0]


def _terms(total: Variable) -> list[Variable]:
    """The arrays whose entries add up to `total`. A small jump would be lost in their sum."""
    node = total.owner
    name = op_name(node) if node else ""
    if name in ("Sum", "MakeVector") or (name == "Add" and total.ndim == 0):
        return [term for source in node.inputs for term in _terms(source)]
    return [total]


def _suspects(terms: list[Variable], free: Sequence[Variable]) -> list[Apply]:
    """The nodes that may jump as `free` moves. Of nested conditions it is the outermost."""
    nodes = list(toposort(terms))
    moving = descendants(nodes, free)
    # Smooth functions are equal, or not finite, only by chance or by rounding.
    pieces = (v for n in nodes if meaning(n).piece or _has_inner_graph(n) for v in n.outputs)
    piecewise = descendants(nodes, moving.intersection(pieces))
    numeric = [node for node in nodes if getattr(node.outputs[0].type, "dtype", "") != "bool"]
    used = {*terms, *(source for node in numeric for source in value_inputs(node))}
    return [
        node
        for node in nodes
        if node.outputs[0] in piecewise and used.intersection(node.outputs) and _may_jump(node)
    ]


def _has_inner_graph(node: Apply) -> bool:
    return isinstance(node.op, HasInnerGraph)


def _may_jump(node: Apply) -> bool:
    if _has_inner_graph(node):
        op = node.op
        return any(map(_may_jump, applys_between(op.inner_inputs, op.inner_outputs)))
    if getattr(node.outputs[0].type, "dtype", "") == "bool":
        return True
    found = meaning(node)
    is_widening = op_name(node) == "Cast" and (
        is_float(node.outputs[0]) or not is_float(node.inputs[0])
    )
    return found.piece is not None and not (found.continuous or is_widening)

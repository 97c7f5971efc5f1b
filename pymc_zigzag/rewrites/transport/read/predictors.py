"""A term that is not Gaussian, cut at its last affine nodes: the linear predictors.

Each of its rows is then a function of a few entries of those, and of a few hyperparameters. Rows
whose predictors differ only by constants make one block.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.entries import MOST_ENTRIES, TooLarge
from pymc_zigzag.graph.interpreter import Values, run
from pymc_zigzag.graph.ops import Kind, factors, meaning, op_name
from pymc_zigzag.rewrites.transport.factor.tape import Scalars
from pymc_zigzag.rewrites.transport.read.affine import ONE, Affine, stacked
from pymc_zigzag.rewrites.transport.read.reader import Reader
from pymc_zigzag.rewrites.transport.read.roles import AFFINE, FIXED, Roles

# The entries that a row may see. A fit takes twice the square of the first in evaluations.
_MOST_ARGUMENTS, _MOST_HYPER = 16, 16


def predictors_of(roles: Roles, output: Variable) -> tuple[list[Variable], list[Variable]]:
    """The last affine nodes before `output`, and the fixed nodes that join in after them.

    One that follows from others entry by entry is passed over, as `(α - 1) x` is beside the `x` of
    `β exp x` in a Gamma density. The term would otherwise grow with `α` twice.
    """
    last, _ = _cut(roles, output, lambda v: not _is_rescaling(v, roles))

    @functools.cache
    def follows(variable: Variable) -> bool:
        if (node := variable.owner) is None or meaning(node).kind is not Kind.ENTRYWISE:
            return False
        sources = (node.inputs[slot] for slot in roles.slots(node))
        return all(source in last or follows(source) for source in sources)

    return _cut(roles, output, lambda v: v in last and not follows(v))


def _cut(
    roles: Roles, output: Variable, is_predictor: Callable[[Variable], bool]
) -> tuple[list[Variable], list[Variable]]:
    found: dict[Variable, bool] = {}
    stack = [output]
    seen = set()
    while stack:
        if (variable := stack.pop()) in seen:
            continue
        seen.add(variable)
        kind = roles.kind(variable)
        if kind == FIXED or (kind == AFFINE and is_predictor(variable)):
            found[variable] = kind == AFFINE
        else:
            stack.extend(variable.owner.inputs)
    return [v for v in found if found[v]], [v for v in found if not found[v]]


class Blocks:
    """`Σ weight · output` over the entries, which are its rows.

    `entries` has the predictors' entry that each block sees in each colour, and `sees` likewise the
    hyperparameters; -1 stands for none. `size` is the node with the size of each block's weight.
    """

    def __init__(self, reader: Reader, output: Variable, weight: Scalars) -> None:
        roles, self.output = reader.roles, output
        self.predictors, fixed = predictors_of(roles, output)
        self.shapes = [reader.shape(predictor) for predictor in self.predictors]
        self.form = stacked([reader.affine(predictor) for predictor in self.predictors])
        self.nodes = list(toposort([output], [*self.predictors, *fixed]))
        scaled = [v for v in fixed if v in roles.scaled and v not in _addends(roles, output)]
        self.hyper = {v: reader.shape(v) for v in roles.hyper}
        self.outer_nodes = [n for n in toposort(scaled) if roles.scaled.intersection(n.outputs)]
        needed = {*fixed, *(source for node in self.outer_nodes for source in node.inputs)}
        self.fixed = {variable: reader.values[variable] for variable in needed}

        self.rows = np.flatnonzero(weight.coefficient)
        entries, hyper = self._tables(reader)
        self.weight = weight.take(self.rows)
        self.alike = _alike(self.form)
        keys = np.column_stack([np.append(self.alike, -1)[entries], hyper, self.weight.node])
        _, first, self.block = np.unique(_hashed(keys), return_index=True, return_inverse=True)
        self.entries, self.sees = entries[first], hyper[first]
        if len(first) * entries.shape[1] ** 2 > MOST_ENTRIES:
            raise TooLarge("its rows see too many entries")
        self.size = reader.tape.size(self.weight.node[first])

    def _tables(self, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate the entry of the predictors, and the hyperparameter, by row and colour."""
        moving = np.unique(self.form.row[self.form.column != ONE])
        seen, ends = _own_entries(reader, self.predictors, moving)
        seen = reader.trace(self.nodes, seen)[self.output][self.rows]
        self.colours = np.full(self.form.size, -1)
        for start, stop in itertools.pairwise(ends):
            used = self.colours.max(initial=-1) + 1
            own = sparsity.colour(seen[:, start:stop], _MOST_ARGUMENTS - used)
            self.colours[start:stop] = np.where(own < 0, -1, own + used)
        if self.colours.max(initial=-1) < 0:
            raise TooLarge("its rows see nothing")
        entries = sparsity.by_colour(seen, self.colours)

        # A quadratic in an angle would not be periodic.
        angles = [v in reader.roles.angles for v in self.hyper]
        is_angle = np.repeat(angles, [reader.size(v) for v in self.hyper]).astype(bool)
        seen, ends = _own_entries(reader, list(self.hyper), np.flatnonzero(~is_angle))
        try:
            seen = reader.trace(self.outer_nodes, seen)
            for addend in _addends(reader.roles, self.output):
                seen.pop(addend, None)
            seen = reader.trace(self.nodes, seen)
            if self.output in seen:
                self.hyper_colours = sparsity.colour(seen[self.output][self.rows], _MOST_HYPER)
                return entries, sparsity.by_colour(seen[self.output][self.rows], self.hyper_colours)
        except TooLarge:  # The quadratic then stays as it is where the fit was made.
            pass
        return entries, np.zeros((len(self.rows), 0), int)

    def argument(self) -> np.ndarray:
        """`entries`, with one number for those that are alike, and the last for none."""
        return np.append(self.alike, self.form.size)[self.entries]

    def values(self, others: Values, hyper: np.ndarray) -> Values:
        """Evaluate the fixed nodes, from other steps' variables and the hyperparameters."""
        ends = np.cumsum([math.prod(shape) for shape in self.hyper.values()], dtype=int)
        parts = zip(self.hyper.items(), np.split(hyper, ends), strict=False)
        given = {variable: part.reshape(shape) for (variable, shape), part in parts}
        return run(self.outer_nodes, self.fixed | others | given)

    def evaluate(self, values: Values, nodes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each block's sum, at these fixed `values`, `nodes` of the tape and predictors."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = map(np.reshape, np.split(eta, ends[:-1]), self.shapes)
        given = values | dict(zip(self.predictors, parts, strict=True))
        rows = np.ravel(run(self.nodes, given)[self.output])[self.rows]
        return np.bincount(self.block, self.weight.coefficient * nodes[self.weight.node] * rows)


def _own_entries(
    reader: Reader, variables: Sequence[Variable], kept: np.ndarray | None = None
) -> tuple[sparsity.Seen, list[int]]:
    """Each entry of the `variables` sees itself, if it is `kept`. Also where each variable ends."""
    ends = np.cumsum([0, *map(reader.size, variables)]).tolist()
    kept = np.arange(ends[-1]) if kept is None else kept
    whole: sparse.csr_array = sparsity.pattern(kept, kept, (ends[-1], ends[-1]))
    return {v: whole[ends[k] : ends[k + 1]] for k, v in enumerate(variables)}, ends


def _alike(form: Affine) -> np.ndarray:
    """One number for the entries that differ only by a constant."""
    varies = (form.column != ONE) | (form.node != 0)
    parts = np.column_stack([form.column, form.node, form.coefficient.view(np.int64)])
    sums = np.zeros(form.size, np.uint64)
    np.add.at(sums, form.row[varies], _hashed(parts[varies]))
    return np.unique(sums, return_inverse=True)[1]


def _hashed(table: np.ndarray) -> np.ndarray:
    """A number for each row. Two rows that clash would cost only speed."""
    total = np.zeros(len(table), np.uint64)
    for column in table.T:
        total = (total + column.astype(np.uint64) + np.uint64(2)) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(31)
        total *= np.uint64(0xBF58476D1CE4E5B9)
        total ^= total >> np.uint64(29)
    return total


def _addends(roles: Roles, output: Variable) -> set[Variable]:
    """The fixed nodes that are merely added to `output`, as a normalising constant is."""
    if roles.kind(output) == FIXED:
        return set() if output in roles.hyper else {output}
    if output.owner is None or op_name(output.owner) not in ("Add", "Sub"):
        return set()
    return set().union(*(_addends(roles, source) for source in output.owner.inputs))


def _is_rescaling(variable: Variable, roles: Roles) -> bool:
    """Whether an affine node is a constant times another, which then serves as its predictor."""
    node = variable.owner
    if node is None or meaning(node).kind is not Kind.ENTRYWISE or not factors(node):
        return False
    return not any(v in roles.scaled and roles.kind(v) == FIXED for v in node.inputs)

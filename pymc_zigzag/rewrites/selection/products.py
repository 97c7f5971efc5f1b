"""Reading from the graph where an indicator multiplies a coefficient, and where else they go.

A coefficient can stick if logp does not depend on it while its indicator is 0. The graph shows that
every path from the coefficient meets a multiple of the indicator; numbers show that each entry
meets its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_zigzag.graph.canonical import is_constant
from pymc_zigzag.graph.interpreter import Values, evaluate
from pymc_zigzag.graph.ops import Kind, Linear, factors, meaning, op_name, operands, value_inputs
from pymc_zigzag.graph.variables import is_continuous
from pymc_zigzag.rewrites.selection.terms import Terms


class Uses(NamedTuple):
    products: list[Variable]  # Where the two meet.
    culprit: Variable  # One of the two that reaches logp in another way, or None.
    # Whether the coefficient at 0 is the same as the indicator at 0. In `g * (mu + b)` it is not.
    centred: bool


def _carried(node: Apply) -> list[Variable]:
    """The inputs whose zeros stay zeros in the output."""
    if not meaning(node).moves:
        return [node.inputs[k] for k in factors(node)]
    adds = not getattr(node.op, "set_instead_of_inc", True) and not is_constant(node.inputs[0], 0)
    return [] if adds else [node.inputs[k] for k in operands(node)]


def _passes(node: Apply) -> bool:
    """Whether each entry of the output comes from at most one entry of each input."""
    return meaning(node).moves or meaning(node).kind is Kind.ENTRYWISE


def _switched(node: Apply, multiples: Variable) -> list[Variable]:
    """The inputs that have no effect where one of these `multiples` of an indicator is 0."""
    if op_name(node) == "Switch" and node.inputs[0] in multiples:
        return [source for source in node.inputs[1:2] if source is not node.inputs[2]]
    if meaning(node).linear is Linear.EACH and any(v in multiples for v in node.inputs):
        return [source for source in node.inputs if source not in multiples]
    return []


class Products:
    def __init__(self, terms: Terms) -> None:
        self.terms, self._nodes = terms, list(toposort(list(terms.of.values())))
        free = filter(is_continuous, terms.model.free_RVs)
        # Each array is mapped to the continuous variables that reach it entry by entry.
        self._reach: dict[Variable, dict[Variable, None]] = {
            terms.values[rv]: {rv: None} for rv in free
        }
        for node in filter(_passes, self._nodes):
            found = (rv for v in value_inputs(node) for rv in self._reach.get(v, ()))
            self._reach[node.outputs[0]] = dict.fromkeys(found)

    def multiplied(self, indicator: Variable) -> list[Variable]:
        """The continuous variables that an indicator switches off somewhere."""
        multiples = {self.terms.values[indicator]}
        found: dict[Variable, None] = {}
        own = set(toposort([self.terms.of[indicator]]))
        for node in self._nodes:
            for source in _switched(node, multiples) if node not in own else ():
                found |= self._reach.get(source, {})
            if multiples.intersection(_carried(node)):
                multiples.add(node.outputs[0])
        return list(found)

    def uses(self, indicator: Variable, coefficient: Variable) -> Uses:
        terms, products, centred = self.terms, [], True
        for rv, other in ((indicator, coefficient), (coefficient, indicator)):
            if any(terms.values[other] in value_inputs(n) for n in toposort([terms.of[rv]])):
                return Uses([], other, False)
        roots = [term for rv, term in terms.of.items() if rv not in (indicator, coefficient)]
        multiples = {terms.values[indicator]: False}  # Whether it has met another variable.
        exposed = {terms.values[coefficient]: True}  # Whether it is a multiple of the coefficient.
        for node in toposort(roots):
            flags = [v for v in value_inputs(node) if v in multiples]
            loose = [v for v in value_inputs(node) if v in exposed]
            if not (flags or loose):
                continue
            output = node.outputs[0]
            switched = _switched(node, multiples)
            if loose and set(loose) <= set(switched):
                products.append(output)
                centred &= op_name(node) != "Switch" and any(exposed[v] for v in loose)
                continue
            met = any(multiples[v] for v in flags) or any(map(self._reach.get, switched))
            if flags and not loose and set(flags) <= set(_carried(node)):
                multiples[output] = met
            elif flags and not met:
                return Uses(products, indicator, False)
            elif flags:
                centred = False
            if loose and not _passes(node):
                return Uses(products, coefficient, False)
            if loose:
                exposed[output] = any(exposed.get(v) for v in _carried(node))
        for root in roots:
            if root in exposed or not multiples.get(root, True):
                return Uses(products, coefficient if root in exposed else indicator, False)
        return Uses(products, None, centred and not multiples.keys() & set(roots))


def halves(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Masks such that for any two entries, some mask has the first and not the second."""
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    yield np.zeros(shape, bool)
    for bit in range(max(index.size - 1, 0).bit_length()):
        yield from ((index >> bit) % 2 == side for side in (0, 1))


def compare_entries(
    products: list[Variable], flag: Variable, b: Variable, draws: np.ndarray, given: Values
) -> tuple[bool, bool]:
    """Whether each entry of `flag` switches off its own entry of `b`, and whether 0 does the same.

    `draws` has two values for `b`.
    """

    def at(flags: np.ndarray, values: np.ndarray) -> np.ndarray:
        changed = {flag: np.asarray(flags, flag.dtype), b: np.asarray(values, b.dtype)}
        return np.concatenate([np.ravel(part) for part in evaluate(products, given | changed)])

    aligned = centred = True
    for mask in halves(draws.shape[1:]):
        written = at(mask, draws[0])
        aligned &= np.array_equal(written, at(mask, np.where(mask, *draws[:2])), equal_nan=True)
        centred &= np.array_equal(written, at(mask | True, mask * draws[0]), equal_nan=True)
    return aligned, centred

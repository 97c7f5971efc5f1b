"""Which variables are hyperparameters: those that set the spread of others, or of the data.

However a model is written, such a variable shows in logp as one side of a product or a quotient,
with what it scales on the other side. All other variables are the latent field.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pymc.model import Model
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.graph.ops import Kind, Linear, degree_of, is_linear, meaning, op_name, value_inputs
from pymc_zigzag.rewrites.transport.factor import triangles

FEWEST_EFFECTS = 4  # Fewer entries with a learnt prior make too shallow a funnel to matter.

# Every hyperparameter adds a row to the whitening, and is left to cross its own funnels.
_MOST_OF_DATA, _MOST_OF_EFFECTS = 64, 256  # Entries of a variable, by what it scales.
_LINEAR_TRANSFORMS = ("", "ZeroSumTransform")


class _Side(NamedTuple):
    """How a node depends on the variables that are latent so far."""

    variables: frozenset[Variable]
    degree: float  # It is infinite for what is no polynomial.
    gathered: bool  # Whether it went through an array of indices, as from groups to rows.


def is_square(node: Apply) -> bool:
    if op_name(node) != "Pow":
        return op_name(node) == "Sqr"
    return isinstance(node.inputs[1], Constant) and bool((node.inputs[1].data == 2).all())


def parents(model: Model, variable: Variable) -> set[Variable]:
    """The value variables that the prior of a value variable depends on."""
    found = set(ancestors(model.values_to_rvs[variable].owner.inputs, model.free_RVs))
    return {model.rvs_to_values[rv] for rv in model.free_RVs if rv in found}


class Chooser:
    """`nodes` are those of logp, in order."""

    def __init__(
        self, model: Model, nodes: Sequence[Apply], variables: Sequence[Variable], layout: Layout
    ) -> None:
        self.nodes = nodes
        self.blocks = dict(zip(variables, layout.blocks, strict=True))
        self.sizes = {variable: math.prod(block.shape) for variable, block in self.blocks.items()}
        # The map would stretch a latent angle's period, so angles stay among the hyperparameters.
        self.angles = {v for v, block in self.blocks.items() if block.name in layout.periodic}
        self.parents = {variable: parents(model, variable) for variable in variables}

    def choose(self) -> set[Variable]:
        """Choose in rounds, each of which judges all products alike, so that no order has a say."""
        hyper = {v for v, block in self.blocks.items() if block.transform == triangles.TRANSFORM}
        hyper |= self.angles
        while found := set(self._factors(hyper)):
            hyper |= found
        return hyper

    def _factors(self, hyper: set[Variable]) -> Iterator[Variable]:
        sides = {v: _Side(frozenset([v]), 1, False) for v in self.blocks if v not in hyper}
        for node in self.nodes:
            counted = value_inputs(node)
            own = {k: sides[v] for k, v in enumerate(node.inputs) if v in sides and v in counted}
            if not own:
                continue
            sides.update(dict.fromkeys(node.outputs, _combined(node, own)))
            linear = meaning(node).linear
            for (slot, factor), (_, scaled) in itertools.permutations(own.items(), 2):
                divides = (linear, slot) in ((Linear.FIRST, 1), (Linear.SECOND, 0))
                if divides:
                    factor = factor._replace(degree=math.inf)
                if (divides or linear is Linear.EACH) and self._sets_spread(
                    factor, scaled, divides, meaning(node).kind is Kind.ENTRYWISE
                ):
                    yield from factor.variables

    def _sets_spread(self, factor: _Side, scaled: _Side, divides: bool, entrywise: bool) -> bool:
        own = factor.variables
        others = scaled.variables - factor.variables
        sizes = self.sizes
        size, room = (sum(sizes[v] for v in side) for side in (own, others))
        largest = max(sizes[v] for v in own)
        # Many unconstrained entries are a regression, or effects.
        free = sum(sizes[v] for v in own if self.blocks[v].transform in _LINEAR_TRANSFORMS)
        if not others or largest > _MOST_OF_EFFECTS:
            return False
        # A vector with a learnt prior has its own funnel, and counts only as local scales.
        if any(self.parents[v] and FEWEST_EFFECTS <= sizes[v] != room for v in own):
            return False
        affine = factor.degree == 1

        in_their_prior = own <= set().union(*(self.parents[v] for v in others))
        if in_their_prior and (free < FEWEST_EFFECTS or (affine and scaled.degree == 1)):
            return True
        if scaled.degree == 1 and len(scaled.variables) == 1 and not scaled.gathered:  # Offsets.
            if affine and size < min(room, FEWEST_EFFECTS):
                return True
            if not affine and largest <= room and (entrywise or free < FEWEST_EFFECTS):
                return True
        if largest < FEWEST_EFFECTS and free <= 1:  # A spread, shape or slope that all rows share.
            return size < room and scaled.degree <= 2 if affine else size <= room
        of_groups = not free and size <= min(_MOST_OF_DATA, room / 2)
        return of_groups and (divides or scaled.degree == 2)


def _combined(node: Apply, inputs: dict[int, _Side]) -> _Side:
    degrees = [inputs[k].degree if k in inputs else 0 for k in range(len(node.inputs))]
    is_polynomial = (
        is_square(node) or meaning(node).linear is Linear.EACH or is_linear(node, list(inputs))
    )
    degree = (
        degree_of("Sqr" if is_square(node) else op_name(node), degrees)
        if is_polynomial
        else math.inf
    )
    gathers = meaning(node).kind is Kind.READ and any(
        getattr(index.type, "ndim", 0) for index in node.inputs[1:]
    )
    return _Side(
        frozenset().union(*(side.variables for side in inputs.values())),
        degree,
        gathers or any(side.gathered for side in inputs.values()),
    )

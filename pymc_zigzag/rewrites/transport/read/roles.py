"""From the graph: how each node depends on the latent variables, given the hyperparameters."""

import math
from collections.abc import Iterable, Sequence

import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.interpreter import descendants
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.graph.ops import (
    Kind,
    Linear,
    factors,
    is_linear,
    meaning,
    op_name,
    scalar_op,
    value_inputs,
)
from pymc_zigzag.graph.rewriting import rebuilt, unchecked
from pymc_zigzag.rewrites.transport.read.hyperparameters import (
    FEWEST_EFFECTS,
    Chooser,
    is_square,
    parents,
)

# A NONLINEAR node is any known function of affine nodes, and an OPAQUE one an unknown function. A
# SUMMED node is linear in such nodes, which are better taken one by one.
FIXED, AFFINE, QUADRATIC, NONLINEAR, SUMMED, OPAQUE = range(6)


class Roles:
    """`logp` is a function of `variables`, which are ours, and of `others`.

    It is read at fixed values of the discrete variables that are `held`, as if they were data.
    """

    def __init__(
        self,
        model: Model,
        logp: Variable,
        variables: Sequence[Variable],
        layout: Layout,
        held: Sequence[Variable] = (),
    ) -> None:
        self.model, self.held = model, list(held)
        self.variables = list(variables)
        self.layout = layout
        self.sizes = {v: math.prod(b.shape) for v, b in zip(variables, layout.blocks, strict=True)}
        logp = rebuilt(rebuilt(canonical([logp]), unchecked), _on_the_log_scale)[0]
        nodes = list(toposort([logp]))
        used = {source for node in nodes for source in node.inputs}
        self.others = [v for v in model.value_vars if v in used and v not in {*variables, *held}]
        chooser = Chooser(model, nodes, variables, layout)
        hyper = chooser.choose()
        self.angles = chooser.angles
        self.hyper = [variable for variable in variables if variable in hyper]
        self.latent = [variable for variable in variables if variable not in hyper]
        self._classify(logp)
        self._classify(self._standardised())

    def kind(self, variable: Variable) -> int:
        return self.kinds.get(variable, FIXED)

    def slots(self, node: Apply) -> list[int]:
        """Which inputs of a node depend on the latent variables."""
        counted = value_inputs(node)
        return [k for k, v in enumerate(node.inputs) if v in self.kinds and v in counted]

    def names(self, variables: Iterable[Variable]) -> list[str]:
        return [self.model.values_to_rvs[variable].name for variable in variables]

    def is_hierarchy(self) -> bool:
        """Whether anything sets the spread of latent variables, and not just the data's."""
        model = self.model
        hyper = {*self.hyper, *self.others} - self.angles
        if sum(self.sizes[v] for v in self.latent) < FEWEST_EFFECTS:
            return False
        blocks = zip(self.variables, self.layout.blocks, strict=True)
        positive = {variable for variable, block in blocks if block.transform == "LogTransform"}
        if any((hyper | positive) & parents(model, variable) for variable in self.latent):
            return True
        parameters = [v for rv in model.observed_RVs for v in rv.owner.inputs] + model.potentials
        bare = {rv: rv.type() for rv in model.free_RVs}
        nodes = list(toposort(canonical(rebuilt(list(filter(is_dense, parameters)), given=bare))))
        scaled, moving = (
            descendants(nodes, (bare[model.values_to_rvs[v]] for v in group))
            for group in (hyper, self.latent)
        )
        return any(
            meaning(node).linear in (Linear.EACH, Linear.FIRST)
            and any(v in scaled and v not in moving for v in node.inputs)
            and any(v in moving for v in node.inputs)
            for node in nodes
        )

    def is_centred(self) -> bool:
        """Whether a hyperparameter is in a latent variable's prior, which makes a neck."""
        return any(parents(self.model, variable) & {*self.hyper} for variable in self.latent)

    def walks(self) -> dict[Variable, int]:
        """The latent variables that are steps of a cumulative sum, and along which axis."""
        found = {}
        for node in self.nodes:
            if meaning(node).kind is Kind.RUNNING and self.kind(node.outputs[0]) == AFFINE:
                for source in ancestors(node.inputs):
                    if source in self.latent and source.ndim == node.inputs[0].ndim:
                        found[source] = getattr(node.op, "axis", None) or 0
        return found

    def _classify(self, logp: Variable) -> None:
        self.logp, self.nodes = logp, list(toposort([logp]))
        self.scaled = descendants(self.nodes, self.hyper + self.others)
        self.kinds = dict.fromkeys(self.latent, AFFINE)
        self.unknown: set[Variable] = set()  # What an unknown Op has had a part in.
        unsummed = set(self.latent)
        for node in self.nodes:
            if not (slots := self.slots(node)):
                continue
            inputs = [node.inputs[slot] for slot in slots]
            found = meaning(node)
            kinds = [self.kinds[v] for v in inputs]
            linear = is_linear(node, slots)
            if (found.kind is Kind.OPAQUE and not found.axes) or self.unknown.intersection(inputs):
                self.unknown.update(node.outputs)
            in_rows = scalar_op(node) or (found.moves and op_name(node) != "MakeVector")
            entrywise = in_rows and node.outputs[0].ndim and unsummed.issuperset(inputs)
            if linear:
                kind = max(kinds)
                kind = SUMMED if kind == OPAQUE or (kind == NONLINEAR and not entrywise) else kind
            elif kinds == [AFFINE] * (1 if is_square(node) else 2) and (
                is_square(node) or found.linear is Linear.EACH
            ):
                kind = QUADRATIC
                entrywise = scalar_op(node)
            else:
                kind = OPAQUE if node.outputs[0] in self.unknown else NONLINEAR
            self.kinds.update(dict.fromkeys(node.outputs, kind))
            stands_alone = getattr(node.outputs[0].tag, "stands_alone", False)
            if (entrywise or kind in (AFFINE, NONLINEAR)) and not stands_alone:
                unsummed.update(node.outputs)

    def _standardised(self) -> Variable:
        """logp with `c |η|` as `± |c η|`, and `c η²` within a function as `± (√|c| η)²`.

        The predictor of a Laplace or a Student t then holds its scale, as a Gaussian's does.
        """
        inside = {
            source
            for node in self.nodes
            if self.kind(node.outputs[0]) == NONLINEAR
            for source in ancestors(node.inputs, self.latent)
            if self.kind(source) == QUADRATIC
        }
        powers: dict[Variable, tuple[Variable, Variable, int]] = {}  # `c`, `η` and its power.

        def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
            output = node.outputs[0]
            slots = self.slots(node)
            if len(slots) != 1 or scalar_op(node) is None:
                return None
            source = node.inputs[slot := slots[0]]
            if self.kind(source) == AFFINE:
                if op_name(node) == "Abs" or (is_square(node) and output in inside):
                    powers[output] = pt.ones((), source.dtype), inputs[slot], 1 + is_square(node)
            elif source in powers and slot in factors(node):
                c, eta, power = powers[source]
                c = node.op(*inputs[:slot], c, *inputs[slot + 1 :])
                powers[output] = c, eta, power
                if any(v in self.scaled for v in node.inputs):
                    size = abs(c * eta) if power == 1 else pt.sqr(pt.sqrt(abs(c)) * eta)
                    return [(pt.sign(c) * size).astype(output.dtype)]
            return None

        return rebuilt([self.logp], rule)[0]


def _on_the_log_scale(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule that writes a learnt power of `c exp η`, or its logarithm, in terms of `log c + η`.

    A Weibull's predictor then holds its shape, which is one over the spread of its logarithm. The
    power stands alone as a term, or `η` beside it would be taken for its predictor.
    """
    name = op_name(node)
    is_learnt_power = name == "Pow" and not isinstance(inputs[1], Constant)
    if not (is_learnt_power or name == "Log") or (logarithm := _logarithm(inputs[0])) is None:
        return None
    result = pt.exp(inputs[1] * logarithm) if is_learnt_power else logarithm
    result.tag.stands_alone = is_learnt_power
    return [result.astype(node.outputs[0].dtype)]


def _logarithm(variable: Variable) -> Variable | None:
    """Take the logarithm of a product or a quotient that has an exponential as a factor."""
    node = variable.owner
    name = op_name(node) if scalar_op(node) else ""
    if name == "Exp":
        return node.inputs[0]
    found = [_logarithm(source) for source in node.inputs] if name in ("Mul", "TrueDiv") else []
    if all(part is None for part in found):
        return None
    parts = [
        pt.log(abs(v)) if part is None else part for v, part in zip(node.inputs, found, strict=True)
    ]
    return pt.add(*parts) if name == "Mul" else parts[0] - parts[1]

"""The graph of logp and its gradient, and the checks that there is one."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.compat.versions import is_dense, keep_logp_usable
from pymc_zigzag.graph.canonical import as_tensor, lowered
from pymc_zigzag.graph.frozen import precomputed
from pymc_zigzag.graph.gaussians import with_closed_forms
from pymc_zigzag.graph.indexing import guard_moving_indices
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.graph.logits import fewer_exponentials
from pymc_zigzag.graph.ops import Kind, core_meaning, is_float
from pymc_zigzag.graph.randomness import refuse_random, with_shapes_inferred
from pymc_zigzag.graph.rewriting import rebuilt, sparse_with_matrices


def plain_terms(terms: Sequence[Variable]) -> list[Variable]:
    """PyMC's terms of logp as plain tensors, with no draw that is made for its shape alone."""
    return with_shapes_inferred(lowered(terms))


def logp_of(model: Model) -> Variable:
    keep_logp_usable(model)
    return plain_terms([model.logp()])[0]


def terms_of(model: Model) -> dict[str, Variable]:
    """The entries of logp, by the name of their variable or potential."""
    keep_logp_usable(model)
    names = [variable.name for variable in model.basic_RVs + model.potentials]
    return dict(zip(names, plain_terms(model.logp(sum=False)), strict=True))


def shared_data(outputs: Sequence[Variable]) -> list[Variable]:
    """The arrays behind `outputs` that `pm.set_data` can change."""
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    return [variable for variable in shared if not isinstance(variable.type, RandomType)]


class Graph(NamedTuple):
    """What to compile in place of a model's own logp."""

    logp: Variable
    written: list[Variable]  # All that it stands for, before any rewrite.
    # These come after the model's variables, and have static shapes.
    inputs: Sequence[Variable] = ()
    extras: Sequence[Variable] = ()  # Vectors to compute along with it.
    # This says whether a graph that was made for other data still holds, at a point.
    suits: Callable[[Values], bool] | None = None
    held: Sequence[Variable] = ()  # These discrete variables come as one last input, a flat vector.
    has_voids: bool = False  # Whether it sums over cases of which some may have no density.


def simplified(outputs: Sequence[Variable], frozen: Model | None = None) -> list[Variable]:
    """Let PyTensor make graphs stable. `frozen` is their model, if its data will not change."""
    refuse_random(outputs)
    outputs = rewrite_pregrad(clone_replace(rebuilt(outputs, sparse_with_matrices)))
    if frozen is not None and shared_data(outputs):
        outputs = rewrite_pregrad(clone_replace(precomputed(outputs, frozen.dim_lengths.values())))
    return list(outputs)


def differentiable(outputs: Sequence[Variable], moving: Sequence[Variable]) -> list[Variable]:
    """The last rewrites before a gradient is taken, which no reader of the graph should see."""
    return guard_moving_indices(rebuilt(outputs, fewer_exponentials), moving)


def with_gradient(
    logp: Variable,
    model: Model,
    variables: Sequence[Variable],
    point: Point,
    extras: Sequence[Variable] = (),
    has_voids: bool = False,
) -> tuple[Variable, list[Variable]]:
    """A flat input, and as functions of it logp, its gradient and any `extras`."""
    logp, *extras = differentiable([logp, *extras], model.value_vars)
    cheaper = logp
    with contextlib.suppress(NotImplementedError, NullTypeGradError):  # That is explained below.
        cheaper = with_closed_forms(logp)
    gradients = _gradients(cheaper, variables)
    if gradients is None:
        culprits = [v for v in variables if _gradients(cheaper, [v]) is None] or variables
        names = quoted(model.values_to_rvs.get(v, v).name for v in culprits)
        call = "pm.sample() without `step`"
        if len(culprits) < len(variables):
            call = "pm.sample(step=ZigZag(vars=[...])) with only the other variables in `vars`"
        raise ValueError(
            f"logp is not differentiable in {names}: an Op on the way has no gradient. Give the Op "
            f"a gradient, or call {call}, and PyMC will choose a step that needs none."
        )
    if has_voids:
        gradients = _without_voids(gradients, set(toposort([logp, cheaper])))
    outputs = [as_tensor(logp), flattened(gradients), *extras]
    outputs, x = join_nonshared_inputs(point, outputs, variables)
    return x, list(outputs)


def _without_voids(gradients: list[Variable], forward: set[Apply]) -> list[Variable]:
    """A case with no density has the weight 0 and may have an infinite slope. That counts as 0."""

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if node in forward or core_meaning(node).kind not in (Kind.REDUCTION, Kind.WRITE, Kind.DOT):
            return None
        for k, source in enumerate(node.inputs):
            if (
                is_float(source)
                and is_dense(source)
                and source.owner
                and source.owner not in forward
            ):
                inputs[k] = pt.switch(pt.isnan(inputs[k]), np.zeros((), source.dtype), inputs[k])
        return node.op.make_node(*inputs).outputs

    return rebuilt(gradients, rule)


def flattened(variables: Sequence[Variable]) -> Variable:
    return pt.concatenate([as_tensor(variable).ravel() for variable in variables])


def _gradients(logp: Variable, variables: Sequence[Variable]) -> list[Variable] | None:
    try:
        return pt.grad(logp, list(variables), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None

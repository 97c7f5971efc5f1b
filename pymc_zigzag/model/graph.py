"""The graph of logp and its gradient, and the checks that there is one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pymc.util import get_value_vars_from_user_vars
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.model.layout import Point, quoted


def is_continuous(variable: Any) -> bool:
    return np.issubdtype(variable.dtype, np.floating)


def choose_variables(model: Any, variables: Any) -> list[Any]:
    """The value variables to sample: those asked for, or else every continuous one."""
    if variables is None:
        chosen = [value for value in model.value_vars if is_continuous(value)]
    else:
        listed = variables if isinstance(variables, list | tuple) else [variables]
        if names := [variable for variable in listed if isinstance(variable, str)]:
            raise TypeError(
                f"`vars` takes variables, not names: pass model[{names[0]!r}] for {names[0]!r}."
            )
        chosen = list(dict.fromkeys(get_value_vars_from_user_vars(listed, model)))
    if discrete := [model.values_to_rvs[v].name for v in chosen if not is_continuous(v)]:
        raise ValueError(
            f"ZigZag cannot sample the discrete variable {quoted(discrete)}. Leave it out of "
            "`vars`, and pm.sample will give it a step of its own."
        )
    if not chosen:
        raise ValueError(
            "ZigZag has no continuous free variable to sample. Call pm.sample() without `step`, "
            "and PyMC will choose steps for the discrete ones."
        )
    return chosen


def logp_and_gradient(model: Any, variables: Sequence[Any], point: Point) -> tuple[Any, list[Any]]:
    """A flat float64 input, and logp and its gradient as functions of it and the other values."""
    logp = rewrite_pregrad(model.logp())
    if any(isinstance(source.type, RandomType) for source in graph_inputs([logp])):
        raise ValueError(
            "The model's logp is random, as with pm.Minibatch or pm.Simulator, and Zig-Zag needs "
            "its exact gradient. Use the full data, or pm.fit or pm.sample_smc."
        )
    gradients = _gradients(logp, variables)
    if gradients is None:
        culprits = [v for v in variables if _gradients(logp, [v]) is None] or variables
        raise ValueError(
            f"logp is not differentiable in {quoted(model.values_to_rvs[v].name for v in culprits)}"
            ": an Op on the way has no gradient. Give the Op a gradient, or leave the variable "
            "out of `vars` and pm.sample will give it a step that needs none."
        )
    flat = pt.concatenate([as_tensor(gradient).ravel() for gradient in gradients])
    outputs, x = join_nonshared_inputs(point, [as_tensor(logp), flat], variables)
    return x, list(outputs)


def as_tensor(variable: Any) -> Any:
    """A plain tensor, also from a variable of `pymc.dims`."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _gradients(logp: Any, variables: Sequence[Any]) -> list[Any] | None:
    try:
        return pt.grad(logp, list(variables), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None

"""Which of a model's variables are ours to sample."""

import warnings

import numpy as np
import pymc as pm
from pymc.model import Model
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from pymc_zigzag.compat.versions import registered_steps
from pymc_zigzag.graph.layout import quoted


def is_continuous(variable: Variable) -> bool:
    return np.issubdtype(variable.dtype, np.floating)


def claimed(model: Model) -> dict[Variable, str]:
    """Return the value variables that PyMC would give to another package's step, and its name."""
    claims = {}
    for value in model.value_vars:
        rv = model.values_to_rvs[value]
        best = max(registered_steps(), key=lambda step: step._competence(rv, True))
        if is_continuous(value):
            is_claimed = best._competence(rv, True) > pm.NUTS._competence(rv, True)
        else:
            is_claimed = not best.__module__.startswith("pymc.")
        if is_claimed:
            claims[value] = best.__name__
    return claims


def describe_claims(model: Model, claims: dict[Variable, str]) -> str:
    return ", ".join(f"'{model.values_to_rvs[v].name}' belongs to {s}" for v, s in claims.items())


def choose_variables(model: Model, variables: Variable, discrete: bool = False) -> list[Variable]:
    """Return the value variables that were asked for, or else all that no other step claims.

    Any `discrete` ones come after the rest.
    """
    claims = claimed(model)
    if variables is None:
        chosen = [v for v in model.value_vars if (discrete or is_continuous(v)) and v not in claims]
    else:
        listed = variables if isinstance(variables, list | tuple) else [variables]
        if names := [variable for variable in listed if isinstance(variable, str)]:
            raise TypeError(
                f"`vars` takes variables, not names: pass model[{names[0]!r}] for {names[0]!r}."
            )
        chosen = list(dict.fromkeys(get_value_vars_from_user_vars(listed, model)))
    unknowns = [model.values_to_rvs[v].name for v in chosen if not is_continuous(v)]
    if unknowns and not discrete:
        raise ValueError(
            f"With `sticky` or `subsample`, ZigZag cannot sample the discrete variable "
            f"{quoted(unknowns)}. Leave it out of `vars`, and pm.sample will give it a step."
        )
    if len(unknowns) == len(chosen):
        raise ValueError(
            "ZigZag has no continuous free variable to sample. Call pm.sample() without `step`, "
            "and PyMC will choose steps for the others."
        )
    if taken := {value: step for value, step in claims.items() if value in chosen}:
        warnings.warn(
            f"{describe_claims(model, taken)}, and its logp may not describe it, in which case "
            "ZigZag's draws mean nothing. Leave it out of `vars`.",
            stacklevel=3,
        )
    return sorted(chosen, key=lambda value: not is_continuous(value))

"""Refusing, before any sampling, a result that could not hold all that is asked of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc.model import Model
from pymc.util import is_transformed_name
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.layout import quoted


def check_result(
    model: Model, names: Sequence[str] | None, idata_kwargs: Mapping[str, Any]
) -> None:
    """`names` are those of the posterior, if not all are kept."""
    dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
    kept = [rv for rv in model.unobserved_RVs if names is None or rv.name in names]
    _check_group(kept, dims, ("chain", "draw"))
    _check_group(model.observed_RVs, dims, ())
    for key, known in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if asked := idata_kwargs.get(key):
            _check_densities(key, asked, known, [rv for rv in model.free_RVs if rv not in kept])
            listed = [rv for rv in known if asked is True or rv.name in asked]
            _check_group(listed, dims, ("chain", "draw"))


def check_lengths(
    model: Model, shapes: Mapping[str, tuple[int, ...]], idata_kwargs: Mapping[str, Any]
) -> None:
    """Each dim must have as many labels as the variables that use it have entries."""
    dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
    coords = {**model.coords, **(idata_kwargs.get("coords") or {})}
    for name, shape in shapes.items():
        for dim, length in zip(dims.get(name, ()), shape, strict=False):
            if coords.get(dim) is not None and len(coords[dim]) != length:
                raise ValueError(
                    f"'{name}' has {length} entries along its dim '{dim}', which has "
                    f"{len(coords[dim])} labels. Correct its `dims`, or the model's `coords`."
                )


def check_visible(model: Model, idata_kwargs: Mapping[str, Any]) -> None:
    """`pm.sample` leaves out a variable whose name looks like that of a transformed one."""
    hidden = [rv.name for rv in model.free_RVs if is_transformed_name(rv.name)]
    if hidden and not idata_kwargs.get("include_transformed"):
        raise ValueError(
            f"pm.sample would leave out {quoted(hidden)}, as the name ends in two underscores. "
            "Rename it, or pass idata_kwargs={'include_transformed': True}."
        )


def _check_group(
    variables: Sequence[Variable], dims: Mapping[str, Sequence[Any]], leading: Sequence[str]
) -> None:
    taken = set(leading)
    for variable in variables:
        own = [*dims.get(variable.name, ()), *[None] * variable.ndim][: variable.ndim]
        taken.update(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(own))
    if lost := [variable.name for variable in variables if variable.name in taken]:
        raise ValueError(
            f"The result would lose the variable {quoted(lost)}, as one of its dimensions has "
            "that name. Rename the variable."
        )


def _check_densities(key: str, asked: Any, known: list[Variable], missing: list[Variable]) -> None:
    names = [rv.name for rv in known]
    if asked is not True and (unknown := [name for name in asked if name not in names]):
        raise ValueError(
            f"`idata_kwargs` asks for the `{key}` of {quoted(unknown)}. Give True, or a list of "
            f"names from {quoted(names)}."
        )
    if missing:
        raise ValueError(
            f"`idata_kwargs` asks for `{key}`, which needs the draws of every free variable. Add "
            f"{quoted(rv.name for rv in missing)} to `var_names`."
        )

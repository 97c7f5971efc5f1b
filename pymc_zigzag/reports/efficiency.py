"""Effective samples per gradient, for any gradient-based sampler's result."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_zigzag.base.checks import check_choice
from pymc_zigzag.base.stats import count_gradients
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.compat.deferred import deferred
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.reports.diagnostics import Diagnostics

VarNames = str | Sequence[str] | None

_METHODS = ("bulk", "tail", "mean", "sd", "median", "mad", "folded", "identity", "z_scale")
_MEASURES = ["ess_bulk", "ess_tail", "ess_bulk_per_gradient", "ess_tail_per_gradient"]


def gradients_spent(idata: compat.Result, include_warmup: bool = False) -> float:
    stats, posterior = compat.group(idata, "sample_stats"), compat.require_group(idata, "posterior")
    total = count_gradients(xr.Dataset() if stats is None else stats)
    assert stats is not None
    if any(stats.sizes.get(dim) != posterior.sizes.get(dim) for dim in ("chain", "draw")):
        raise ValueError(
            "`posterior` and `sample_stats` hold different draws, so the gradient count would be "
            "wrong. Slice the whole result, as in `idata.sel(draw=slice(100, None))`."
        )
    labels = stats["draw"].values if "draw" in stats.dims else np.zeros(1, int)
    if np.issubdtype(labels.dtype, np.integer) and (np.abs(np.diff(labels)) > 1).any():
        raise ValueError(
            "The result has been thinned, so the gradients of the dropped draws are missing from "
            "its count. Pass the result as it was sampled."
        )
    if not include_warmup:
        return total
    warmup = compat.group(idata, "warmup_sample_stats")
    if warmup is None and stats.attrs.get("tuning_steps") != 0:
        raise ValueError(
            "`include_warmup` needs the stats of warm-up, which this result did not keep. Sample "
            "with discard_tuned_samples=False (save_warmup=True in nutpie)."
        )
    return total + (0 if warmup is None else count_gradients(warmup))


def select(idata: compat.Result, var_names: VarNames) -> xr.Dataset:
    """The chosen variables of the posterior, as floats."""
    posterior = compat.require_group(idata, "posterior")
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := [name for name in names if name.removeprefix("~") not in posterior]:
            raise KeyError(
                f"`var_names` has {quoted(unknown)}, which the posterior does not. Choose from "
                f"{quoted(posterior.data_vars)}."
            )
        kept = [name for name in names if not name.startswith("~")] or [
            str(name) for name in posterior
        ]
        posterior = posterior[[name for name in kept if f"~{name}" not in names]]
    return xr.Dataset({name: _with_distinct_dims(a) for name, a in posterior.data_vars.items()})


def _with_distinct_dims(array: xr.DataArray) -> xr.DataArray:
    """Convert to floats, and add `_bis` to a repeated dim, which xarray cannot work with."""
    if len(set(array.dims)) == array.ndim:
        return array.astype(float, copy=False)
    dims = [f"{dim}{'_bis' * array.dims[:k].count(dim)}" for k, dim in enumerate(array.dims)]
    coords = {
        new: array.coords[old].values
        for new, old in zip(dims, array.dims, strict=True)
        if old in array.coords
    }
    return xr.DataArray(array.values.astype(float), coords, dims)


def ess(draws: xr.Dataset, method: str) -> xr.Dataset:
    tails = {"prob": compat.tail_probabilities()} if method == "tail" else {}
    with np.errstate(invalid="ignore", divide="ignore"):  # Constant Deterministics.
        return az.ess(draws, method=method, **tails)


def ess_per_gradient(
    idata: compat.Result,
    var_names: VarNames = None,
    method: str = "bulk",
    include_warmup: bool = False,
) -> xr.Dataset:
    """ArviZ's effective sample size, divided by the gradients that were evaluated.

    Parameters
    ----------
    idata
        A result of ZigZag or of NUTS (PyMC, nutpie, NumPyro). With several steps, the gradients of
        all of them are counted.
    var_names : str or list of str, optional
        By default every variable of the posterior. A leading `~` leaves one out.
    method : str
        ArviZ's kind of ESS, such as "bulk", "tail", "mean" or "sd".
    include_warmup : bool
        Count the gradients of warm-up too. The result must have kept its warm-up.
    """
    check_choice("method", method, _METHODS)
    gradients = gradients_spent(idata, include_warmup)
    return ess(select(idata, var_names), method) / gradients


def add_efficiency(idata: compat.Result) -> compat.Result:
    """Add the group `efficiency` to `idata`, in place, and return `idata`.

    For each variable it holds the bulk and tail ESS, and each of them per gradient, along the
    dimension `efficiency_measure`. Its attribute `n_grad` is the count that was used. A
    variable's figures are computed when they are first read or saved.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ZigZag or of NUTS.
    """
    gradients = gradients_spent(idata)
    posterior = select(idata, None)
    measure = compat.unused(
        "efficiency_measure", {*compat.dims_of(idata, but="efficiency"), *posterior}
    )
    variables = {}
    for name, array in posterior.data_vars.items():
        sizes = {dim: n for dim, n in array.sizes.items() if dim not in ("chain", "draw")}
        shape = (len(_MEASURES), *sizes.values())
        measures = deferred(shape, partial(_measures, array.variable, gradients))
        variables[name] = xr.Variable((measure, *sizes), measures)
    coords = {k: v for k, v in posterior.coords.items() if not {"chain", "draw"} & set(v.dims)}
    coords[measure] = pd.Index(_MEASURES, name=measure, dtype=object)
    compat.set_group(idata, "efficiency", xr.Dataset(variables, coords, {"n_grad": gradients}))
    return idata


def _measures(draws: xr.Variable, gradients: float) -> np.ndarray:
    values = draws.transpose("chain", "draw", ...).values
    found = Diagnostics.of(values.reshape(*values.shape[:2], -1), r_hat=False)
    sizes = np.reshape([found.bulk, found.tail], (2, *values.shape[2:]))
    return np.concatenate([sizes, sizes / gradients])


def summary(idata: compat.Result, var_names: VarNames = None, **kwargs: Any) -> pd.DataFrame:
    """ArviZ's summary table, with the bulk and tail ESS per gradient as two more columns.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ZigZag or of NUTS.
    var_names : str or list of str, optional
        By default every variable of the posterior. A leading `~` leaves one out.
    **kwargs
        For `arviz.summary`.
    """
    if kwargs.get("fmt", "wide") != "wide" or kwargs.get("group", "posterior") != "posterior":
        raise ValueError("`summary` makes the wide table of the posterior: drop `fmt` and `group`.")
    gradients = gradients_spent(idata)
    table = az.summary(idata, var_names=var_names, **kwargs)
    choice = {key: kwargs[key] for key in ("filter_vars", "coords", "labeller") if key in kwargs}
    exact = az.summary(
        idata, var_names=var_names, kind="diagnostics", round_to=compat.UNROUNDED, **choice
    )
    for name in ("ess_bulk", "ess_tail"):
        table[f"{name}_per_gradient"] = [float(f"{v / gradients:.3g}") for v in exact[name]]
    return table

"""The pointwise log likelihood of a `pm.Minibatch` model, for which PyMC would draw a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc.model import Model

from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.graph.minibatch import has_minibatch
from pymc_zigzag.rewrites.subsampling.split import terms_on_all_rows


def divide(model: Model, idata_kwargs: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The `idata_kwargs` for PyMC, and the variables with a minibatch that they ask for."""
    asked = idata_kwargs.get("log_likelihood") or []
    names = [rv.name for rv in model.observed_RVs] if asked is True else list(asked)
    batched = [
        rv.name
        for rv in model.observed_RVs
        if rv.name in names and (has_minibatch(rv) or has_minibatch(model.rvs_to_values[rv]))
    ]
    rest = {"log_likelihood": [name for name in names if name not in batched]} if batched else {}
    return {**idata_kwargs, **rest}, batched


def add_all_rows(
    idata: compat.Result, model: Model, names: list[str], layout: Layout, x: np.ndarray
) -> None:
    """`x` has the draws by chain."""
    first = layout.split(x[0, 0])
    terms = terms_on_all_rows(model, {value: first[value.name] for value in model.value_vars})
    outputs = Outputs(model, layout, names, {name: terms[name] for name in names})
    posterior = compat.require_group(idata, "posterior")
    arrays = {}
    for name, rows in outputs(x.reshape(-1, layout.size)).items():
        coords: dict[Any, Any] = {dim: posterior[dim].values for dim in ("chain", "draw")}
        dims = model.named_vars_to_dims.get(name, ())
        for k, length in enumerate(rows.shape[1:]):
            dim = dims[k] if k < len(dims) else None
            if len(labels := model.coords.get(dim) or ()) != length:  # It names a batch's rows.
                dim = f"{name}_dim_{k}"
                labels = range(length)
            coords[dim] = list(labels)
        arrays[name] = xr.DataArray(
            rows.reshape(x.shape[:2] + rows.shape[1:]), coords, list(coords)
        )
    others = compat.group(idata, "log_likelihood")
    data = xr.Dataset(attrs=posterior.attrs) if others is None else others
    compat.set_group(idata, "log_likelihood", data.assign(arrays))

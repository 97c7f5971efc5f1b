"""From the flat unconstrained vector to the user's variables, with their names and dims."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.model import Model
from scipy.special import expit

from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.skeleton.paths import Paths

# Transforms that need no model.
_BACKWARD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "": lambda x: x,
    "LogTransform": np.exp,
    "LogOddsTransform": expit,
}


class Columns:
    """Labelled arrays laid side by side as the columns of a flat table."""

    def __init__(self, templates: Mapping[Hashable, xr.DataArray]) -> None:
        self.templates = dict(templates)
        ends = np.cumsum([0] + [template.size for template in templates.values()])
        self.spans = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(templates)}
        self.size = int(ends[-1])

    def label(self, flat: np.ndarray, leading: Mapping[str, Any] | None = None) -> xr.Dataset:
        """`flat` has the `leading` dims (with their labels, or None) and then the columns."""
        leading = leading or {}
        coords = {dim: labels for dim, labels in leading.items() if labels is not None}
        return xr.Dataset(
            {
                name: xr.DataArray(
                    flat[..., self.spans[name]].reshape(flat.shape[:-1] + template.shape),
                    {**coords, **template.coords},
                    (*leading, *template.dims),
                )
                for name, template in self.templates.items()
            }
        )

    def unused(self, dim: str) -> str:
        """A name for a new dim: `dim`, with underscores added if the model has that name itself."""
        taken = {name for key, a in self.templates.items() for name in (key, *a.dims, *a.coords)}
        while dim in taken:
            dim += "_"
        return dim

    def names(self) -> list[str]:
        """A name for each column, such as `theta[Choate]`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else str(name)
            for name, template in self.templates.items()
            for index in itertools.product(*(template[dim].values for dim in template.dims))
        ]

    def owners(self, mask: np.ndarray) -> list[Hashable]:
        return [name for name, span in self.spans.items() if mask[span].any()]


class UserScale:
    """Maps rows of the unconstrained vector to rows of the chosen variables' values."""

    def __init__(
        self,
        layout: Layout,
        example: np.ndarray,
        posterior: xr.Dataset,
        model: Model | None = None,
        var_names: Sequence[str] | None = None,
    ) -> None:
        names = list(dict.fromkeys(var_names or [block.name for block in layout.blocks]))
        self._simple = {block.value_name: (span, block.shape, "") for block, span in layout.spans}
        for block, span in layout.spans:
            if block.transform in _BACKWARD:
                self._simple[block.name] = span, block.shape, block.transform
        self._names = names
        self._outputs = None
        if hard := [name for name in names if name not in self._simple]:
            _check_model(model, layout, hard)
            self._outputs = Outputs(model, layout, hard)
        self._linear = not hard and not any(self._simple[name][2] for name in names)
        self._identity = self._linear and names == [block.value_name for block in layout.blocks]
        values = self._values(example[None])
        self.columns = Columns(
            {name: _template(name, values[name].shape[1:], posterior) for name in names}
        )

    def is_linear_along(self, paths: Paths) -> bool:
        """Whether the variables move in straight lines between the switches."""
        return self._linear and paths.is_straight

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._identity:
            return x
        values = self._values(x)
        flat = [values[name].reshape(len(x), -1) for name in self._names]
        return np.concatenate(flat, axis=1, dtype=float)

    def _values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self._outputs(x) if self._outputs else {}
        for name in self._names:
            if name not in values:
                span, shape, transform = self._simple[name]
                values[name] = _BACKWARD[transform](x[:, span]).reshape(len(x), *shape)
        return values


def _check_model(model: Model, layout: Layout, names: list[str]) -> None:
    if model is None:
        raise ValueError(
            f"Computing {quoted(names)} from the path needs the model. Pass `model=`, or call "
            "from inside `with model:`."
        )
    present = {value.name for value in model.value_vars}
    if absent := [block.value_name for block in layout.blocks if block.value_name not in present]:
        raise ValueError(
            f"The model has no {quoted(absent)}. Pass the model that this result was sampled from."
        )


def _template(name: str, shape: tuple[int, ...], posterior: xr.Dataset) -> xr.DataArray:
    if name in posterior and posterior[name].shape[2:] == shape:
        return posterior[name].isel(chain=0, draw=0, drop=True)
    coords = {f"{name}_dim_{axis}": np.arange(length) for axis, length in enumerate(shape)}
    return xr.DataArray(np.zeros(math.prod(shape)).reshape(shape), coords, list(coords))

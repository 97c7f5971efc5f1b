"""What a run was asked for, as plain values from which it can be set up again."""

import contextlib
import json
import zlib
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from pymc.model import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant

from pymc_zigzag.base.trees import Tree
from pymc_zigzag.chain.state import OtherModel
from pymc_zigzag.graph.layout import Block, Layout, quoted
from pymc_zigzag.options.bounds import GradientBound, HessianBound
from pymc_zigzag.options.options import Options

_BOUNDS = {kind.__name__: kind for kind in (GradientBound, HessianBound)}


class Recipe(NamedTuple):
    options: Options
    tune: int
    skeleton: bool | None
    names: list[str]  # These quantities are returned.
    idata_kwargs: dict[str, Any]
    sampled: Layout
    kept: Layout  # This is the layout of the rows that are held.

    def save(self, model: Model) -> Tree:
        options = vars(self.options).copy()
        if bound := self.options.bound:
            options["bound"] = [type(bound).__name__, bound.value]
        if callable(self.options.excess_rate):
            options["excess_rate"] = "a function"
        idata_kwargs = {}
        for name, value in self.idata_kwargs.items():
            with contextlib.suppress(TypeError):  # Labels that are no plain values are left out.
                idata_kwargs[name] = json.loads(json.dumps(value))
        blocks = {k: [asdict(b) for b in getattr(self, k).blocks] for k in ("sampled", "kept")}
        parts = {"options": options, "idata_kwargs": idata_kwargs, "data": _checksums(model)}
        return self._asdict() | blocks | parts

    @classmethod
    def restored(cls, saved: Tree, model: Model) -> "Recipe":
        """Refuse a model whose variables or data are not those that were sampled."""
        options = saved["options"].copy()
        if bound := options["bound"]:
            options["bound"] = _BOUNDS[bound[0]](bound[1])
        if isinstance(options["excess_rate"], str):
            raise ValueError(
                "A run whose `excess_rate` is a function cannot be resumed, as no code is stored. "
                "Give a number, or ask for all draws at once."
            )
        sampled, kept = (
            Layout(tuple(Block(**block | {"shape": tuple(block["shape"])}) for block in saved[k]))
            for k in ("sampled", "kept")
        )
        now = Layout.of(model, model.value_vars, model.initial_point(0))
        if other := {block.name for block in set(now.blocks) ^ set(sampled.blocks)}:
            raise OtherModel(f"only one has {quoted(sorted(other))}, in that shape and transform")
        if other := {name for name, _ in _checksums(model).items() ^ saved["data"].items()}:
            raise OtherModel(f"the data of {quoted(sorted(other))} differ")
        fields = saved | {"options": Options(**options), "sampled": sampled, "kept": kept}
        return cls(*(fields[name] for name in cls._fields))


def _checksums(model: Model) -> dict[str, int]:
    """Return one for each `pm.Data` and each observed array. The rest shows in logp."""
    named = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    found = {}
    for name, variable in (named | {data.name: data for data in model.data_vars}).items():
        if isinstance(variable, SharedVariable | Constant):
            value = variable.data if isinstance(variable, Constant) else variable.get_value(True)
            if isinstance(value, np.ndarray):
                found[name] = zlib.crc32(np.ascontiguousarray(value, "<f8").data)
    return found

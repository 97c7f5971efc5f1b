"""`arviz.concat` for results of `sample`. Only ArviZ 0 has that function.

It refuses any group without the dimension that it joins along, or of another shape, and offers no
way to exempt one. The efficiency group is of all chains together, and paths differ in length. So
it is wrapped: those two groups are held back, and made again for the joined result. The state
of a run is dropped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import arviz as az

from pymc_zigzag.compat import versions as compat
from pymc_zigzag.reports.efficiency import add_efficiency
from pymc_zigzag.skeleton import group

_MARKS = {"efficiency": "n_grad", group.GROUP: "format_version", "state": "format_version"}


def _ours(idata: Any) -> dict[str, Any]:
    if not isinstance(idata, az.InferenceData):
        return {}
    return {k: idata[k] for k, mark in _MARKS.items() if k in idata and mark in idata[k].attrs}


def _wrapped(concat: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(concat)
    def wrapper(*results: Any, dim: str | None = None, **options: Any) -> Any:
        listed = results[0] if len(results) == 1 and isinstance(results[0], Sequence) else results
        held = [_ours(idata) for idata in listed]
        if dim is None or len(listed) < 2 or not any(held):
            return concat(*results, dim=dim, **options)
        bare = [
            az.InferenceData(attrs=r.attrs, **{k: r[k] for k in r.groups() if k not in own})
            if own
            else r
            for r, own in zip(listed, held, strict=True)
        ]
        joined = concat(*bare, dim=dim, **options | {"inplace": False})
        if all("efficiency" in own for own in held):
            add_efficiency(joined)
        if dim.lower() == "chain" and all(group.GROUP in own for own in held):
            labels = {key: joined.posterior[key].values for key in ("chain", "draw")}
            paths = group.join([own[group.GROUP] for own in held], labels, compat.dims_of(joined))
            if paths is not None:
                compat.set_group(joined, group.GROUP, paths)
        if not options.get("inplace"):
            return joined
        listed[0].__dict__ = joined.__dict__
        return None

    return wrapper


def teach_arviz() -> None:
    if compat.ARVIZ_0:
        az.concat = _wrapped(az.concat)

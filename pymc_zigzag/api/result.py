"""From the chains' stretches to what `pm.sample` would return."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import psutil
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace

from pymc_zigzag.api import pointwise
from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.process.state import STATS
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.skeleton import group
from pymc_zigzag.skeleton.paths import Paths
from pymc_zigzag.skeleton.stored import StoredChain

_log = logging.getLogger("pymc.zigzag")

_COPIES = 2.5  # Making a result takes so many times its own memory.


def even_out(stretches: Mapping[int, Stretch]) -> dict[int, Stretch]:
    """After Ctrl-C, choose the chains and the length that keep the most draws, as PyMC does."""
    lengths = {chain: len(stretch.draws.x) for chain, stretch in stretches.items()}
    length = max(
        sorted(lengths.values()), key=lambda n: n * sum(m >= n for m in lengths.values()), default=0
    )
    if length == 0:  # Only warm-up was reached.
        longest = max((len(stretch.warmup.x) for stretch in stretches.values()), default=0)
        return {c: o for c, o in stretches.items() if len(o.warmup.x) == longest > 0}
    return {
        chain: stretch._replace(draws=stretch.draws.rows(0, length))
        for chain, stretch in stretches.items()
        if lengths[chain] >= length
    }


@contextlib.contextmanager
def optional(what: str) -> Iterator[None]:
    """Work after the last draw, whose failure, or Ctrl-C, must not cost the draws."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        problem = str(error).partition("\n")[0]
        text = f"Could not {what}; the draws are kept. {type(error).__name__}: {problem}"
        try:
            warnings.warn(text, RuntimeWarning, stacklevel=4)
        except RuntimeWarning:  # Warnings have been made errors.
            _log.warning(text)


def assemble(
    stretches: Mapping[int, Stretch],
    source: Source,
    outputs: Outputs,
    tune: int,
    seconds: float,
    idata_kwargs: dict[str, Any],
) -> compat.Result:
    """The fullest result that can be made, which at the least has the unconstrained draws."""
    model = source.target.model
    first = next(iter(stretches.values()))
    rows = {chain: _all_rows(stretch) for chain, stretch in stretches.items()}
    trace = idata = None
    for names in (outputs.names, [block.name for block in outputs.layout.blocks]):
        with optional(f"compute all of {quoted(names)}"):
            chosen = outputs if names is outputs.names else Outputs(model, outputs.layout, names)
            _require_room(chosen, [x for x, _ in rows.values()])
            traces = [
                compat.chain_trace(chain, chosen(x), stats, model, chosen.variables)
                for chain, (x, stats) in rows.items()
            ]
            trace = compat.joined_traces(traces, tune, len(first.draws.x), seconds)
            break

    # PyMC's own converter does the rest, so the groups, dims and attributes are the usual ones.
    idata_kwargs, batched = pointwise.divide(model, idata_kwargs)
    options = {"model": model, "save_warmup": len(first.warmup.x) > 0}
    every = {"include_transformed": True}  # The trace has only what was asked for.
    attempts = {"apply `idata_kwargs`": options | idata_kwargs | every} if idata_kwargs else {}
    attempts["label the result with the model's dims and data"] = options | every
    for what, arguments in attempts.items() if trace is not None else ():
        with optional(what):
            idata = pm.to_inference_data(trace, **arguments)
            break
    if idata is None:
        idata = _bare(stretches, outputs.layout, trace)
    if batched:
        with optional(f"compute the log likelihood of {quoted(batched)}"):
            x = np.array([stretch.draws.x for stretch in stretches.values()])
            pointwise.add_all_rows(idata, model, batched, outputs.layout, x)
    if list(stretches) != list(range(len(stretches))):
        with optional("number the chains"):
            _number_chains(idata, list(stretches))
    if all(stretch.switches and stretch.end for stretch in stretches.values()):
        with optional("store the skeleton"):
            posterior = compat.require_group(idata, "posterior")
            chains = [_stored(stretch, source.path_layout) for stretch in stretches.values()]
            labels = {dim: posterior[dim].values for dim in ("chain", "draw")}
            compat.set_group(idata, group.GROUP, group.write(chains, labels, compat.dims_of(idata)))
    return idata


def _require_room(outputs: Outputs, chains: list[np.ndarray]) -> None:
    """Raise an error for Deterministics that do not fit, where the system would kill the run."""
    own = {block.name for block in outputs.layout.blocks}
    sizes = [value.nbytes for name, value in outputs(chains[0][:1]).items() if name not in own]
    if (needed := _COPIES * sum(sizes) * sum(map(len, chains))) > psutil.virtual_memory().available:
        raise MemoryError(
            f"They would take {needed / 1e9:.1f} GB. Use `pm.compute_deterministics` on some of "
            "the draws, or name fewer in `var_names`."
        )


def _all_rows(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    x, stats = stretch.draws.x, stretch.draws.stats
    if not len(stretch.warmup.x):
        return x, stats
    return np.vstack([stretch.warmup.x, x]), np.concatenate([stretch.warmup.stats, stats])


def _bare(
    stretches: Mapping[int, Stretch], layout: Layout, trace: MultiTrace | None
) -> compat.Result:
    """A result that needs nothing of the model."""
    stats = np.array([stretch.draws.stats for stretch in stretches.values()])
    if trace is None:
        values = layout.split(np.array([stretch.draws.x for stretch in stretches.values()]))
    else:
        skip = len(trace) - stats.shape[1]
        values = {
            name: np.array(trace.get_values(name, burn=skip, combine=False, squeeze=False))
            for name in trace.varnames
        }
    labels = {"chain": np.arange(len(stats)), "draw": np.arange(stats.shape[1])}

    def dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        dims = {
            k: (*labels, *(f"{k}_dim_{n}" for n in range(a.ndim - 2))) for k, a in arrays.items()
        }
        return xr.Dataset({name: (dims[name], array) for name, array in arrays.items()}, labels)

    columns = {name: stats[name] for name in STATS.names or ()}
    return compat.result_from({"posterior": dataset(values), "sample_stats": dataset(columns)})


def _number_chains(idata: compat.Result, numbers: list[int]) -> None:
    """PyMC's converter counts from 0, whichever chains are missing."""
    for name in compat.group_names(idata):
        if "chain" in (data := compat.require_group(idata, name)).dims:
            compat.set_group(idata, name, data.assign_coords(chain=numbers))


def _stored(stretch: Stretch, layout: Layout) -> StoredChain:
    assert stretch.departure is not None
    assert stretch.switches is not None
    ends = stretch.draws.time
    path = Paths.of_chain(stretch.departure, stretch.switches, ends[-1])
    return StoredChain(layout, path, np.concatenate([[0.0], ends[:-1]]), ends)

"""From the chains' outcomes to what `pm.sample` would return."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_zigzag.base import compat
from pymc_zigzag.model.layout import Layout
from pymc_zigzag.model.outputs import Outputs
from pymc_zigzag.process.state import STATS
from pymc_zigzag.sampling.task import Outcome
from pymc_zigzag.skeleton import group
from pymc_zigzag.skeleton.stored import StoredChain


def even_out(outcomes: Mapping[int, Outcome]) -> dict[int, Outcome]:
    """After Ctrl-C, the chains and the common length that keep the most draws, as in PyMC."""
    lengths = {chain: len(outcome.draws.x) for chain, outcome in outcomes.items()}
    length = max(
        sorted(lengths.values()), key=lambda n: n * sum(m >= n for m in lengths.values()), default=0
    )
    if length == 0:  # Only warm-up was reached.
        longest = max((len(outcome.warmup.x) for outcome in outcomes.values()), default=0)
        return {c: o for c, o in outcomes.items() if len(o.warmup.x) == longest > 0}
    return {
        chain: outcome._replace(draws=outcome.draws.rows(0, length))
        for chain, outcome in outcomes.items()
        if lengths[chain] >= length
    }


def assemble(
    outcomes: Mapping[int, Outcome],
    model: Any,
    outputs: Outputs,
    tune: int,
    seconds: float,
    idata_kwargs: dict[str, Any],
) -> compat.Result:
    """PyMC's own converter does the rest, so the groups, dims and attributes are the usual ones."""
    trace = MultiTrace([_trace(chain, o, model, outputs) for chain, o in outcomes.items()])
    first = next(iter(outcomes.values()))
    trace.report._n_tune, trace.report._n_draws = tune, len(first.draws.x)
    trace.report._t_sampling = seconds
    options = {"model": model, "save_warmup": len(first.warmup.x) > 0}
    try:
        idata = pm.to_inference_data(trace, **options | idata_kwargs)
    except Exception as error:
        idata = pm.to_inference_data(trace, **options)
        warnings.warn(
            "PyMC could not apply `idata_kwargs`, so the draws are returned without them. "
            f"{type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=3,
        )
    if all(outcome.path is not None for outcome in outcomes.values()):
        posterior = compat.require_group(idata, "posterior")
        chains = [_stored(outcome, outputs.layout) for outcome in outcomes.values()]
        labels = {dim: posterior[dim].values for dim in ("chain", "draw")}
        compat.set_group(idata, group.GROUP, group.write(chains, labels))
    return idata


def _trace(chain: int, outcome: Outcome, model: Any, outputs: Outputs) -> NDArray:
    x, stats = outcome.draws.x, outcome.draws.stats
    if len(outcome.warmup.x):
        x, stats = np.vstack([outcome.warmup.x, x]), np.concatenate([outcome.warmup.stats, stats])
    values = outputs(x)
    trace = NDArray(
        model=model,
        vars=outputs.variables,
        fn=outputs,  # Never called; passing one keeps PyMC from compiling its own.
        var_shapes={name: value.shape[1:] for name, value in values.items()},
        var_dtypes={name: value.dtype for name, value in values.items()},
    )
    trace.chain, trace.samples, trace.draws, trace.draw_idx = chain, values, len(x), len(x)
    trace._stats = [{name: stats[name] for name in STATS.names or ()}]
    trace.sampler_vars = [{name: column.dtype for name, column in trace._stats[0].items()}]
    return trace


def _stored(outcome: Outcome, layout: Layout) -> StoredChain:
    assert outcome.path is not None
    ends = outcome.draws.time
    return StoredChain(layout, outcome.path, np.concatenate([[0.0], ends[:-1]]), ends)

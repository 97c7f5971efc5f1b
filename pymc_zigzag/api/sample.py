"""`sample`, which is `pm.sample(step=ZigZag())` without the cost per draw."""

import functools
import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from pymc.model import Model, modelcontext
from pymc.stats.convergence import log_warning
from pymc.util import RandomState
from threadpoolctl import threadpool_limits

from pymc_zigzag.api import arguments, pointwise, result, running
from pymc_zigzag.api.convergence import check_convergence
from pymc_zigzag.api.names import check_lengths, check_result
from pymc_zigzag.api.outputs import Outputs, check_names
from pymc_zigzag.api.task import Job
from pymc_zigzag.base.checks import check_count
from pymc_zigzag.base.notices import Sender
from pymc_zigzag.chain.sources import compile_source
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.reports.efficiency import add_efficiency

_log = logging.getLogger("pymc.zigzag")

_DEFAULT_TUNE = 1000


def sample(
    draws: int = 1000,
    *,
    tune: int | None = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: RandomState = None,
    initvals: arguments.Initvals = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    model: Model | None = None,
    executor: Executor | None = None,
    skeleton: bool | None = None,
    **options: Any,
) -> compat.Result:
    """Sample a model of continuous variables with Zig-Zag, many draws per compiled call.

    A seed gives the same draws on any number of cores. Ctrl-C returns the draws so far,
    without the `efficiency` group or the convergence checks.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, initvals, var_names, progressbar, model
        As for `pm.sample`. `cores` defaults to the processors available, up to 4, and `chains` to
        `cores` but at least 2.
    discard_tuned_samples, compute_convergence_checks, idata_kwargs, compile_kwargs
        As for `pm.sample`. Without the checks there is no `efficiency` group either.
    executor : concurrent.futures.Executor, optional
        Run each chain as a task there, in place of `cores` threads here. A chain that fails is
        reported in a warning, and the others are kept.
    skeleton : bool, optional
        Whether to keep the continuous path. By default it is kept if thinning is the faster
        method, and while it is small beside the draws.
    **options
        `tolerance`, `interval`, `precondition`, `method`, `bound`, `excess_rate`, `max_grad`,
        `subsample` and `sticky`, as for `ZigZag`.

    Returns
    -------
    What `pm.sample` would, with the groups `efficiency` and `skeleton` as well.
    """
    settings = arguments.sampler_options(options, skeleton)
    cores = min(4, arguments.available_cores()) if cores is None else cores
    check_count("cores", cores, least=1)
    chains = max(2, cores) if chains is None else chains
    tune = _DEFAULT_TUNE if tune is None else tune
    for name, value, least in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        check_count(name, value, least)
    arguments.check_executor(executor)
    idata_kwargs = {} if idata_kwargs is None else idata_kwargs
    arguments.check_idata_kwargs(idata_kwargs)
    model = modelcontext(model)
    variables = arguments.all_variables(model, settings.sticky)
    names = [var_names] if isinstance(var_names, str) else var_names
    check_names(model, names)

    check_result(model, names, idata_kwargs)
    starts = arguments.starts(model, chains, random_seed, initvals)

    source = compile_source(model, variables, starts[0][0], settings, compile_kwargs, frozen=True)
    layout = source.returned
    outputs = Outputs(model, layout, names or _default_names(source, idata_kwargs))
    job = Job(source, tune, draws, not discard_tuned_samples, skeleton, layout.size, None)
    if own := _layout_of(outputs, layout.flatten(starts[0][0])):
        check_lengths(model, {block.name: block.shape for block in own.blocks}, idata_kwargs)
        if own.size < layout.size and not pointwise.divide(model, idata_kwargs)[1]:
            job = job._replace(kept=own.size, reduce=functools.partial(outputs.flat, own))
            outputs = Outputs(model, own, outputs.names)

    _log.info(
        "Zig-Zag sampling (%d chains): [%s]", chains, ", ".join(b.name for b in layout.blocks)
    )
    # Chains own the cores, and with one thread BLAS rounds alike however many there are.
    with threadpool_limits(1):
        if executor is None:
            run = running.in_threads(job, starts, min(cores, chains), bool(progressbar))
        else:
            run = running.on_executor(job, starts, executor, bool(progressbar))

    sender = Sender()
    with result.optional("report the chains' warnings"):
        for outcome in run.outcomes.values():
            for notice in outcome.notices:
                log_warning(sender.warning([notice]))
    outcomes = result.even_out(run.outcomes)
    if not outcomes:
        raise KeyboardInterrupt("Sampling was interrupted before the first draw after warm-up.")
    idata = result.assemble(
        outcomes, source, outputs, tune, run.seconds + source.seconds, idata_kwargs
    )
    if run.interrupted:
        _log.warning("Sampling was interrupted; returning the draws so far.")
        return idata
    if compute_convergence_checks:
        with result.optional("add the group `efficiency`"):
            add_efficiency(idata)
        with result.optional("check convergence"):
            check_convergence(idata, model)
    return idata


def _default_names(source: Source, idata_kwargs: dict[str, Any]) -> list[str]:
    """Name what `pm.sample` would keep, but for Deterministics that would undo `subsample`."""
    model = source.target.model
    if source.costly:
        _log.warning(
            "Leaving out %s, which would read all rows for every draw. "
            "Name it in `var_names` to keep it.",
            quoted(source.costly),
        )
    wanted = [variable.name for variable in model.unobserved_value_vars]
    if not idata_kwargs.get("include_transformed"):
        wanted = [name for name in wanted if name in model.named_vars]
    return [name for name in wanted if name not in source.costly]


def _layout_of(outputs: Outputs, x: np.ndarray) -> Layout | None:
    """Return None if a Deterministic has no value at the initial point, which it may have later."""
    try:
        return outputs.layout_at(x)
    except Exception:
        return None

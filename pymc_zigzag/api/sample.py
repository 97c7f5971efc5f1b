"""`sample`, which is `pm.sample(step=ZigZag())` without the cost per draw."""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from pymc.model import Model, modelcontext
from pymc.util import RandomState

from pymc_zigzag.api import arguments, pointwise
from pymc_zigzag.api.driver import Driver, writing
from pymc_zigzag.api.names import check_lengths, check_result
from pymc_zigzag.api.outputs import Outputs, check_names
from pymc_zigzag.api.recipe import Recipe
from pymc_zigzag.base.checks import check_count
from pymc_zigzag.chain.sources import compile_source
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import Layout, quoted
from pymc_zigzag.runs.checkpoint import Checkpoint, Place, require_free

_log = logging.getLogger("pymc.zigzag")

_DEFAULT_TUNE = 1000


def sample(
    draws: int | None = None,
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
    ess: float | None = None,
    max_seconds: float | None = None,
    checkpoint: Place | None = None,
    **options: Any,
) -> compat.Result:
    """Sample a model with Zig-Zag, many draws per compiled call.

    A seed gives the same draws on any number of cores. Ctrl-C returns the draws so far,
    without the `efficiency` group or the convergence checks.

    Parameters
    ----------
    draws : int, optional
        The draws of each chain: 1,000 by default, and with `ess` the most that it may make.
    tune, chains, cores, random_seed, initvals, var_names, progressbar, model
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
    ess : float, optional
        Sample until every free variable that is kept has this bulk and tail ESS, over all chains,
        and an R-hat below 1.01.
    max_seconds : float, optional
        Stop about so long after the call, with the draws so far.
    checkpoint : path, optional
        A new folder to which the run is written as it goes, for `resume`. It needs Zarr.
    **options
        `tolerance`, `interval`, `precondition`, `method`, `bound`, `excess_rate`, `max_grad`,
        `subsample` and `sticky`, as for `ZigZag`.

    Returns
    -------
    What `pm.sample` would, with the groups `efficiency`, `skeleton` and `state` as well.
    """
    goal = arguments.goal(draws, ess, max_seconds, least=1)
    settings = arguments.sampler_options(options, skeleton)
    manner = arguments.manner(cores, executor, progressbar, compute_convergence_checks)
    chains = max(2, manner.cores) if chains is None else chains
    tune = _DEFAULT_TUNE if tune is None else tune
    check_count("tune", tune, least=0)
    check_count("chains", chains, least=1)
    if checkpoint is not None:
        require_free(checkpoint)
    idata_kwargs = {} if idata_kwargs is None else idata_kwargs
    arguments.check_idata_kwargs(idata_kwargs)
    model = modelcontext(model)
    variables = arguments.all_variables(model, settings)
    names = [var_names] if isinstance(var_names, str) else var_names
    check_names(model, names)

    check_result(model, names, idata_kwargs)
    starts = arguments.starts(model, chains, random_seed, initvals)

    source = compile_source(
        model, variables, starts[0].point, settings, compile_kwargs, frozen=True
    )
    layout = kept = source.returned
    outputs = Outputs(model, layout, names or _default_names(source, idata_kwargs))
    if own := _layout_of(outputs, layout.flatten(starts[0].point)):
        check_lengths(model, {block.name: block.shape for block in own.blocks}, idata_kwargs)
        if own.size < layout.size and not pointwise.divide(model, idata_kwargs)[1]:
            kept = own

    recipe = Recipe(settings, tune, skeleton, outputs.names, idata_kwargs, layout, kept)
    driver = Driver(source, recipe, outputs, keep_warmup=not discard_tuned_samples)
    store = None if checkpoint is None else Checkpoint(checkpoint, recipe.save(model), {})
    with writing(store):
        return driver.run(dict(enumerate(starts)), goal, manner, store, source.seconds)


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

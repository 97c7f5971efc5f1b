"""`resume`, which goes on with a run of `sample`."""

import os
from concurrent.futures import Executor
from typing import Any

from pymc.model import Model, modelcontext

from pymc_zigzag.api import arguments, saved
from pymc_zigzag.api.driver import Driver, writing
from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.api.recipe import Recipe
from pymc_zigzag.api.result import even_out
from pymc_zigzag.chain import state
from pymc_zigzag.chain.sources import compile_source
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.runs import checkpoint as on_disk
from pymc_zigzag.runs.checkpoint import Checkpoint, Place
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.runs.task import Task

_POINTWISE = ("log_likelihood", "log_prior")
_MADE_ANEW = ("posterior", "sample_stats", "efficiency", "skeleton", saved.GROUP, *_POINTWISE)


def resume(
    result: compat.Result | Place,
    draws: int | None = None,
    *,
    ess: float | None = None,
    max_seconds: float | None = None,
    checkpoint: Place | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
    model: Model | None = None,
    executor: Executor | None = None,
) -> compat.Result:
    """Go on with a run of `sample`, with no new warm-up, as if it had not stopped.

    Parameters
    ----------
    result : InferenceData, DataTree or path
        What `sample` or `resume` returned, also as read from a file; it is left as it is. Or the
        folder of a checkpoint, to which the new draws are added.
    draws : int, optional
        How many more each chain is to make: 1,000 by default, and with `ess` the most. With 0,
        a checkpoint is only read, even while its run is still going.
    ess, max_seconds
        As for `sample`. The ESS is that of all draws together.
    checkpoint : path, optional
        A new folder to which the whole run is written.
    cores, progressbar, compute_convergence_checks, compile_kwargs, model, executor
        As for `sample`. The model and its data must be those that were sampled.

    Returns
    -------
    A result with the earlier draws and the new ones.
    """
    goal = arguments.goal(draws, ess, max_seconds, least=0)
    manner = arguments.manner(cores, executor, progressbar, compute_convergence_checks)
    model = modelcontext(model)
    if checkpoint is not None:
        on_disk.require_free(checkpoint)
    is_path = isinstance(result, str | os.PathLike)
    if is_path:
        recipe = Recipe.restored(on_disk.read_recipe(result), model)
    else:
        recipe, stretches, seconds = _read_result(result, model)
    goes_on = is_path and checkpoint is None and goal.draws != 0
    # The lock comes first, as another writer could add rounds to those that have been read.
    with writing(Checkpoint(result, None, {}) if goes_on else None) as store:
        if is_path:
            stretches, seconds = on_disk.read(result)
        driver, stretches = _set_up(model, recipe, stretches, compile_kwargs)
        if goal.draws == 0 and checkpoint is None:
            idata = driver.result(even_out(stretches), seconds, manner.checks)
        else:
            if goal.draws is not None:
                goal.draws += max(stretch.end for stretch in stretches.values())
            new = checkpoint and Checkpoint(checkpoint, recipe.save(model), stretches)
            with writing(new or None):
                idata = driver.run(stretches, goal, manner, new or store, seconds)
    for name in () if is_path else compat.group_names(result):
        if name not in _MADE_ANEW:
            compat.set_group(idata, name, compat.require_group(result, name))
    return idata


def _read_result(idata: compat.Result, model: Model) -> tuple[Recipe, dict[int, Stretch], float]:
    """The new result gets the variables, the labels and the pointwise groups of this one."""
    stored, layout, stretches = saved.read(idata)
    recipe, posterior = Recipe.restored(stored, model), compat.require_group(idata, "posterior")
    names = [block.name for block in layout.blocks]
    known = {variable.name for variable in model.unobserved_value_vars}
    if unknown := [name for name in names if name not in known]:
        raise state.OtherModel(f"the posterior has {quoted(unknown)}, and the model does not")
    idata_kwargs = {
        "dims": {name: list(posterior[name].dims[2:]) for name in names},
        "coords": {k: v.values for k, v in posterior.indexes.items() if k not in ("chain", "draw")},
    }
    for name in _POINTWISE:
        if (pointwise := compat.group(idata, name)) is not None:
            idata_kwargs[name] = list(pointwise.data_vars)  # type: ignore[assignment]
    seconds = compat.require_group(idata, "sample_stats").attrs.get("sampling_time", 0.0)
    recipe = recipe._replace(names=names, idata_kwargs=idata_kwargs, kept=layout)
    return recipe, stretches, float(seconds)


def _set_up(
    model: Model,
    recipe: Recipe,
    stretches: dict[int, Stretch],
    compile_kwargs: dict[str, Any] | None,
) -> tuple[Driver, dict[int, Stretch]]:
    """Compile the model at the run's initial point, and check it where each chain has stopped."""
    by_name = {value.name: value for value in model.value_vars}
    variables = [by_name[block.value_name] for block in recipe.sampled.blocks]
    point = recipe.sampled.split(next(iter(stretches.values())).saved()["point"])
    source = compile_source(model, variables, point, recipe.options, compile_kwargs, frozen=True)
    driver = Driver(source, recipe, Outputs(model, source.returned, recipe.names), False)
    restored = {}
    for k, stretch in stretches.items():
        chain = Task(driver.job, stretch).chain
        state.require_same_model(chain, stretch.saved())
        restored[k] = stretch._replace(departure=stretch.switches and chain.departure())
    return driver, restored

"""The arguments of `sample`, checked before any time goes into sampling."""

import inspect
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any, TypeAlias

import pymc as pm
from pymc.initial_point import StartDict, make_initial_point_fns_per_chain
from pymc.model import Model
from pymc.util import RandomState, get_random_generator
from pytensor.graph.basic import Variable

from pymc_zigzag.api.driver import Manner
from pymc_zigzag.base.checks import check_count, check_number
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.graph.variables import choose_variables, claimed, describe_claims
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.selection.pairs import sticky_variables
from pymc_zigzag.runs.goal import Goal
from pymc_zigzag.runs.task import Start

Initvals: TypeAlias = StartDict | Sequence[StartDict | None] | None

_DEFAULT_DRAWS = 1000


def sampler_options(options: dict[str, Any], skeleton: bool | None) -> Options:
    unknown = set(options) - {field.name for field in fields(Options)}
    theirs = set(inspect.signature(pm.sample).parameters) - {"init", "n_init", "jitter_max_retries"}
    hint = ""
    if unknown <= theirs - {"step"}:
        hint = " For the rest of PyMC's arguments use pm.sample(step=ZigZag())."
    return Options.of(
        "sample", options | {"skeleton": skeleton if skeleton is not None else False}, hint
    )


def all_variables(model: Model, options: Options) -> list[Variable]:
    """Return the model's value variables, which must all be ours to sample."""
    if not model.value_vars:
        raise ValueError("The model has no free variable to sample.")
    _check_claims(model)
    if options.sticky:
        ours, reasons = sticky_variables(model, None)
    else:
        ours, reasons = choose_variables(model, None, discrete=not options.subsample), {}
    if left := [model.values_to_rvs[v].name for v in model.value_vars if v not in ours]:
        option = "sticky" if options.sticky else "subsample"
        raise ValueError(
            f"With `{option}`, sample() cannot sample the discrete variable {quoted(left)}. "
            + "".join(f"{reason} " for reason in [*reasons.values()][:1])
            + f"Drop `{option}`, or use pm.sample(step=ZigZag({option}=True)), which gives it a "
            "step of its own."
        )
    return ours


def _check_claims(model: Model) -> None:
    if claims := claimed(model):
        raise ValueError(
            f"sample() cannot sample this model: {describe_claims(model, claims)}. Use "
            "pm.sample(step=ZigZag()), which leaves it to that step."
        )


def goal(draws: int | None, ess: float | None, max_seconds: float | None, least: int) -> Goal:
    if draws is not None:
        check_count("draws", draws, least)
    if ess is not None:
        check_number("ess", ess, "above 0, such as 400")
    if max_seconds is not None:
        check_number("max_seconds", max_seconds, "above 0")
    return Goal(_DEFAULT_DRAWS if draws is None and ess is None else draws, ess, max_seconds)


def manner(cores: int | None, executor: Executor | None, progressbar: bool, checks: bool) -> Manner:
    cores = min(4, available_cores()) if cores is None else cores
    check_count("cores", cores, least=1)
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"`executor` must be a concurrent.futures.Executor; got {executor!r}.")
    if hasattr(executor, "get_executor"):
        raise TypeError("`executor` is a Dask client: pass `client.get_executor()`.")
    return Manner(cores, executor, bool(progressbar), bool(checks))


def check_idata_kwargs(idata_kwargs: object) -> None:
    known = list(inspect.signature(pm.to_inference_data).parameters)[1:]
    if not (isinstance(idata_kwargs, Mapping) and set(idata_kwargs) <= set(known)):
        raise TypeError(
            f"`idata_kwargs` must be a dict with keys from {quoted(known)}; got {idata_kwargs!r}."
        )


def starts(model: Model, chains: int, random_seed: RandomState, initvals: Initvals) -> list[Start]:
    """Each chain's initial point and generator, seeded as `pm.sample` seeds them."""
    try:
        rngs = get_random_generator(random_seed).spawn(chains)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`random_seed` must be an integer of at least 0, a list of them, a "
            f"numpy.random.Generator or None; got {random_seed!r}."
        ) from error
    try:
        makers = make_initial_point_fns_per_chain(
            model=model, overrides=initvals, jitter_rvs=set(), chains=chains
        )
        return [
            Start(make(rng.integers(2**30)), rng) for make, rng in zip(makers, rngs, strict=True)
        ]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        if initvals is None:
            raise
        raise ValueError(
            f"`initvals` must be a dict, or a list of {chains}, that gives any of "
            f"{quoted(rv.name for rv in model.free_RVs)} a value of its shape. PyMC raised "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""`as_default`: ZigZag in place of NUTS, for code that calls `pm.sample` itself."""

import contextlib
import functools
import inspect
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

import pymc as pm
from pymc.model import Model
from pymc.sampling import mcmc
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_zigzag.api.step import ZigZag
from pymc_zigzag.compat.versions import sample_arguments, steps_in
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.graph.variables import claimed, is_continuous
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.selection.pairs import sticky_variables

_log = logging.getLogger("pymc.zigzag")

_FOR_NUTS = {
    *("nuts", "nuts_sampler", "nuts_sampler_kwargs", "init", "n_init"),
    *("chain_method", "postprocessing_backend"),  # PyMC 5 hands these to NumPyro and BlackJAX.
    *inspect.signature(pm.NUTS.__init__).parameters,
    *inspect.signature(BaseHMC.__init__).parameters,
} - {"self", "model", "compile_kwargs", "kwargs"}
# The `compile_kwargs` of nutpie, and the argument of `pm.sample` that does the same, if any.
_FOR_NUTPIE = {"initial_points": "initvals", "var_names": "var_names"} | dict.fromkeys(
    (
        "backend",
        "gradient_backend",
        "jitter_rvs",
        "default_initialization_strategy",
        "freeze_model",
    ),
    "",
)

_blocks: list[dict[str, Any]] = []  # The options of each open block, the innermost last.


@contextlib.contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Within the block, `pm.sample` chooses ZigZag for NUTS and for its own discrete steps.

    It is for libraries that build their model inside `fit`. Arguments for NUTS alone, such as
    `target_accept` and `nuts_sampler`, are ignored, unless `step` has a NUTS of its own. The block
    holds for all threads, and leaving it in any way restores PyMC.

    Parameters
    ----------
    **options
        `tolerance`, `interval`, `precondition`, `method`, `skeleton`, `bound`, `excess_rate`,
        `max_grad`, `subsample` and `sticky`, as for `ZigZag`.
    """
    Options.of("as_default", options)
    with contextlib.ExitStack() as undo:
        if not _blocks:
            undo.enter_context(_replaced(mcmc.assign_step_methods, _assigning))
            undo.enter_context(_replaced(mcmc.sample, _sampling))
        _blocks.append(options)
        undo.callback(_blocks.pop)
        yield


@contextlib.contextmanager
def _replaced(function: Callable[..., Any], wrap: Callable[..., Any]) -> Iterator[None]:
    """Replace `function` in every module that has imported it, also while the block was open."""

    def swap(old: Any, new: Any) -> None:
        for module in list(sys.modules.values()):
            if inspect.ismodule(module):
                names = object.__getattribute__(module, "__dict__")  # A lazy module stays lazy.
                names.update({name: new for name, value in list(names.items()) if value is old})

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return wrap(function, *args, **kwargs) if _blocks else function(*args, **kwargs)

    try:
        swap(function, wrapper)
        yield
    finally:
        swap(wrapper, function)


def _assigning(assign: Callable[..., Any], model: Model, *args: Any, **kwargs: Any) -> Any:
    provided, selected = assign(model, *args, **kwargs)
    if not (ours := selected.get(pm.NUTS)):
        return provided, selected
    options = _blocks[-1]
    if options.get("sticky"):
        ours = sticky_variables(model, ours)[0]
    elif not options.get(
        "subsample"
    ):  # A step for which the call has arguments keeps its variables.
        named, claims = sample_arguments().get("kwargs", {}), claimed(model)
        free = (v for step, own in selected.items() if step.name not in named for v in own)
        ours = [*ours, *(v for v in free if not (is_continuous(v) or v in claims))]

    class Maker:
        """PyMC wants a class, and gives it what was meant for the step of this name."""

        name = "nuts"

        def __new__(cls, vars: Any, model: Model, **given: Any) -> Any:
            passed = {name: given[name] for name in ("initial_point", "compile_kwargs")}
            return ZigZag(vars, model=model, **passed, **options)

    rest = {step: [v for v in own if v not in ours] for step, own in selected.items()}
    return provided, {Maker: ours} | {step: own for step, own in rest.items() if own}


def _sampling(sample: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Drop what is meant for NUTS alone. PyMC refuses whatever else it does not know."""
    if any(isinstance(step, pm.NUTS) for step in steps_in(kwargs.get("step"))):
        return sample(*args, **kwargs)
    ignored = [name for name in kwargs if name in _FOR_NUTS]
    kwargs = {name: value for name, value in kwargs.items() if name not in ignored}
    if given := kwargs.get("compile_kwargs"):
        kwargs["compile_kwargs"] = {k: v for k, v in given.items() if k not in _FOR_NUTPIE}
        for name in filter(_FOR_NUTPIE.__contains__, given):
            if (same := _FOR_NUTPIE[name]) and kwargs.get(same) is None:
                kwargs[same] = given[name]
            else:
                ignored.append(name)
    if ignored:
        _log.info("ZigZag stands in for NUTS, and ignores %s.", quoted(ignored))
    return sample(*args, **kwargs)

"""Compiling a model into the source of densities that the options ask for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pymc_zigzag.density.source import Source
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.target import Target
from pymc_zigzag.model.variables import choose_variables
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import load_kernel
from pymc_zigzag.selection.products import sticky_variables
from pymc_zigzag.selection.source import StickySource
from pymc_zigzag.subsampling.setup import no_gain
from pymc_zigzag.subsampling.source import SubsampledSource
from pymc_zigzag.subsampling.split import Split
from pymc_zigzag.transport.roles import Roles
from pymc_zigzag.transport.source import TransportSource, worth_trying


def own_variables(model: Any, variables: Any, sticky: bool) -> list[Any]:
    """The value variables of a step. With `sticky`, the indicators come after the rest."""
    return sticky_variables(model, variables) if sticky else choose_variables(model, variables)


def compile_source(
    model: Any,
    variables: Sequence[Any],
    point: Point,
    options: Options,
    compile_kwargs: dict[str, Any] | None = None,
    frozen: bool = False,
) -> Source:
    """`frozen` promises that the model's data will not change."""
    if options.bound is not None:
        options.bound.check_size(Layout.of(model, variables, point))
    load_kernel()
    compile_target = partial(
        Target, model, point=point, compile_kwargs=compile_kwargs, frozen=frozen
    )
    if options.sticky:
        return StickySource(model, variables, point, options, compile_target, compile_kwargs)
    if not options.subsample:
        return _exact_source(compile_target(variables), options)
    split = Split(model, variables, point, options.batch_size)
    if (reason := split.pointless()) is None:
        return SubsampledSource(split, options, compile_target, compile_kwargs)
    source = _exact_source(
        compile_target(variables, graph=split.whole), replace(options, subsample=False)
    )
    source.notices.append(no_gain(f"{reason}, so it reads all rows"))
    return source


def _exact_source(target: Target, options: Options) -> Source:
    if options.may_transport:
        roles = Roles(target.model, target.logp, target.variables, target.layout)
        if worth_trying(roles, options):
            return TransportSource(target, options, roles)
    return Source(target, options)

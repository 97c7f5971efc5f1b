"""Compiling a model into the source of densities that the options ask for."""

from collections.abc import Sequence
from typing import Any

from pymc_zigzag.density.source import Source
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.target import Target
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import load_kernel
from pymc_zigzag.transport.roles import Roles
from pymc_zigzag.transport.source import TransportSource, worth_trying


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
    target = Target(model, variables, point, compile_kwargs, frozen)
    load_kernel()
    if options.may_transport:
        roles = Roles(model, target.logp, variables, target.layout)
        if worth_trying(roles, options):
            return TransportSource(target, options, roles)
    return Source(target, options)

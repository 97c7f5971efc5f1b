"""Compiling a model into the source of densities that the options ask for."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.compiler.target import Target
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.canonical import canonical, unknown_ops
from pymc_zigzag.graph.layout import Layout, Point, quoted
from pymc_zigzag.graph.logp import Graph, logp_of
from pymc_zigzag.graph.variables import choose_variables, is_continuous
from pymc_zigzag.native.compiling import announced, compiling
from pymc_zigzag.native.jit import require_jit
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.background import in_background
from pymc_zigzag.process.engine import compile_ahead
from pymc_zigzag.rewrites.discrete.source import DiscreteSource
from pymc_zigzag.rewrites.selection.pairs import sticky_variables
from pymc_zigzag.rewrites.selection.source import StickySource
from pymc_zigzag.rewrites.subsampling.setup import no_gain
from pymc_zigzag.rewrites.subsampling.source import SubsampledSource
from pymc_zigzag.rewrites.subsampling.split import Split
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.rewrites.transport.recentring import RecentringSource
from pymc_zigzag.rewrites.transport.source import worth_trying
from pymc_zigzag.tuning.descent import compile_descent
from pymc_zigzag.warmup.candidate import new_method
from pymc_zigzag.warmup.messages import changed_method, unmended

_log = logging.getLogger("pymc.zigzag")


def own_variables(
    model: Model, variables: Variable | Sequence[Variable] | None, options: Options
) -> list[Variable]:
    """Return the value variables of a step. The discrete ones come after the rest."""
    if not options.sticky:
        return choose_variables(model, variables, discrete=not options.subsample)
    chosen, left = sticky_variables(model, variables)
    for name, reason in left.items():
        _log.info("ZigZag leaves '%s' to another step. %s", name, reason)
    return chosen


def compile_source(
    model: Model,
    variables: Sequence[Variable],
    point: Point,
    options: Options,
    compile_kwargs: dict[str, Any] | None = None,
    frozen: bool = False,
) -> Source:
    """`frozen` promises that the model's data will not change."""
    require_jit()
    if options.bound is not None:
        options.bound.check_size(Layout.of(model, [*filter(is_continuous, variables)], point))
    with announced(), in_background(type(new_method(options, 1))):
        compile_descent()
        with compiling():
            source, read = _choose(model, variables, point, options, compile_kwargs, frozen)
            if source.options.method != "adjusted" and not source.options.subsample:
                _heed_jump(source, source.find_jump(point))
        compile_ahead()
        type(new_method(source.options, 1)).address()  # A source may have changed the options.
    if source.obstacle:
        _call_once(source, point)
        text = f"ZigZag calls the model through Python, which is slower: {source.obstacle}."
        source.notices.append(Notice("python", text, "info"))
    if unknown := unknown_ops(read, variables):
        text = f"ZigZag does not know the Op {quoted(unknown)}, and reads no structure through it."
        source.notices.append(Notice("unknown", text, "info"))
    return source


def _heed_jump(source: Source, names: list[str]) -> None:
    """Begin with the adjusted method, unless the user has asked for what only thinning gives."""
    finding = f"logp has a jump in {quoted(names)}"
    options = source.options
    if names and options.may_adjust and not options.skeleton:
        source.options = replace(options, method="adjusted", bound=None)
        source.notices.append(changed_method(finding, skeleton=False))
    elif names:
        source.notices.append(unmended(Fault(Cause.DISCONTINUITY, finding), options, source))


def _call_once(source: Source, point: Point) -> None:
    """JAX builds its code at the first call, on threads that a forked worker does not have."""
    density = source.open(point)
    with contextlib.suppress(Exception):  # The chain will meet it again, and can say where.
        Evaluator(density.foreign)(density.position(point)[None])
    source.n_grad += 1


def _choose(
    model: Model,
    variables: Sequence[Variable],
    point: Point,
    options: Options,
    compile_kwargs: dict[str, Any] | None,
    frozen: bool,
) -> tuple[Source, list[Variable]]:
    """The source, and the graphs that were read to make it."""
    compile_target = partial(
        Target, model, point=point, compile_kwargs=compile_kwargs, frozen=frozen
    )
    if options.sticky:
        source = StickySource(model, variables, point, options, compile_target, compile_kwargs)
        return source, canonical([logp_of(model)])
    exact = replace(options, subsample=False)
    base_of = partial(_base, model, variables, exact, compile_target)
    if not options.subsample:
        return _exact_source(base_of(Graph(logp := logp_of(model), [logp]), point), base_of)
    split = Split(model, variables, point, options.batch_size)
    if (reason := split.pointless()) is None:
        return SubsampledSource(split, point, options, compile_target, compile_kwargs), split.read
    plain, read = _exact_source(base_of(split.whole, point), base_of)
    plain.notices.append(no_gain(f"{reason}, so it reads all rows"))
    return plain, read


def _base(
    model: Model,
    variables: Sequence[Variable],
    options: Options,
    compile_target: Callable[..., Target],
    graph: Graph,
    point: Point,
) -> Source:
    if all(map(is_continuous, variables)):
        return Source(compile_target(variables, point=point, graph=graph), options)
    return DiscreteSource(model, variables, point, options, graph, compile_target)


def _exact_source(
    base: Source, base_of: Callable[[Graph, Point], Source]
) -> tuple[Source, list[Variable]]:
    options, target = base.options, base.target
    if not options.may_transport:
        return base, []
    roles = Roles(target.model, base.readable(), target.variables, target.layout, target.held)
    if worth_trying(roles, options):
        return RecentringSource(base, options, roles, base_of), [roles.logp]
    return base, [roles.logp]

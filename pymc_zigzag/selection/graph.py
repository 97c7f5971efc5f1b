"""The density of a spike-and-slab model in which a coefficient is out if it is exactly 0.

While it is out, its slab leaves logp and its indicator counts as 0. So the density of being in, at
zero, over that of being out is `κ = P(in) / P(out) · the slab's density at 0`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.model.graph import Graph, as_tensor, logp_of
from pymc_zigzag.model.indexing import check_indices
from pymc_zigzag.model.interpreter import Values, evaluate
from pymc_zigzag.model.layout import Layout, Point
from pymc_zigzag.model.rewriting import rebuilt
from pymc_zigzag.selection.columns import skipping
from pymc_zigzag.selection.products import WITHOUT, Pair, misused
from pymc_zigzag.selection.slabs import Slabs, fold

_BOUNDING = ("LogTransform", "LogOddsTransform", "Interval", "IntervalTransform")
_BEYOND = 800.0  # On the unconstrained scale, where every bound has been reached to rounding.
_TRIALS = 4  # Random points at which the model must depend on the product alone.


class Sticky(NamedTuple):
    graph: Graph  # Its one extra is `log κ`, for every coordinate.
    variables: list[Any]
    layout: Layout
    slabs: Slabs
    log_kappa: np.ndarray  # At the initial point.


def sticky_graph(
    model: Any, continuous: list[Any], pairs: list[Pair], point: Point, skips: bool
) -> Sticky:
    """`skips` lets matrix products leave out the coefficients that are out."""
    written, given = logp_of(model), {v: np.asarray(point[v.name]) for v in model.value_vars}
    check_indices([written], given)
    bare = {pair.coefficient: pair.coefficient.type(pair.coefficient.name) for pair in pairs}
    terms = _terms(model, bare)
    ours = {model.rvs_to_values[rv]: rv for rv in bare}
    variables = [bare[ours[v]].type(ours[v].name) if v in ours else v for v in continuous]
    blocks = Layout.of(model, continuous, point).blocks
    layout = Layout(
        tuple(
            dataclasses.replace(block, value_name=block.name, transform="") if v in ours else block
            for v, block in zip(continuous, blocks, strict=True)
        )
    )
    given |= {bare[rv]: constrained(model, rv, given) for rv in bare}

    moving, parts, kappa, slabs = {}, [], [pt.zeros(s.stop - s.start) for _, s in layout.spans], []
    inside = {}
    for pair in pairs:
        k = continuous.index(model.rvs_to_values[pair.coefficient])
        u, span, shape = variables[k], layout.spans[k][1], layout.blocks[k].shape
        b, flag = bare[pair.coefficient], model.rvs_to_values[pair.indicator]
        zeros, ones = pt.zeros(shape, b.dtype), pt.ones(shape, flag.dtype)
        slab, indicator = terms.pop(pair.coefficient), terms.pop(pair.indicator)
        at_zero = rebuilt([slab], given={b: zeros})[0]
        if_out, if_in = (rebuilt([indicator], given={flag: v})[0] for v in (0 * ones, ones))
        sticks = _check_prior(pair, shape, *evaluate([at_zero, if_out, if_in], given))
        _check_product(pair, b, flag, list(terms.values()), given)
        lower, upper = _bounds(model, pair.coefficient, shape)
        moving[b], log_slope = fold(u, lower, upper, pt)
        moving[b], moving[flag] = pt.cast(moving[b], b.dtype), ones
        at_zero = at_zero + fold(np.zeros(shape), lower, upper)[1]
        inside[b] = pt.specify_shape(pt.neq(u, 0) | ~sticks, shape)
        parts.append(slab + log_slope + pt.switch(inside[b], if_in, if_out - at_zero))
        kappa[k] = pt.switch(sticks, at_zero + if_in - if_out, 0).ravel()
        slabs.append(
            Slabs(np.arange(span.start, span.stop), *map(np.ravel, (sticks, lower, upper)))
        )

    logp = pt.add(*(as_tensor(term).sum() for term in [*terms.values(), *parts]))
    log_kappa = pt.concatenate(kappa).astype("float64")
    logp, *extras = rebuilt([logp, log_kappa], skipping(inside) if skips else None, moving)
    joined = Slabs(*map(np.concatenate, zip(*slabs, strict=True)))
    graph = Graph(logp, [written], extras=extras)
    return Sticky(graph, variables, layout, joined, *evaluate([log_kappa], given))


def constrained(model: Any, rv: Any, given: Values) -> np.ndarray:
    return evaluate(model.replace_rvs_by_values([rv]), given)[0]


def _terms(model: Any, bare: dict[Any, Any]) -> dict[Any, Any]:
    """Each term of logp, with the `bare` variables in place of the coefficients' own values."""
    maps = {
        "rvs_to_values": model.rvs_to_values | bare,
        "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(bare),
    }
    terms = transformed_conditional_logp(model.basic_RVs, **maps)
    terms += replace_rvs_by_values(model.potentials, **maps) if model.potentials else []
    return dict(zip(model.basic_RVs + model.potentials, terms, strict=True))


def _check_prior(
    pair: Pair, shape: tuple[int, ...], at_zero: Any, if_out: Any, if_in: Any
) -> np.ndarray:
    """Returns which coefficients can be out."""
    name = pair.coefficient.name
    if at_zero.shape != shape:
        raise ValueError(
            f"`sticky` needs the entries of '{name}' to be independent given their parents, but "
            f"its prior is multivariate. Use a univariate one. {WITHOUT}"
        )
    if not np.isfinite(at_zero).all():
        raise ValueError(
            f"`sticky` needs the prior of '{name}' to have a finite density above 0 at zero, where "
            f"the coefficient comes and goes. Use one such as Normal or HalfNormal. {WITHOUT}"
        )
    if not np.isfinite(if_in).all():
        raise ValueError(
            f"'{pair.indicator.name}' has a probability of 0, or one that is not valid. Give one "
            "above 0 and up to 1, or leave that coefficient out of the model."
        )
    return np.isfinite(if_out)


def _check_product(pair: Pair, b: Any, flag: Any, terms: list[Any], given: Values) -> None:
    """The graph has shown that they only meet in a product. Their axes must meet as well."""
    rng, shape = np.random.default_rng(0), np.shape(given[flag])
    for _ in range(_TRIALS):
        flags = rng.integers(2, size=shape).astype(flag.dtype)
        values = np.asarray(rng.uniform(0.05, 0.1, shape), b.dtype)
        apart = evaluate(terms, given | {b: values, flag: flags})
        together = evaluate(terms, given | {b: values * flags, flag: np.ones_like(flags)})
        if not all(np.allclose(*two, equal_nan=True) for two in zip(apart, together, strict=True)):
            raise misused(pair, pair.indicator)


def _bounds(model: Any, rv: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    transform = model.rvs_to_transforms.get(rv)
    ends = [
        pt.constant(np.full(shape, sign * (_BEYOND if transform else np.inf))) for sign in (-1, 1)
    ]
    if transform is not None:
        ends = [transform.backward(end, *rv.owner.inputs) for end in ends]
        fixed = all(isinstance(source, Constant) for source in graph_inputs(ends))
        if not fixed or type(transform).__name__ not in _BOUNDING:
            raise ValueError(
                f"`sticky` needs the support of '{rv.name}' to be a fixed interval. Give its "
                f"bounds as numbers, and no transform of its own. {WITHOUT}"
            )
    return list(
        np.sort([np.broadcast_to(end, shape) for end in evaluate(ends, {})], axis=0).astype(float)
    )

"""The density of a spike-and-slab model in which a coefficient is out if it is exactly 0.

While it is out, its slab leaves logp and its indicator counts as 0. For a centred pair the density
of being in, at zero, over that of being out is then `κ = P(in) / P(out) · the slab's density at 0`.
"""

import dataclasses
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.canonical import like, lowered
from pymc_zigzag.graph.layout import Layout, Point
from pymc_zigzag.graph.rewriting import rebuilt
from pymc_zigzag.rewrites.selection.columns import skipping
from pymc_zigzag.rewrites.selection.pairs import Pair
from pymc_zigzag.rewrites.selection.slabs import Slabs, fold
from pymc_zigzag.rewrites.selection.terms import Terms

_STAND_IN = 1e-6  # For what is out and not centred. At 0, `g * log(b)` would have no value.


class Sticky(NamedTuple):
    logp: Variable
    log_kappa: Variable  # It has an entry for every coordinate.
    variables: list[Variable]
    layout: Layout
    slabs: Slabs


def sticky_graph(
    model: Model, continuous: list[Variable], pairs: list[Pair], point: Point, skips: bool
) -> Sticky:
    """`skips` lets matrix products leave out the coefficients that are out."""
    centred = [pair.indicator for pair in pairs if pair.centred]
    terms = Terms(model, [pair.coefficient for pair in pairs], centred)
    rest = dict(terms.of)
    variables = list(continuous)
    layout = Layout.of(model, continuous, point)
    blocks = list(layout.blocks)
    kappa = [pt.zeros(s.stop - s.start) for _, s in layout.spans]
    moving, masks, parts, slabs = {}, {}, [], []
    for pair in pairs:
        k = continuous.index(model.rvs_to_values[pair.coefficient])
        b, flag = terms.values[pair.coefficient], terms.values[pair.indicator]
        span, shape = layout.spans[k][1], blocks[k].shape
        variables[k] = u = pt.tensor(b.name, dtype=b.dtype, shape=b.type.shape)
        blocks[k] = dataclasses.replace(blocks[k], value_name=b.name, transform="")
        inside = pt.specify_shape(pt.neq(u, 0) | ~pair.sticks, shape)
        own = u if pair.centred else pt.switch(inside, u, _STAND_IN)
        own, log_slope = fold(own, *pair.bounds, xp=pt)
        moving[b] = like(b, own)
        moving[flag] = like(flag, pt.ones(shape) if pair.centred else inside)
        masks[b if pair.centred else flag] = inside

        slab, indicator = rest.pop(pair.coefficient), rest.pop(pair.indicator)
        if_out, if_in = (_at(indicator, flag, pt.full(shape, value)) for value in (0, 1))
        parts.append(pt.switch(inside, slab + log_slope + if_in, if_out))
        at_zero = _at(slab, b, pt.zeros(shape)) + fold(np.zeros(shape), *pair.bounds)[1]
        kappa[k] = pt.switch(pair.sticks, at_zero + if_in - if_out, 0).ravel()
        entries = pair.sticks, *pair.bounds
        slabs.append(Slabs(np.arange(span.start, span.stop), *map(np.ravel, entries)))

    logp = pt.add(*(term.sum() for term in [*rest.values(), *parts]))
    outputs = [logp, pt.concatenate(kappa).astype("float64")]
    logp, log_kappa = lowered(rebuilt(outputs, skipping(masks) if skips else None, moving))
    joined = Slabs(*map(np.concatenate, zip(*map(astuple, slabs), strict=True)))
    return Sticky(logp, log_kappa, variables, Layout(tuple(blocks), layout.periodic), joined)


def _at(term: Variable, variable: Variable, value: Variable) -> Variable:
    return rebuilt([term], given={variable: like(variable, value)})[0]

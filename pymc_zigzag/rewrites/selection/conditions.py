"""What sticking needs of a slab, and the tests of it.

Summing a coefficient away while it is out is right if its entries are independent and their
densities integrate to 1. Its draws are then right if the prior's own draws follow that density.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

from pymc_zigzag.compat.versions import default_transform
from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.addends import Dependence
from pymc_zigzag.graph.canonical import like, lowered
from pymc_zigzag.graph.interpreter import Values, evaluate
from pymc_zigzag.rewrites.selection.prior import Prior, law_of

_BOUNDING = ("LogTransform", "LogOddsTransform", "Interval", "IntervalTransform")
_BEYOND = 800.0  # On the unconstrained scale, where every bound has been reached to rounding.
_STEP = 1e-5  # Past zero or a bound, as a share of the slab's size.
_DRAWS, _TAIL_KNOTS = 200, 25  # The knots of the quadrature: draws, and doublings beyond them.
_MASS = 0.01  # The quadrature's error, with room for a density that jumps.
_KOLMOGOROV = 3.0  # This multiplies 1 / √n. A right slab exceeds it once in 30 million.

LogDensity = Callable[[np.ndarray], np.ndarray]


class CannotStick(ValueError):
    """Why a product cannot stick, and how to write one that can."""


def draws_of(
    rv: Variable, prior: Prior, given: Values, rng: np.random.Generator, n: int
) -> np.ndarray:
    try:
        parameters = prior.parameters(given)
        return np.array([prior.draw(parameters, rng) for _ in range(n)], float)
    except (NotImplementedError, TypeError) as error:
        raise CannotStick(
            f"`sticky` draws '{rv.name}' from its prior while it is out, which failed: "
            f"{error}. Give it a proper prior that pm.draw can draw from."
        ) from None


def check_independence(rv: Variable, term: Variable, value: Variable, given: Values) -> None:
    """Each entry of the `term` of `rv` must see only its own entry of the `value`."""
    graph, each = Dependence([term], [value], given), np.arange(given[value].size)
    own = sparsity.pattern(each, each, (len(each),) * 2)
    seen = sparsity.trace(graph.nodes, {value: own}, graph.values, graph.moving).get(term, own)
    if np.shape(graph.values[term]) != given[value].shape or (seen > own).nnz:
        raise CannotStick(
            f"`sticky` needs the entries of '{rv.name}' to be independent given their parents, but "
            "its prior is multivariate. Use a univariate one."
        )


def support(model: Model, rv: Variable, density: LogDensity, draws: np.ndarray) -> np.ndarray:
    """The lower and the upper bounds, of which either may be zero."""
    shape = draws.shape[1:]
    transform = model.rvs_to_transforms.get(rv)
    bounds = _range_of(transform or default_transform(rv), rv, shape)
    if bounds is None and transform:
        raise CannotStick(
            f"`sticky` needs the support of '{rv.name}' to be a fixed interval. Give its bounds as "
            "numbers, and no transform of its own."
        )
    bounds = _range_of(None, rv, shape) if bounds is None else bounds
    assert bounds is not None
    size = np.abs(draws).max(axis=0)
    for k, side in enumerate((-1, 1)):
        finite = np.isfinite(bounds[k])
        beyond = np.where(finite, bounds[k] + side * _STEP * (abs(bounds[k]) + size), 0)
        if (finite & np.isfinite(density(beyond))).any():
            raise CannotStick(
                f"`sticky` needs the prior of '{rv.name}' to integrate to 1, but its transform "
                "cuts part of it off. Put the bounds in the prior, as with pm.HalfNormal or "
                "pm.Truncated, and drop the transform."
            )
        bounds[k] = np.where(density(side * _STEP * size) == -np.inf, 0.0, bounds[k])
    if not (np.isfinite(density(np.zeros(shape))) & (bounds[0] < bounds[1])).all():
        raise CannotStick(
            f"`sticky` needs the prior of '{rv.name}' to have a finite density above 0 at zero, "
            "where the coefficient comes and goes. Use one such as Normal or HalfNormal."
        )
    return bounds


def _range_of(transform: Any, rv: Variable, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the range of a transform, or None unless that is a fixed interval."""
    if transform is None:
        return np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])
    if type(transform).__name__ not in _BOUNDING:
        return None
    far = (like(rv, pt.constant(np.full(shape, sign * _BEYOND))) for sign in (-1, 1))
    ends = lowered(transform.backward(end, *rv.owner.inputs) for end in far)
    if not all(isinstance(source, Constant) for source in graph_inputs(ends)):
        return None
    return np.sort([np.broadcast_to(end, shape) for end in evaluate(ends, {})], 0).astype(float)


def check_law(
    rv: Variable, density: LogDensity, bounds: np.ndarray, draw: Callable[[int], np.ndarray]
) -> None:
    """Integrate a slab that is not one of PyMC's plain laws, and hold its draws to the result."""
    op = law_of(rv)
    module = type(op).__module__
    theirs = module.startswith(("pymc.", "pytensor.")) and not type(op).__name__.startswith(
        "Custom"
    )
    if theirs and isinstance(op, RandomVariable):
        return
    draws = np.sort(draw(_DRAWS), axis=0)
    steps = np.multiply.outer(2.0 ** np.arange(-6, _TAIL_KNOTS - 6), draws[-1] - draws[0])
    knots = np.clip(np.concatenate([draws[0] - steps[::-1], draws, draws[-1] + steps]), *bounds)
    widths = np.diff(knots, axis=0)
    places = [knots[:-1] + widths * (1 + side / np.sqrt(3)) / 2 for side in (-1, 1)]  # Gauss's.
    heights = np.exp([[density(row) for row in rows] for rows in places])
    cdf = np.cumsum(np.nan_to_num(heights).mean(axis=0) * widths, axis=0)
    if (off := np.abs(cdf[-1] - 1)).max() > _MASS:
        raise CannotStick(
            f"`sticky` needs the prior of '{rv.name}' to be a density that integrates to 1, but it "
            f"integrates to {cdf[-1].flat[off.argmax()]:.3g}. Give its logp the right constant."
        )
    shares = cdf[_TAIL_KNOTS - 1 :][:_DRAWS].ravel()
    if stats.kstest(shares, "uniform").statistic > _KOLMOGOROV / np.sqrt(shares.size) + _MASS:
        raise CannotStick(
            f"`sticky` draws '{rv.name}' from its prior while it is out, but those draws do not "
            "follow its logp. Give it a `random` and a `logp` of the same law."
        )

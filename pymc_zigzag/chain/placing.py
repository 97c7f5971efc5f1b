"""Putting a chain at its initial point, or near it, or saying why that cannot be done."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.density.density import Density
from pymc_zigzag.model.layout import Point, quoted
from pymc_zigzag.process.engine import Engine

_RETRIES = 100  # Each costs a gradient. PyMC's 10 fail too often where few jitters are valid.


def place(engine: Engine, density: Density, point: Point, rng: np.random.Generator) -> Point:
    """Go to `point`, and return where the chain is.

    Where there is no density, the variables that PyMC started by default are jittered as they are
    for NUTS. What the user gave stays as given.
    """
    output = engine.place(density.position(point)).copy()
    if np.isfinite(output).all():
        return point
    layout, tried = density.initial_layout, point
    x, defaults = layout.flatten(point), _defaults(density, point)
    for _ in range(_RETRIES if defaults.any() else 0):
        tried = {**point, **layout.split(x + defaults * rng.uniform(-1, 1, len(x)))}
        if np.isfinite(engine.place(density.position(tried))).all():
            return tried
    if not np.isfinite(output[0]):
        raise bad_start(density, point, output)
    engine.place(density.position(point))  # Warm-up's own jitter may still find a gradient.
    return point


def _defaults(density: Density, point: Point) -> np.ndarray:
    """A mask of the coordinates that are where PyMC puts them. No step is told of `initvals`."""
    model, mask = density.target.model, np.zeros(density.layout.size, bool)
    default = model.initial_point(0)
    for block, span in density.initial_layout.spans:
        strategy, name = model.rvs_to_initial_values.get(model[block.name]), block.value_name
        if isinstance(strategy, str) and strategy == "prior":
            mask[span] = True
        elif strategy is None or isinstance(strategy, str):
            mask[span] = np.array_equal(point[name], default[name])
    return mask


def bad_start(density: Density, point: Point, output: np.ndarray) -> SamplingError:
    """The error for a point at which logp or its gradient is not finite."""
    remedy = "Give `initvals` (or `initval=`) where the model is valid; model.debug() helps."
    if errors := density.binding.call.last_numerical_error:
        cause = f"the model raised {type(errors[0]).__name__}: {str(errors[0]).splitlines()[:1]}"
    elif np.isfinite(output[0]):
        names = density.layout.owners(~np.isfinite(output[1:]))
        cause = f"the gradient of logp in {quoted(names)} is not finite"
    else:
        terms = density.target.model.point_logps(dict(point))
        bad = [f"'{name}' ({value})" for name, value in terms.items() if not np.isfinite(value)]
        cause = f"logp is not finite for {', '.join(bad) or 'the model as a whole'}"
    return SamplingError(f"ZigZag cannot start: at the initial point {cause}. {remedy}")

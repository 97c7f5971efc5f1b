"""Putting a chain at its initial point, or near it, or saying why that cannot be done."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.density.density import Density
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.graph.missing import advice_on_nan
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.process.engine import Engine

_RETRIES = 100  # Each costs a gradient. PyMC's 10 fail too often where few jitters are valid.
_LOOKS = 10  # Points around the start, which show whether another start would help.
_NO_GRADIENT = (
    "That happens where a power, a root or a logarithm meets 0 or less, even in the branch of a "
    "switch that is not taken. Keep its argument above 0, as in `(x + 1e-12) ** p` or "
    "`pt.log(pt.maximum(x, 1e-12))`."
)


def place(engine: Engine, density: Density, point: Point, rng: np.random.Generator) -> Point:
    """Go to `point`, and return where the chain is.

    Where there is no density, discrete unknowns move until there is one. Failing that, the
    continuous variables that PyMC started by default are jittered as they are for NUTS.
    """
    output = engine.place(density.position(point)).copy()
    for _ in range(_RETRIES if len(engine.process.unknowns.values) else 0):
        output = output if np.isfinite(output[0]) else engine.redraw_unknowns().copy()
    if np.isfinite(output).all():
        return point
    layout, tried = density.initial_layout, point
    x = layout.flatten(point)
    defaults = defaults_of(density, point)
    for _ in range(_RETRIES if defaults.any() else 0):
        tried = {**point, **layout.split(x + defaults * rng.uniform(-1, 1, len(x)))}
        if np.isfinite(engine.place(density.position(tried))).all():
            return tried
    if not np.isfinite(output[0]):
        raise bad_start(engine, density, point, output)
    engine.place(density.position(point))  # Warm-up's own jitter may still find a gradient.
    return point


def defaults_of(density: Density, point: Point) -> np.ndarray:
    """A mask of the coordinates that are where PyMC puts them. No step is told of `initvals`."""
    model = density.target.model
    mask = np.zeros(density.layout.size, bool)
    with compiling():
        default = model.initial_point(0)
    for block, span in density.initial_layout.spans:
        strategy = model.rvs_to_initial_values.get(model[block.name])
        name = block.value_name
        if isinstance(strategy, str) and strategy == "prior":
            mask[span] = True
        elif strategy is None or isinstance(strategy, str):
            mask[span] = np.array_equal(point[name], default[name])
    return mask


def bad_start(engine: Engine, density: Density, point: Point, output: np.ndarray) -> SamplingError:
    """The error for a point at which logp or its gradient is not finite."""
    remedy = "Give `initvals` (or `initval=`) where the model is valid; model.debug() helps."
    if errors := density.binding.call.last_numerical_error:
        cause = f"the model raised {type(errors[0]).__name__}: {str(errors[0]).splitlines()[:1]}"
    elif np.isfinite(output[0]):
        names = density.layout.owners(~np.isfinite(output[1:]))
        cause = f"the gradient of logp in {quoted(names)} is not finite"
        x = density.position(point)
        around = engine.evaluate(x + np.random.default_rng(0).uniform(-1, 1, (_LOOKS, len(x))))
        if np.isfinite(around[:, 0]).any() and not np.isfinite(around).all(axis=1).any():
            cause, remedy = f"{cause}, nor anywhere around it", _NO_GRADIENT
    else:
        terms = density.target.model.point_logps(dict(point))
        bad = [f"'{name}' ({value})" for name, value in terms.items() if not np.isfinite(value)]
        cause = f"logp is not finite for {', '.join(bad) or 'the model as a whole'}"
    remedy = advice_on_nan(density.target.model) or remedy
    return SamplingError(f"ZigZag cannot start: at the initial point {cause}. {remedy}")

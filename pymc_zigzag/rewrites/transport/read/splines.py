"""A stand-in on the tape for any smooth function of one argument, such as a Bessel function.

It is a line plus softened hinges, in the logarithms where the argument or the value is positive.
Beyond the knots it goes straight on. An error in it can cost only speed.
"""

from collections.abc import Callable

import numpy as np

from pymc_zigzag.rewrites.transport.factor.tape import EXP, LOG, SOFTPLUS, Scalars, Tape

_KNOTS = np.arange(-7, 7.1, 0.5)  # They lie about the argument at the initial point.
_SHARPNESS = 2.0  # Softer hinges are nearly collinear, and sharper ones show as corners.
_POINTS = 120
_MOST_ERROR = 0.01
_MOST_ENTRIES = 500  # Each takes a node for every knot.


def spline(
    function: Callable[[np.ndarray], np.ndarray], argument: Scalars, first: np.ndarray, tape: Tape
) -> Scalars | None:
    """Fit a spline to `function`, whose flat argument is now `first`. Return None if it is poor."""
    size = len(first)
    is_scale = bool((first > 0).all())
    if not 0 < size <= _MOST_ENTRIES:
        return None
    centre = np.round(np.log(first) if is_scale else first)
    grid = np.linspace(_KNOTS[0] - 1, _KNOTS[-1] + 1, _POINTS)
    values = np.array([function(np.exp(centre + u) if is_scale else centre + u) for u in grid])
    is_positive = bool((values > 0).all())
    values = np.log(values) if is_positive else values
    if not np.isfinite(values).all():
        return None
    hinges = np.logaddexp(0, _SHARPNESS * (grid[:, None] - _KNOTS))
    design = np.column_stack([np.ones(_POINTS), grid, hinges])
    weights = np.linalg.lstsq(design, values, rcond=1e-7)[0]
    if np.abs(design @ weights - values).max() > _MOST_ERROR:
        return None

    if is_scale:  # Another step's variable may make the argument exactly 0.
        argument = tape.apply(LOG, tape.add(argument, Scalars.constant(np.full(size, 1e-100))))
    u = tape.add(argument, Scalars.constant(-centre))
    basis = [Scalars.constant(np.ones(size)), u]
    for knot in _KNOTS:
        distance = tape.add(u, Scalars.constant(np.full(size, -knot)))
        basis.append(tape.apply(SOFTPLUS, distance.times(_SHARPNESS)))
    terms = Scalars.joined(basis).times(weights.ravel())
    total = tape.total(terms, np.tile(np.arange(size), len(basis)), size)
    return tape.apply(EXP, total) if is_positive else total

"""Where a chain starts, and its first whitening.

Zig-Zag travels at unit speed, so it would take very long to reach a posterior that is far away or
badly scaled. An optimiser goes there first, and the curvature at the mode gives the whitening. That
is kept only if a Gaussian describes the density around the mode; at the mode of a centred
hierarchical model, for one, it does not.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.density.runner import Evaluate
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.tuning.descent import descend
from pymc_zigzag.tuning.estimate import estimate, from_factor

_ROUNDS = 5  # More finds harder modes, and wastes more where there is none.
_JITTERS, _WIDE_JITTERS, _NARROWING = 12, 3, 0.3  # Narrower jitters are likelier to be valid.
_CORNERS = 3  # Pairs of points that test the Gaussian. More see a lopsided funnel more surely.
_CLOSE_FIT = 0.5  # The misfit in logp, per root of the dimension, that still skips the search.
_AT_THE_MODE = 0.3  # The squared whitened gradient below which the optimiser is done.
_RANDOM_PROBES = 32  # Directions that measure a curvature too large to be held whole.
_SAME_SCALE, _SAME_CURVATURE = 3, 100  # The factors within which a round confirms the last.
_CLIFF = 1e12  # A potential above this is taken for the slope of an exponential.
_TREMOR, _MOST_NOISE = 1e-4, 0.1  # A step in standard deviations, and what it may do to logp.
_PROBE = 1e-2  # The step of finite differences, in standard deviations.


class Start(NamedTuple):
    whitening: Whitening  # Its centre is the starting point.
    gaussian: bool  # Whether the fit is so close that a few windows will do.
    hill: Whitening | None = None  # Its centre is where the optimiser ended.
    is_sound: bool = False  # Whether that is a mode, with a curvature that describes it.


def jitter(evaluate: Evaluate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A valid point within 1 of `x` in each coordinate, as PyMC gives NUTS; failing that, `x`."""
    for attempt in range(_JITTERS):
        moved = x + rng.uniform(-1, 1, len(x)) * _NARROWING ** max(attempt - _WIDE_JITTERS, 0)
        if np.isfinite(evaluate(moved[None])).all():
            return moved
    return x


def rough_whitening(evaluate: Evaluate, x: np.ndarray) -> Whitening:
    """Guess the scales at `x` from its gradient alone."""
    steepness = np.clip(np.abs(np.nan_to_num(evaluate(x[None])[0, 1:])), 1.0, 1e24)
    return Whitening.diagonal(x, steepness**-0.5)


def find_start(
    evaluate: Evaluate, x: np.ndarray, top: np.ndarray, kind: str, rng: np.random.Generator
) -> Start:
    """Climb on from `top`, which a climb from `x` has reached. With no sound mode, start at `x`."""
    with np.errstate(all="ignore"):
        if -evaluate(x[None])[0, 0] > _CLIFF:
            level = _leave_cliff(evaluate, x)
            x, top = level, level if np.array_equal(x, top) else top
        rough = rough_whitening(evaluate, x)
        fitted, is_mode = _climb(evaluate, rough._replace(centre=top), kind, rng)
        unsound = Start(rough, False, rough._replace(centre=fitted.centre))
        if not is_mode:
            return unsound
        # Opposite corners, one standard deviation out in every coordinate: one of each pair is
        # sure to lie on the narrow side of a funnel.
        z = rng.choice([-1.0, 1.0], (_CORNERS, len(x)))
        points = fitted.position(np.vstack([np.zeros(len(x)), z, -z]))
        outputs = evaluate(points)
        misfit = np.abs(outputs[0, 0] - outputs[1:, 0] - len(x) / 2)
        misfit[~np.isfinite(outputs[1:]).all(axis=1)] = np.inf
        # Deep in a funnel, terms of logp can be so large that their rounding makes a mode.
        noise = np.abs(evaluate(fitted.position(_TREMOR * z))[:, 0] - outputs[0, 0]).max()
    typical = np.median(misfit.reshape(2, -1).max(axis=0))
    if not (typical < len(x) and noise < _MOST_NOISE):
        return unsound
    start = points[1 + np.argmax(misfit < len(x))]
    is_close = bool(typical < 1 + _CLOSE_FIT * np.sqrt(len(x)))
    return Start(fitted._replace(centre=start), is_close, fitted, True)


def start_near(evaluate: Evaluate, fit: Whitening, rng: np.random.Generator) -> Start:
    """Start at a draw of a Gaussian that is known to fit."""
    draws = fit.position(rng.normal(size=(_JITTERS, len(fit.centre))))
    valid = (x for x in draws if np.isfinite(evaluate(x[None])).all())
    return Start(fit._replace(centre=next(valid, fit.centre)), True, fit, True)


def _leave_cliff(evaluate: Evaluate, x: np.ndarray) -> np.ndarray:
    """Descend `log U`. On an exponential slope, descending `U` gains only a factor e per step."""

    def flattened(rows: np.ndarray) -> np.ndarray:
        outputs = evaluate(rows)
        height = np.maximum(-outputs[:, :1], _CLIFF)
        return np.hstack([-np.log(height), outputs[:, 1:] / height * (height > _CLIFF)])

    return descend(flattened, Whitening.diagonal(x, np.ones(len(x)))).x


def laplace(
    evaluate: Evaluate, whitening: Whitening, kind: str, rng: np.random.Generator
) -> Whitening | None:
    """Return the mode and the curvature there, or None if there is no sound one."""
    found, is_mode = _climb(evaluate, whitening, kind, rng)
    return found if is_mode else None


def _climb(
    evaluate: Evaluate, whitening: Whitening, kind: str, rng: np.random.Generator
) -> tuple[Whitening, bool]:
    """Return where the climb has ended, with the curvature there, and whether that is a mode.

    Each round optimises in the last round's coordinates. A result counts only if it confirms the
    last round's: deep in a funnel, one measurement can look like a mode through rounding alone.
    """
    for _ in range(_ROUNDS):
        mode = whitening._replace(centre=descend(evaluate, whitening).x)
        output = evaluate(mode.centre[None])[0]
        whitening, confirmed, way_out = _curvature(evaluate, mode, output, kind, rng)
        if np.sum(whitening.transpose(output[1:]) ** 2) < _AT_THE_MODE:
            if confirmed:
                return whitening, True
            if way_out.any() and np.isfinite(evaluate((mode.centre + way_out)[None])).all():
                whitening = whitening._replace(centre=mode.centre + way_out)
    return whitening, False


def _curvature(
    evaluate: Evaluate, mode: Whitening, output: np.ndarray, kind: str, rng: np.random.Generator
) -> tuple[Whitening, bool, np.ndarray]:
    """Whitening from finite differences, whether it roughly agrees with that of `mode`, and a move.

    The move leads off a saddle, where the optimiser finds no slope. It is zero anywhere else.
    The differences run along every axis for a dense whitening, and otherwise in random directions.
    """
    size = len(mode.centre)
    stay = np.zeros(len(mode.centre))
    directions = (
        np.eye(size) if kind == "dense" else rng.choice([-1.0, 1.0], (_RANDOM_PROBES, size))
    )
    steps = mode.forward(directions)
    changes = (output[1:] - evaluate(mode.centre + _PROBE * steps)[:, 1:]) / _PROBE
    hessian = mode.transpose(changes)
    if not np.isfinite(np.sum(hessian**2)) or mode.scale.min() < 1e-100:
        return mode._replace(scale=mode.scale * _PROBE), False, stay
    if kind != "dense":
        x, gradient = np.vstack([steps, -steps]), np.vstack([changes, -changes])
        measured = estimate(kind, mode, x, gradient, False)._replace(centre=mode.centre)
        change = np.abs(np.log(measured.scale / mode.scale)).max()
        return measured, bool(change < np.log(_SAME_SCALE)), stay
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    factor = mode.forward((vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))).T)
    confirmed = 1 / _SAME_CURVATURE < values[0] <= values[-1] < _SAME_CURVATURE
    way_out = rng.choice([-1, 1]) * factor[0] if values[0] < -1 / _SAME_CURVATURE else stay
    return from_factor(mode.centre, factor), confirmed, way_out

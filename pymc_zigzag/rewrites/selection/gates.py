"""Choosing where each coefficient comes and goes: the gates of `process/sticky.py`.

A clear effect seldom reaches zero, so with its gate there it would seldom change. Given the rest of
a draw, a coefficient is taken to be Gaussian while it is in. That gives its odds, and the flow
through any gate, from every draw, whether it was in there or not. A poor fit costs only speed.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy.special import log_expit, log_ndtr, softmax

from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.sticky import NUDGE, Sticky

_DRAWS = 150  # More give a steadier fit, and cost a gradient in all coefficients each.
_FEWER_DRAWS = 40  # Where some are not centred, each of which costs a gradient of its own.
_PLACES = (0.3, 0.6, 0.8, 1.0)  # The gates that are tried, as shares of the coefficient's mean.
_WORTHWHILE = 1.2  # The gain in flow for which a gate leaves zero, where little is refused.
_SETTLED = 1e-4  # An indicator this close to 0 or 1 is not worth any gradients.
_DOUBTFUL = 0.05  # One that is closer than this is worth fewer, in proportion.
_LONGEST_RETURN = 3.0  # In spreads: how soon what lies behind zero must get back to it.
_LEAST_CURVATURE = 0.25  # The share of the expected that must be seen across zero.
# It bounds the proposals to leave per spread. More shortens rests that are already brief.
_MOST_RATE = 10.0
_LEAST_RATE = 1e-3  # So that a probability which rises from 0 after warm-up is still followed.
_SURE = 500.0  # The log of odds that stand for a probability of 1.
_SHRINK, _GROW = 1e-3, 10.0  # The most that one measurement may change a spread.
_SAME_SPREAD = 3.0  # The factor within which it must confirm the last, to be trusted with a gate.
# The spreads that a coefficient travels for each unit of variance that the others give its mean.
# It is large for predictors that stand in for each other, which trade places by small steps.
_DIFFUSION = 30.0


class Gates(NamedTuple):
    place: np.ndarray
    ratio: np.ndarray  # The `r` of `process/sticky.py`.
    share: np.ndarray  # The probability of being in.
    spread: np.ndarray  # Given the rest, while it is in.
    distance: np.ndarray  # An effective sample of the indicator takes so many spreads.


def ratio_from(log_ratio: np.ndarray, spread: np.ndarray) -> np.ndarray:
    least, most = (np.log(rate / spread) for rate in (_LEAST_RATE, _MOST_RATE))
    return np.exp(np.clip(np.nan_to_num(log_ratio), least, most))


def set_gates(engine: Engine, sticky: np.ndarray, places: np.ndarray, ratios: np.ndarray) -> None:
    cast(Sticky, engine.method).set_gates(engine.process, sticky, places, ratios)
    engine.whiten(engine.whitening)


def fit_gates(
    engine: Engine,
    x: np.ndarray,
    sticky: np.ndarray,
    centred: np.ndarray,
    latest_log_kappa: np.ndarray,
) -> Gates:
    """Fit the gates to draws `x`. One moves only where the coefficient has one clear side."""
    x = x[:: -max(len(x) // (_DRAWS if centred.all() else _FEWER_DRAWS), 1)]
    slope, log_ratio = np.swapaxes(
        [_survey(engine, row, sticky, centred, latest_log_kappa) for row in x], 0, 1
    )
    spread, trusted = _spreads(engine, x[0], sticky, slope[0])
    mean = x[:, sticky] / spread + spread * slope  # The unit is a spread, as for the gates below.
    log_kappa = log_ratio + np.where(centred, 0, (spread * slope) ** 2 - mean**2) / 2
    log_odds = log_kappa + np.log(np.sqrt(2 * np.pi) * spread) + mean**2 / 2
    log_in = log_expit(log_odds)
    log_out = log_expit(-log_odds)

    def through(gate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `r` that proposes as many leavings as landings, and the log of the flow."""
        log_arriving = log_kappa + gate * mean - gate**2 / 2 + log_out
        ratio = ratio_from(_log_mean(log_arriving) - _log_mean(log_out), spread)
        return ratio, _log_mean(np.minimum(log_arriving, np.log(ratio) + log_out))

    middle = np.sum(softmax(log_in + log_out, axis=0) * mean, axis=0)
    gates = np.outer((0.0, *_PLACES), middle)
    ratios, log_flows = np.swapaxes([through(gate) for gate in gates], 0, 1)
    best = log_flows.argmax(axis=0)
    each = np.arange(len(sticky))
    share = np.exp(log_in).mean(axis=0)
    unsettled = (share > _SETTLED) & ((share < 1 - _SETTLED) | (x[:, sticky] == 0).any(axis=0))
    log_behind = _log_mean(log_in + log_ndtr(-np.sign(middle) * mean))
    moved = (
        trusted
        & unsettled
        & (log_flows[best, each] > log_flows[0] + np.log(_WORTHWHILE))
        & (log_behind < _log_mean(log_kappa + log_out) + np.log(_LONGEST_RETURN * spread))
    )
    for k in np.flatnonzero(moved):
        moved[k] = _falls_behind_zero(engine, x[0], sticky[k], gates[best[k], k], spread[k])

    chosen = best * moved, each
    stay = np.exp(_log_mean(log_in) - log_flows[chosen]) / spread
    sway = _DIFFUSION * mean.var(axis=0) * np.minimum(share / _DOUBTFUL, 1)
    distance = (stay + sway) * np.minimum((1 - share) / _DOUBTFUL, 1)
    distance[~(unsettled & np.isfinite(distance))] = 0.0
    place = np.where(moved, gates[chosen] * spread, 0.0)
    return Gates(place, ratios[chosen], np.nan_to_num(share), spread, distance)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0))


def _survey(
    engine: Engine,
    x: np.ndarray,
    sticky: np.ndarray,
    centred: np.ndarray,
    latest_log_kappa: np.ndarray,
) -> np.ndarray:
    """Return the gradient in each coefficient while it is in, and the log of in over out.

    That ratio is `κ` for a centred one. Any other is compared where it is, or just in if it is out.
    """
    x, out = x.copy(), x[sticky] == 0
    x[sticky] += NUDGE * (out & centred)
    here = engine.evaluate(x[None])[0]
    slope = here[1 + sticky]
    log_ratio = latest_log_kappa[sticky]
    for k in np.flatnonzero(~centred):
        there = _along(engine, x, sticky[k], [NUDGE * out[k]])[0]
        inside, outside = (there, here) if out[k] else (here, there)
        with np.errstate(invalid="ignore"):
            slope[k], log_ratio[k] = inside[1 + sticky[k]], inside[0] - outside[0]
    return np.array([np.nan_to_num(slope), np.clip(np.nan_to_num(log_ratio), -_SURE, _SURE)])


def _along(engine: Engine, x: np.ndarray, i: int, values: list[float]) -> np.ndarray:
    """What the model says at `x` with each of these values for coordinate `i`."""
    rows = np.tile(x, (len(values), 1))
    rows[:, i] = values
    return engine.evaluate(rows)


def _spreads(
    engine: Engine, x: np.ndarray, sticky: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's spread given the rest, from one step uphill, and whether that is sound."""
    scale = engine.whitening.scale[sticky]
    step = np.copysign(scale, slope)
    ends = zip(sticky, x[sticky] + step, strict=True)
    curvature = (slope - [_along(engine, x, i, [end])[0, 1 + i] for i, end in ends]) / step
    change = np.where(curvature > 0, np.clip(curvature**-0.5 / scale, _SHRINK, _GROW), 1.0)
    return scale * change, (curvature > 0) & (np.abs(np.log(change)) < np.log(_SAME_SPREAD))


def _falls_behind_zero(engine: Engine, x: np.ndarray, i: int, gate: float, spread: float) -> bool:
    """A second mode, as where only the size of a coefficient matters, would be reached too seldom.

    The chain would then change quickly between one mode and zero, and so seem to have mixed.
    """
    ahead, between, behind = _along(engine, x, i, [gate * spread, NUDGE, -gate * spread])[:, 0]
    return bool(2 * between - ahead - behind > _LEAST_CURVATURE * gate**2)

"""Zig-Zag by thinning against a two-sided envelope.

Below the band the rate is sure, and coordinates switch at no cost (`motion.move`). The band itself
is thinned, as in Algorithm 2 of Bierkens and Duncan (2017): candidates arrive at twice the total
width, each with a uniform level in its coordinate's band, and one whose level is positive is a
switch if the true rate lies above that level. Only those candidates, and draws, cost a gradient.
"""

from pymc_zigzag.process import noise, sticking
from pymc_zigzag.process.arrivals import arrival_time
from pymc_zigzag.process.discontinuities import BROKEN, PASSED, check_stride, cover_kink
from pymc_zigzag.process.envelope import (
    audit,
    learn,
    pick_coordinate,
    prediction,
    total_width,
    width,
)
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.excess import excess_rates
from pymc_zigzag.process.foreign import exponential, uniform
from pymc_zigzag.process.jit import inline, inner, spliced
from pymc_zigzag.process.motion import flip, move, move_all, settle
from pymc_zigzag.process.state import (
    BOUND_VIOLATED,
    EXCESS_FAILED,
    LOG_OVERFLOW,
    MIDDLE,
    MODEL_FAILED,
    OK,
    POSITION,
    SLOPE_SUM,
    TRIAL,
    VELOCITY,
    Links,
    State,
    point,
    size_of,
)
from pymc_zigzag.process.sticking import NOBODY

_NO_CANDIDATE, _FAILED = -1, -2
_KINK_SUSPICION = 2.0  # An error of this many widths is searched for a kink.
_FREE_EVENTS = 4  # Per coordinate and stride. More saves gradients, but the log must hold them.
_STIR = 0.1  # Flips per coordinate and draw beside a wall. More makes the path diffusive.


@spliced
def stride(state: State, links: Links) -> tuple[int, bool]:
    """Go from one anchor to the next. Returns a status, and whether a draw is due."""
    settings, progress = state.settings[0], state.progress[0]
    until_draw = max(settings["interval"] - progress["into_draw"], 0.0)
    horizon, mover = min(until_draw, progress["horizon"]), NOBODY
    if settings["sticky"]:
        horizon, mover = sticking.next_leaver(state, links, horizon)
    time, j, level = _next_candidate(state, links, horizon)
    if j == _FAILED:
        return EXCESS_FAILED, False
    if time < horizon:
        mover = NOBODY
    move_all(state, links.random, time)
    if progress["n_logged"] + 2 * size_of(state) >= len(state.log.time):
        return LOG_OVERFLOW, False
    if settings["sticky"]:
        time, lander = sticking.first_landing(state, links, time)
        if lander != NOBODY:
            j, mover = _NO_CANDIDATE, lander
    if not evaluate(state, links, point(state, TRIAL)):
        return MODEL_FAILED, False
    outcome = check_stride(state, links, time)
    if outcome != PASSED:
        return MODEL_FAILED if outcome == BROKEN else OK, False

    status = _thin(state, links, time, j, level)
    due = time >= until_draw
    if due and progress["met_discontinuity"]:
        _stir(state, links)
    if status == OK:
        settle(state, point(state, TRIAL), time)
        if mover != NOBODY and not sticking.propose(state, links, mover):
            status = MODEL_FAILED
    return status, due


@inline
def _thin(state: State, links: Links, time: float, j: int, level: float) -> int:
    """With the gradient at the trial point: audit the band, decide on the candidate, and learn."""
    settings, progress, tally = state.settings[0], state.progress[0], state.tally[0]
    missed, worst = audit(state, time)
    if settings["stated_bound"] and worst > 1.0:
        return BOUND_VIOLATED
    if worst > _KINK_SUSPICION and not settings["noisy"] and not cover_kink(state, links, time):
        return MODEL_FAILED
    tally["n_violations"] += missed > 0.0
    tally["missed_switches"] += missed
    if j >= 0 and state.particle[VELOCITY, j] * point(state, TRIAL).gradient[j] > level:
        flip(state, j)
    if not settings["stated_bound"]:
        learn(state, time, missed, progress["n_logged"] - progress["n_settled"])
    return MODEL_FAILED if settings["noisy"] and not noise.probe(state, links) else OK


@inline
def _next_candidate(state: State, links: Links, horizon: float) -> tuple[float, int, float]:
    """The time, coordinate and level of the next candidate that needs a gradient.

    Stopping with no candidate, at the horizon or after many free events, is always valid.
    """
    random, size, band = links.random, size_of(state), state.envelope
    time = 0.0
    for _ in range(_FREE_EVENTS * (64 + size)):
        excess = size * state.settings[0]["excess_rate"]
        rate, growth = 2 * total_width(band, size - 1, time), 2 * band[SLOPE_SUM, size - 1]
        time += arrival_time(rate + excess, growth, exponential(random))
        if not time < horizon:
            return horizon, _NO_CANDIDATE, 0.0
        band_rate = 2 * total_width(band, size - 1, time)
        if excess > 0.0 and uniform(random) * (band_rate + excess) < excess:
            if not _excess_event(state, links, time):
                return time, _FAILED, 0.0
            continue
        j = pick_coordinate(band, time, uniform(random))
        move(state, random, j, time)
        level = state.particle[VELOCITY, j] * prediction(band, j, state.particle[POSITION, j])
        level += width(band, j, time) * (2 * uniform(random) - 1)
        if level > 0.0:
            return time, j, level
    return time, _NO_CANDIDATE, 0.0


@inner
def _excess_event(state: State, links: Links, time: float) -> bool:
    """Flip a random coordinate; for a rate that varies, with probability rate / ceiling."""
    j = int(uniform(links.random) * size_of(state))
    move(state, links.random, j, time)
    if links.excess_rate:
        ceiling = state.settings[0]["excess_rate"]
        move_all(state, links.random, time)
        if not excess_rates(state, links, point(state, TRIAL).z):
            return False
        if uniform(links.random) * ceiling >= point(state, MIDDLE).gradient[j]:
            return True
    flip(state, j)
    return True


@inner
def _stir(state: State, links: Links) -> None:
    """Flip a few coordinates. Reversals alone would keep a flat target's path on one line."""
    for i in range(size_of(state)):
        if state.particle[VELOCITY, i] and uniform(links.random) < _STIR:
            flip(state, i)

"""The compiled density of a model with discrete unknowns, which draws them again when that is due.

First the entries that were summed out are drawn from their table. Then the others take Metropolis
steps. Moves that share no factor have one *colour*: they are all proposed at once, in a single
evaluation of the factors, and each is accepted or not by its own.
"""

import math

import numpy as np

from pymc_zigzag.native.foreign import (
    Context,
    Foreign,
    Pointer,
    Random,
    call,
    copy_vector,
    exponential,
    foreign,
    uniform,
)
from pymc_zigzag.native.jit import inner
from pymc_zigzag.native.structs import Integers, Struct, Vector, view
from pymc_zigzag.process.state import Unknowns

_FEW_VALUES = 8  # With more, half of the proposals are steps from the present value.
# This share of the moves is left out. An indicator of even odds would otherwise only alternate.
_RESTING = 0.1
_ACCEPTANCE, _GAIN = 0.4, 0.2  # These tune the length of the steps.
_LEAST_REACH, _MOST_REACH = 0.2, 1e12


class Tables(Struct):
    """Cluster `c` has its logps at `start[c] + k · stride[c]`, and `sums.py` explains the rest."""

    logp: Vector
    start: Integers
    stride: Integers
    count: Integers
    first: Integers  # Each cluster's part of the next four begins here.
    entry: Integers
    low: Integers
    width: Integers
    place: Integers


class Moves(Struct):
    """A move changes the entry `one`, and with it the entry `other` unless that is -1."""

    n_sweeps: int
    first: Integers  # The moves of each colour begin here.
    one: Integers
    other: Integers
    first_factor: Integers  # Each move's part of `factor` begins here.
    factor: Integers
    low: Vector  # Each entry has these bounds.
    high: Vector
    factors: Foreign  # It maps a position and `proposal` to `proposed`.
    proposal: Integers
    proposed: Vector
    current: Vector  # These are the factors at the chain's own values.
    is_step: Integers  # Whether each move's proposal was a step from the present value.
    unused: Vector


class Sweep(Context):
    size: int
    model: Foreign  # It reads `held`, and fills in the tables.
    held: Integers
    unknowns: Unknowns
    random: Random
    tables: Tables
    moves: Moves
    is_audited: bool  # Whether `lp_offset` is to be worked out even where it should be 0.
    has_failed: bool


@foreign
def density(position: Pointer, out: Pointer, sweep: Sweep) -> None:
    x, output, unknowns = view(position, sweep.size), view(out, sweep.size + 1), sweep.unknowns
    is_due, unknowns.is_due, sweep.has_failed = unknowns.is_due, False, False
    has_offset = len(sweep.tables.start) > 0 or sweep.is_audited
    for i in range(len(unknowns.values) if is_due else 0):  # A start may be out of range.
        if not sweep.moves.low[i] <= unknowns.values[i] <= sweep.moves.high[i]:
            unknowns.values[i] = min(
                max(unknowns.values[i], sweep.moves.low[i]), sweep.moves.high[i]
            )
    if has_offset or not is_due:
        _evaluate(sweep, x, output)
    if is_due:
        logp = output[0] + _draw_from_tables(sweep.tables, unknowns.values, sweep.random)
        if len(sweep.moves.one):
            logp += _make_moves(sweep, x)
            _evaluate(sweep, x, output)
        unknowns.lp_offset = logp - output[0] if has_offset else 0.0
    if sweep.has_failed:
        sweep.evaluations = 0


@inner
def _call(sweep: Sweep, function: Foreign, x: np.ndarray, output: np.ndarray) -> None:
    count = 0 if sweep.has_failed else call(function, x, output)
    sweep.evaluations += count
    sweep.has_failed = count == 0


@inner
def _evaluate(sweep: Sweep, x: np.ndarray, output: np.ndarray) -> None:
    copy_vector(sweep.unknowns.values, sweep.held)
    _call(sweep, sweep.model, x, output)


@inner
def _draw_from_tables(tables: Tables, values: np.ndarray, random: Random) -> float:
    """Draw each cluster that lies within its windows, and return the log probability of it all."""
    log_probability = 0.0
    for c in range(len(tables.start)):
        start, stride, count = tables.start[c], tables.stride[c], tables.count[c]
        is_inside, top, total = True, -math.inf, 0.0
        for j in range(tables.first[c], tables.first[c + 1]):
            is_inside &= 0 <= values[tables.entry[j]] - tables.low[j] < tables.width[j]
        for k in range(count):
            top = max(top, tables.logp[start + k * stride])
        if not (is_inside and math.isfinite(top)):
            continue
        for k in range(count):
            weight = math.exp(tables.logp[start + k * stride] - top)
            tables.logp[start + k * stride] = weight
            total += weight
        left, chosen = uniform(random) * total, 0
        for k in range(count):
            if left >= 0.0 and tables.logp[start + k * stride] > 0.0:
                left, chosen = left - tables.logp[start + k * stride], k
        log_probability += math.log(tables.logp[start + chosen * stride] / total)
        for j in range(tables.first[c], tables.first[c + 1]):
            values[tables.entry[j]] = tables.low[j] + chosen // tables.place[j] % tables.width[j]
    return log_probability


@inner
def _make_moves(sweep: Sweep, x: np.ndarray) -> float:
    """Return the change in logp."""
    moves, unknowns, change = sweep.moves, sweep.unknowns, 0.0
    copy_vector(unknowns.values, moves.proposal)
    _call(sweep, moves.factors, x, moves.unused)
    copy_vector(moves.proposed, moves.current)
    for _ in range(moves.n_sweeps):
        for colour in range(len(moves.first) - 1):
            count = 0
            for m in range(moves.first[colour], moves.first[colour + 1]):
                count += _propose(moves, m, unknowns, sweep.random)
            if count:
                _call(sweep, moves.factors, x, moves.unused)
            if sweep.has_failed:
                return change
            for m in range(moves.first[colour], moves.first[colour + 1]):
                change += _decide(moves, m, unknowns, sweep.random)
    return change


@inner
def _propose(moves: Moves, m: int, unknowns: Unknowns, random: Random) -> bool:
    """Each proposal is as likely as the one back. Say whether one was made within the bounds."""
    i, j, values = moves.one[m], moves.other[m], unknowns.values
    choice, others = uniform(random) - _RESTING, moves.high[i] - moves.low[i]
    is_wide = others >= _FEW_VALUES and (choice < 0.45 or others > _MOST_REACH)
    moves.is_step[m] = choice >= 0.0 and is_wide and j < 0
    if choice < 0.0 or others == 0.0:
        return False
    if is_wide or j >= 0:
        step = 1 + int(unknowns.reach[i] * exponential(random))
        step = step if uniform(random) < 0.5 else -step
    else:  # Any other value is as likely as the next.
        new = int(moves.low[i] + math.floor(others * uniform(random)))
        step = new + (new >= values[i]) - values[i]
    if j >= 0:  # A pair swaps its values, keeps its sum, or keeps its difference.
        step = values[j] - values[i] if choice < 0.3 else step
        partner = values[j] + (step if choice > 0.7 else -step)
        if not moves.low[j] <= partner <= moves.high[j]:
            return False
    if step == 0 or not moves.low[i] <= values[i] + step <= moves.high[i]:
        return False
    moves.proposal[i] = values[i] + step
    if j >= 0:
        moves.proposal[j] = partner
    return True


@inner
def _decide(moves: Moves, m: int, unknowns: Unknowns, random: Random) -> float:
    """Accept or reject a move, and return the change in logp. A start with no density takes any."""
    i, j, values = moves.one[m], moves.other[m], unknowns.values
    before = after = 0.0
    is_accepted = moves.proposal[i] != values[i]
    if is_accepted:
        for k in range(moves.first_factor[m], moves.first_factor[m + 1]):
            before += moves.current[moves.factor[k]]
            after += moves.proposed[moves.factor[k]]
        is_accepted = (
            after >= before or not before > -math.inf or after - before > -exponential(random)
        )
    if unknowns.is_tuning and moves.is_step[m] and before > -math.inf:
        reach = unknowns.reach[i] * math.exp(_GAIN * (is_accepted - _ACCEPTANCE))
        unknowns.reach[i] = min(max(reach, _LEAST_REACH), _MOST_REACH)
    source, target = (moves.proposal, values) if is_accepted else (values, moves.proposal)
    target[i] = source[i]
    if j >= 0:
        target[j] = source[j]
    if not is_accepted:
        return 0.0
    for k in range(moves.first_factor[m], moves.first_factor[m + 1]):
        moves.current[moves.factor[k]] = moves.proposed[moves.factor[k]]
    return after - before

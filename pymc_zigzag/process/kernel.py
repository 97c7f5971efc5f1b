"""The loop that turns either method's moves into draws."""

from pymc_zigzag.process import adjusted, thinning, turns
from pymc_zigzag.process.envelope import centre_on_anchor
from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.foreign import copy_vector
from pymc_zigzag.process.jit import entry, inner, spliced
from pymc_zigzag.process.state import ANCHOR, EVERYONE, MODEL_FAILED, OK, Draws, Links, State, point


@entry
def run(state: State, links: Links, draws: Draws, most: int, budget: int) -> tuple[int, int]:
    """Fill up to `most` rows of `draws`, and return how many and a status.

    The loop pauses after `budget` moves, so that Python can see Ctrl-C, and when the log of
    switches needs emptying. Where it pauses has no effect on the draws.
    """
    settings, progress = state.settings[0], state.progress[0]
    centre_on_anchor(state)
    row = 0
    for _ in range(budget):
        if row == most or progress["n_settled"] > len(state.log.time) // 2:
            break
        if settings["adjusted"]:
            status, due = adjusted.step(state, links)
        else:
            status, due = _thin(state, links)
        if status != OK:
            return row, status
        if due:
            _record(state, draws, row)
            row += 1
    return row, OK


@spliced
def _thin(state: State, links: Links) -> tuple[int, bool]:
    settings, progress = state.settings[0], state.progress[0]
    if settings["turns"] and progress["turn"] == EVERYONE:
        turns.pass_on(state, links)
    status, due = thinning.stride(state, links)
    if not due and progress["draw_cost"] >= settings["max_grad"]:
        state.tally[0]["reached_max_grad"] = due = True
    if status == OK and due and settings["turns"]:
        return OK if turns.pass_on(state, links) else MODEL_FAILED, progress["turn"] == EVERYONE
    return status, due


@entry
def reevaluate(state: State, links: Links) -> bool:
    return evaluate(state, links, point(state, ANCHOR))


@inner
def _record(state: State, draws: Draws, row: int) -> None:
    anchor, tally, progress = point(state, ANCHOR), state.tally[0], state.progress[0]
    copy_vector(anchor.x, draws.x[row])
    if len(draws.gradient):
        for i in range(len(anchor.x)):
            draws.gradient[row, i] = -anchor.output[i + 1]
    tally["lp"], tally["adjusted"] = anchor.output[0], state.settings[0]["adjusted"]
    draws.stats[row], draws.time[row] = tally, progress["time"]
    tally["n_grad"] = tally["n_switches"] = tally["n_violations"] = tally["n_discontinuities"] = 0
    tally["missed_switches"], tally["n_passes"], tally["reached_max_grad"] = 0.0, 0.0, False
    progress["draw_cost"], progress["into_draw"] = 0, 0.0

"""Coordinates that take turns, where the gradient is far cheaper while the marked ones rest.

In each draw the unmarked ones move for one interval, and then the marked ones. Either stretch is a
Zig-Zag process on a conditional density, so it leaves the whole invariant. Between two draws no
coordinate is at rest.
"""

from pymc_zigzag.process.evaluation import evaluate
from pymc_zigzag.process.jit import inner
from pymc_zigzag.process.motion import stay, toggle
from pymc_zigzag.process.state import (
    ANCHOR,
    EVERYONE,
    MARKED,
    ONLY_MARKED,
    UNMARKED,
    Links,
    State,
    point,
    size_of,
)


@inner
def _toggle_marked(state: State) -> None:
    for i in range(size_of(state)):
        if state.particle[MARKED, i]:
            toggle(state, i, i + 1)


@inner
def pass_on(state: State, links: Links) -> bool:
    """Begin the next turn. False if the model is broken."""
    progress = state.progress[0]
    turn = progress["turn"]
    progress["turn"], progress["into_draw"] = (turn + 1) % (ONLY_MARKED + 1), 0.0
    if turn != EVERYONE:
        toggle(state, 0, size_of(state))
    if turn != UNMARKED:
        _toggle_marked(state)
    elif not evaluate(state, links, point(state, ANCHOR)):
        return False
    stay(state)
    return True

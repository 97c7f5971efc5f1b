"""An excess switching rate that depends on the position."""

import numpy as np

from pymc_zigzag.process.foreign import call
from pymc_zigzag.process.jit import inner
from pymc_zigzag.process.state import MIDDLE, Links, State, point
from pymc_zigzag.process.whitening import to_model

_HEADROOM = 2.0  # More calls the function more often, and cuts its rate off less often.


@inner
def excess_rates(state: State, links: Links, z: np.ndarray) -> bool:
    """Put each coordinate's excess rate at `z` in the MIDDLE point's gradient. False if that fails.

    The ceiling against which the rates are thinned stays well above the largest rate seen. A rate
    above the ceiling is cut off there, which is still a valid excess rate.
    """
    settings, rates = state.settings[0], point(state, MIDDLE).gradient
    to_model(state.whitening, z, point(state, MIDDLE).x, state.work)
    if not call(links.excess_rate, point(state, MIDDLE).x, rates, links.context):
        return False
    for i in range(len(rates)):
        rates[i] *= settings["excess_scale"]
        settings["excess_rate"] = max(settings["excess_rate"], _HEADROOM * rates[i])
    return True

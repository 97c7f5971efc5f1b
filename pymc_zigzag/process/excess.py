"""Switches beyond the necessary ones, at the rate `γ` of Bierkens and Duncan (2017).

The rate of coordinate `i` becomes `(θᵢ ∂ᵢU)⁺ + γᵢ(x)`, which leaves the same target for any `γ ≥
0`.
"""

import numpy as np

from pymc_zigzag.maps.whitening import to_model
from pymc_zigzag.native.foreign import call
from pymc_zigzag.native.jit import inner
from pymc_zigzag.process.state import Process

_HEADROOM = 2.0  # More calls the function more often, and cuts its rate off less often.


@inner
def excess_rates(process: Process, z: np.ndarray) -> bool:
    """Put each coordinate's `γ` at `z` in the spare gradient. False if the function fails.

    The ceiling against which the rates are thinned stays well above the largest rate seen. A rate
    above the ceiling is cut off there, which is still a valid excess rate.
    """
    x, rates = process.spare.x, process.spare.gradient
    to_model(process.coordinates, z, x)
    if not call(process.excess_function, x, rates):
        return False
    for i in range(len(rates)):
        rates[i] *= process.excess_scale
        process.excess_rate = max(process.excess_rate, _HEADROOM * rates[i])
    return True

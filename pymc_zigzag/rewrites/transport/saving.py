"""A fit as plain arrays, for the state of a run."""

import numpy as np

from pymc_zigzag.base.trees import Tree, require
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.rewrites.transport.factor.map import Map, Transport
from pymc_zigzag.rewrites.transport.fit.fitter import Fit


def save_fit(fit: Fit | None) -> Tree:
    if fit is None:
        return None
    saved = fit._asdict() | {"hyper": fit.hyper._asdict(), "map": fit.transport.map._asdict()}
    return {name: value for name, value in saved.items() if name not in ("transport", "origin")}


def restore_fit(saved: Tree, size: int) -> Fit | None:
    """It has lost its origin, so it is not fitted again."""
    if saved is None:
        return None
    map = Map(*(np.asarray(saved["map"][name]) for name in Map._fields))
    require(map.is_sound(size), "its transport is impossible")
    hyper = Whitening.restored(saved["hyper"], len(map.hyper))
    fields = saved | {"transport": Transport(map), "hyper": hyper, "origin": None}
    return Fit(*(fields[name] for name in Fit._fields))

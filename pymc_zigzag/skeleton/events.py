"""A path as its event chain: the time, position and velocity at each switch."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_zigzag.skeleton.paths import Paths, walk
from pymc_zigzag.skeleton.scale import UserScale

_NUDGE = 1e-4  # The step of the central difference that gives a curved variable's velocity.


class Events(NamedTuple):
    """One chain's start, switches and end, along the dimension `event`."""

    time: xr.DataArray
    position: xr.Dataset
    velocity: xr.Dataset  # Just after the event.

    @classmethod
    def along(cls, path: Paths, scale: UserScale, max_switches: int | None) -> "Events":
        if max_switches is not None:
            last = np.searchsorted(path.time, path.begin[0], "right") + max_switches
            if last < len(path.time) and path.time[last] < path.end[0]:
                path = path._replace(end=path.time[last : last + 1], first=np.array([0, last]))
        parts = walk(path, np.array([0.0, 1.0]), path.end - path.begin, True, velocities=True)
        z, heading, time, _ = (np.concatenate(column) for column in zip(*parts, strict=True))
        whitening = path.whitening
        if scale.is_linear_along(path):
            velocity = scale(whitening.forward(heading))
        else:
            ahead, behind = (scale(path.position(z + h * heading)) for h in (_NUDGE, -_NUDGE))
            velocity = (ahead - behind) / (2 * _NUDGE)
        speed = whitening.mean_speed()
        dim = scale.columns.unused("event")
        labels = {dim: np.arange(len(time))}
        return cls(
            xr.DataArray((time - path.begin[0]) * speed, labels, dim),
            scale.columns.label(scale(path.position_after(z, heading)), labels),
            scale.columns.label(velocity / speed, labels),
        )

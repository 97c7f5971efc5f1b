"""The skeleton as a plain numeric group of the result, as `pymc_zigzag.sample` stores it."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_zigzag.skeleton import stored
from pymc_zigzag.skeleton.paths import Paths

GROUP = "skeleton"


def write(chains: Sequence[stored.StoredChain], coords: dict[str, Any]) -> xr.Dataset:
    """`coords` holds the labels of the chains and draws."""
    names = stored.layout_to_json(chains[0].layout)
    paths = [chain.paths for chain in chains]
    departures = [stored.pack_departure(path.whitening, path.velocity[0]) for path in paths]
    checksums = [_checksum(names, path) for path in paths]
    variables = {
        "time": (("chain", "switch"), _padded([path.time for path in paths], np.nan)),
        "coordinate": (("chain", "switch"), _padded([path.coordinate for path in paths], -1)),
        "departure": (("chain", "departure_entry"), _padded(departures, np.nan)),
        "draw_start": (("chain", "draw"), np.array([chain.draw_start for chain in chains])),
        "draw_end": (("chain", "draw"), np.array([chain.draw_end for chain in chains])),
        "checksum": ("chain", np.array(checksums, np.int64)),
    }
    return xr.Dataset(variables, coords, {"format_version": stored.VERSION, "variables": names})


def read_chain(group: xr.Dataset) -> stored.StoredChain:
    """`group` is the part of the group that belongs to one chain."""
    if "format_version" in group.attrs:
        stored.check_version(int(group.attrs["format_version"]))
    try:
        names = group.attrs["variables"]
        layout = stored.layout_from_json(names)
        time, start, end = (group[name].values for name in ("time", "draw_start", "draw_end"))
        used = ~np.isnan(time)
        departure = stored.unpack_departure(group["departure"].values, layout.size)
        paths = Paths.of_chain(*departure, time[used], group["coordinate"].values[used], end[-1])
        intact = _checksum(names, paths) == int(group["checksum"])
    except (KeyError, ValueError, TypeError, IndexError, OverflowError) as error:
        raise stored.damaged(f"its group cannot be read ({error!r})") from None
    if not intact:
        raise stored.damaged("its group fails its checksum, as it does if switches are cut out")
    return stored.StoredChain(layout, paths, start, end)


def _checksum(names: str, path: Paths) -> int:
    total = zlib.crc32(names.encode())
    departure = stored.pack_departure(path.whitening, path.velocity[0])
    for array in (departure, path.time.astype("<f8"), path.coordinate.astype("<i4")):
        total = zlib.crc32(array.data, total)
    return total


def _padded(rows: list[np.ndarray], fill: float) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), fill, rows[0].dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table

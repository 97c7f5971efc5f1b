"""The skeleton as a plain numeric group of the result, as `pymc_zigzag.sample` stores it."""

import zlib
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_zigzag.compat.versions import unused
from pymc_zigzag.process.engine import Switches
from pymc_zigzag.skeleton import stored
from pymc_zigzag.skeleton.parsing import parsing, require
from pymc_zigzag.skeleton.paths import Paths

GROUP = "skeleton"


def write(
    chains: Sequence[stored.StoredChain], coords: dict[str, Any], taken: Collection[Hashable] = ()
) -> xr.Dataset:
    """`coords` holds the labels of the chains and draws. Its own dims avoid the `taken` names."""
    switch, entry = (unused(name, taken) for name in ("switch", "departure_entry"))
    names = stored.layout_to_json(chains[0].layout)
    paths = [chain.paths for chain in chains]
    departures = [stored.pack_departure(path.departure) for path in paths]
    checksums = [_checksum(names, path) for path in paths]
    variables = {
        "time": (("chain", switch), _padded([path.time for path in paths], np.nan)),
        "coordinate": (("chain", switch), _padded([path.coordinate for path in paths], -1)),
        "departure": (("chain", entry), _padded(departures, np.nan)),
        "draw_start": (("chain", "draw"), np.array([chain.draw_start for chain in chains])),
        "draw_end": (("chain", "draw"), np.array([chain.draw_end for chain in chains])),
        "checksum": ("chain", np.array(checksums, np.int64)),
    }
    if any(path.landings.size for path in paths):
        landings = _padded([path.landings.ravel() for path in paths], np.nan)
        variables["landing"] = (("chain", unused("landing_entry", taken)), landings)
    version = max(path.departure.version for path in paths)
    return xr.Dataset(variables, coords, {"format_version": version, "variables": names})


def join(
    groups: Sequence[xr.Dataset], coords: dict[str, Any], taken: Collection[Hashable]
) -> xr.Dataset | None:
    """The chains of several groups as one group, or None if they are of different variables."""
    chains = [read_chain(g.isel(chain=row)) for g in groups for row in range(g.sizes["chain"])]
    return write(chains, coords, taken) if len({chain.layout for chain in chains}) == 1 else None


def read_chain(group: xr.Dataset) -> stored.StoredChain:
    """`group` is the part of the group that belongs to one chain."""
    with parsing("its format"):
        version = int(group.attrs.get("format_version", 1))
    stored.check_version(version)
    with parsing("its group"):
        names, departure = group.attrs["variables"], group["departure"].values
        time, start, end = (group[name].values for name in ("time", "draw_start", "draw_end"))
        require(time.ndim == 1, "an array has the wrong form")
        used = ~np.isnan(time)
        landings = group["landing"].values if "landing" in group else np.zeros(0)
        switches = Switches(time[used], group["coordinate"].values[used], landings)
        layout = stored.layout_from_json(names, departure.size)
        chain = stored.checked_chain(layout, departure, switches, start, end)
        intact = _checksum(names, chain.paths) == int(group["checksum"])
    require(intact, "its group fails its checksum, as it does if switches are cut out")
    return chain


def _checksum(names: str, path: Paths) -> int:
    total = zlib.crc32(names.encode())
    departure = stored.pack_departure(path.departure)
    switches = path.time.astype("<f8"), path.coordinate.astype("<i4")
    for array in (departure, *switches, path.landings.astype("<f8").ravel()):
        total = zlib.crc32(array.data, total)
    return total


def _padded(rows: list[np.ndarray], fill: float) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), fill, rows[0].dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table

"""The stored form of what lies between a chain's coordinates and the model's."""

from typing import Any

import numpy as np

from pymc_zigzag.selection.slabs import Slabs
from pymc_zigzag.skeleton.entries import Damaged, Entries, require
from pymc_zigzag.transport import tape
from pymc_zigzag.transport.map import Map, Mapper

_PLAIN, _TRANSPORT, _SLABS = 1, 2, 3  # The format that brought each, which also heads its entries.


def version_of(chart: Any) -> int:
    return _PLAIN if chart is None else _SLABS if isinstance(chart, Slabs) else _TRANSPORT


def pack(chart: Any, start: np.ndarray) -> list[np.ndarray]:
    if chart is None:
        return []
    if isinstance(chart, Slabs):
        reach = [np.where(np.isinf(end), -1.0, np.abs(end)) for end in (chart.lower, chart.upper)]
        return [np.array([_SLABS]), start, chart.coordinates, chart.sticks, *reach]
    map = chart.map
    lengths = [len(array) for array in (map.scales, map.steps, map.inputs, map.constant, map.row)]
    return [np.array([_TRANSPORT, *lengths]), *(np.ravel(array) for array in map)]


def unpack(entries: Entries, size: int, n_indicators: int) -> tuple[Any, np.ndarray]:
    """The chart and the start, for `size` coordinates."""
    kind = _PLAIN if entries.exhausted() else entries.count(_SLABS)
    require(
        kind >= _PLAIN and (kind == _SLABS) == (n_indicators > 0),
        "its coordinates are of no known kind",
    )
    if kind != _SLABS:
        return None if kind == _PLAIN else _transport(entries, size), np.zeros(size)
    start, coordinates = entries.floats(size), entries.integers(size, n_indicators)
    sticks, reach = entries.integers(2, n_indicators) > 0, entries.floats(2, n_indicators)
    require(
        len(set(coordinates)) == n_indicators and reach.any(axis=0).all(),
        "its slabs are impossible",
    )
    reach[reach < 0] = np.inf
    return Slabs(coordinates, sticks, -reach[0], reach[1]), start


def _transport(entries: Entries, size: int) -> Mapper:
    n_scales = entries.count(size - 1)
    n_steps, n_inputs, n_operations, n_entries = (entries.length() for _ in range(4))
    n_latent, first = size - n_scales, 1 + n_scales + n_inputs
    n_nodes = first + n_operations
    map = Map(
        entries.integers(size, n_scales),
        entries.integers(size, n_latent),
        entries.integers(n_latent, n_steps, 2),
        entries.floats(n_inputs),
        entries.integers(max(n_nodes, len(tape.OPERATIONS)), n_operations, 3),
        entries.floats(n_operations),
        entries.integers(n_nodes, n_scales + 1),
        entries.integers(n_latent + 2, n_entries),
        entries.integers(n_latent, n_entries),
        entries.integers(n_nodes, n_entries),
        entries.floats(n_entries),
    )
    sound = (
        len({*map.scales, *map.latent}) == size
        and (map.code[:, 0] < len(tape.OPERATIONS)).all()
        and (np.arange(first, n_nodes) > map.code[:, 1:].T).all()
        and (map.row >= map.column).all()
        and (np.diff(map.node) >= 0).all()
    )
    require(sound, "its transport is impossible")
    try:
        return Mapper(map)
    except tape.TooLarge:
        raise Damaged("its transport is larger than any that is ever made") from None

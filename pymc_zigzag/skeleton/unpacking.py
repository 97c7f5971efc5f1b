"""Reading the stored form of a `Reparameterization`."""

import numpy as np

from pymc_zigzag.maps.reparameterization import IDENTITY, Composed, Reparameterization
from pymc_zigzag.rewrites.selection.slabs import Slabs
from pymc_zigzag.rewrites.transport.factor import tape
from pymc_zigzag.rewrites.transport.factor.map import Map, Transport
from pymc_zigzag.skeleton.parsing import Damaged, Parser, require
from pymc_zigzag.skeleton.shears import Shears

_PLAIN, _SLABS, _SHEARS = (
    1,
    3,
    4,
)  # The number of a format also heads the entries of what it brought.


def unpack(parser: Parser, size: int, n_indicators: int) -> tuple[Reparameterization, np.ndarray]:
    """The reparameterization and the start, for `size` coordinates."""
    if parser.skips(_SHEARS):
        shears = Shears(parser, size)
        require(not (n_indicators or parser.skips(_SHEARS)), "its shears are impossible")
        outer, start = unpack(parser, size, n_indicators)
        return Composed(shears, outer), start
    kind = _PLAIN if parser.exhausted() else parser.count(_SLABS)
    require(
        kind >= _PLAIN and (kind == _SLABS) == (n_indicators > 0),
        "its coordinates are of no known kind",
    )
    if kind != _SLABS:
        return IDENTITY if kind == _PLAIN else _transport(parser, size), np.zeros(size)
    start = parser.floats(size)
    coordinates = parser.integers(size, n_indicators)
    sticks = parser.integers(2, n_indicators) > 0
    reach = parser.floats(2, n_indicators)
    require(
        len(set(coordinates)) == n_indicators and reach.any(axis=0).all(),
        "its slabs are impossible",
    )
    reach[reach < 0] = np.inf
    return Slabs(coordinates, sticks, -reach[0], reach[1]), start


def _transport(parser: Parser, size: int) -> Transport:
    n_hyper = parser.count(size - 1)
    n_steps, n_inputs, n_operations, n_entries = (parser.length() for _ in range(4))
    n_latent = size - n_hyper
    first = 1 + n_hyper + n_inputs
    n_nodes = first + n_operations
    map = Map(
        parser.integers(size, n_hyper),
        parser.integers(size, n_latent),
        parser.integers(n_latent, n_steps, 2),
        parser.floats(n_inputs),
        parser.integers(max(n_nodes, len(tape.OPERATIONS)), n_operations, 3),
        parser.floats(n_operations),
        parser.integers(n_nodes, n_hyper + 1),
        parser.integers(n_latent + 2, n_entries),
        parser.integers(n_latent, n_entries),
        parser.integers(n_nodes, n_entries),
        parser.floats(n_entries),
    )
    require(map.is_sound(size), "its transport is impossible")
    try:
        return Transport(map)
    except tape.TooLarge:
        raise Damaged("its transport is larger than any that is ever made") from None

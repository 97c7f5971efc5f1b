"""What the two stored forms of a skeleton share. `docs/skeleton-format.md` describes both."""

import json
import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.process.engine import Switches
from pymc_zigzag.skeleton import unpacking
from pymc_zigzag.skeleton.parsing import Parser, require
from pymc_zigzag.skeleton.paths import Atlas, Departure, Paths

VERSION = 5
_DTYPES = ("float32", "float64", "int8", "int16", "int32", "int64")

# Averages cut a path into pieces of a fixed length, so these bound their work by the stored size.
# Both lie far beyond what a run on a proper posterior gives.
_TOP_SPEED = 100.0
_LONGEST_FLIGHT = 1e4  # The mean time per switch and draw.


class StoredChain(NamedTuple):
    layout: Layout
    paths: Paths
    draw_start: np.ndarray  # The stretch of process time that led to each draw.
    draw_end: np.ndarray


def check_version(version: int) -> None:
    require(version >= 1, "its format has no number")
    if version > VERSION:
        raise ValueError(
            f"The skeleton is stored in format {version}, and this release reads formats up "
            f"to {VERSION}. Upgrade pymc-zigzag."
        )


def no_path() -> ValueError:
    return ValueError(
        "These draws come from the adjusted method, which follows no exact Zig-Zag path, so there "
        "is no skeleton. Average over the draws, or sample with `skeleton=True`, which thins "
        "unless logp has a wall or a jump."
    )


def layout_to_json(layout: Layout) -> str:
    return json.dumps([asdict(block) for block in layout.blocks], separators=(",", ":"))


def layout_from_json(text: str, most_coordinates: int) -> Layout:
    """`most_coordinates` is what the rest of the stored data could describe."""
    blocks = tuple(Block(**b | {"shape": tuple(b["shape"])}) for b in json.loads(text))
    for block in blocks:
        names = (block.name, block.value_name, block.transform)
        require(all(isinstance(name, str) for name in names), "a variable has no name")
        require(block.dtype in _DTYPES, f"'{block.name}' is not of numbers")
        require(
            len(block.shape) < 32
            and all(type(n) is int and 0 <= n <= most_coordinates for n in block.shape),
            f"'{block.name}' has an impossible shape",
        )
    size = sum(math.prod(block.shape) for block in blocks)
    require(0 < size <= most_coordinates, "it claims more coordinates than it holds")
    floats = [block.dtype.startswith("float") for block in blocks]
    require(floats[0] and floats == sorted(floats, reverse=True), "its variables are out of order")
    require(len({block.value_name for block in blocks}) == len(blocks), "a variable is there twice")
    return Layout(blocks)


def n_codes(size: int, version: int) -> int:
    """How many kinds of switch there are among `size` coordinates."""
    return size if version == 1 else 2 * size + 1 + (version >= Atlas.format)


def pack_departure(departure: Departure) -> np.ndarray:
    """All that is needed to replay the switches, as one vector of little-endian floats."""
    whitening, velocity, reparameterization, start = departure
    if isinstance(atlas := reparameterization, Atlas):
        regions = [pack_departure(region) for region in atlas.regions]
        head = [-len(regions), atlas.first, *map(len, regions)]
        return np.concatenate([np.array(head), *regions], dtype="<f8")
    counts = np.array([len(whitening.stretch), whitening.marginals.shape[1]])
    parts = [
        counts,
        velocity,
        *(np.ravel(array) for array in whitening),
        *reparameterization.pack(start),
    ]
    return np.concatenate(parts, dtype="<f8")


def unpack_departure(packed: np.ndarray, layout: Layout) -> Departure:
    if not (len(packed) and packed[0] < 0):
        return _unpack_region(packed, layout)
    parser = Parser(np.r_[-packed[0], packed[1:]])
    count = parser.length()
    first = parser.count(count - 1)
    lengths = map(int, parser.integers(len(packed), count))
    regions = [_unpack_region(parser.floats(length), layout) for length in lengths]
    parser.finish()
    slabs = {
        (*r.reparameterization.sticky, -1, *r.reparameterization.coefficients) for r in regions
    }
    require(len(slabs) == 1, "its regions have different variables")
    return Atlas(regions, first).departure()


def _unpack_region(packed: np.ndarray, layout: Layout) -> Departure:
    parser = Parser(packed)
    size = layout.n_continuous
    rank, n_marginals = parser.count(size), parser.count(size)
    velocity, centre, scale = parser.floats(3, size)
    basis = parser.floats(rank, size)
    stretch = parser.floats(rank)
    speed = parser.floats(size)
    marginals = parser.floats(4, n_marginals)
    reparameterization, start = unpacking.unpack(parser, size, layout.size - size)
    require(size > 0, "it has no coordinates")
    parser.finish()
    require((np.abs(velocity) == 1).all(), "a velocity is not ±1")
    require(
        n_marginals in (0, size) and (marginals[2:] >= 0).all(),
        "its marginal transforms are impossible",
    )
    require((scale > 0).all() and (stretch > -1).all(), "its whitening is singular")
    require(((speed > 0) & (speed <= _TOP_SPEED)).all(), "a speed is impossible")
    return Departure(
        Whitening(centre, scale, basis, stretch, speed, marginals),
        velocity,
        reparameterization,
        start,
    )


def checked_chain(
    layout: Layout,
    departure: np.ndarray,
    switches: Switches,
    start: np.ndarray,
    end: np.ndarray,
) -> StoredChain:
    """A chain from stored arrays. Compiled code trusts what passes here, so a checksum won't do.

    The landings are flat.
    """
    time, coordinate, landings = switches
    for array in (departure, time, coordinate, landings, start, end):
        require(array.ndim == 1 and array.dtype.kind in "fiu", "an array has the wrong form")
    require(len(time) == len(coordinate), "its times and coordinates differ in number")
    require(0 < len(start) == len(end), "it has no draws")
    unpacked = unpack_departure(departure, layout)
    valid = (
        (coordinate >= 0)
        & (coordinate < n_codes(layout.n_continuous, unpacked.version))
        & (coordinate == np.floor(coordinate))
    )
    require(valid.all(), "a switch is of a coordinate that does not exist")
    require(
        np.isfinite(time).all() and (np.diff(time, prepend=0.0) >= 0).all(),
        "its switches are out of order",
    )
    require(((start >= 0) & (start <= end) & (end < np.inf)).all(), "a draw's time is impossible")
    require(
        end.max() <= _LONGEST_FLIGHT * (len(time) + len(end)), "it claims more time than it fills"
    )
    size, atlas = layout.n_continuous, unpacked.reparameterization
    parser = Parser(landings)
    landings = parser.floats(int(np.sum(coordinate > 2 * size)), size + 1)
    parser.finish()
    labels = range(len(atlas.regions) if isinstance(atlas, Atlas) else 0)
    require(np.isin(landings[:, -1], labels).all(), "it jumps to a region that does not exist")
    paths = Paths.of_chain(unpacked, Switches(time, coordinate, landings), end[-1])
    return StoredChain(layout, paths, start.astype(float), end.astype(float))

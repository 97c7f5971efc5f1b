"""What the two stored forms of a skeleton share. `docs/skeleton-format.md` describes both."""

import json
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from pymc_zigzag.model.layout import Block, Layout
from pymc_zigzag.process.whitening import Whitening
from pymc_zigzag.skeleton.paths import Paths

VERSION = 1


class StoredChain(NamedTuple):
    layout: Layout
    paths: Paths
    draw_start: np.ndarray  # The stretch of process time that led to each draw.
    draw_end: np.ndarray


def check_version(version: int) -> None:
    if version != VERSION:
        raise ValueError(
            f"The skeleton is stored in format {version}, and this release reads format "
            f"{VERSION}. Upgrade pymc-zigzag."
        )


def damaged(why: str) -> ValueError:
    return ValueError(
        f"The skeleton is damaged: {why}. Load an unchanged copy of the result, or sample again; "
        "the draws do not depend on it."
    )


def no_path() -> ValueError:
    return ValueError(
        "These draws come from the adjusted method, which follows no exact Zig-Zag path, so there "
        "is no skeleton. Average over the draws instead."
    )


def layout_to_json(layout: Layout) -> str:
    return json.dumps([asdict(block) for block in layout.blocks], separators=(",", ":"))


def layout_from_json(text: str) -> Layout:
    return Layout(tuple(Block(**b | {"shape": tuple(b["shape"])}) for b in json.loads(text)))


def pack_departure(whitening: Whitening, velocity: np.ndarray) -> np.ndarray:
    """All that is needed to replay the switches, as one vector of little-endian floats."""
    counts = np.array([len(whitening.stretch), whitening.bends.shape[1]])
    parts = [counts, velocity, *(np.ravel(array) for array in whitening)]
    return np.concatenate(parts, dtype="<f8")


def unpack_departure(packed: np.ndarray, size: int) -> tuple[Whitening, np.ndarray]:
    rank, bent = int(packed[0]), int(packed[1])
    lengths = [2, size, size, size, rank * size, rank, size, 4 * bent]
    _, velocity, centre, scale, basis, stretch, speed, bends, _ = (
        np.array(part, float) for part in np.split(packed, np.cumsum(lengths))
    )
    basis, bends = basis.reshape(rank, size), bends.reshape(4, bent)
    return Whitening(centre, scale, basis, stretch, speed, bends), velocity

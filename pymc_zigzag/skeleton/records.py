"""The skeleton as one byte string per draw: the only ragged data that `pm.sample` can return."""

import base64
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.process.engine import Engine, Switches
from pymc_zigzag.skeleton import stored
from pymc_zigzag.skeleton.parsing import parsing, require
from pymc_zigzag.skeleton.paths import Atlas, Departure

STAT = "skeleton"

_ADJUSTED, _MOVED = 1, 2
# A preamble takes at most so many. Fewer would pad every record to a greater length.
_MOST_RECORDS = 100


class _Head(NamedTuple):
    version: int
    flags: int
    chain: int  # The checksum of the preamble.
    draw: int
    n_switches: int
    n_preamble: int
    end: float


_HEAD = struct.Struct("<BBIIIId")


def _coordinate_type(layout: Layout, version: int) -> str:
    codes = stored.n_codes(layout.n_continuous, version)
    return "u1" if codes <= 2**8 else "<u2" if codes <= 2**16 else "<u4"


class Recorder:
    """Writes one chain's records.

    NumPy pads every string of a stat to the longest. So the preamble (the layout and the
    whitening), which can be far longer than a draw's switches, is spread over the first records.
    """

    def __init__(self) -> None:
        self.count, self.chain, self.unsent, self.room = 0, 0, b"", 0
        self.version = 1

    def record(
        self, layout: Layout, departure: Callable[[], Departure], engine: Engine, moved: bool
    ) -> bytes:
        flags = _MOVED if moved and self.count else 0
        if not engine.process.log.recording:
            flags |= _ADJUSTED
        elif self.count == 0:
            names, first = stored.layout_to_json(layout).encode(), departure()
            self.version = first.version
            self.unsent = names + b"\n" + stored.pack_departure(first).tobytes()
            self.chain = zlib.crc32(self.unsent)
            usual = 12 * layout.size + 128 * len(layout.blocks) + 128
            self.room = max(usual, -(-len(self.unsent) // _MOST_RECORDS))
        part, self.unsent = self.unsent[: self.room], self.unsent[self.room :]
        times, coordinates, landings = engine.take_switches()
        end = engine.process.time
        head = _Head(
            self.version,
            flags,
            self.chain,
            self.count,
            len(times),
            len(part),
            end,
        )
        self.count += 1
        body = _HEAD.pack(*head) + part + times.astype("<f8").tobytes()
        body += coordinates.astype(_coordinate_type(layout, head.version)).tobytes()
        body += landings.astype("<f8").tobytes()
        return base64.b64encode(body + zlib.crc32(body).to_bytes(4, "little"))


def read_chain(stat: xr.DataArray) -> stored.StoredChain:
    """`stat` holds the records of one chain."""
    records = stat.values
    heads, bodies = zip(*(_open(record) for record in records), strict=True)
    if any(head.flags & _ADJUSTED for head in heads):
        raise stored.no_path()
    if any(head.flags & _MOVED for head in heads):
        raise ValueError(
            "Another step moved ZigZag's variables between draws, so their path is not "
            "continuous. Give each variable to one step only, or average over the draws."
        )
    if [(h.chain, h.draw) for h in heads] != [(heads[0].chain, k) for k in range(len(heads))]:
        raise ValueError(
            "The result has been sliced, thinned or joined along `draw`, and a path can only be "
            "replayed from its first draw on. Pass the result as it was sampled. Selecting chains, "
            "or the first draws, is fine."
        )
    preamble = b"".join(body[: head.n_preamble] for head, body in zip(heads, bodies, strict=True))
    if zlib.crc32(preamble) != heads[0].chain:
        raise ValueError(
            f"{len(heads)} draws per chain are too few to hold this skeleton's whitening, which is "
            "spread over the first draws (100 are enough). Sample more, or use "
            "pymc_zigzag.sample."
        )
    with parsing("a draw's record"):
        names, _, packed = preamble.partition(b"\n")
        departure = np.frombuffer(packed, "<f8")
        layout = stored.layout_from_json(names.decode(), len(departure))
        kind = np.dtype(_coordinate_type(layout, heads[0].version))
        times, coordinates, landings = [], [], []
        for head, body in zip(heads, bodies, strict=True):
            middle = head.n_preamble + 8 * head.n_switches
            length = middle + kind.itemsize * head.n_switches
            is_whole = len(body) == length or (len(body) > length and head.version >= Atlas.format)
            require(is_whole, "a draw's record is not as long as it says")
            times.append(body[head.n_preamble : middle])
            coordinates.append(body[middle:length])
            landings.append(body[length:])
        parts = zip((times, coordinates, landings), ("<f8", kind.str, "<f8"), strict=True)
        switches = Switches(*(np.frombuffer(b"".join(part), dtype) for part, dtype in parts))
        ends = np.array([head.end for head in heads])
        return stored.checked_chain(layout, departure, switches, np.r_[0.0, ends[:-1]], ends)


def _open(record: Any) -> tuple[_Head, bytes]:
    with parsing("a draw's record"):
        raw = base64.b64decode(record, validate=True)
    body = raw[:-4]
    intact = body and zlib.crc32(body) == int.from_bytes(raw[-4:], "little")
    require(intact, "a draw's record fails its checksum")
    stored.check_version(body[0])
    require(len(body) >= _HEAD.size, "a draw's record is cut short")
    return _Head(*_HEAD.unpack_from(body)), body[_HEAD.size :]

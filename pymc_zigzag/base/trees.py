"""Nested dicts and lists of plain arrays and numbers, as bytes that hold no code.

`docs/state-format.md` describes them.
"""

import json
import zlib
from typing import Any

import numpy as np

Tree = Any

VERSION = 1
_HEAD = np.dtype([("version", "<u4"), ("checksum", "<u4"), ("index", "<u8"), ("arrays", "<u8")])


def encode(tree: Tree) -> np.ndarray:
    arrays = bytearray()

    def place(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
            raise TypeError(f"A {type(value).__name__} cannot be stored.")
        entry = {"dtype": value.dtype.str, "shape": value.shape, "offset": len(arrays)}
        arrays.extend(value.tobytes())
        return {"__array__": entry}

    index = json.dumps(tree, default=place).encode()
    head = np.array(
        (VERSION, zlib.crc32(arrays, zlib.crc32(index)), len(index), len(arrays)), _HEAD
    )
    return np.frombuffer(b"".join([head.tobytes(), index, arrays]), np.uint8)


def decode(encoded: np.ndarray) -> Tree:
    """Bytes beyond the end are padding."""
    raw = np.asarray(encoded).astype(np.uint8).tobytes()
    require(len(raw) >= _HEAD.itemsize, "it is cut short")
    version, checksum, n_index, n_arrays = np.frombuffer(raw, _HEAD, 1).item()
    if version > VERSION:
        raise ValueError(
            f"The run's state is stored in format {version}, and this release reads formats up to "
            f"{VERSION}. Upgrade pymc-zigzag."
        )
    body = memoryview(raw)[_HEAD.itemsize : _HEAD.itemsize + n_index + n_arrays]
    require(zlib.crc32(body) == checksum and n_index, "it fails its checksum")

    def array(entries: dict[str, Any]) -> Any:
        if (entry := entries.get("__array__")) is None:
            return entries
        dtype, count = np.dtype(entry["dtype"]), int(np.prod(entry["shape"]))
        flat = np.frombuffer(body[n_index:], dtype, count, entry["offset"])
        return flat.astype(dtype.newbyteorder("=")).reshape(entry["shape"])

    return json.loads(bytes(body[:n_index]), object_hook=array)


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(
            f"The run's state is damaged: {otherwise}. Load an unchanged copy, or sample again."
        )

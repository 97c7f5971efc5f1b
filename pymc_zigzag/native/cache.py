"""Compiled code on disk, by a key. Whatever goes wrong here costs one compilation.

An entry is written under a temporary name and then renamed, and it carries a checksum. So there is
no lock to wait for, and a damaged entry counts as missing. The folder lies outside the package,
where it would outlive `pip uninstall` as an importable name.
"""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import numba
import platformdirs

MOST_BYTES = 256 * 2**20  # The entries that were used longest ago make room.
_NAME, _CHECKSUM_BYTES = "pymc-zigzag", 32


def folder() -> Path:
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, _NAME).absolute()
    return platformdirs.user_cache_path(_NAME, appauthor=False)


def load(key: str) -> bytes | None:
    try:
        stored = (file := _file(key)).read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return content


def store(key: str, content: bytes) -> bool:
    """Returns whether the entry was written."""
    partial = folder() / f"{uuid.uuid4().hex}.code"
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_room(len(content))
        partial.write_bytes(_checksum(key, content) + content)
        partial.replace(_file(key))
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


def _file(key: str) -> Path:
    return folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _make_room(needed: int) -> None:
    entries = []
    for file in folder().glob("*.code"):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            status = file.stat()
            entries.append((status.st_mtime, status.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        needed += size
        if needed > MOST_BYTES:
            file.unlink(missing_ok=True)

"""Compiled programs on disk, as bytes under a name. Many processes may share the folder, and none takes a lock.

An entry appears whole or not at all, and starts with a checksum. One that fails it is a miss, and is written again.
"""

import hashlib
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**30
_OURS = re.compile(r"[0-9a-f]{40}(\.[0-9a-f]{16})?")


def folder() -> Path | None:
    """None where JAXECO_CACHE is empty."""
    parent = os.environ.get("JAXECO_CACHE", platformdirs.user_cache_dir("jaxeco"))
    return Path(parent, "programs") if parent else None


def read(name: str) -> bytes | None:
    if (parent := folder()) is None:
        return None
    try:
        stored = (parent / name).read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(parent / name)
    return stored[32:] if stored[:32] == _checksum(name, stored[32:]) else None


def write(name: str, content: bytes) -> None:
    """A folder that is full or read-only costs a compilation next time, and nothing else."""
    if (parent := folder()) is None:
        return
    scratch = parent / f"{name}.{secrets.token_hex(8)}"
    try:
        # The entries are machine code, so nobody else may write them.
        parent.mkdir(0o700, parents=True, exist_ok=True)
        scratch.write_bytes(_checksum(name, content) + content)
        scratch.replace(parent / name)
        _drop_the_oldest(parent)
    except OSError:
        with suppress(OSError):
            scratch.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _drop_the_oldest(parent: Path) -> None:
    entries = []
    for entry in os.scandir(parent):
        with suppress(OSError):
            if _OURS.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)

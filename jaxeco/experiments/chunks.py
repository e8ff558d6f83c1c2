"""An experiment's folder while it runs: the plan, and each finished chunk of data sets."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from jaxeco.errors import InputError
from jaxeco.results import storage
from jaxeco.terms.node import Arrays


class Chunks:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = None if folder is None else folder / "chunks"

    def saved(self, design: int, attempt: int) -> list[Arrays]:
        found = []
        for path in sorted(self._folder.glob(f"{design}-{attempt}-*.npz")) if self._folder else ():
            try:
                with storage.reading(path), np.load(path, allow_pickle=False) as stored:
                    found.append(dict(stored))
            except InputError:
                # A crash of the machine can leave a file cut short. Its data sets are fitted again.
                path.unlink()
        return found

    def save(self, design: int, attempt: int, records: Arrays) -> None:
        if self._folder is not None:
            with storage.staged(self._folder, replace_all=False) as scratch:
                np.savez(scratch / f"{design}-{attempt}-{records['index'][0]:07d}.npz", **records)


@contextmanager
def opened(folder: Path | None, plan: dict[str, Any]) -> Iterator[Chunks]:
    """Start or resume the experiment in a folder that has been claimed for it."""
    if folder is None:
        yield Chunks(None)
        return
    lock = FileLock(folder / ".lock", timeout=0)
    with storage.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder} is in use by a running experiment. Wait for it, or choose another folder."
            ) from None
    try:
        for left_by_a_kill in (*folder.glob(".jaxeco-*"), *folder.glob("chunks/.jaxeco-*")):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        if storage.held_in(folder) != plan["fingerprint"]:
            with storage.staged(folder) as scratch:
                storage.write_json(plan, scratch / storage.PLAN_FILE)
        yield Chunks(folder)
    finally:
        lock.release()
        with suppress(OSError):
            (folder / ".lock").unlink()

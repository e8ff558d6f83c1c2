"""An experiment's folder while it runs: the plan, and each finished chunk of data sets."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from jaxeco.errors import InputError, listing
from jaxeco.results import storage
from jaxeco.results.files import SCRATCH_PREFIX
from jaxeco.terms.node import Arrays

DIGESTS = {"code": "what your own code computes", "designs": "the surveys or their truths"}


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


def claimed(folder: storage.Folder, plan: dict[str, Any], overwrite: bool, numbered: bool) -> Path:
    """The folder for this experiment. A refusal says how the one that is there differs."""
    try:
        return storage.claim(folder, plan["fingerprint"], overwrite, numbered)
    except InputError:
        if overwrite or numbered or not (differences := _differences(storage.record_in(Path(folder)), plan)):
            raise
    raise InputError(
        f"{folder} holds another experiment, which differs in {listing(differences, 6)}. "
        "Choose a new folder with --out, or replace it with --overwrite."
    )


def _differences(held: dict[str, Any], plan: dict[str, Any]) -> list[str]:
    if held.get("kind") != plan["kind"] or held.get("fingerprint") == plan["fingerprint"]:
        return []
    found, digests = [], []
    for key, here in plan.items():
        there = held.get(key)
        if there == here or key == "fingerprint":
            continue
        if key in DIGESTS:
            digests.append(DIGESTS[key])
        elif key in ("model", "fit_with") and here and there:
            names = (name for name in there | here if name != "data" and there.get(name) != here.get(name))
            found += [f"{name} of {'the model' if key == 'model' else key}" for name in names]
        else:
            found.append(key if key == "fit_with" else f"{key} ({there} there, {here} here)")
    # A change of model or survey changes the digests too, so the plainest cause is named alone.
    return found or digests[:1]


@contextmanager
def opened(folder: Path | None, plan: dict[str, Any], overwrite: bool) -> Iterator[Chunks]:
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
        for left_by_a_kill in (*folder.glob(f"{SCRATCH_PREFIX}*"), *folder.glob(f"chunks/{SCRATCH_PREFIX}*")):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        # The command that was cut short may have had --overwrite too, and it must still resume.
        if (overwrite and (folder / storage.RUN_FILE).exists()) or storage.held_in(folder) != plan["fingerprint"]:
            with storage.staged(folder) as scratch:
                storage.write_json(plan, scratch / storage.PLAN_FILE)
        yield Chunks(folder)
    finally:
        lock.release()
        with suppress(OSError):
            (folder / ".lock").unlink()

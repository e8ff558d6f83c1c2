"""Writing files whole or not at all, also where another program has one of them open."""

import filecmp
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from jaxeco.data.formats.output import write_csv
from jaxeco.errors import InputError

SCRATCH_PREFIX = ".jaxeco-"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} cannot be written: {cause}. Mend that, and run the same command again.") from None


@contextmanager
def replacing(path: Path) -> Iterator[None]:
    """Windows refuses to move or write a file that Excel has open."""
    try:
        yield
    except PermissionError:
        what = f"any file in {path.name}" if path.is_dir() else path.name
        raise InputError(
            f"{path} cannot be replaced, so nothing was changed. It is read-only, or open in another program such as "
            f"Excel. Close {what}, and run the same command again."
        ) from None


def refuse_locked(paths: Iterable[Path]) -> None:
    """Before a long run, and not after it. Elsewhere than on Windows, an open or read-only file can be replaced."""
    for path in filter(Path.is_file, paths if _locks_files() else ()):
        with replacing(path):
            path.open("r+b").close()


def _locks_files() -> bool:
    return os.name == "nt"


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """Not from tempfile, whose folders are private to their maker. On Windows, what is moved out of one stays so."""
    scratch = folder / f"{SCRATCH_PREFIX}{uuid.uuid4().hex[:12]}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        if not (scratch / "old").exists():  # Otherwise a swap could not be undone, and `finish_swaps` needs it.
            shutil.rmtree(scratch, ignore_errors=True)


def swap(scratch: Path, stale: Sequence[str], last: str) -> None:
    """Move all of scratch/new into the folder that holds `scratch`, and the `stale` names out, or else change nothing.

    The file `last` leaves first and arrives last, so a folder that has it holds one whole run.
    """
    folder, new, old = scratch.parent, scratch / "new", scratch / "old"
    arriving = sorted((file.name for file in new.iterdir()), key=lambda name: name == last)
    if len(arriving) == 1 and not stale:
        with replacing(folder / arriving[0]):
            (new / arriving[0]).replace(folder / arriving[0])
        return
    leaving = [name for name in dict.fromkeys([*arriving[::-1], *stale]) if (folder / name).exists()]
    moves = [(name, folder, old) for name in leaving] + [(name, new, folder) for name in arriving]
    old.mkdir()
    done = 0
    try:
        for name, source, target in moves:
            with replacing(folder / name):
                (source / name).replace(target / name)
            done += 1
    except BaseException:
        for name, source, target in moves[: done + 1][::-1]:
            if (target / name).exists() and not (source / name).exists():
                (target / name).replace(source / name)
        old.rmdir()
        raise
    old.replace(scratch / "replaced")


def finish_swaps(folder: Path, last: str) -> None:
    """A process that was killed within `swap` had written all its files, so the rest of them can follow."""
    for old in folder.glob(f"{SCRATCH_PREFIX}*/old"):
        with suppress(OSError):
            if not (folder / last).exists():
                for file in sorted(old.with_name("new").iterdir(), key=lambda file: file.name == last):
                    if file.is_dir() and (folder / file.name).exists():
                        (folder / file.name).replace(old / file.name)
                    file.replace(folder / file.name)
                shutil.rmtree(old.parent)


def save_table(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """Write one CSV file. A file that is there already stays, unless it is the same or `overwrite` is set."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Give --out the name of a CSV file.")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_in(path.parent) as scratch:
            write_csv(table, new := scratch / "new.csv")
            if path.exists() and not overwrite and not filecmp.cmp(new, path, shallow=False):
                raise InputError(f"{path} exists and holds something else. Choose another --out, or pass --overwrite.")
            with replacing(path):
                new.replace(path)

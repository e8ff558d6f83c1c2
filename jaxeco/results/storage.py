"""Folders of results: written atomically, never over other results, and with a format version."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco import __version__
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.results import files
from jaxeco.results.files import save_table as save_table
from jaxeco.results.files import writing

FORMAT_VERSION = 1
RUN_FILE = "run.json"
PLAN_FILE = "experiment.json"
FILES_OF_KIND = {
    "fit": ("summary.csv", "estimates.csv", "states.csv", "posterior.nc", "maximum.nc", "survey.npz"),
    "comparison": ("compare.csv", "summary.csv", "estimates.csv", "fits", PLAN_FILE),
    "sensitivity": ("sensitivity.csv", "fits"),
    "calibration": ("calibration.csv", "ranks.nc", "datasets.csv", "chunks", PLAN_FILE),
    "coverage": ("coverage.csv", "estimates.nc", "datasets.csv", "chunks", PLAN_FILE),
}
"""Beside run.json and report.html. In the folder of another kind of run, a file of such a name is the user's."""
Folder = str | os.PathLike[str]


def versions() -> dict[str, str]:
    return {"jaxeco": __version__} | {
        name: version(name) for name in ("jax", "jaxlib", "numpyro", "numpy", "formulaic")
    }


def fingerprint(*parts: Any) -> str:
    """A hash of JSON values, arrays and surveys. A survey counts by its content, not by its file's name."""

    def encode(part: Any) -> Any:
        if isinstance(part, Survey):
            facts = {key: value for key, value in part.facts.items() if key != "doubts"}
            return [part.layout, part.coords, part.observed, part.covariates, facts]
        values = np.asarray(part)
        if values.dtype == object:
            return values.tolist()
        return [values.shape, hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=encode).encode()).hexdigest()[:32]


def as_json(value: Any) -> Any:
    """A value as it is after it has been written and read."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(record: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(as_json(record), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        found = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path.parent} holds no finished result of jaxeco: {path.name} is missing or damaged."
        ) from None
    if found != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, and this jaxeco reads version {FORMAT_VERSION}. Upgrade jaxeco."
        )
    return record


def held_in(folder: Path) -> str | None:
    """The fingerprint of what a folder holds: None if nothing, and "" if something other than results."""
    if not folder.exists() or (folder.is_dir() and all(entry.name.startswith(".") for entry in folder.iterdir())):
        return None
    return str(record_in(folder).get("fingerprint", ""))


def record_in(folder: Path) -> dict[str, Any]:
    for name in (PLAN_FILE, RUN_FILE):
        with suppress(InputError):
            return read_record(folder / name)
    return {}


def claim(folder: Folder, mark: str, overwrite: bool = False, numbered: bool = False) -> Path:
    """The folder for the run with this fingerprint. If another has it, a `numbered` one moves on to NAME-2."""
    folder = first = Path(folder)
    with writing(folder):
        files.finish_swaps(folder, RUN_FILE)
        number = 1
        while numbered and not overwrite and held_in(folder) not in (None, mark):
            number += 1
            folder = first.with_name(f"{first.name}-{number}")
        held = held_in(folder)
        parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if held == "":
        raise InputError(
            f"{folder} exists and holds other files than jaxeco's results. Choose a new folder with --out."
        )
    if held not in (None, mark) and not overwrite:
        raise InputError(
            f"{folder} holds the results of another model, data set or seed. "
            "Choose a new folder with --out, or replace them with --overwrite."
        )
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"{folder} cannot be written: {parent} is not a folder that you may write to. Choose another.")
    files.refuse_locked(folder / name for name in _files_of(folder))
    return folder


@contextmanager
def staged(folder: Path, replace_all: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move into `folder`, all or none. A user's own files there are left alone."""
    with writing(folder):
        folder = folder.absolute()
        folder.parent.mkdir(parents=True, exist_ok=True)
        existed = folder.exists()
        with files.scratch_in(folder if existed else folder.parent) as scratch:
            (new := scratch / "new").mkdir()
            yield new
            if not existed:
                new.rename(folder)
                return
            stale = _files_of(folder) if replace_all else ()
            for name in (entry.name for entry in new.iterdir() if entry.name not in stale):
                if (folder / name).exists() and (stale or (new / name).is_dir() or (folder / name).is_dir()):
                    raise InputError(f"{folder} holds a {name} of your own. Move it, or choose another folder.")
            files.swap(scratch, stale, RUN_FILE)


def _files_of(folder: Path) -> tuple[str, ...]:
    """The names that belong to the run in a folder. The first release wrote no estimates.csv."""
    record = record_in(folder)
    later = ("estimates.csv", "maximum.nc") if record.get("versions", {}).get("jaxeco") == "0.1.0" else ()
    held = [name for name in FILES_OF_KIND.get(record.get("kind", ""), ()) if name not in later]
    return (RUN_FILE, "report.html", *held) if held else ()


def save_survey(survey: Survey, path: Path) -> None:
    arrays: dict[str, Any] = {} if survey.lines is None else {"lines": np.asarray(survey.lines)}
    entries: list[dict[str, Any]] = []
    for group in ("observed", "covariates"):
        for name, variable in getattr(survey, group).items():
            values, levels = variable.values, None
            if values.dtype == object:
                codes, distinct = pd.factorize(values.ravel())
                values, levels = codes.reshape(values.shape), list(distinct)
            arrays[f"array{len(entries)}"] = values
            entries.append({"group": group, "name": name, "dims": variable.dims, "levels": levels})
    header = {
        "layout": survey.layout,
        "name": survey.name,
        "coords": survey.coords,
        "facts": survey.facts,
        "entries": entries,
    }
    text = json.dumps(header, default=lambda value: value.tolist())
    np.savez_compressed(path, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load_survey(path: Path) -> Survey:
    with reading(path), np.load(path, allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        groups: dict[str, dict[str, Variable]] = {"observed": {}, "covariates": {}}
        for index, entry in enumerate(header.pop("entries")):
            values = stored[f"array{index}"]
            if entry["levels"] is not None:
                values = np.array([*entry["levels"], None], object)[values]
            groups[entry["group"]][entry["name"]] = Variable(entry["dims"], values)
        return Survey(**header, observed=groups["observed"], covariates=groups["covariates"], lines=stored.get("lines"))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing or damaged. Restore it, or run the command that made it again.") from None

"""Model files: a family's settings as TOML."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxeco.data.source import Source
from jaxeco.errors import InputError
from jaxeco.protocol.family import Family
from jaxeco.protocol.registry import BUILT_IN, family_named

FORMAT_VERSION = 1
LARGEST_FILE = 1_000_000


def model_from(settings: Mapping[str, Any]) -> Family:
    settings = dict(settings)
    version = settings.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r}, and this jaxeco reads version {FORMAT_VERSION}. Upgrade jaxeco."
        )
    if "family" not in settings:
        raise InputError(
            f'The key family is missing. Start the file with family = "...", one of {", ".join(BUILT_IN)}.'
        )
    return family_named(settings.pop("family"))(**settings)


def read_model(path: str | os.PathLike[str]) -> Family:
    """The model in a TOML file. The paths in it are relative to the file."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: the model file cannot be read: {error.strerror}. Check the path.") from None
    try:
        if len(raw) > LARGEST_FILE:
            raise InputError(f"a model file may hold {LARGEST_FILE:,} bytes at most. Is this the data file?")
        settings = _parsed(raw)
        if isinstance(settings.get("data"), str):
            settings["data"] = {"file": settings["data"]}
        if isinstance(settings.get("data"), Mapping):
            settings["data"] = Source.from_settings(settings["data"], path.absolute().parent).settings()
        return model_from(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(raw: bytes) -> dict[str, Any]:
    # TOML is UTF-8, but Windows editors add a byte-order mark or save as UTF-16.
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8. Save the model file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'this is not valid TOML: {error}. Text needs quotation marks, as in p = "~ time".') from None


def as_model(given: Any) -> Family:
    """A model, or the path of a model file."""
    if isinstance(given, Family):
        return given
    if isinstance(given, str | os.PathLike):
        return read_model(given)
    kind = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
    raise InputError(f"The model comes first: a family such as jaxeco.Occupancy(), or a model file's path, not {kind}.")

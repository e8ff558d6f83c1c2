"""Model files: a family's settings as TOML."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxeco.data.source import TABLES, Source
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
            folder, data = path.absolute().parent, settings["data"]
            data = data | {key: _on_this_platform(data[key], folder) for key in TABLES if key in data}
            settings["data"] = Source.from_settings(data, folder).settings()
        return model_from(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(raw: bytes) -> dict[str, Any]:
    # TOML is UTF-8, but Windows editors add a byte-order mark or save as UTF-16.
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(_with_windows_paths(raw.decode(encoding)))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8. Save the model file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        mend = 'Text needs quotation marks, as in p = "~ time".'
        if "\\" in str(error) or "hex value" in str(error):
            mend = "Within double quotes, TOML takes a backslash for the start of a code. Use single quotes."
        raise InputError(f"this is not valid TOML: {error}. {mend}") from None


def _with_windows_paths(text: str) -> str:
    """In TOML's double quotes, the backslashes of "data\\toads.csv" would make a tab. No file's name holds one."""

    def literal(found: re.Match[str]) -> str:
        key, path = found.groups()
        # An odd run of backslashes was not written for TOML, unless it gives a letter by its number.
        if not re.search(r"(?<!\\)(?:\\\\)*\\(?!\\|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5})", path):
            return found[0]
        return key + '"' + path.replace("\\", "\\\\") + '"'

    return re.sub(rf"""((?<![\w-])(?:data|{"|".join(TABLES)})[ \t]*=[ \t]*)"([^"\n]*)"(?!")""", literal, text)


def _on_this_platform(path: Any, folder: Path) -> Any:
    """A model file that was written on Windows works elsewhere too."""
    if isinstance(path, str) and os.sep == "/" and "\\" in path and not os.path.lexists(folder / path):
        return path.replace("\\", "/")
    return path


def as_model(given: Any) -> Family:
    """A model, or the path of a model file."""
    if isinstance(given, Family):
        return given
    if isinstance(given, str | os.PathLike):
        return read_model(given)
    kind = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
    raise InputError(f"The model comes first: a family such as jaxeco.Occupancy(), or a model file's path, not {kind}.")

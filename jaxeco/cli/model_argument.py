"""A data file where a command wants a model file, which is the first slip that a newcomer makes."""

import functools
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError

BYTES_READ = 1_000_000


def refusing_data_files(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def checked(**arguments: Any) -> None:
        if (path := arguments.get("model")) is not None and _holds_data(path):
            start = shlex.quote(f"{path.stem}.toml")
            raise InputError(
                f"{path} is not a model file. For a data file, `jaxeco inspect {shlex.quote(str(path))} > {start}` "
                f"writes one to start from. Read it, and then run `jaxeco {command.__name__} {start}`."
            )
        command(**arguments)

    return checked


def _holds_data(path: Path) -> bool:
    """A model file may have any name, but it must set family. UTF-16 puts a zero beside each letter."""
    try:
        if path.suffix.casefold() == ".toml" or not path.is_file():
            return False
        with path.open("rb") as file:
            return not re.search(rb"family['\"]?\s*=", file.read(BYTES_READ).replace(b"\0", b""))
    except OSError:
        return False

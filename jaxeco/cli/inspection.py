"""The command that says how a file is read."""

import dataclasses
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxeco.errors import InputError

BYTES_READ = 100_000


def inspect(
    file: Annotated[str, Argument(help="A data file, or a model file.", metavar="FILE", show_default=False)],
    family: Annotated[str | None, Option(help="Read the data as this family would.", show_default=False)] = None,
    data: Annotated[
        str | None, Option(help="Other data for the model file.", metavar="FILE", show_default=False)
    ] = None,
) -> None:
    """Say how a file is read, and print a model file to start from."""
    text = inspection_of(file, family, data)
    # As UTF-8 whatever the console's encoding, since this output is meant to be saved.
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())


def inspection_of(file: str | os.PathLike[str], family: str | None = None, data: str | None = None) -> str:
    from jaxeco.data.formats.opening import read_bytes
    from jaxeco.data.layouts.inspection.findings import Families, inspect_file, inspect_model
    from jaxeco.data.simulated import settings_for
    from jaxeco.protocol.model_file import model_from, read_model
    from jaxeco.protocol.registry import BUILT_IN, family_named

    def formulas(name: str) -> dict[str, Any]:
        fields = dataclasses.fields(family_named(name))
        return {each.name: each.default for each in fields if each.metadata.get("formula") and each.default}

    families = Families(BUILT_IN, formulas, lambda settings: model_from(settings).survey())
    name, family = os.fspath(file), family and family_named(family).name
    if not _is_model(read_bytes(name)[0], name):
        if data is not None:
            raise InputError(f"--data goes with a model file, and {name} is none. Give one file or the other.")
        return inspect_file(name, families, family)
    model = read_model(name)
    settings = model.settings()
    settings["data"] = settings_for(settings.get("data", {}), data and str(Path(data).absolute()))
    if family not in (None, model.name):
        settings = {"family": family, "data": settings["data"]}
    return inspect_model(settings, families)


def _is_model(content: bytes, name: str) -> bool:
    """A model file may have any name, but it must set family. UTF-16 puts a zero beside each letter."""
    start = content[:BYTES_READ].replace(b"\0", b"")
    return name.lower().endswith(".toml") or bool(re.search(rb"""(?m)^\W{0,4}family['"]?\s*=\s*['"]""", start))

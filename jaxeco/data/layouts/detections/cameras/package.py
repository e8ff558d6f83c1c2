"""A Camtrap DP package, whose datapackage.json names the tables of observations and deployments."""

import json
import os
from dataclasses import replace
from pathlib import Path

from jaxeco.data import limits
from jaxeco.data.source import Source
from jaxeco.errors import InputError


def unpacked(source: Source) -> Source:
    """The source with a package's two tables in the package's place. Any other source is left as it is."""
    if not isinstance(source.file, str | os.PathLike):
        return source
    path = Path(source.file)
    if os.path.isfile(path / "datapackage.json"):  # noqa: PTH113  Path.is_file raises on a name that is too long.
        path = path / "datapackage.json"
    if path.suffix.lower() != ".json" or not os.path.isfile(path):  # noqa: PTH113
        return source
    try:
        limits.check_size(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes")
        resources = {each["name"]: each.get("path") for each in json.loads(path.read_bytes())["resources"]}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path.name} is not the datapackage.json of a Camtrap DP package: it gives no list of resources. "
            "Name the table of records as file in [data], and that of the cameras as deployments."
        ) from None

    def table(name: str) -> Path:
        given = resources.get(name)
        if not isinstance(given, str) or ":" in given or Path(given).is_absolute() or ".." in Path(given).parts:
            raise InputError(
                f"{path.name} does not give {name} as one file within its own folder. Save the observations and the "
                "deployments as tables, and name them as file and deployments in [data]."
            )
        return path.parent / given

    deployments = table("deployments") if source.deployments is None else source.deployments
    return replace(source, file=table("observations"), deployments=deployments)

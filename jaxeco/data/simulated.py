"""A simulated table has jaxeco's own names and rows, so the keys of [data] that describe a user's file do not apply.

Where a model has such keys, its simulations end in a column that says so, and the same model can read them.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

MARK, MAKER = "simulated_by", "jaxeco"
KEYS_OF_A_FILE = (
    *("columns", "keep", "sites", "seasons", "species", "groups", "covariates", "encoding", "decimal"),
    *("deployments", "occasion_days", "detectors", "usage"),
)
LONGEST_HEADER = 2**20


def marked(table: pd.DataFrame, settings: Mapping[str, Any]) -> pd.DataFrame:
    if not settings.keys() & set(KEYS_OF_A_FILE) and MARK not in table:
        return table
    return table.drop(columns=MARK, errors="ignore").assign(**{MARK: MAKER})


def settings_for(model_settings: Mapping[str, Any], data: Any) -> dict[str, Any]:
    """The keys of [data] by which to read `data`: a path, a table, keys that come before the model's, or None."""
    given = data if isinstance(data, Mapping) else {} if data is None else {"file": data}
    return {**that_apply(model_settings, given.get("file")), **given}


def that_apply(model_settings: Mapping[str, Any], file: Any) -> Mapping[str, Any]:
    """The keys of a model's [data] by which `file` is to be read."""
    if not _is_marked(file):
        return model_settings
    return {key: value for key, value in model_settings.items() if key not in KEYS_OF_A_FILE}


def _is_marked(file: Any) -> bool:
    if isinstance(file, pd.DataFrame):
        return MARK in file.columns
    if isinstance(file, str | os.PathLike):
        with suppress(OSError, ValueError):
            if Path(file).is_file():
                with Path(file).open("rb") as opened:
                    return opened.readline(LONGEST_HEADER).rstrip().endswith(f",{MARK}".encode())
    return False

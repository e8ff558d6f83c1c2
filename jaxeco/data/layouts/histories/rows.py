"""What a row says about an animal in either layout: its codes, how many it stands for, and whether it was released."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.data import limits
from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.roles import candidates, choose
from jaxeco.data.tables.table import Table
from jaxeco.errors import listing

AXES = ("animal", "occasion")
ANIMAL_NAMES = ("animal", "id", "animal id", "individual", "tag", "ring", "band", ROW_NAMES)
FREQ_NAMES = ("freq", "frequency")
_DEATH_NAMES = ("dead", "died", "death", "mortality", "mort", "removed", "loss", "killed", "sacrificed")


class Histories(NamedTuple):
    animals: list[str]
    occasions: list[str]
    captures: np.ndarray  # -1 where the animal was not looked for.
    freq: np.ndarray
    lost: np.ndarray
    lines: np.ndarray


def capture_codes(table: Table, column: str, allowed: Sequence[int], counts: bool = False) -> np.ndarray:
    values, gaps = wide.try_codes(table, column)
    if counts:
        values = np.where((values > 1) & (values % 1 == 0), 1, values)
    table.require(
        np.isin(values, allowed) | gaps,
        column,
        f"is not one of the codes {listing(allowed)}. Correct it if it is a slip. If the codes are states or places, "
        'use family = "multistate". If they count captures, set format = "counts" in [data].',
    )
    return np.where(gaps, -1, values).astype(np.int8)


def row_counts(table: Table, least: int | None = None) -> tuple[np.ndarray, str | None]:
    column = choose(table, "freq", FREQ_NAMES, lambda column: _counts_animals(table, column))
    if column and "freq" not in table.roles and _is_radio_frequency(table, column):
        table.account.note(f"{column} was taken for the frequency of a radio tag, and not for a number of animals.")
        column = None
    freq = table.counts(column, least=least) if column else np.ones(len(table), np.int64)
    limits.check_some(table.name, freq, "animals")
    return freq, column


def _counts_animals(table: Table, column: str) -> bool:
    return bool((table.try_numbers(column)[0] % 1 == 0).all())


def _is_radio_frequency(table: Table, column: str) -> bool:
    """Wildlife tags send between 140 and 220 MHz, written in MHz or in kHz."""
    values = table.try_numbers(column)[0]
    in_megahertz = ((values > 140) & (values < 220)).all() and (values % 1 > 0).mean() > 0.5
    return bool(in_megahertz or (len(values) > 4 and ((values > 140_000) & (values < 220_000)).all()))


def weights(table: Table) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """How many animals each row stands for, whether they were not released, and the columns that say so."""
    freq, freq_column = row_counts(table)
    lost = freq < 0
    if lost_column := table.find("lost"):
        values, gaps = wide.try_codes(table, lost_column)
        table.require(np.isin(values, (0, 1)) | gaps, lost_column, "is not 1 (not released) or 0. Correct it.")
        lost |= values == 1
    elif not lost.any():
        _warn_of_deaths(table)
    return abs(freq), lost, {"freq": freq_column, "lost": lost_column}


def _warn_of_deaths(table: Table) -> None:
    for column in candidates(table, _DEATH_NAMES):
        values, gaps = wide.try_codes(table, column)
        if (np.isin(values, (0, 1)) | gaps).all() and (values == 1).any():
            table.account.warn(
                "unused_column",
                f"{table.name}: every animal was taken as released, but {column} is set in {table.places(values == 1)}."
                f' If it marks animals that were not released, set columns = {{ lost = "{column}" }} in [data]. '
                "If it does not, rename it.",
            )

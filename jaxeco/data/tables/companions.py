"""Covariates that a wide table spreads over columns, as date.1, date.2, ...: reading them, and writing them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold
from jaxeco.data.tables.columns import NUMBERED, SEASONAL, ordinals


def companions(
    columns: Sequence[str], endings: Sequence[str], least: int = 2
) -> tuple[dict[str, dict[int, str]], list[str]]:
    """The sets of columns that end as the detections do, by name and position, and the columns that stand alone.

    A set may lack some of the endings if it has at least `least` of them.
    """

    def key(ending: str) -> tuple[str, ...]:
        return tuple(part.lstrip("0") for part in re.split(r"[\s._-]", fold(ending)))

    positions = {key(ending): at for at, ending in enumerate(endings)}
    pattern = SEASONAL if len(key(endings[0])) > 1 else NUMBERED
    sets: dict[str, dict[int, str]] = {}
    spelt: dict[str, str] = {}
    foreign = set()
    for column in columns:
        if (found := pattern.fullmatch(column) or re.fullmatch(r"(.+)[._]([^\W\d_]+)", column)) and found[1]:
            stem = spelt.setdefault(fold(found[1]), found[1])
            at = positions.get(key(".".join(filter(None, found.groups()[1:]))))
            if at is None or at in sets.get(stem, {}):
                foreign.add(stem)
            else:
                sets.setdefault(stem, {})[at] = column
    # PC1 and PC2 may well be two covariates of the site, so without a separator they also stay as they are.
    joined = {stem for stem, group in sets.items() if any(name[len(stem)].isdigit() for name in group.values())}
    sets = {
        stem: group
        for stem, group in sets.items()
        if len(group) == len(endings) or (len(group) >= least and stem not in foreign and stem not in joined)
    }
    taken = {name for stem, group in sets.items() if stem not in joined or len(group) > 9 for name in group.values()}
    return sets, [column for column in columns if column not in taken]


def stacked_index(group: dict[int, str], slots: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    """For `Table.read`: where each cell of a grid lies in the columns of `group`, given its slot and its row."""
    order = np.full(max(int(slots.max()), *group) + 2, -1)
    order[list(group)] = np.arange(len(group))
    return np.where((order[slots] >= 0) & (rows >= 0), order[slots] * length + rows, -1)


def wide_columns(stem: str, labels: Sequence[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns STEM.LABEL of a wide table, from values on (unit, label)."""
    return {f"{stem}.{label}": values[:, at] for at, label in enumerate(labels)}


def writable(labels: Sequence[str]) -> list[str]:
    """Labels for the names of columns: the same if they are numbers, and otherwise 1, 2, ..."""
    return list(labels) if all(label.isdecimal() for label in labels) else ordinals(len(labels))


def with_gaps(values: np.ndarray, gaps: np.ndarray) -> Any:
    """A column of whole numbers that stay whole beside NA."""
    whole = np.asarray(values, np.int8 if np.max(values, initial=0) < 128 else np.int64)
    return pd.arrays.IntegerArray(whole, np.array(gaps)) if gaps.any() else whole

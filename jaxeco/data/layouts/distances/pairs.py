"""Two observers: from a row for each observer to a row for each object, with who saw it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold, natural_order
from jaxeco.data.layouts.distances.measures import ROLES
from jaxeco.data.layouts.distances.transects import SIZE, Transects, column_of
from jaxeco.data.layouts.distances.walks import distance_column
from jaxeco.data.tables.roles import codes_of
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

FIRST, SECOND, BOTH = 1, 2, 3
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


class Pairs(NamedTuple):
    """`rows` picks one row of the table for each object, and the rows that only record effort."""

    table: Table
    rows: np.ndarray
    seen_by: np.ndarray  # [row]: FIRST, SECOND or BOTH, and 0 where there is no object
    observers: list[str]
    doubts: dict[str, str]


def detections(table: Table, column: str) -> np.ndarray:
    """1 for seen and 0 for missed, with NaN for anything else."""
    numbers, words = table.try_numbers(column)[0], pd.Series(table.labels(column, missing=True))
    answers = words.map(lambda word: _ANSWERS.get(fold(word)), na_action="ignore").to_numpy(float)
    return np.where(np.isin(numbers, (0, 1)), numbers, answers)


def paired(table: Table, chosen: np.ndarray, is_trial: bool) -> Pairs:
    if isinstance(columns := table.roles.get("detected"), list):
        return _side_by_side(table, columns)
    observer, detected, name = (table.column(role) for role in ("observer", "detected", "object"))
    table.account.add_roles({"observer": observer, "detected": detected})
    saw, objects, who = detections(table, detected), codes_of(table, name), table.labels(observer, missing=True)
    has_distance = codes_of(table, distance_column(table) or name) >= 0
    is_object = has_distance | (saw == 1)
    objects = np.where(objects < 0, -1, pd.factorize(Transects.of(table).of_row * (len(table) + 1) + objects)[0])
    table.require(~is_object | (objects >= 0), name, "stands where the object's number is needed, to pair its rows.")
    is_object = np.isin(objects, objects[is_object])
    table.require(~is_object | pd.notna(who), observer, "stands where the observer is needed. Fill it in.")
    table.require(~is_object | ~np.isnan(saw), detected, "is neither 1, for seen, nor 0. Correct it.")
    observers = _in_order(table, observer, sorted(set(who[is_object]), key=natural_order), is_trial)

    rows = np.flatnonzero(is_object)
    rows = rows[np.lexsort((who[rows] == observers[1], objects[rows]))]
    of_each = [np.bincount(objects[rows], who[rows] == each)[objects[rows]] for each in observers]
    if len(odd := rows[(of_each[0] != 1) | (of_each[1] != 1)]):
        raise InputError(
            f"{table.name}: each object needs one row for each observer, and these have not: {name} "
            f"{listing(pd.unique(table.labels(name, missing=True)[odd]))} ({table.places(odd)}). Add the row of the "
            f"observer who missed it, with {detected} = 0."
        )
    first, second = rows[::2], rows[1::2]
    for row in first[chosen[first] != chosen[second]][:1]:
        table.refuse(row, name, "keep chooses one of this object's two rows. Two observers need both; keep less.")
    seen_by = np.zeros(len(table))
    seen_by[first] = FIRST * saw[first] + SECOND * saw[second]
    table.require(~np.isin(np.arange(len(table)), first) | (seen_by > 0), detected, _NEITHER)
    table, doubts = _merged(table, first, second, [observer, detected])
    table.account.note(f"The two rows of each of {len(first):,} objects were joined, by {name}.")
    kept = np.setdiff1d(np.arange(len(table)), second)
    return Pairs(table.take(kept), kept, seen_by[kept], observers, doubts)


_NEITHER = "marks an object that neither observer saw. Correct it, or remove the object."


def _side_by_side(table: Table, names: list[str]) -> Pairs:
    if len(names) != 2:
        raise InputError(f"[data] columns: detected is one column, or one for each of two observers, not {len(names)}.")
    columns = [table.column(name) for name in names]
    table = replace(table, roles={role: name for role, name in table.roles.items() if role != "detected"})
    table.account.add_roles({"detected": columns})
    is_object = codes_of(table, distance_column(table) or columns[0]) >= 0
    saw = [detections(table, column) for column in columns]
    for column, own in zip(columns, saw, strict=True):
        table.require(~is_object | ~np.isnan(own), column, "is neither 1, for seen, nor 0. Correct it.")
        table.require(is_object | (own != 1), column, "marks an object that has no distance. Fill that in.")
    seen_by = np.nan_to_num(FIRST * saw[0] + SECOND * saw[1])
    table.require(~is_object | (seen_by > 0), columns[0], _NEITHER)
    return Pairs(table, np.arange(len(table)), seen_by, columns, {})


def _in_order(table: Table, column: str, observers: list[str], is_trial: bool) -> list[str]:
    if len(observers) != 2:
        raise InputError(
            f"{table.name}: {column} has {len(observers)} values ({listing(observers)}), and the model is for two "
            "observers. Number their places 1 and 2, whoever took them."
        )
    if is_trial and not (observers[0].endswith("1") or fold(observers[0]) in ("primary", "first")):
        raise InputError(
            f"{table.name} does not say which of {' and '.join(observers)} set the trials. In {column}, write 2 for "
            "that observer, and 1 for the one on trial."
        )
    return observers


def _merged(table: Table, first: np.ndarray, second: np.ndarray, own: list[str]) -> tuple[Table, dict[str, str]]:
    """The first rows with their gaps filled from the second, and what to say of a column in which the two differ."""
    needed = {distance_column(table), column_of(table, SIZE), *map(table.find, ROLES)}
    cells, doubts = table.cells.copy(), {}
    for column in table.others(own):
        codes = pd.factorize(table.covariate(column))[0]
        one, other = codes[first], codes[second]
        for at in np.flatnonzero((one != other) & (one >= 0) & (other >= 0))[:1]:
            doubts[column] = (
                f"{table.place(first[at], column)}: this object has another {column} in "
                f"{table.places(second[at : at + 1])}, and the model needs one for both observers. Make them agree."
            )
            if column in needed:
                raise InputError(doubts[column])
        if (one < 0).any():
            values = cells[column].to_numpy().copy()
            values[first[one < 0]] = values[second[one < 0]]
            cells[column] = values
    return replace(table, cells=cells), doubts

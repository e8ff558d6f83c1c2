"""Histories from a table with a row for each capture."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.values import fold, squash
from jaxeco.data.layouts.histories.occasions import (
    by_days,
    occasion_column,
    occasions_held,
    question_labels,
    question_occasions,
)
from jaxeco.data.layouts.histories.rows import ANIMAL_NAMES, AXES, Histories, capture_codes, weights
from jaxeco.data.source import Source
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.roles import candidates, choose, codes_of, determines, with_joined
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

_MARKS = ("individual", "tag", "pit tag", "pit", "ring", "band", "mark", "bird", "fish")
_NAMES = (*ANIMAL_NAMES[:-1], "pit tag", *(f"{mark} {end}" for mark in _MARKS for end in ("id", "number", "no")))
_NOBODY = re.compile(r"none|nil|nothing|empty|no (captures?|animals?|catch)")
_UNMARKED = re.compile(r"unk(nown)?|un(mark|tagg|band|ring)ed|no ?(tag|mark|band|ring)|escaped?|missing|new")


def animal_column(table: Table) -> str | None:
    """Marks come again on other occasions, unlike the numbers of rows, and seldom on the same one, unlike colours."""
    when = occasion_column(table)
    occasion = np.arange(len(table)) if when is None else codes_of(table, when)

    def repeats(column: str) -> bool:
        codes = codes_of(table, column)
        pairs = len(np.unique((codes * (occasion.max() + 2) + occasion + 1)[codes >= 0]))
        return bool(codes.max() > 0 and pairs > max(codes.max() + 1, len(table) / 4))

    return choose(table, "animal", _NAMES, repeats)


def lists_captures(table: Table) -> bool:
    """Whether animals come in several rows, beside a column of times."""
    named = candidates(table, _NAMES)
    return any(table.cells[column].duplicated().any() for column in named) and occasion_column(table) is not None


def from_captures(table: Table, source: Source, codes: Sequence[int], timed: bool, covariates: Covariates) -> Histories:
    several = table.roles.get("animal")
    table = with_joined(table, "occasion")
    who, when = None if isinstance(several, list) else animal_column(table), occasion_column(table)
    if not (who or several) or when is None:
        raise InputError(
            f"{table.name} has no capture histories among its columns: {listing(table.columns)}. It needs y1, y2, ..., "
            "or a text column ch, or a row for each capture with the columns animal and occasion. Give other names "
            'in [data], as columns = { y = ["first", "second"] } or columns = { animal = "tag", occasion = "night" }.'
        )
    table, response = by_days(table, when), wide.response_column(table, warn=True)
    caught = (
        capture_codes(table, response, codes, source.format == "counts") if response else np.ones(len(table), np.int8)
    )
    whole = occasions_held(table, when, source.keep)
    whole_occasion, occasions, _ = wide.ordered_codes(whole, when)
    occasion = whole_occasion[np.isin(whole.lines, table.lines)]
    question_labels(table, when, occasion, occasions, timed)
    if who:
        empty = _empty_rows(table, who, when, caught if response else None, occasion)
        table = table.without(empty, "with no animal, kept only to mark an occasion")
        caught, occasion = caught[~empty], occasion[~empty]
        limits.check_some(table.name, ~empty, "animals")
    names = table.labels(who) if who else np.asarray(wide.unit_labels(table, "animal", (), exact=False)[0])
    animal, animals = pd.factorize(names)
    limits.check_shape(table.name, len(animals), len(occasions))
    rows = np.full((len(animals), len(occasions)), -1)
    rows[animal, occasion] = np.arange(len(table))
    table.require(caught[rows[animal, occasion]] == caught, when, "has another row for this animal that disagrees.")
    captures = np.where(rows >= 0, caught[rows], 0).astype(np.int8)
    seen = captures > 0
    if not seen.any(axis=1).all():
        row = int(np.argmin(seen[animal].any(axis=1)))
        table.refuse(row, None, f"animal {names[row]} was never caught, so it cannot be in the data. Remove its rows.")
    again = rows[animal, occasion] != np.arange(len(table))
    table.account.leave_out(table.lines[again], "with an animal that a later row has on the same occasion")
    question_occasions(table.take(caught > 0), when, animal[caught > 0], occasion[caught > 0], timed)
    if who and squash(who) == "id" and len(animals) == seen.sum() > 9 and not table.roles.keys() & {"animal", "id"}:
        table.account.warn(
            "ambiguous_column",
            f"{table.name}: {who} was taken for the animal, but none is there on two occasions. If "
            'it only numbers the rows, name the column of marks in [data], as columns = { animal = "its name" }.',
        )

    freq, lost, roles = weights(table)
    first = rows[np.arange(len(animals)), seen.argmax(axis=1)]
    last = len(occasions) - 1 - seen[:, ::-1].argmax(axis=1)
    if roles["freq"]:
        problem = "must be one count above 0 an animal."
        table.require((freq == freq[first][animal]) & (freq > 0), roles["freq"], problem)
    # Either the last capture alone is flagged, or every row of the animal is.
    removed = np.bincount(animal, lost) > 0
    early = lost & ~(np.bincount(animal, lost & (occasion == last[animal])) > 0)[animal]
    if early.any():
        table.refuse(int(np.argmax(early)), None, "this animal was not released, yet is caught later. Correct one row.")
    at_large = ((np.cumsum(seen, axis=1) > 0) & (captures >= 0))[:, :-1] & ~removed[:, None]
    for column in table.others([who, when, response, *roles.values()]):
        if (
            _add_covariate(covariates, table, column, rows, list(animals), at_large)
            and len(whole) > len(table)
            and whole.named(column)
        ):
            _fill_occasions(covariates, whole, column, whole_occasion, len(occasions))
    parts = [table.named(name) or name for name in several] if isinstance(several, list) else who
    table.account.add_roles({"animal": parts, "occasion": when, "captures": response} | roles)
    return Histories(list(animals), occasions, captures, freq[first], removed, table.lines[first])


def _empty_rows(table: Table, who: str, when: str, caught: np.ndarray | None, occasion: np.ndarray) -> np.ndarray:
    """The rows that only say that an occasion was held. One that describes an animal must also name it."""
    codes, labels = pd.factorize(table.labels(who, missing=True))

    def matches(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([*(bool(pattern.fullmatch(fold(label))) for label in labels), False])[codes]

    nameless = (codes < 0) | matches(_NOBODY)
    if caught is not None:
        empty = nameless & (caught <= 0)
    else:
        empty = nameless & (np.bincount(occasion, ~nameless)[occasion] == 0)
        for column in table.others([who, when]) if empty.any() else []:
            values = codes_of(table, column)
            if not determines(occasion, values):
                empty &= values < 0
    unnamed = ~empty & (nameless | matches(_UNMARKED))
    table.require(
        ~unnamed,
        who,
        f"stands where an animal's name is needed ({table.places(unnamed)}). Fill it in, or remove the row if the "
        "animal had no mark. For an occasion on which nothing was caught, give one row with the occasion alone.",
    )
    return empty


def _add_covariate(
    covariates: Covariates, table: Table, column: str, rows: np.ndarray, animals: list[str], at_large: np.ndarray
) -> bool:
    """Put a column on the animals, the occasions or both, and say whether it was the occasions."""
    reading = table.read([column], rows).values
    values = pd.factorize(reading.ravel())[0].reshape(rows.shape)
    known = np.where(values >= 0, rows, -1)
    changes = ((values != values.max(axis=1, keepdims=True)) & (values >= 0)).any(axis=1)
    if not changes.any():
        covariates.add_columns(table, [column], "animal", known.max(axis=1))
        return False
    if ((values == values.max(axis=0)) | (values < 0)).all():
        covariates.add_columns(table, [column], "occasion", known.max(axis=0))
        return True
    covariates.add(column, Cells(table, [column], AXES, rows))
    is_a_trait = reading.dtype == object or (~changes & ((values >= 0).sum(axis=1) > 1)).any()
    if is_a_trait and (at_large & (values[:, :-1] < 0)).any():
        one = int(np.argmax(changes))
        covariates.doubt(
            column,
            f"{table.name}: {column} changes within animal {animals[one]} ({table.places(known[one][known[one] >= 0])})"
            f"{f' and {changes.sum() - 1:,} more' * int(changes.sum() > 1)}, so it is unknown whenever an animal was "
            "missed. Correct it if it is a slip, or give each animal one value, such as that at its first capture.",
        )
    return False


def _fill_occasions(covariates: Covariates, whole: Table, column: str, occasion: np.ndarray, count: int) -> None:
    """A row with no animal still gives its occasion's weather or effort."""
    filled = np.flatnonzero(codes_of(whole, column) >= 0)
    rows = np.full(count, -1)
    rows[occasion[filled]] = filled
    if determines(occasion, codes_of(whole, column)):
        covariates.add_columns(whole, [column], "occasion", rows)

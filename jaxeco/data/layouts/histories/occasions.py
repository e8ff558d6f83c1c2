"""Which column of a list of captures gives the occasions, and whether the other columns bear that out."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.account import Account
from jaxeco.data.formats.values import squash
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.dates import date_text
from jaxeco.data.tables.files import matching_rows
from jaxeco.data.tables.roles import candidates, codes_of, days_of, determines, holds_clock_times, with_joined
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

OCCASION_NAMES = ("occasion", "session", "visit", "time", "year", "date")
_FURTHER_NAMES = ("occ", "sample", "sampling", "period", "night", "capture date", "survey date", "date time", "day")
_PARTS_OF_TIME = ("month", "week", "season", "trap night", "pass")
_NEVER_RESTART = ("year", "session")
_TRAITS = "species|^spp?$|taxon|sex|^age|stage|morph"
MOST_MERGED = 0.1
"""The share of captures that may repeat another within its occasion before a finer column is in question."""


def occasion_column(table: Table) -> str | None:
    """The first of the usual names whose cells could be occasions or, failing those, the one column of dates."""
    if "occasion" in table.roles or table.named("occasion"):
        return table.find("occasion")
    if given := next((name for name in OCCASION_NAMES if name in table.roles), None):
        return table.find(given)
    found = candidates(table, (*OCCASION_NAMES, *_FURTHER_NAMES))
    dated = [column for column in table.columns if days_of(table, column) is not None]
    varied = [column for column in [*found, *dated[: len(dated) == 1]] if codes_of(table, column).max() > 0]
    fitting = [column for column in varied if not _is_time_of_day(table, column, dated)]
    return next(iter(fitting or varied or found), None)


def _is_time_of_day(table: Table, column: str, dated: list[str]) -> bool:
    """As 06:05 or, beside dates within which it changes, as 605 or 6.08."""
    if holds_clock_times(table, column):
        return True
    if squash(column) != "time" or column in dated:
        return False
    days = dated or candidates(table, ("date", "day", "night"))
    return bool(days) and not determines(codes_of(table, days[0]), codes_of(table, column))


def by_days(table: Table, column: str) -> Table:
    """The table with days in the place of the moments of capture. Rounds that start at set times stay as they are."""
    moments = days_of(table, column)
    if moments is None or np.isnan(moments).any() or not (moments % 1).any():
        return table
    days, of_row = np.unique(np.floor(moments), return_inverse=True)
    captures = np.unique(moments, return_counts=True)[1]
    if len(captures) == len(days) or np.median(captures) > 2:
        return table
    table.account.note(f"The occasions are the days of {column}, whatever the time of day.")
    hours = moments % 1 * 24
    if (hours >= 20).any() and (hours < 8).any() and not ((hours > 11) & (hours < 16)).any():
        table.account.warn(
            "split_nights",
            f"{table.name}: the captures in {column} are by night, and the occasions change at midnight. If a night "
            "is one occasion, number the nights in a column named occasion.",
        )
    labels = np.array(list(map(date_text, days)), object)[of_row]
    return replace(table, cells=table.cells.assign(**{column: pd.Series(labels, dtype=object)}))


def occasions_held(table: Table, when: str, keep: Mapping[str, Any]) -> Table:
    """The rows that show which occasions were held. Keeping one species must not lose those on which it was missed.

    Keeping one site may, if sites were worked on their own days. So that gets a warning, unless the file shows it.
    """
    if table.whole is None:
        return table
    with suppress(InputError):
        whole = replace(table.whole, account=Account())
        whole = with_joined(whole, "occasion")
        whole = by_days(whole, when) if whole.named(when) else table
        times = codes_of(whole, when)
        columns = {name: column for name in keep if (column := whole.find(name))}
        of_animals = [name for name, column in columns.items() if not determines(times, codes_of(whole, column))]
        traits = [name for name in of_animals if re.search(_TRAITS, squash(columns[name]))]

        def chosen_by(names: Iterable[str]) -> np.ndarray:
            return np.all([times >= 0, *(matching_rows(whole, name, keep[name]) for name in names)], axis=0)

        held, kept = chosen_by(columns.keys() - set(traits)), np.isin(whole.lines, table.lines)
        others = chosen_by(columns.keys() - set(of_animals)) & ~held
        lost = others & ~np.isin(times, times[held])
        if lost.any() and np.isin(np.unique(times[held]), times[others]).mean() > 0.75:
            absent = listing(pd.unique(whole.labels(when, missing=True)[lost]))
            table.account.warn(
                "skipped_occasions",
                f"{table.name}: no row that keep chose has {when} {absent}, so there was taken to be no such "
                "occasion. If it was held, add a row for it that keep chooses, with no animal.",
            )
        if not np.isin(times[held], times[kept]).all() and (held & kept).sum() == len(table):
            return replace(whole.take(held), account=table.account)
    return table


def question_occasions(table: Table, when: str, animal: np.ndarray, occasion: np.ndarray, timed: bool) -> None:
    """Say so if another column of times would give other occasions. `table` holds the captures alone."""
    if "occasion" in table.roles:
        return
    count = int(occasion.max()) + 1
    if holds_clock_times(table, when) and count > len(table) / 3:
        table.account.warn(
            "ambiguous_column",
            f"{table.name}: {when} holds times of day, and each of its {count} values was taken for an occasion. "
            'Add a column of dates or of occasions or, if this is right, set columns = { occasion = "' + when + '" }.',
        )
    cell = animal * count + occasion
    for other in candidates(table, (*OCCASION_NAMES, *_FURTHER_NAMES, *_PARTS_OF_TIME)):
        codes = codes_of(table, other)
        if other == when or determines(occasion, codes):
            if squash(other) in _FURTHER_NAMES[:5] and 0 < codes.max() < count - 1 and squash(when) != "occasion":
                _offer(
                    table, when, other, f", which {other} puts into {codes.max() + 1} groups", warn=False, alone=True
                )
            continue
        is_clock = _is_time_of_day(table, other, [when])
        finer = len(np.unique(cell * (codes.max() + 2) + codes + 1)) - len(np.unique(cell))
        # Several captures in a year or a session are usual in a study of survival.
        is_meant = squash(when) == "occasion" or (timed and count > 2) or (is_clock and codes.max() > 5)
        if problem := _out_of_order(table, when, other, animal, occasion):
            _offer(table, when, other, f", but {problem}", warn=True)
        elif finer and not (is_clock and is_meant):
            merged = f", which merges {finer:,} captures that {other} tells apart"
            _offer(table, when, other, merged, warn=not is_meant and finer > MOST_MERGED * len(table))
        elif not is_clock and squash(when) != "occasion":
            _offer(table, when, other, f", and not from {other}", warn=False)


def _offer(table: Table, when: str, other: str, problem: str, warn: bool, alone: bool = False) -> None:
    both = [other, when] if squash(other) in _NEVER_RESTART else [when, other]
    mend = f'"{other}"' if alone or days_of(table, other) is not None else f'["{both[0]}", "{both[1]}"]'
    message = (
        f"{table.name}: the occasions were taken from {when}{problem}. To choose, set columns = "
        f'{{ occasion = "{when}" }} or columns = {{ occasion = {mend} }} in [data].'
    )
    if warn:
        table.account.warn("ambiguous_column", message)
    else:
        table.account.note(message)


def _out_of_order(table: Table, when: str, other: str, animal: np.ndarray, occasion: np.ndarray) -> str | None:
    """Occasions that are numbered afresh each year put an animal's later captures before its earlier ones."""
    times = days_of(table, other)
    if times is None and squash(other) in _NEVER_RESTART and squash(when) not in ("year", "date"):
        times = table.try_numbers(other)[0]
    if times is None:
        return None
    order = np.lexsort((times, occasion, animal))
    for at in np.flatnonzero((np.diff(animal[order]) == 0) & (np.diff(times[order]) < 0))[:1]:
        return f"{other} puts one animal's captures in another order ({table.places(order[at : at + 2])})"
    return None


def question_labels(table: Table, when: str, occasion: np.ndarray, labels: list[str], timed: bool) -> None:
    """A list of captures shows neither the order of named occasions, nor the occasions on which nothing was caught."""
    if all(label.isdecimal() and len(label) < 4 for label in labels):
        numbers = sorted(map(int, labels))
        absent = sorted(set(range(numbers[0], numbers[-1])) - set(numbers))
        if absent and not timed and len(absent) <= len(numbers) / 2:
            table.account.warn(
                "skipped_occasions",
                f"{table.name} has no row with {when} {listing(absent)}, so there was taken to be no such occasion. If "
                "nothing was caught then, add a row for it with no animal. If none was held, renumber the occasions.",
            )
    elif timed and not wide.has_order(table, when, labels) and (np.diff(occasion) < 0).any():
        table.account.warn(
            "order_of_occasions",
            f"{table.name}: the occasions in {when} were taken in the order in which they first appear: "
            f"{listing(labels)}. Number or date them, or sort the rows by time.",
        )

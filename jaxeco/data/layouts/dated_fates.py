"""Fates by day: a row for each animal or nest with its dates, or a row for each check of it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.histories import coded
from jaxeco.data.layouts.histories.rows import ANIMAL_NAMES, row_counts
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, stacked_index
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.dates import date_text, parse_dates
from jaxeco.data.tables.roles import codes_of, determines
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

NAMES = {
    "nest": ("nest", "nest id", "id"),
    "animal": ANIMAL_NAMES[:-1],
    "entry": ("entry", "first found", "found", "date found", "entry date", "start", "start date", "tagged", "collared"),
    "last_alive": ("last_alive", "last present", "last active"),
    "exit": ("exit", "last checked", "exit date", "end", "end date", "stop"),
    "date": ("date", "day", "visit date", "check date"),
    "age_found": ("age_found", "age when found"),
    "age_day1": ("age_day1",),
}
YEAR = 365.25
LAST_DAY_NUMBER = 1000
"""Numbers past this are dates that have lost their format, and the days are then counted from the first."""


class _Lives(NamedTuple):
    """For each unit, its row of the table and three days. `checks` has each row's unit and day, in a long table."""

    names: list[str]
    rows: np.ndarray
    entry: np.ndarray
    last_alive: np.ndarray
    exit: np.ndarray
    checks: tuple[np.ndarray, np.ndarray] | None = None


def fate_arrays(units: str, survived: np.ndarray, died: np.ndarray, freq: np.ndarray) -> dict[str, Variable]:
    axes = (units, "occasion")
    return {"survived": Variable(axes, survived), "died": Variable(axes, died), "freq": Variable(units, freq)}


def read_dated(table: Table, source: Source, units: str) -> Survey:
    known = (units, "entry", "last_alive", "exit", "date", *(("age_found", "age_day1") if units == "nest" else ()))
    table.check_roles((*known, "fate", "freq"))
    check_keys(table, source, f"{units}s with dates", uses=("occasions", *(["occasion_days"] * (units == "animal"))))
    roles = {role: table.find(*NAMES[role]) for role in known}
    freq, roles["freq"] = row_counts(table, least=0)
    table, freq = table.without(freq == 0, "with a count of 0"), freq[freq > 0]
    is_long = not (roles["entry"] and roles["exit"])
    if is_long and not (roles[units] and roles["date"]):
        needs = "FirstFound, LastPresent, LastChecked and Fate" if units == "nest" else "entry, exit and fate"
        raise InputError(
            f"{table.name} has no fates among its columns: {listing(table.columns)}. It needs {needs}, or a row for "
            f"each check with {units}, date and status. Give other names in [data] columns, as entry, last_alive, "
            f"exit, fate, {units} or date."
        )
    roles |= dict.fromkeys(("entry", "last_alive", "exit") if is_long else ("date",))
    dead, roles["fate"] = coded.deaths(table)
    lives = (_from_checks if is_long else _from_rows)(table, roles, dead, units)
    is_idle = lives.exit == lives.entry
    table.account.leave_out(table.lines[lives.rows[is_idle]], f"of {units}s that were followed for no time")
    if is_idle.all():
        raise InputError(f"{table.name}: no {units} was followed from one day to another. Check the dates.")
    covariates = Covariates()
    origin = _origins(table, lives, units, covariates, ~is_idle)
    rows, entry, last_alive, end = (each[~is_idle] for each in (lives.rows, *(day - origin for day in lives[2:5])))
    first = min(int(entry.min()), 1)
    limits.check_shape(table.name, len(rows), int(end.max()) - first)
    day = np.arange(first, end.max())
    survived, died = ((day >= a[:, None]) & (day < b[:, None]) for a, b in ((entry, last_alive), (last_alive, end)))
    observed, labels = fate_arrays(units, survived, died, freq[rows]), [*map(str, day)]

    others = table.others(roles.values())
    if (age := _ages(table, roles, rows, entry)) is not None:
        observed["age_found"] = Variable(units, age)
    if lives.checks is None:
        sets, alone = companions(others, labels, least=len(labels))
        covariates.add_columns(table, [column for column in alone if column not in sets], units, rows)
        for name, group in sets.items():
            index = stacked_index(group, np.arange(len(day)), rows[:, None], len(table))
            covariates.add(name, Cells(table, list(group.values()), (units, "occasion"), index, survived | died))
    else:
        unit, when = lives.checks
        on_day = np.full((len(is_idle), len(day) + 2), -1)
        on_day[unit, np.clip(when - origin[unit] - first, 0, len(day) + 1)] = np.arange(len(table))
        observed["checked"] = Variable((units, "occasion"), on_day[~is_idle, 1:-1] >= 0)
        _add_from_checks(covariates, table, others, units, unit, on_day[~is_idle, :-2], ~is_idle)
    period = int(source.occasion_days or 1)
    covariates.add_occasions(_by_day(table, source, len(day), period), {"occasion": len(day)}, table)
    totals = {f"{units}s": freq[rows].sum(), "deaths or failures": freq[rows] @ died.any(1)}
    totals["days followed"] = freq[rows] @ (survived | died).sum(1)
    facts = {"intervals": [1 / period] * len(day), "period": period} | covariates.facts()
    coords = {units: np.array(lives.names, object)[~is_idle].tolist(), "occasion": labels}
    account = table.accounted(roles, totals)
    return Survey("fates", table.name, coords, observed, covariates.variables, facts, table.lines[rows], account)


def _days(table: Table, columns: list[str]) -> list[np.ndarray]:
    """Whole numbers, or dates that are read together, so that one column can tell the others' order."""
    if not any(np.isnan(numbers[~gaps]).any() for numbers, gaps in (wide.try_codes(table, each) for each in columns)):
        return [table.counts(column) for column in columns]
    codes, values = pd.factorize(np.concatenate([table.labels(column, exact=True) for column in columns]))
    days, unsure = (each[codes].reshape(len(columns), -1) for each in parse_dates(values, table.spelling.dates))
    for column, own, is_unsure in zip(columns, days, unsure, strict=True):
        mend = 'Set dates = "day-first" or dates = "month-first" in [data], or write dates as 2024-02-01.'
        table.require(~is_unsure, column, f"could have the day or the month first. {mend}")
        table.require(own > 24, column, "is not a date, as others are. Write it as 2024-05-17.")
    return list(days.astype(np.int64))


def _from_rows(table: Table, roles: dict[str, Any], dead: np.ndarray, units: str) -> _Lives:
    if units == "nest" and not roles["last_alive"]:
        table.column("last_alive", *NAMES["last_alive"])
    began, alive, ended = roles["entry"], roles["last_alive"] or roles["exit"], roles["exit"]
    entry, last_alive, end = _days(table, [began, alive, ended])
    for column, days in ((alive, last_alive), (ended, end)):
        table.require(
            days >= entry, column, f"comes before {began}: a {units} is not checked before it is found. Correct it."
        )
    table.require(end >= last_alive, ended, f"comes before {alive}. Correct one of them.")
    if not roles["last_alive"]:
        table.require(~dead | (end > entry), ended, "is a death on the day of entry. Add a day, or remove the row.")
        last_alive = end - dead
    mend = f"Correct the dates or the fate. In column {roles['fate']}, a 1 means a death or a failure."
    table.require(
        ~dead | (end > last_alive), ended, f"is also a day on which this {units} was alive, yet it died. {mend}"
    )
    if (unsure := ~dead & (end > last_alive)).any():
        table.account.note(f"A {units} that did not die counts only until {alive} ({table.places(unsure)}).")
    names: Any = table.labels(roles[units], exact=True) if roles[units] else None
    if names is None or pd.Index(names).has_duplicates:
        names, roles[units] = wide.ordinals(len(table)), None
    return _Lives(list(names), np.arange(len(table)), entry, last_alive, np.where(dead, end, last_alive))


def _from_checks(table: Table, roles: dict[str, Any], dead: np.ndarray, units: str) -> _Lives:
    """A unit is followed from its first check to the first that finds it dead or finished, or else to its last."""
    (day,), (unit, names) = _days(table, [roles["date"]]), pd.factorize(table.labels(roles[units]))
    checks = pd.DataFrame({"day": day, "unit": unit})

    def earliest(rows: np.ndarray) -> np.ndarray:
        return checks[rows].groupby("unit")["day"].min().reindex(range(len(names)), fill_value=day.max() + 1).to_numpy()

    death, finished = earliest(dead), earliest(coded.says(table, roles["fate"], coded.ENDED_WORDS))
    table.require(
        dead | (day < death[unit]), roles["fate"], f"comes on or after the day this {units} was found dead. Correct it."
    )
    entry, is_counted = earliest(day == day), day <= np.minimum(death, finished)[unit]
    table.account.leave_out(table.lines[~is_counted], f"after the {units}'s end")
    last_alive = entry.copy()
    np.maximum.at(last_alive, unit[is_counted & ~dead], day[is_counted & ~dead])
    rows = checks.groupby("unit")["day"].idxmin().to_numpy()
    return _Lives(list(names), rows, entry, last_alive, np.where(death < finished, death, last_alive), (unit, day))


def _origins(table: Table, lives: _Lives, units: str, covariates: Covariates, kept: np.ndarray) -> np.ndarray:
    """Each unit's day 0. Nests of several years are laid over each other, from the end of the longest lull."""
    entry = lives.entry
    if lives.exit.max() <= LAST_DAY_NUMBER or (units == "animal" and entry.min() <= LAST_DAY_NUMBER):
        return np.zeros_like(entry)
    years = np.zeros(len(entry), int)
    if units == "nest" and np.ptp(entry) > YEAR / 2:
        in_year = np.unique(entry % YEAR)
        start = in_year[np.diff(in_year, prepend=in_year[-1] - YEAR).argmax()]
        years = ((entry - start + 1) // YEAR).astype(int)
        years -= years.min()
    shift = np.round(years * YEAR).astype(int)
    day_one = (entry - shift)[kept].min()
    again = ", and the count starts again each year" * bool(years.any())
    table.account.note(f"Day 1 is {date_text(day_one)}{again}.")
    if again and not table.named("season"):
        covariates.variables["season"] = Variable(units, (years[kept] + 1).astype(str).astype(object))
    return day_one - 1 + shift


def _ages(table: Table, roles: dict[str, Any], rows: np.ndarray, entry: np.ndarray) -> np.ndarray | None:
    if "age_found" not in roles:
        return None
    column = roles["age_found"] or roles["age_day1"]
    if (plain := table.named("age")) and plain != column and not np.isnan(table.try_numbers(plain)[0]).all():
        raise InputError(
            f"{table.name} has a column {plain}, which would stand in the place of the nest's age on each day. If it "
            f'is the age when found, set columns = {{ age_found = "{plain}" }} in [data]. If not, rename it.'
        )
    if column is None:
        return None
    found = table.take(rows)
    age = found.counts(column, missing=True, least=None) + (0 if roles["age_found"] else entry - 1)
    if np.isnan(age).any():
        table.account.note(
            f"{column} is missing for some nests ({found.places(np.isnan(age))}), so no formula can use age."
        )
        return None
    found.require(
        (age >= 0) & (age <= LAST_DAY_NUMBER), column, "gives an age that no nest has when it is found. Correct it."
    )
    return age.astype(np.int64)


def _add_from_checks(
    covariates: Covariates,
    table: Table,
    columns: list[str],
    units: str,
    unit: np.ndarray,
    on_day: np.ndarray,
    kept: np.ndarray,
) -> None:
    """A covariate that changes between checks keeps, on each day, its value at the latest check."""
    latest = np.take_along_axis(
        on_day, np.maximum.accumulate(np.where(on_day >= 0, np.arange(on_day.shape[1]), 0), 1), 1
    )
    for column in columns:
        codes = codes_of(table, column)
        if determines(unit, codes):
            rows = np.full(len(kept), -1)
            rows[unit[codes >= 0]] = np.flatnonzero(codes >= 0)
            covariates.add_columns(table, [column], units, rows[kept])
        else:
            covariates.add(column, Cells(table, [column], (units, "occasion"), latest))


def _by_day(table: Table, source: Source, days: int, period: int) -> dict[str, list[Any]]:
    """[data] occasions may list each period, or each day with the last, which starts no interval."""
    periods = -(-days // period)
    for name in (name for name, values in source.occasions.items() if period > 1 and len(values) != periods):
        raise InputError(f"[data] occasions: {name} needs a value for each of the {periods} periods of {table.name}.")
    lists = {name: np.repeat(np.array(each, object), period).tolist() for name, each in source.occasions.items()}
    return {name: each[:days] if len(each) <= days + period else each for name, each in lists.items()}

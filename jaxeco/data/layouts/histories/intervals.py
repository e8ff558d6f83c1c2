"""The times between occasions: as given, from dates, or even unless the file shows otherwise."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import parse_numbers, squash, text_of
from jaxeco.data.source import DAYS_IN, Source
from jaxeco.data.tables.covariates import Covariates
from jaxeco.data.tables.dates import AMBIGUOUS_DATE, day_numbers, is_date, parse_dates
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

UNEVEN = 1.5
"""The ratio of the longest interval to the shortest, past which dates beside numbered occasions belie even ones."""
_NOT_OF_CAPTURE = ("birth", "born", "hatch", "dob", "enter", "entry", "death", "process")


def interval_facts(
    table: Table, source: Source, occasions: list[str], covariates: Covariates, timed: bool
) -> dict[str, Any]:
    """`uneven` is a message for the models to which the time between occasions matters."""
    given = source.intervals if source.intervals is not None else table.facts.get("intervals")
    if source.intervals is not None and not timed:
        table.account.note("[data] intervals changes nothing in a closed population.")
    if isinstance(given, str):
        return {"intervals": _from_dates(table, given, occasions, covariates)}
    if given is not None:
        if len(given) != len(occasions) - 1:
            raise InputError(
                f"[data] intervals has {len(given)} values, but the {len(occasions)} occasions of {table.name} have "
                f"{len(occasions) - 1} intervals between them. Give one value for each."
            )
        return {"intervals": [float(value) for value in given]}

    even: dict[str, Any] = {"intervals": [1.0] * (len(occasions) - 1)}
    days = _days(occasions, table.spelling.dates)
    times = days if days is not None else parse_numbers(np.array(occasions, object), table.spelling)[0]
    steps = np.diff(times).round(6)
    if not (steps > 0).all() or len(set(steps)) < 2:
        if timed and days is None:
            _question_even(table, covariates)
        return even
    if timed and days is not None:
        unit = _unit(steps)
        steps = (steps / DAYS_IN[unit]).round(6)
        table.account.warn(
            "intervals",
            f"The dates of {table.name} are not evenly spaced, so the intervals were taken from them, as "
            f"{listing(_shown(steps).split(', '))}, and rates are for one {unit[:-1]}. Choose the unit in [data], as "
            'intervals = "days", "weeks", "months" or "years", or list the intervals.',
        )
        return {"intervals": steps.tolist()}
    message = (
        f"The occasions of {table.name} are not evenly spaced: {listing(occasions)}. Give the times between them in "
        f"[data], such as intervals = [{listing(map(text_of, steps), len(steps))}]."
    )
    return even | {"uneven": message}


def _from_dates(table: Table, unit: str, occasions: list[str], covariates: Covariates) -> list[float]:
    days = _days(occasions, table.spelling.dates)
    if days is not None:
        found = [("the occasions", [days])]
    else:
        found = [(name, readings) for name, readings in _dated(covariates) if squash(name) != "year"]
    if not found:
        raise InputError(
            f'[data] intervals = "{unit}" needs dates, and {table.name} has none that rise from each occasion to the '
            "next. Add a column of dates, or list the intervals."
        )
    name, readings = found[0]
    if len(readings) > 1:
        cell = next(value for value in covariates.variables[name].values.ravel() if value)
        raise InputError(f"{table.name}, column {name}: {AMBIGUOUS_DATE.format(cell=cell)}")
    steps = (np.diff(readings[0]) / DAYS_IN[unit]).round(6)
    if (steps <= 0).any():
        raise InputError(f"The occasions of {table.name} are not in order of time: {listing(occasions)}. Sort them.")
    table.account.note(f"The intervals are the {unit} between the dates of {name}: {_shown(steps)}.")
    return steps.tolist()


def _question_even(table: Table, covariates: Covariates) -> None:
    for name, readings in _dated(covariates):
        steps = [np.diff(times) for times in readings]
        if all(len(each) and each.max() > UNEVEN * each.min() for each in steps):
            unit = "years" if squash(name) == "year" else _unit(steps[0])
            shown = _shown(steps[0] / (1 if squash(name) == "year" else DAYS_IN[unit]))
            table.account.warn(
                "intervals",
                f"The occasions of {table.name} were taken as evenly spaced, but by {name} they are {shown} {unit} "
                f"apart. Set intervals = [{shown}] in [data] or, if even steps are meant, a list of ones.",
            )
            return


def _dated(covariates: Covariates) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The covariates that could date the occasions, and each occasion's middle date by every reading that rises."""
    dates = covariates.facts().get("dates", [])
    for name in sorted(covariates.variables, key=lambda name: (squash(name) != "date", squash(name) == "year")):
        variable = covariates.variables[name]
        if "occasion" not in variable.dims or any(word in squash(name) for word in _NOT_OF_CAPTURE):
            continue
        codes, distinct = pd.factorize(variable.values.ravel())
        if not len(distinct):
            continue
        found: list[np.ndarray | None]
        if variable.dtype == object:
            found = list(_despite_slips(distinct))
        elif squash(name) == "year" or ((name in dates or "date" in squash(name)) and _are_day_numbers(distinct)):
            found = [distinct]
        else:
            found = [_days(list(map(text_of, distinct)), None)] if "date" in squash(name) else []
        with warnings.catch_warnings(action="ignore"):  # An occasion with no date has no median.
            spread = [np.append(days, np.nan)[codes] for days in found if days is not None]
            middles = [np.nanmedian(days.reshape(-1, variable.shape[-1]), axis=0) for days in spread]
        if rising := [times for times in middles if (np.diff(times) > 0).all()]:
            yield name, rising[: 1 if np.array_equal(rising[0], rising[-1]) else 2]


def _despite_slips(cells: np.ndarray) -> Iterator[np.ndarray]:
    """The day numbers in each order of day and month that reads the most cells, if those are nearly all."""
    if sum(map(is_date, cells[:5])) > len(cells[:5]) / 2:
        readings = [parse_dates(cells, order)[0] for order in ("day-first", "month-first")]
        best = max(0.8, *(np.isfinite(days).mean() for days in readings))
        yield from (days for days in readings if np.isfinite(days).mean() >= best)


def _are_day_numbers(values: np.ndarray) -> bool:
    """As a spreadsheet counts days, and not as hours, days of the year or 20240131."""
    return bool(values.min() > 3000 and values.max() < 100_000)


def _days(labels: list[str], order: str | None) -> np.ndarray | None:
    return day_numbers(np.array([label.removeprefix("X") for label in labels], object), order)


def _unit(days: np.ndarray) -> str:
    return "years" if np.median(days) > 180 else "days"


def _shown(steps: np.ndarray) -> str:
    return ", ".join(f"{step:.4g}" for step in steps)

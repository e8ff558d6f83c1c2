"""Dates as the day numbers of a spreadsheet, and times of day as hours since midnight.

dateutil, which pandas also falls back on, is not used. It makes dates of 5, 1-2 and May by adding today's year, and
decides the order of day and month cell by cell. A column needs one order, and a refusal if its cells do not show it.
"""

import datetime as dt
import re
from typing import Any

import numpy as np

from jaxeco.data.formats.values import fold

AMBIGUOUS_DATE = (
    "the date {cell!r} could have the day or the month first. "
    'Set dates = "day-first" or dates = "month-first" in [data], or write dates as 2024-02-01.'
)
_EPOCH = dt.date(1899, 12, 30).toordinal()  # So a date that has lost its format in Excel reads the same.
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(r"(?:^|[ t]|(?<=, ))(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PARTS = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/., 年]+(\d{1,2}|[a-z]{3,9})[-/., 月]+(\d{1,4})日?")
_DIGITS_ALONE = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")


def parse_dates(cells: np.ndarray, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells of one column as numbers, NaN where they are not dates or times, and which are ambiguous."""
    day_first, month_first = np.array([_readings(cell) for cell in cells], float).reshape(-1, 2).T
    only_day = np.isnan(month_first) & ~np.isnan(day_first)
    only_month = np.isnan(day_first) & ~np.isnan(month_first)
    if order is None and only_day.any() != only_month.any():
        order = "day-first" if only_day.any() else "month-first"
    if order is not None:
        return (day_first if order == "day-first" else month_first), np.zeros(len(cells), bool)
    unsure = (day_first != month_first) & ~(np.isnan(day_first) & np.isnan(month_first))
    return np.where(unsure, np.nan, day_first), unsure


def is_clock_time(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(fold(cell)))


def is_date(cell: Any) -> bool:
    """Whether a cell is a date in either order of day and month."""
    return not is_clock_time(cell) and not np.isnan(_readings(cell)).all()


def day_numbers(cells: np.ndarray, order: str | None) -> np.ndarray | None:
    """The cells as day numbers if every one is plainly a date. Here that may be written 20240131."""
    if not len(cells) or not is_date(_DIGITS_ALONE.sub(r"\1-\2-\3", fold(cells[0]))):
        return None
    days = parse_dates(np.array([_DIGITS_ALONE.sub(r"\1-\2-\3", fold(cell)) for cell in cells], object), order)[0]
    return None if np.isnan(days).any() else days


def date_text(day: float) -> str:
    return dt.date.fromordinal(_EPOCH + int(day)).isoformat()


def _readings(cell: Any) -> tuple[float, float]:
    """The value if days come first, and if months do."""
    text = fold(cell)
    hours = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        hours = hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
        text = text[: clock.start()].rstrip(", ")
        if not text:
            return hours, hours
    parts = _PARTS.fullmatch(_ORDINAL.sub("", _WEEKDAY.sub("", text)))
    if parts is None:
        return np.nan, np.nan
    first, second, third = parts.groups()
    if first.isdigit() and len(first) == 4:
        days = (_days(first, second, third),) * 2
    elif first.isalpha():
        days = (_days(third, first, second),) * 2
    elif second.isalpha():
        days = (_days(third, second, first),) * 2
    else:
        days = _days(third, second, first), _days(third, first, second)
    return days[0] + hours / 24, days[1] + hours / 24


def _days(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4):
        return np.nan
    named = [number for number, name in enumerate(MONTHS, 1) if name.startswith(month)]
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return dt.date(century + int(year), named[0] if named else int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan

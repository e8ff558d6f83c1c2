"""Time stamps by the million. Their dates and their clock times repeat, so each distinct one is parsed once."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.data.formats.values import text_of
from jaxeco.data.tables.dates import AMBIGUOUS_DATE, is_date, parse_dates
from jaxeco.data.tables.table import Table

_STAMP = re.compile(r"(.{6,40}?)[ T,_]+(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?)(?:\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?")
_AT_A_TIME = 50_000
_UNSPACED = re.compile(r"((?:19|20)\d\d):?(\d\d):?(\d\d)")
_SPREADSHEET_DAY = re.compile(r"[2-6]\d{4}([.,]\d+)?")


class Moments(NamedTuple):
    """In days: the day number and time as written, whether a time was written, and the offset from UTC, or NaN."""

    clock: np.ndarray
    timed: np.ndarray
    offset: np.ndarray

    def local(self, offset: np.ndarray) -> np.ndarray:
        """On the clock of another offset. Where either is unknown, the time stands as it was written."""
        return self.clock + np.nan_to_num(offset - self.offset)


def read_moments(table: Table, columns: Sequence[str]) -> list[Moments]:
    """Columns are read together, so that one date can show the order of day and month in all. Gaps are NaN."""
    codes, stamps = table.distinct(np.concatenate([table.cells[column].to_numpy(object) for column in columns]))
    seen: tuple[dict[str, int], ...] = ({}, {}, {})
    places = np.empty((len(stamps), 3), np.int32)
    for first in range(0, len(stamps), _AT_A_TIME):
        some = slice(first, first + _AT_A_TIME)
        for at, parts in enumerate(zip(*map(_parts, stamps[some]), strict=True)):
            places[some, at] = [seen[at].setdefault(part, len(seen[at])) for part in parts]
    dates, clocks, zones = (np.array(list(own), object) for own in seen)
    days, unsure = _days(dates, table.spelling.dates)
    hours = np.array([*map(_hours, clocks)], float)
    clock = days[places[:, 0]] + hours[places[:, 1]] / 24
    for at in np.flatnonzero(np.append(np.isnan(clock), False)[codes])[:1]:
        cell, (column, row) = text_of(stamps[codes[at]]), divmod(int(at), len(table))
        problem = f"{cell!r} is not a date. Write it as 2024-05-31, or as 2024-05-31 21:40."
        table.refuse(
            row, columns[column], AMBIGUOUS_DATE.format(cell=cell) if unsure[places[codes[at], 0]] else problem
        )
    timed = ((clocks != "")[places[:, 1]]) | (clock % 1 > 0)
    offset = np.array([*map(_offset, zones)], float)[places[:, 2]]
    by_column = codes.reshape(len(columns), -1)
    clock, timed, offset = np.append(clock, np.nan), np.append(timed, False), np.append(offset, np.nan)
    return [Moments(clock[own], timed[own], offset[own]) for own in by_column]


def dated_columns(table: Table, words: str) -> list[str]:
    """The columns with one of these words in their heading, whose first cells hold a date."""
    named = [column for column in table.columns if re.search(words, column, re.IGNORECASE)]
    return [column for column in named if any(map(is_date, table.cells[column].to_numpy()[:20]))]


def _parts(stamp: object) -> tuple[str, ...]:
    text = (stamp if isinstance(stamp, str) else text_of(stamp)).upper()
    return found.groups("") if (found := _STAMP.fullmatch(text)) else (text, "", "")


def _days(dates: np.ndarray, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Beyond the usual forms: 2024:05:31 as in a photograph's own data, 20240531, and a spreadsheet's day number."""
    usual = ["-".join(found.groups()) if (found := _UNSPACED.fullmatch(date)) else date for date in dates]
    days, unsure = parse_dates(np.array(usual, object), order)
    numbers = [float(date.replace(",", ".")) if _SPREADSHEET_DAY.fullmatch(date) else np.nan for date in dates]
    return np.where(days > 24, days, numbers), unsure  # A time of day alone parses to its hour.


def _hours(clock: str) -> float:
    hour, minute, second = (int(part or 0) for part in [*clock.rstrip(" APM").split(":"), "", ""][:3])
    hour = hour % 12 + 12 * clock.endswith("PM") if clock.endswith("M") else hour
    return hour + minute / 60 + second / 3600 if hour <= 24 and max(minute, second) <= 60 else np.nan


def _offset(zone: str) -> float:
    if zone[:1] not in ("+", "-"):
        return 0.0 if zone else np.nan
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return (minutes if zone[0] == "+" else -minutes) / 1440

"""When each camera was out, and when it was working: from dates of set-up and retrieval, or from a column a day."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import squash
from jaxeco.data.layouts.detections.cameras.moments import Moments, dated_columns, read_moments
from jaxeco.data.tables.dates import date_text, parse_dates
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

_STARTS = (
    "deployment start",
    "setup date",
    "start date",
    "start",
    "setup",
    "date set",
    "date out",
    "deployed",
    "begin date",
)
_ENDS = (
    "deployment end",
    "retrieval date",
    "end date",
    "end",
    "retrieval",
    "date retrieved",
    "date in",
    "retrieved",
    "stop",
)
_PROBLEM = re.compile(r"(problem\d*)(from|to)")


class Spans(NamedTuple):
    """Stretches of time in local day numbers, each with the row of the deployments that it belongs to."""

    row: np.ndarray
    start: np.ndarray
    end: np.ndarray


class Deployments(NamedTuple):
    """`out` has a span for each row, within which a record is believed. `working` is what counts as effort."""

    out: Spans
    working: Spans
    offset: np.ndarray
    columns: list[str]


def read_deployments(table: Table) -> Deployments:
    """A date with no time stands for its noon, as in camtrapR. A problem with no times takes both its days whole."""
    start = choose(table, "start", (*_STARTS, *dated_columns(table, "start|begin|set.?up|install")), sure=3)
    end = choose(table, "end", (*_ENDS, *dated_columns(table, "end|retriev|remov|pull")), sure=3)
    if start is None or end is None:
        return _by_day(table)
    problems = _problem_columns(table)
    columns = [start, end, *(column for pair in problems for column in pair)]
    first, last, *faults = read_moments(table, columns)
    for column, moments in ((start, first), (end, last)):
        table.require(~np.isnan(moments.clock), column, "stands where a date is needed. Fill it in, or remove the row.")

    def span(begins: Moments, ends: Moments, column: str) -> Spans:
        whole = Spans(np.arange(len(table)), begins.local(first.offset), ends.local(first.offset) + ~ends.timed)
        problem = "comes before its start. Correct it, or look at the order of day and month."
        table.require(~((whole.end < whole.start) | ((whole.end == whole.start) & ~ends.timed)), column, problem)
        return whole

    out = span(first, last, end)
    working = Spans(out.row, out.start + 0.5 * ~first.timed, out.end - 0.5 * ~last.timed)
    # A camera that was set and fetched on one date ran for some of it.
    working = working._replace(end=np.where(working.end > working.start, working.end, out.end))
    for pair, begins, ends in zip(problems, faults[::2], faults[1::2], strict=True):
        for column, own, other in ((pair[0], begins, ends), (pair[1], ends, begins)):
            mend = "leaves a problem with one end. Give both: the day of retrieval, if the camera never recovered."
            table.require(~np.isnan(own.clock) | np.isnan(other.clock), column, mend)
        working = _without(working, span(begins, ends, pair[1]))
    return Deployments(out, working, first.offset, columns)


def _problem_columns(table: Table) -> list[tuple[str, str]]:
    ends: dict[str, dict[str, str]] = {}
    for column in table.columns:
        if found := _PROBLEM.fullmatch(squash(column)):
            ends.setdefault(found[1], {})[found[2]] = column
    for lone in (pair for pair in ends.values() if len(pair) < 2):
        raise InputError(f"{table.name} has {listing(lone.values())} alone. A problem needs both _from and _to.")
    return [(pair["from"], pair["to"]) for pair in ends.values()]


def _without(spans: Spans, holes: Spans) -> Spans:
    """`holes` has a span for each row, of NaN where there is none."""
    begins, ends = (np.nan_to_num(own[spans.row], nan=np.inf) for own in (holes.start, holes.end))
    start = np.concatenate([spans.start, np.maximum(spans.start, ends)])
    end = np.concatenate([np.minimum(spans.end, begins), spans.end])
    return Spans(*(own[end > start] for own in (np.tile(spans.row, 2), start, end)))


def _by_day(table: Table) -> Deployments:
    """camtrapR's matrix of camera operation: the share of each day that was worked, and NA before and after."""
    headings = np.array([column.removeprefix("X") for column in table.columns], object)
    days = np.floor(parse_dates(headings, table.spelling.dates)[0])
    columns, days = [column for column, day in zip(table.columns, days, strict=True) if day > 24], days[days > 24]
    if len(columns) < 2:
        raise InputError(
            f"{table.name} does not say when each camera was out. It has: {listing(table.columns, 24)}. Name two "
            'columns in [data], as columns = { start = "set", end = "fetched" }, or give a column for each date.'
        )
    shares = np.stack([table.numbers(column, missing=True, least=0) for column in columns], 1)
    for row in np.flatnonzero(np.isnan(shares).all(1))[:1]:
        table.refuse(row, None, f"there is no entry from {date_text(days.min())} on. Fill it in, or remove the row.")
    when = np.where(np.isnan(shares), np.nan, days)
    out = Spans(np.arange(len(table)), np.nanmin(when, 1), np.nanmax(when, 1) + 1)
    row, at = np.nonzero(shares > 0)
    working = Spans(row, days[at], days[at] + np.minimum(shares[row, at], 1))
    return Deployments(out, working, np.full(len(table), np.nan), columns)


def merged(spans: Spans, unit: np.ndarray) -> Spans:
    """Spans cut so that none overlaps another of its unit: two cameras at one site work the same days once."""
    row, start, end = (own[np.lexsort((spans.start, unit[spans.row]))] for own in spans)
    reached = pd.Series(end).groupby(unit[row]).cummax().groupby(unit[row]).shift().to_numpy()
    start = np.fmax(start, reached)
    return Spans(*(own[end > start] for own in (row, start, end)))


def covering(out: Spans, keys: np.ndarray, key: np.ndarray, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """For each record, the row with its `key` whose camera was out at some time from `early` to `late`, or -1."""
    order = np.lexsort((out.start, keys))
    ends = pd.Series(out.end[order])
    # Among the deployments that have begun, the one that ends last is the one to ask.
    is_longest = ends == ends.groupby(keys[order]).cummax()
    longest = order[np.maximum.accumulate(np.where(is_longest, np.arange(len(order)), 0))]
    # Complex numbers sort by their real part, and then by their imaginary one.
    begun = np.searchsorted(keys[order] + 1j * out.start[order], key + 1j * late, "right") - 1
    row = longest[begun]
    return np.where((begun >= 0) & (keys[row] == key) & (out.end[row] >= early), row, -1)

"""Giving a role to a column: choosing among several by their contents, and joining a list of them into one."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import squash
from jaxeco.data.tables.columns import ordered_codes
from jaxeco.data.tables.dates import date_text, day_numbers, is_clock_time, parse_dates
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices

_PARTS_OF_A_DATE = ("(year|yr|yyyy|yy)", "(month|mon|mo|mm)", "(day|dd|dy)")


def choose(
    table: Table, role: str, names: Sequence[str], fits: Callable[[str], bool] = lambda _: True, sure: int = 1
) -> str | None:
    """The column for a role: the one that `[data] columns` names, or the first of `names` whose contents fit.

    If another fits too, and groups the rows otherwise, a warning says how to choose it. Taking one of the first
    `sure` names needs only a note. If none fits, the first is given, so that its cells can be refused.
    """
    if given := next((name for name in (role, *names) if name in table.roles), None):
        return table.find(given, *names)
    found = candidates(table, names)
    fitting = [column for column in found if fits(column)] if len(found) > 1 else found
    if not fitting:
        return next(iter(found), None)
    taken = fitting[0]
    for other in [column for column in fitting[1:] if not groups_alike(table, taken, column)][:1]:
        message = (
            f"In {table.name}, both {taken} and {other} could be the {role}, and {taken} was taken. Say which in "
            f'[data], as columns = {{ {role} = "{taken}" }} or columns = {{ {role} = "{other}" }}.'
        )
        if squash(taken) in map(squash, names[:sure]):
            table.account.note(message)
        else:
            table.account.warn("ambiguous_column", message)
    return table.named(taken)


def candidates(table: Table, names: Sequence[str]) -> list[str]:
    """The columns of these names, in their order, but for those that `[data] columns` has given a role."""
    spoken_for = {squash(name) for name in table.roles.values() if isinstance(name, str)}
    order = {squash(name): at for at, name in reversed(list(enumerate(names)))}
    found = [column for column in table.columns if squash(column) in order and squash(column) not in spoken_for]
    return sorted(found, key=lambda column: order[squash(column)])


def codes_of(table: Table, column: str) -> np.ndarray:
    """A number for each row's label, and -1 in a gap."""
    return pd.factorize(table.labels(column, missing=True))[0]


def determines(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether rows with the same first code always have the same second one. Gaps are passed over."""
    known = (first >= 0) & (second >= 0)
    one_of_each = np.zeros(int(first.max(initial=0)) + 1, second.dtype)
    one_of_each[first[known]] = second[known]
    return bool((one_of_each[first[known]] == second[known]).all())


def groups_alike(table: Table, one: str, other: str) -> bool:
    first, second = codes_of(table, one), codes_of(table, other)
    return determines(first, second) and determines(second, first)


def holds_clock_times(table: Table, column: str) -> bool:
    """Whether most of a column is times of day with no date."""
    values = table.distinct(table.raw(column))[1][:200]
    return 2 * sum(map(is_clock_time, values)) > len(values)


def days_of(table: Table, column: str) -> np.ndarray | None:
    """Each row's day number, with its time of day and NaN in the gaps, if the whole column is plainly dates."""
    codes, values = table.distinct(table.raw(column))
    days = day_numbers(values, table.spelling.dates)
    return None if days is None else np.append(days, np.nan)[codes]


def with_joined(table: Table, role: str) -> Table:
    """The table with one more column, for a role to which `[data] columns` gives a list. The first varies slowest.

    A year, a month and a day make a date, in whatever order they are listed.
    """
    listed = table.roles.get(role)
    if not isinstance(listed, list) or len(listed) < 2:
        return table
    parts = []
    for name in listed:
        if (column := table.named(name)) is None:
            raise InputError(f"[data] columns: {table.name} has no column {name!r}. {choices(name, table.columns)}")
        parts.append(column)
    dated = [column for pattern in _PARTS_OF_A_DATE for column in parts if re.fullmatch(pattern, squash(column))]
    make_a_date = len(dated) == len(parts) == 3
    orders = [ordered_codes(table, column) for column in (dated if make_a_date else parts)]
    keys, codes = np.unique(np.column_stack([order[0] for order in orders]), axis=0, return_inverse=True)
    labels = [" ".join(order[1][at] for order, at in zip(orders, key, strict=True)) for key in keys]
    if make_a_date:
        days = parse_dates(np.array([re.sub(r"^(\d\d) ", r"20\1 ", label) for label in labels], object), None)[0]
        table.require(~np.isnan(days)[codes.ravel()], dated[2], "is no day of that month and year. Correct the date.")
        labels = list(map(date_text, days))
    name = " + ".join(parts)
    table.account.add_roles({role: parts})
    cells = table.cells.assign(**{name: pd.Series(np.array(labels, object)[codes.ravel()], dtype=object)})
    return replace(table, cells=cells, roles=table.roles | {role: name}, levels=table.levels | {name: labels})

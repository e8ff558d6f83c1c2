"""From a path, a DataFrame or an array to a Table, with the settings of `[data]` applied."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.formats.opening import read_cells
from jaxeco.data.formats.values import Spelling, fold, squash
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.keys import joined_labels, match_labels, shared_keys
from jaxeco.data.tables.settings import answer_for_formats
from jaxeco.data.tables.sheets import array_table, cells_table, frame_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing

SITE_NAMES = ("site", "site id", "site name", "station", "id", ROW_NAMES)


def read_table(file: Any, source: Source) -> Table:
    """Any one table, as it is. `source` gives only the options for reading."""
    spelling = Spelling(source.decimal, source.dates, frozenset(map(fold, as_list(source.missing))))
    if isinstance(file, str | os.PathLike):
        return cells_table(read_cells(os.fspath(file), source), spelling)
    if isinstance(file, pd.Series | Mapping):
        try:
            file = pd.DataFrame(file)
        except ValueError as error:
            raise InputError(f"The data do not make a table: {error}. Give columns of one length.") from None
    if isinstance(file, pd.DataFrame):
        return frame_table(file, "the DataFrame", spelling)
    if hasattr(file, "columns") and hasattr(file, "to_dict"):  # Polars and its kin.
        return read_table({name: list(file[name]) for name in file.columns}, source)
    return array_table(file, "the array", spelling)


def main_table(source: Source) -> Table:
    """The table of `[data] file`, which answers to the roles of `columns` and has only the rows of `keep`."""
    if source.file is None:
        raise InputError('There are no data. Name a file in [data], as file = "birds.csv", or pass one with --data.')
    table = read_table(source.file, source)
    table.require_rows()
    roles = {
        role: given[0] if isinstance(given, list) and len(given) == 1 else given
        for role, given in source.columns.items()
    }
    count = table.account.rows + len(np.unique(table.lines))  # A row of an .inp file gives one for each group.
    account = replace(table.account, name=table.name, rows=count, columns=table.columns, asked=roles)
    account.words = {key: value for key, value in source.settings().items() if isinstance(value, str)}
    table = answer_for_formats(replace(table, roles=roles, account=account), source)
    if not source.keep:
        return table
    kept = np.ones(len(table), bool)
    for name, wanted in source.keep.items():
        if source.sites is not None and table.find(name) is None:
            sites = side_table(source, "sites")
            ours, theirs = _site_keys(source, table, sites)
            names = joined_labels(sites, theirs or [sites.column(*_site_names(source))])
            rows = match_labels(joined_labels(table, ours or [table.column(*SITE_NAMES)]), names)
            kept &= matching_rows(sites, name, wanted)[rows] | (rows < 0)
        else:
            kept &= matching_rows(table, name, wanted)
    if not kept.any():
        raise InputError(f"[data] keep leaves no row of {table.name}: none has all of {source.keep}. Ask for less.")
    return replace(table.without(~kept, "that keep did not choose"), whole=table)


def side_table(source: Source, key: str) -> Table:
    """The table of another key of `[data]`, which messages can tell from the main one even if it has no file."""
    file = getattr(source, key)
    table = read_table(file, source)
    table = table if isinstance(file, str | os.PathLike) else replace(table, name=f"the table of {key}")
    table.require_rows()
    return table


def join_sites(source: Source, table: Table, sites: list[str]) -> tuple[Table, list[str]]:
    """The table of `[data] sites` without its key, and the site in each of its rows.

    Its first rows are `sites`, the distinct sites of `table`, in their order. The sites that were never surveyed
    follow. Those that `keep` removed stay out.
    """
    extra, whole, account = side_table(source, "sites"), table.whole or table, table.account
    account.notes += extra.account.notes
    account.cautions += extra.account.cautions
    own = _site_columns(table)
    units = table if not own else table.take(_first_rows(table, own, sites))
    ours, theirs = _site_keys(source, units, extra) if len(units) == len(sites) else ([], [])
    if not theirs:
        if not own and len(extra) == len(whole):
            account.note(f"{extra.name} was joined row by row: it shares no column of names with {table.name}.")
            return extra.take(np.searchsorted(whole.lines, table.lines)), sites
        theirs = [extra.column(*_site_names(source))]
    names = joined_labels(extra, theirs)
    extra.require(~pd.Index(names).duplicated(), theirs[0], "is there a second time. Give each site one row.")
    labels = np.array(sites, object) if ours in ([], own) else joined_labels(units, ours)
    rows = match_labels(labels, names)
    for at in np.flatnonzero(rows < 0)[:1]:
        place = f" (row {units.lines[at]})" if len(units) == len(sites) else ""
        raise InputError(
            f"{extra.name} has no row for site {labels[at]!r} of {table.name}{place}. Add one, or correct the name. "
            + choices(labels[at], names[:2000])
        )
    spare = np.ones(len(extra), bool)
    spare[rows] = False
    if table.whole is not None and ours:
        named = whole.take(np.all([pd.notna(whole.labels(column, missing=True)) for column in ours], axis=0))
        spare &= match_labels(names, pd.unique(joined_labels(named, ours))) < 0
    for name, wanted in source.keep.items():
        if extra.named(name):
            spare &= matching_rows(extra, name, wanted)
    idle = f" {spare.sum():,} of its sites have no row in {table.name} ({extra.places(spare)})." * int(spare.any())
    account.note(f"{extra.name} was joined by {listing(theirs)}.{idle}")
    joined = extra.take(np.concatenate([rows, np.flatnonzero(spare)]))
    # A key that is not the site's name is a column of both tables, and so a covariate like any other.
    dropped = theirs if ours in ([], own) or theirs[0] == extra.find(*SITE_NAMES) else []
    return replace(joined, cells=joined.cells.drop(columns=dropped)), [*sites, *names[spare]]


def _site_columns(table: Table) -> list[str]:
    if isinstance(parts := table.roles.get("site"), list):
        return [table.named(part) or table.column(part) for part in parts]
    return [column] if (column := table.find(*SITE_NAMES)) else []


def _first_rows(table: Table, columns: list[str], sites: list[str]) -> np.ndarray:
    labels = joined_labels(table, columns)
    first = np.flatnonzero(~pd.Index(labels).duplicated())
    found = match_labels(np.array(sites, object), labels[first])
    if (found < 0).any() and len(columns) == 1:  # Spellings that differ only in case were read as one.
        first = np.flatnonzero(~pd.Index(labels := table.labels(columns[0])).duplicated())
        found = match_labels(np.array(sites, object), labels[first])
    return first[found[found >= 0]]


def _site_keys(source: Source, units: Table, extra: Table) -> tuple[list[str], list[str]]:
    """The columns to join on, in the data and in the table of sites. A name that may count rows yields to contents."""
    own = _site_columns(units)
    parts = [(column, other) for column in own if (other := extra.named(column))]
    if len(own) > 1 and parts:
        return [column for column, _ in parts], [other for _, other in parts]
    key = parts[0][1] if parts else extra.find(*_site_names(source))
    is_weak = "site" not in units.roles and any(squash(name) in ("id", squash(ROW_NAMES)) for name in [*own, key or ""])
    if own and key and not is_weak and (parts or (match_labels(units.labels(own[0]), extra.labels(key)) >= 0).any()):
        return own, [key]
    for column, other in shared_keys(units, extra):
        return [column], [other]
    return own, [key] if key else []


def positions(table: Table, column: str, known: Sequence[str], problem: str, exact: bool = True) -> np.ndarray:
    """Each row's position among `known`. A label that is not there is refused with `problem`."""
    labels = table.labels(column, exact=exact)
    found = match_labels(labels, np.array(known, object))
    if (found < 0).any():
        table.require(found >= 0, column, f"{problem} {choices(labels[np.argmin(found)], known[:2000])}")
    return found


def _site_names(source: Source) -> list[str]:
    return [*as_list(source.columns.get("site"))[:1], *SITE_NAMES]


def matching_rows(table: Table, name: str, wanted: Any) -> np.ndarray:
    column = table.find(name)
    if column is None:
        raise InputError(f"[data] keep: {table.name} has no column {name!r}. {choices(name, table.columns)}")
    codes, labels = pd.factorize(table.labels(column, missing=True))
    numbers, _ = table.try_numbers(column)
    kept = np.zeros(len(table), bool)
    for value in as_list(wanted):
        found = np.isin(codes, [at for at, label in enumerate(labels) if fold(label) == fold(value)])
        if not isinstance(value, str):
            found |= numbers == value
        if not found.any():
            raise InputError(f"[data] keep: no row of {table.name} has {column} = {value!r}. {choices(value, labels)}")
        kept |= found
    return kept

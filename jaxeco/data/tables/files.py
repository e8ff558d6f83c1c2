"""From a path, a DataFrame or an array to a Table, with the settings of `[data]` applied."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.formats.opening import read_cells
from jaxeco.data.formats.values import Spelling, fold
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.sheets import array_table, cells_table, frame_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices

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
    account = replace(table.account, name=table.name, rows=len(table), columns=table.columns, asked=roles)
    table = replace(table, roles=roles, account=account)
    if not source.keep:
        return table
    kept = np.ones(len(table), bool)
    for name, wanted in source.keep.items():
        if source.sites is not None and table.find(name) is None:
            sites = side_table(source, "sites")
            names = sites.labels(sites.column(*_site_names(source)), exact=True)
            rows = match_labels(table.labels(table.column(*SITE_NAMES)), names)
            kept &= _matching(sites, name, wanted)[rows] | (rows < 0)
        else:
            kept &= _matching(table, name, wanted)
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
    extra = side_table(source, "sites")
    key = extra.find(*_site_names(source))
    main_key = None if isinstance(table.roles.get("site"), list) else table.find(*SITE_NAMES)
    whole = table.whole or table
    if key is None and main_key is None and len(extra) == len(whole):
        return extra.take(np.searchsorted(whole.lines, table.lines)), sites
    key = extra.column(*_site_names(source))
    names = extra.labels(key, exact=True)
    extra.require(~pd.Index(names).duplicated(), key, "is there a second time. Give each site one row.")
    rows = match_labels(np.array(sites, object), names)
    if (rows < 0).any():
        absent = sites[int(np.argmin(rows))]
        raise InputError(
            f"{extra.name} has no row for site {absent!r} of {table.name}. Add one, or correct the name. "
            + choices(absent, names[:2000])
        )
    spare = np.ones(len(extra), bool)
    spare[rows] = False
    if table.whole is not None and main_key is not None:
        spare &= match_labels(names, pd.unique(whole.labels(main_key, missing=True))) < 0
    for name, wanted in source.keep.items():
        if extra.named(name):
            spare &= _matching(extra, name, wanted)
    joined = extra.take(np.concatenate([rows, np.flatnonzero(spare)]))
    return replace(joined, cells=joined.cells.drop(columns=key)), [*sites, *names[spare]]


def match_labels(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each label's position among `known`, or -1. Case and leading zeros count only where they tell two apart."""
    found = np.full(len(labels), -1)
    for simplify in (str, fold, lambda label: fold(label).lstrip("0").replace(",", ".")):
        if (open_ := found < 0).any():
            positions: dict[str, int] = {}
            for at, key in enumerate(map(simplify, known)):
                positions[key] = -1 if key in positions else at
            found[open_] = [positions.get(simplify(label), -1) for label in labels[open_]]
    return found


def positions(table: Table, column: str, known: Sequence[str], problem: str, exact: bool = True) -> np.ndarray:
    """Each row's position among `known`. A label that is not there is refused with `problem`."""
    labels = table.labels(column, exact=exact)
    found = match_labels(labels, np.array(known, object))
    if (found < 0).any():
        table.require(found >= 0, column, f"{problem} {choices(labels[np.argmin(found)], known[:2000])}")
    return found


def _site_names(source: Source) -> list[str]:
    return [*as_list(source.columns.get("site"))[:1], *SITE_NAMES]


def _matching(table: Table, name: str, wanted: Any) -> np.ndarray:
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

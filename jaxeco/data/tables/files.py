"""From a path, a DataFrame or an array to a Table, with the settings of `[data]` applied."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.text import decode, delimited_table
from jaxeco.data.formats.values import Spelling, fold
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.sheets import ROW_NAMES, array_table, frame_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices

SITE_NAMES = ("site", "site id", "site name", "station", "id", ROW_NAMES)
_PACKED = re.compile(rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ")
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n(?:\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n")
_WORKBOOK = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0")
_HEADED = re.compile(r'\s*"?ch\b', re.IGNORECASE)
_MARK = re.compile(r"\s*(?:/\*|recovery +matrix +group|[01.]{2,}(?:[ \t]+-?[\d.]+)+[ \t]*;)", re.IGNORECASE)


def read_table(file: Any, source: Source) -> Table:
    """Any one table, as it is. `source` gives only the options for reading."""
    spelling = Spelling(source.decimal, source.dates, frozenset(map(fold, as_list(source.missing))))
    if isinstance(file, str | os.PathLike):
        return _read_file(os.fspath(file), source, spelling)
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
    table = replace(read_table(source.file, source), roles=dict(source.columns))
    table.require_rows()
    if not source.keep:
        return table
    kept = np.ones(len(table), bool)
    for name, wanted in source.keep.items():
        if source.sites is not None and table.find(name) is None:
            sites = side_table(source, "sites")
            names = sites.labels(_site_column(sites, source), exact=True)
            rows = match_labels(table.labels(table.column(*SITE_NAMES)), names)
            kept &= _matching(sites, name, wanted)[rows] | (rows < 0)
        else:
            kept &= _matching(table, name, wanted)
    if not kept.any():
        raise InputError(f"[data] keep leaves no row of {table.name}: none has all of {source.keep}. Ask for less.")
    return replace(table.take(kept), whole=table)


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
    key = _site_column(extra, source)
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


def _site_column(sites: Table, source: Source) -> str:
    return sites.column(*_site_names(source))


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


def _read_file(name: str, source: Source, spelling: Spelling) -> Table:
    path, part = _locate(name)
    try:
        limits.check_size(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    return _parse(data, path, part, source, spelling)


def _parse(data: bytes, path: Path, part: str | None, source: Source, spelling: Spelling) -> Table:
    """Binary formats are known by their first bytes, whatever the file is called. Each loads its reader on demand."""
    if _PACKED.match(data):
        from jaxeco.data.formats.packed import unpack

        data = unpack(data, path.name)
    if _R_DATA.match(data):
        from jaxeco.data.formats.r_data import r_table

        return r_table(data, path.name, part, source.encoding, spelling)
    if _WORKBOOK.match(data):
        from jaxeco.data.formats.excel import workbook_table

        return workbook_table(data, path.name, part, spelling)
    if part is not None:
        raise InputError(f"{path.name} holds one table, so #{part} chooses nothing. Remove it.")
    suffixes = [suffix.lower() for suffix in path.suffixes]
    text = decode(data, path.name, source.encoding, lenient=".inp" in suffixes)
    # Some .inp files are ordinary tables, with a header.
    if (".inp" in suffixes and not _HEADED.match(text)) or _MARK.match(text):
        from jaxeco.data.formats.mark import inp_table

        return inp_table(text, path.name, source, spelling)
    if ".pao" in suffixes:
        from jaxeco.data.formats.presence import pao_table

        return pao_table(text, path.name, source, spelling)
    return delimited_table(text, path.name, spelling)


def _locate(name: str) -> tuple[Path, str | None]:
    """The file, and the sheet or object after a # in its name."""
    if "://" in name:
        raise InputError(f"{name} is an address. Only local files are read: save a copy first.")
    path = Path(name)
    try:
        if path.is_file():
            return path, None
        for at, letter in enumerate(name):
            if letter == "#" and Path(name[:at]).is_file():
                return Path(name[:at]), name[at + 1 :]
        near = sorted(other.name for other in path.parent.iterdir() if other.suffix.lower() == path.suffix.lower())
    except (OSError, ValueError):
        near = []
    if os.path.exists(name):  # noqa: PTH110  Path.exists raises on a name that is too long.
        raise InputError(f"{path} is not an ordinary file. Name the file that holds the data.")
    mend = choices(path.name, near) if near else "A path in a model file starts from that file's folder."
    raise InputError(f"There is no file {path}. {mend}")

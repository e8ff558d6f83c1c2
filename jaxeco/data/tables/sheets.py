"""From rows of cells, a DataFrame or an array to a Table: empty rows, ragged rows and the names of columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.account import Account
from jaxeco.data.formats.cells import ROW_NAMES, Frame, Sheet
from jaxeco.data.formats.output import unescape
from jaxeco.data.formats.values import Spelling, fold, shown_mark, text_of
from jaxeco.data.tables.headers import Row, default_names, find_header
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

_HEAD_ROWS = 50
_CHUNK_CELLS = 200_000
_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|summe|mean|average|gesamt|合計):?")


def cells_table(found: Sheet | Frame, spelling: Spelling) -> Table:
    if isinstance(found, Sheet):
        table = _rows_table(found.rows, found.name, replace(spelling, semicolons=found.semicolons))
        return replace(table, facts={"keys": found.keys})
    frame = pd.DataFrame({at: values for at, (_, values) in enumerate(found.columns)})
    frame = frame.set_axis([heading for heading, _ in found.columns], axis=1)
    table = frame_table(frame, found.name, replace(spelling, usual_mark=found.usual_mark), found.lines)
    table.account.leave_out(np.asarray(found.empty), "with a count of 0")
    table.account.notes += found.notes
    table.account.rows = len(found.empty)
    return replace(table, facts={"keys": found.keys, **found.facts})


def _rows_table(rows: Iterable[Sequence[Any]], name: str, spelling: Spelling) -> Table:
    """The table in the rows of a text file or worksheet, below any title."""
    numbered = _filled(rows, name)
    head = list(islice(numbered, _HEAD_ROWS))
    if not head:
        raise InputError(f"{name} is empty. It needs a header and a row for each site, animal or observation.")
    account = Account()
    header, start = find_header([(line, list(map(_tidy, row))) for line, row in head], name, account)
    cells, lines = _gather(chain(head[start:], numbered), header, name)
    if len(cells) > 2 and _TOTAL.fullmatch(fold(cells[-1, 0])) and fold(cells[-2, 0]) != fold(cells[-1, 0]):
        raise InputError(
            f"{name}, row {lines[-1]}: {cells[-1, 0]!r} starts a summary row, which is not data. Remove it."
        )
    kept = [at for at, heading in enumerate(header) if heading != "" or (cells[:, at] != "").any()]
    frame = pd.DataFrame(cells if len(kept) == len(header) else cells[:, kept], dtype=object, copy=False)
    sample = pd.unique(cells[:: max(1, cells.size // 20_000)].ravel())
    spelling = replace(spelling, usual_mark=shown_mark(sample))
    return replace(_named(frame, [header[at] for at in kept], name, lines, spelling), account=account)


def frame_table(frame: pd.DataFrame, name: str, spelling: Spelling, lines: np.ndarray | None = None) -> Table:
    """A DataFrame's cells. Categorical columns are factors, and an index of labels becomes a column."""
    limits.check_shape(name, *frame.shape)
    headings = [".".join(map(text_of, c)) if isinstance(c, tuple) else c for c in frame.columns]
    if headings == list(range(len(headings))):
        headings = default_names(len(headings), frame.shape[1] == 1 and frame.dtypes.iloc[0].kind in "OUT")
    columns = [frame.iloc[:, at] for at in range(frame.shape[1])]
    for level, label in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if label not in headings and (label is not None or index.dtype.kind not in "iu"):
            headings, columns = [label or "", *headings], [index.to_series(), *columns]
    cells = pd.DataFrame({at: _plain_column(column) for at, column in enumerate(columns)})
    table = _named(cells, headings, name, np.arange(1, len(frame) + 1) if lines is None else lines, spelling)
    for heading, column in zip(table.columns, columns, strict=True):
        if isinstance(column.dtype, pd.CategoricalDtype):
            table.levels[heading] = [text_of(level) for level in column.cat.categories]
    return table


def array_table(data: Any, name: str, spelling: Spelling) -> Table:
    """Histories as text, or an array on (unit, occasion), (site, season, visit) or (site, species, season, visit)."""
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Pad the short ones with NaN.") from None
    if array.dtype.names:
        return frame_table(pd.DataFrame(array), name, spelling)
    if not 1 <= array.ndim <= 4 or array.size == 0:
        raise InputError(
            f"{name} has the shape {array.shape}. It needs a row for each site or animal, "
            "and a column for each occasion."
        )
    limits.check_shape(name, len(array), array[0].size)
    if np.ma.is_masked(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    frame = pd.DataFrame(array.reshape(len(array), -1))
    if array.ndim > 2:
        stems = ["y"] if array.ndim == 3 else [f"species{at + 1}" for at in range(array.shape[1])]
        frame.columns = [f"{stem}.{t + 1}.{j + 1}" for stem in stems for t, j in np.ndindex(array.shape[-2:])]
    return replace(frame_table(frame, name, spelling), facts={"axes": array.ndim})


def _plain_column(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.reset_index(drop=True)
    cells = column.astype(object).to_numpy(copy=True)
    cells[pd.isna(cells)] = None
    if pd.api.types.infer_dtype(cells) == "mixed":  # Lists and the like cannot be hashed.
        cells[:] = [cell if cell is None or np.isscalar(cell) else str(cell) for cell in cells]
    return pd.Series(cells, dtype=object)


def _named(cells: pd.DataFrame, headings: list[Any], name: str, lines: np.ndarray, spelling: Spelling) -> Table:
    names = [text_of(heading) for heading in headings]
    if names and names[0] in ("", "Unnamed: 0"):
        names[0] = ROW_NAMES
    names = [text or f"(column {at + 1})" for at, text in enumerate(names)]
    seen: Counter[str] = Counter()
    unique = []
    for text in names:
        seen[text] += 1
        unique.append(text if seen[text] == 1 else f"{text} (copy {seen[text]})")
    cells.columns = pd.Index(unique, dtype=object)
    return Table(cells, name, lines, spelling, repeated=frozenset(text for text in seen if seen[text] > 1))


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.strip().strip("\ufeff\u200b\x1a")
    return unescape(cell) if "'" in cell else cell


def _filled(rows: Iterable[Sequence[Any]], name: str) -> Iterator[Row]:
    for line, row in enumerate(rows, 1):
        if line > limits.ROWS or len(row) > limits.COLUMNS:
            limits.check_shape(name, line, len(row))
        if any(_tidy(cell) != "" for cell in row):
            yield line, row


def _gather(rows: Iterator[Row], header: list[Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells, tidied a chunk at a time so that equal cells share one string."""
    width = len(header)
    needed = max(at + 1 for at, heading in enumerate(header) if heading != "")
    blocks, lines = [np.empty((0, width), object)], []
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        lines += [line for line, _ in chunk]
        limits.check_shape(name, len(lines), width)
        fitted = (row if len(row) == width else _fit(row, width, needed, f"{name}, row {n}") for n, row in chunk)
        codes, values = pd.factorize(np.fromiter(chain.from_iterable(fitted), object), use_na_sentinel=False)
        blocks.append(np.fromiter(map(_tidy, values), object)[codes].reshape(-1, width))
    return np.concatenate(blocks), np.array(lines, np.int64)


def _fit(row: Sequence[Any], width: int, needed: int, place: str) -> list[Any]:
    if len(row) < needed or any(_tidy(cell) != "" for cell in row[width:]):
        mend = (
            "Write NA for what is missing, and remove any notes below the table."
            if len(row) < needed
            else "Put quotes round any cell that holds the separator, such as a number with a decimal comma."
        )
        raise InputError(f"{place}: the header has {needed} cells, but this row has {len(row)}. {mend}")
    return [*row[:width], *[""] * (width - len(row))]

"""Histories written as text, such as 0110, and the harm that spreadsheets do to them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.values import fold, text_of
from jaxeco.data.tables.columns import RESPONSE_ROLES, response_setting, stems
from jaxeco.data.tables.table import Table

HISTORY_NAMES = ("ch", "history", "capture history", "encounter history", "detection history")


def expand_histories(table: Table) -> Table:
    """The table with a text column of histories cut into y1, y2, ..., or the same table if it has none."""
    given = response_setting(table)
    if len(given) > 1 or (not given and "ch" not in table.roles and any(fold(stem) == "y" for stem in stems(table))):
        return table
    column = table.named(given[0]) if given else table.find(*HISTORY_NAMES)
    if column is None:
        return table
    cells = table.raw(column)
    texts = ["" if pd.isna(cell) else "".join(text_of(cell).lstrip("'=").strip('"').split()) for cell in cells]
    lengths = np.array([len(text) for text in texts])
    if given and not any(re.fullmatch(r"0\d+|[01.]{4,}", text) for text in texts):
        return table  # A long table's single column of detections.
    _check_lengths(table, column, texts, lengths)
    limits.check_shape(table.name, len(table), int(lengths[0]))
    letters = np.array(texts).view(np.uint32).reshape(len(table), -1)
    codes, distinct = pd.factorize(letters.ravel())
    grid = np.array([chr(letter) for letter in distinct], object)[codes].reshape(letters.shape)
    names = [f"{column}[{at + 1}]" for at in range(grid.shape[1])]
    cut = pd.DataFrame(grid, columns=pd.Index(names, dtype=object), dtype=object)
    roles = {role: name for role, name in table.roles.items() if role not in (*RESPONSE_ROLES, "ch")}
    table.account.add_roles({"histories": column})
    cells = pd.concat([cut, table.cells.drop(columns=column)], axis=1)
    return replace(table, cells=cells, roles=roles | {"y": names}, facts=table.facts | {"text": True})


def _check_lengths(table: Table, column: str, texts: list[str], lengths: np.ndarray) -> None:
    mend = "Format the column as text and enter it again (in pandas, read it with dtype=str)."
    table.require(lengths > 0, column, "stands where a history is needed. Fill it in, or remove the row.")
    rounded = np.array([bool(re.fullmatch(r"\d[.,]?\d*[eE]\+\d+", text)) for text in texts])
    if table.raw(column).dtype.kind == "f" or not isinstance(table.raw(column)[0], str):
        rounded |= lengths > 15
    table.require(~rounded, column, f"is a history that a spreadsheet has rounded as a number. {mend}")
    if lengths.min() == lengths.max():
        return
    longest = int(lengths.max())
    if not any(text.startswith("0") and len(text) > 1 for text in texts if len(text) < longest) and not any(
        text.startswith("0") for text in texts if len(text) == longest
    ):
        problem = f"is shorter than the {longest} occasions of other histories. A spreadsheet has probably dropped"
        table.require(lengths == longest, column, f"{problem} its leading zeros, as when 0011 becomes 11. {mend}")
    usual = int(np.bincount(lengths).argmax())
    table.require(
        lengths == usual,
        column,
        f"does not have the {usual} occasions of most histories. Correct it, with any leading zeros that were lost.",
    )

"""Writing CSV that a spreadsheet cannot mistake for formulas, and undoing that when it is read."""

import os
import re
import secrets
from pathlib import Path
from typing import Any

import pandas as pd

from jaxeco.errors import InputError

# Text that already starts with apostrophes gets one more, so that the escape can always be undone.
_FORMULA = re.compile(r"'*(?:[\t\r]| *[=+\-@])")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def escape(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return "'" + cell if risky else cell


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, without its index and with NA in the gaps."""
    safe = frame.copy(deep=False)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiubM":
            safe.isetitem(at, pd.Series(map(escape, frame.iloc[:, at]), index=frame.index, dtype=object))
    safe.columns = pd.Index([escape(str(column)) for column in frame.columns])
    # With CR among the line ends, the writer also quotes a cell that holds a lone CR.
    text = safe.to_csv(index=False, na_rep="NA", lineterminator="\r\n")
    return text.replace("\r\n", "\n")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing. It replaces a file that is there."""
    target = Path(path)
    partial = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        try:
            partial.write_text(csv_text(frame), encoding="utf-8", newline="")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another place for it.") from None

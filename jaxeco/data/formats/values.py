"""What the text in a cell means: a gap, a label or a number."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "#n/a", "#na", "#nv", ".", "-", "--", "?", "\\n", "nat"}
    | {"\N{EN DASH}", "\N{EM DASH}"}
)
# Among words, these can be real levels: a treatment may well be "none".
MISSING_NUMBER = frozenset({"none", "nil", "missing", "unknown", "nd", "n.d.", "no data", "*", "---"})
ANSWERS = {"yes": 1, "y": 1, "present": 1, "t": 1, "no": 0, "n": 0, "absent": 0, "f": 0}
AMBIGUOUS_NUMBER = (
    "{cell!r} could hold a decimal mark or a thousands separator. "
    'Say which mark is the decimal one with decimal = "." or decimal = "," in [data].'
)
_TRUTH = {"true": 1.0, "false": 0.0}

_GROUPED = r"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+"
_NUMBER = r"[+-]?(?:(?:\d+|" + _GROUPED + r")(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
_WITH_MARK = {
    ".": re.compile(_NUMBER.format(mark=".", thousands=",")),
    ",": re.compile(_NUMBER.format(mark=",", thousands=".")),
}
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")


@dataclass(frozen=True)
class Spelling:
    """How one file writes its values.

    decimal     The decimal mark that the user declared.
    usual_mark  The decimal mark that the file's unambiguous numbers show.
    semicolons  Such a file may write a thousand as 1.000, so even a point needs evidence.
    """

    decimal: str | None = None
    dates: str | None = None
    missing: frozenset[str] = frozenset()
    usual_mark: str | None = None
    semicolons: bool = False


def text_of(cell: Any) -> str:
    """A cell as a label: 3.0 is "3", and spaces are tidied."""
    if isinstance(cell, str):
        return " ".join(unicodedata.normalize("NFC", cell).split())
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00")


def fold(cell: Any) -> str:
    """What is left of a label when case, spacing and character width are set aside."""
    text = text_of(cell)
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def squash(name: Any) -> str:
    """A column's name without its punctuation, so that Region.Label is "region label"."""
    return re.sub(r"[\s._-]", "", fold(name))


def natural_order(label: str) -> tuple[object, ...]:
    """A key that sorts s2 before s10."""
    return tuple(int(part) if index % 2 else part.casefold() for index, part in enumerate(re.split(r"(\d+)", label)))


def _number_text(cell: str) -> str:
    return fold(cell).replace("\N{MINUS SIGN}", "-")


def _read_with(mark: str, text: str) -> float:
    if not _WITH_MARK[mark].fullmatch(text):
        return _TRUTH.get(text, np.nan)
    return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))


def shown_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark of those cells that can be read in only one way, if they agree."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            text = _number_text(cell)
            fitting = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(cells: np.ndarray, spelling: Spelling) -> tuple[np.ndarray, np.ndarray]:
    """The cells of one column as floats, NaN where they are not numbers, and which of them are ambiguous."""
    values = np.full(len(cells), np.nan)
    unsure = np.zeros(len(cells), bool)
    written = np.array([isinstance(cell, str) for cell in cells], bool)
    values[~written] = [
        float(cell) if isinstance(cell, int | float | np.number | np.bool_) else np.nan for cell in cells[~written]
    ]
    values[written], unsure[written] = _parse_texts(cells[written], spelling)
    values[~np.isfinite(values)] = np.nan
    return values, unsure


def _parse_texts(texts: np.ndarray, spelling: Spelling) -> tuple[np.ndarray, np.ndarray]:
    sure = np.zeros(len(texts), bool)
    expected = spelling.decimal or spelling.usual_mark or (None if spelling.semicolons else ".")
    if expected == "." and not _NOT_PLAIN.search("\n".join(texts)):
        try:
            return texts.astype(float), sure
        except ValueError:
            pass
    tidy = [_number_text(text) for text in texts]
    point, comma = (np.array([_read_with(mark, text) for text in tidy], float) for mark in ".,")
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    mark = spelling.decimal
    if mark is None and only_point.any() != only_comma.any():
        mark = "." if only_point.any() else ","
    if mark is None and not only_point.any():
        mark = spelling.usual_mark
    if mark is not None:
        return (point if mark == "." else comma), sure
    unsure = ~only_point & ~only_comma & ~np.isnan(point) & (point != comma)
    if not spelling.semicolons and not only_comma.any():
        unsure &= np.array(["," in text for text in tidy], bool)
    return np.where(unsure, np.nan, np.where(only_comma, comma, point)), unsure

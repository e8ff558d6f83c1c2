"""Text files as people save them: the encoding and the separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from jaxeco.data.sheets import rows_table
from jaxeco.data.table import Table
from jaxeco.data.values import Spelling
from jaxeco.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,| "
_SAMPLE = 2**18


def decode(data: bytes, name: str, declared: str | None) -> str:
    """The text, with every line ending in a line feed."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), declared) or _guess(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f'[data] encoding: {encoding!r} is not known. Try "utf-8" or "windows-1252".') from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {line}: this is not {encoding} text. Save the file as UTF-8, or set encoding in [data]."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not text, a workbook or an R data file. Save the table as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess(data: bytes) -> str:
    start = data[:4096]
    if start.count(0) > len(start) / 8:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    return "cp932" if _is_japanese(data) else "cp1252"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _is_japanese(data: bytes) -> bool:
    """Western text can pass for Shift JIS, but it then gives rare kanji wedged among Latin letters."""
    if not _decodes(data, "cp932"):
        return False
    words = set(re.findall(r"[A-Za-z]*[^\x00-\x7f]+[A-Za-z]*", data.decode("cp932")))

    def is_common(letter: str) -> bool:
        code = letter.encode("cp932")
        return len(code) == 2 and code[0] <= 0x98  # Kana, signs and the first level of kanji.

    def is_japanese(word: str) -> bool:
        letters = [letter for letter in word if not letter.isascii()]
        if len(letters) == 1:
            return len(word) == 1 and is_common(word)
        return any(map(is_common, letters)) or bool(re.fullmatch("[\uff66-\uff9f]{3,}", word))

    return 2 * sum(map(is_japanese, words)) >= len(words)


def delimited_table(text: str, name: str, spelling: Spelling) -> Table:
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE):  # Excel's hint.
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text[:_SAMPLE])
    return rows_table(_rows(text, separator, name), name, replace(spelling, semicolons=separator == ";"))


def _reader(text: str, separator: str) -> Iterator[list[str]]:
    lines = (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(text: str, separator: str, name: str) -> Iterator[list[str]]:
    quoted = '"' in text
    line = 0
    try:
        for line, row in enumerate(_reader(text, separator), 1):
            # An open quote swallows the rows below it, separators and all.
            if quoted and row and "\n" in row[-1] and (row[-1].endswith("\n") and text.count('"') % 2):
                line -= 1
                raise csv.Error
            yield row
    except csv.Error:
        raise InputError(
            f"{name}, row {line + 1}: a quotation mark is never closed, or a cell is longer than "
            f"{csv.field_size_limit():,} characters. Close or remove the mark."
        ) from None


def _separator(sample: str) -> str:
    """The separator that cuts the most rows, a header among them, to one width."""

    def agreement(separator: str) -> float:
        try:
            rows = [row for row in islice(_reader(sample, separator), 200) if "".join(row).strip()]
        except csv.Error:
            return 0
        if not rows:
            return 0
        width, count = Counter(len(row) for row in reversed(rows)).most_common(1)[0]
        # A lone column of decimal commas has no header of its width.
        headed = any(len(row) in (width, width - 1) and len(row) > 1 and _has_words(row) for row in rows[:20])
        bare = len(rows[0]) == width
        return count / len(rows) if width > 1 and (headed or bare) else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores[separator] for separator in _SEPARATORS[:-1])
    if best == 0:
        return " " if scores[" "] > 0.8 else "\x1f"
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.8 * best)


def _has_words(row: list[str]) -> bool:
    return any(re.search(r"[^\W\d]", cell) for cell in row)

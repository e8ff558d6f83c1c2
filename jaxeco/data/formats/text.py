"""Text files as people save them: the encoding and the separator.

charset-normalizer is not used. A field sheet has a few accented names among its digits, too few for its statistics:
version 3.5 takes the Windows-1252 of Forêt for Foręt, and does not say that it is unsure. Here a doubt is a refusal.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from jaxeco.data import limits
from jaxeco.data.formats.cells import Sheet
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
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western text has accented letters one or two at a time, among spaces and the usual signs.
_SIGNS = "[\xa0-\xa3\xa7\xa9\xab\xad\xae\xb0-\xb5\xb7\xb9-\xbf\u2013-\u2026\u2030\u20ac\u2122]{0,3}"
_WESTERN = re.compile(f"{_SIGNS}[\xaa\xc0-\u017e]{{0,2}}{_SIGNS}")


def decode(data: bytes, name: str, declared: str | None, lenient: bool = False) -> str:
    """The text, with every line ending in a line feed. `lenient` is for files whose only words are comments."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), declared) or _unmarked_utf16(data)
    if encoding is None and b"\0" in data:
        encoding = "latin-1"
    try:
        text = _guess(data, name, lenient) if encoding is None else data.decode(encoding)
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


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) <= len(data[:4096]) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _guess(data: bytes, name: str, lenient: bool) -> str:
    """UTF-8, Shift JIS or Windows-1252. Other code pages cannot be told apart, so they must be named."""
    with suppress(UnicodeError):
        return data.decode()
    # A UTF-8 file that an older program has added to holds both. Parts of GBK pass for UTF-8 too.
    text = data.decode("utf-8", "surrogateescape")
    is_mixed = len(text) - len(text.encode("ascii", "ignore")) >= 2 * len(_STRAY_BYTE.findall(text))
    if not is_mixed:
        text = data.decode("ascii", "surrogateescape")
    runs = {run.translate(_AS_WESTERN) for run in set(re.findall(r"[^\x00-\x7f]+", text)) if _STRAY_BYTE.search(run)}
    odd = [run for run in runs if not _WESTERN.fullmatch(run)]
    is_western = 2 * len(odd) <= len(runs)
    if not (is_mixed and is_western) and _is_japanese(data):
        return data.decode("cp932")
    text = text.translate(_AS_WESTERN)
    if lenient or is_western:
        return text
    line = text.count("\n", 0, min(map(text.index, odd[:100]))) + 1
    raise InputError(
        f"{name}, row {line}: the text is not UTF-8, UTF-16, Windows-1252 or Shift JIS. Save the file as UTF-8, "
        'or name its encoding in [data], such as encoding = "windows-1251" or "gbk".'
    )


def _is_japanese(data: bytes) -> bool:
    """Western text can pass for Shift JIS, but it then gives rare kanji wedged among Latin letters."""
    try:
        words = set(re.findall(r"[A-Za-z]?[^\x00-\x7f]+[A-Za-z]?", data.decode("cp932")))
    except UnicodeError:
        return False

    def is_common(letter: str) -> bool:
        code = letter.encode("cp932")
        return len(code) == 2 and code[0] <= 0x98  # Kana, signs and the first level of kanji.

    def is_japanese(word: str) -> bool:
        letters = [letter for letter in word if not letter.isascii()]
        if len(letters) == 1:
            return len(word) == 1 and is_common(word)
        # GBK passes for half-width kana, but no word starts with a small one or a mark.
        return any(map(is_common, letters)) or bool(re.fullmatch("[\uff71-\uff9d][\uff66-\uff9f]{2,}", word))

    return 2 * sum(map(is_japanese, words)) >= len(words)


def delimited_cells(text: str, name: str) -> Sheet:
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE):  # Excel's hint.
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text[:_SAMPLE])
    limits.check_size(name, text.count("\n"), limits.ROWS, "rows")
    limits.check_size(name, text.count(separator), limits.CELLS, "cells")
    return Sheet(_rows(text, separator, name), name, semicolons=separator == ";", keys=("encoding",))


def _reader(text: str, separator: str) -> Iterator[list[str]]:
    lines = (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(text: str, separator: str, name: str) -> Iterator[list[str]]:
    unbalanced = text.count('"') % 2 == 1
    line = 0
    try:
        for line, row in enumerate(_reader(text, separator), 1):
            # An open quote swallows the rows below it, separators and all.
            if unbalanced and row and "\n" in row[-1] and row[-1].count(separator) >= len(row) - 1:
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
        worded = (row for row in rows[:20] if re.search(r"[^\W\d]", "".join(row)))
        headed = any(len(row) in (width, width - 1) and len(row) > 1 for row in worded)
        bare = len(rows[0]) == width
        return count / len(rows) if width > 1 and (headed or bare) else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores[separator] for separator in _SEPARATORS[:-1])
    if best == 0:
        return " " if scores[" "] > 0.8 else "\x1f"
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.8 * best)

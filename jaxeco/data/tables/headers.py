"""Headers as people make them: below a title, merged over columns, in two rows, or left out."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

from jaxeco.data.account import Account, places
from jaxeco.data.formats.values import ANSWERS, MISSING, MISSING_NUMBER, fold, text_of
from jaxeco.data.tables.dates import is_clock_time, is_date
from jaxeco.errors import InputError

Row = tuple[int, Sequence[Any]]

LONGEST_HEADING = 60
"""Longer text above a header is a note."""
_HISTORY = re.compile(r"[01.]{2,}")
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?")
_COUNTED = re.compile(r"(?:(?:visit|occasion|occ|survey|rep|replicate|day|night|week|v|o|t|y)[\s._#-]*)?(\d+)")
_ENDING = re.compile(r"(.*?)[\s._-]*(\d+)")
_GAPS = MISSING | MISSING_NUMBER


def find_header(head: list[Row], name: str, account: Account) -> tuple[list[Any], int]:
    """The headings, and the position of the first row of data, from the first rows of a table."""
    start = _position(head)
    (line, header), body = head[start], [row for _, row in head[start + 1 :]]
    if made_up := _names_for_bare_data(header):
        _note_title(head[:start], name, account)
        account.note(f"{name} has no header, so every column was taken for detections.")
        return made_up, start
    if body and all(len(row) == len(header) + 1 and row[-1] != "" for row in body):
        _note_title(head[:start], name, account)
        return ["", *header], start + 1  # R's write.table gives the row names no heading.
    columns = [[fold(row[at]) if at < len(row) else "" for row in body] for at in range(len(header))]
    if start and head[start - 1][0] == line - 1 and _needs_upper(head[start - 1][1], header, columns):
        account.note(f"The header of {name} is in row {line - 1} and row {line}.")
        _note_title(head[: start - 1], name, account)
        return _combined(head[start - 1][1], header), start + 1
    _note_title(head[:start], name, account)
    if _is_data(header, columns):
        raise InputError(
            f"{name}, row {line}: this is data, not a header. Add a first row that names the columns, such as "
            "site,y1,y2,y3 or y1,y2,y3,freq."
        )
    if len(body) > 1 and _is_lower_header(header, columns):
        account.note(f"The header of {name} is in row {line} and row {head[start + 1][0]}.")
        return _combined(header, body[0], keep_upper=True), start + 2
    if is_ruled := len(body) > 1 and _is_ruled(columns):
        account.note(f"The dashes in row {head[start + 1][0]} of {name} were taken for part of its header.")
    return _unmerged(list(header), columns, name, account), start + 1 + is_ruled


def _note_title(rows: list[Row], name: str, account: Account) -> None:
    if rows:
        account.note(
            f"What stands above the table in {name} was taken for a title ({places([row[0] for row in rows])})."
        )


def _is_ruled(columns: list[list[str]]) -> bool:
    """Whether the next row has dashes for units, in a table that uses no dash for a gap and names every other row."""
    dashes = {"-", "--", "---"}
    is_alone = all(columns[0][1:]) and not any(dashes.intersection(column[1:]) for column in columns)
    return is_alone and not columns[0][0] and {column[0] for column in columns} <= {"", *dashes}


def default_names(width: int, histories: bool) -> list[Any]:
    return ["ch"] if histories else [f"y{at + 1}" for at in range(width)]


def _position(head: list[Row]) -> int:
    """The first row that is about as full as the table: a title or a note fills a cell or two."""
    filled = [sum(cell != "" for cell in row) for _, row in head]
    lengths = Counter(len(row) for _, row in reversed(head))
    width = lengths.most_common(1)[0][0]
    usual = sorted(filled)[len(filled) // 2]
    fullest = filled.index(max(filled))
    words = [fold(cell) for cell in head[fullest][1] if cell != ""]
    if width > 1 and fullest < len(head) - 1 and len(set(words)) == len(words) and all(map(_is_heading, words)):
        return fullest
    for at, (_, row) in enumerate(head[:-1]):
        if width == 1:
            below = text_of(head[at + 1][1][0])
            worded = bool(re.match(r"#|[^\W\d]", below)) and fold(below) not in MISSING
            titled = len(row) > 1 or (bool(re.search("[ #]", text_of(row[0]))) and worded)
        else:
            sparse = filled[at] <= usual / 2 and not (usual == 2 and row[0] == "")
            is_note = len(row) != width and text_of(row[0]).startswith("#")
            titled = sparse or is_note or (len(row) < width - 1 and len(head[at + 1][1]) != width)
            # A heading that is merged over many columns leaves its row sparse too, but data follow it at once.
            titled &= not (filled[at] > 1 and len(row) == width and _starts_data(head[at + 1 :]))
        if not titled:
            return at
    return len(head) - 1 if filled[-1] > filled[0] else 0


def _starts_data(rows: list[Row]) -> bool:
    first = rows[0][1]
    columns = [[fold(row[at]) if at < len(row) else "" for _, row in rows[1:]] for at in range(len(first))]
    return not _names_for_bare_data(first) and _is_data(first, columns)


def _is_heading(text: str) -> bool:
    return text[:1].isalpha() and (text == "y" or text not in (*MISSING, *ANSWERS, "true", "false"))


def _names_for_bare_data(first: Sequence[Any]) -> list[Any] | None:
    """Names for a file that starts with detections instead of a header."""
    texts = [fold(cell) for cell in first]
    histories = len(texts) == 1 and bool(_HISTORY.fullmatch(texts[0]))
    bare = histories or all(text in ("0", "1") or text in MISSING for text in texts)
    return default_names(len(texts), histories) if bare and texts != ["", "0", "1"] else None


def _kind(cell: str) -> str:
    if cell in _GAPS:
        return "gap"
    if _NUMBER.fullmatch(cell) or cell in ("true", "false", "yes", "no"):
        return "number"
    return "date" if is_date(cell) or is_clock_time(cell) else "word"


def _usual_kind(column: Sequence[str]) -> str:
    kinds = Counter(kind for kind in map(_kind, column) if kind != "gap")
    return kinds.most_common(1)[0][0] if kinds else "gap"


def _is_binary(column: Sequence[str]) -> bool:
    cells = [cell for cell in column if cell not in _GAPS]
    return 2 * sum(cell in ("0", "1", "true", "false", *ANSWERS) for cell in cells) > len(cells)


def _is_data(header: Sequence[Any], columns: list[list[str]]) -> bool:
    """Whether the row is like those below it. Headings that are numbers rise, or at least count off from 1."""
    texts = [fold(cell) for cell in header]
    if len(texts) > 3 and all(text in ("0", "1") for text in texts[1:4]):
        return True
    if texts[0] == "" or any(_kind(text) == "word" for text in texts if len(texts) == 1):
        return False
    measured = [(text, kind) for text, column in zip(texts, columns, strict=True) if (kind := _usual_kind(column))]
    measured = [(text, kind) for text, kind in measured if kind in ("number", "date") and _kind(text) != "gap"]
    if not measured or any(_kind(text) != kind for text, kind in measured):
        return False
    numbers = [float(text.replace(",", ".")) for text, _ in measured if _NUMBER.fullmatch(text)]
    steps = [(before, after) for before, after in pairwise(numbers) if after != before + 1]
    if len(numbers) > 1 and (all(after == 1 < before for before, after in steps) and len(steps) < len(numbers) / 2):
        return False
    pairs = [(text, column) for text, column in zip(texts, columns, strict=True) if _kind(text) in ("number", "date")]
    return 2 * sum(_is_typical(*pair) for pair in pairs) > len(pairs)


def _is_typical(text: str, column: list[str]) -> bool:
    if not _NUMBER.fullmatch(text):
        return True
    values = [abs(float(cell.replace(",", "."))) for cell in column if _NUMBER.fullmatch(cell)]
    return bool(values) and abs(float(text.replace(",", "."))) <= max(values) * (1 if max(values) <= 1 else 3)


def _needs_upper(upper: Sequence[Any], lower: Sequence[Any], columns: list[list[str]]) -> bool:
    """Whether the row above supplies headings that are blank, or tells apart those that come twice."""
    texts = [fold(cell) for cell in lower]
    wanting = [at for at, text in enumerate(texts) if any(columns[at]) and (not text or texts.count(text) > 1)]
    if not wanting or not any(cell != "" for cell in upper[1 : len(lower)]) or _is_data(lower, columns):
        return False
    if max(len(text_of(cell)) for cell in upper) > LONGEST_HEADING:
        return False
    names = [fold(cell) for cell in _combined(upper, lower)]
    return all(names[at] and names.count(names[at]) == 1 for at in wanting if at or texts[0])


def _is_lower_header(header: Sequence[Any], columns: list[list[str]]) -> bool:
    """Whether the next row counts off the columns under merged headings, or holds units or dates over numbers."""
    texts, lower = [fold(cell) for cell in header], [column[0] for column in columns]
    over_numbers = [cell for cell, *rest in columns if cell and _usual_kind(rest) == "number"]
    if not over_numbers:
        return False
    no_first = lower[0] in ("", texts[0])
    if all(_kind(cell) in ("word", "date") and cell not in ANSWERS for cell in over_numbers):
        return no_first or len(set(over_numbers)) == len(over_numbers) > 2 or all(c[0] in "([" for c in over_numbers)
    runs = [run for run in _runs(texts) if len(run) > 1 and all(lower[at] for at in run)]
    counted = [[lower[at] for at in run] == [str(step + 1) for step in range(len(run))] for run in runs]
    alone = [lower[at] for at in range(len(lower)) if not any(at in run for run in runs)]
    is_bare = bool(alone) and not any(alone)
    return bool(runs) and all(
        len({lower[at] for at in run}) == len(run) and (is_bare or (is_counted and _is_binary(columns[run[-1]][1:])))
        for run, is_counted in zip(runs, counted, strict=True)
    )


def _runs(texts: Sequence[str]) -> list[list[int]]:
    """The columns under each heading, be it left blank after its first column or written again."""
    owners, owner = [], 0
    for at, text in enumerate(texts):
        owner = owner if text in ("", texts[owner]) else at
        owners.append(owner)
    return [list(run) for _, run in groupby(range(len(texts)), owners.__getitem__)]


def _combined(upper: Sequence[Any], lower: Sequence[Any], keep_upper: bool = False) -> list[Any]:
    """One name from two rows. With `keep_upper`, a heading of one column stays as it is, whatever lies below it."""
    tops = [text_of(upper[at]) if at < len(upper) else "" for at in range(max(len(upper), len(lower)))]
    below = [text_of(lower[at]) if at < len(lower) else "" for at in range(len(tops))]
    runs, names = _runs([fold(top) for top in tops]), []
    for run in runs:
        top = tops[run[0]]
        for at in run:
            own, counted = below[at], _COUNTED.fullmatch(fold(below[at]))
            is_unique = list(map(fold, below)).count(fold(own)) == 1
            if not own or (keep_upper and top and sum(bool(below[each]) for each in run) == 1):
                names.append(tops[at] or own)
            elif not top or (is_unique and not (own.isdecimal() and int(own) < 100)):
                names.append(own)
            elif counted:
                names.append(_numbered(top, counted[1], [tops[each[0]] for each in runs if len(each) > 1]))
            elif ending := _ENDING.fullmatch(top):
                names.append(f"{own}.{ending[2]}")
            else:
                names.append(f"{top}.{own}")
    return names[: len(upper) if keep_upper else len(lower)]


def _numbered(heading: str, number: object, merged: list[str]) -> str:
    """A number that ends a heading is a season only if another merged heading differs from it in that alone."""
    if not (ending := _ENDING.fullmatch(heading)):
        return f"{heading}.{number}"
    if [other[1] for other in map(_ENDING.fullmatch, merged) if other].count(ending[1]) > 1:
        return f"{ending[1] or 'y'}.{ending[2]}.{number}"
    return f"{heading}[{number}]"


def _unmerged(header: list[Any], columns: list[list[str]], name: str, account: Account) -> list[Any]:
    """Spread a heading over the blank ones after it, if their cells are like its own."""
    texts = [text_of(cell) for cell in header]
    series = Counter(fold(ending[1]) for text in texts if (ending := _ENDING.fullmatch(text)))

    def is_like(at: int, first: int) -> bool:
        is_filled = 4 * sum(map(bool, columns[at])) >= sum(map(bool, columns[first])) > 0
        is_filled &= not _is_binary(columns[at]) or bool({"0", "1", *ANSWERS, "true", "false"} & set(columns[first]))
        return not texts[at] and is_filled and _usual_kind(columns[at]) in (_usual_kind(columns[first]), "gap")

    runs = []
    for first, *rest in _runs([text and str(at) for at, text in enumerate(texts)]):
        run = [first, *rest[: next((step for step, at in enumerate(rest) if not is_like(at, first)), len(rest))]]
        before = _ENDING.fullmatch(texts[first - 1]) if first else None
        ends_a_series = before and (own := _ENDING.fullmatch(texts[first])) and own[1] == before[1]
        if len(run) > 1 and texts[first] and not ends_a_series:
            runs.append(run)
    widths = {len(run) for run in runs if len(run) > 2 or all(_is_binary(columns[at]) for at in run)}
    runs = [run for run in runs if len(run) in widths or len(run) in series.values()]
    for run in runs:
        for step, at in enumerate(run):
            header[at] = _numbered(texts[run[0]], step + 1, [texts[each[0]] for each in runs])
        account.note(f"The heading {texts[run[0]]} was taken as merged over {len(run)} columns.")
    for at in range(1, len(header)):
        if header[at] == "" and _is_binary(columns[at]) and _is_binary(columns[at - 1]):
            account.warn(
                "unused_column",
                f"{name}: column {at + 1} has no heading and was not used, though it holds zeros and ones as "
                f"{text_of(header[at - 1]) or 'its neighbour'} does. Name it, or remove it.",
            )
    return header

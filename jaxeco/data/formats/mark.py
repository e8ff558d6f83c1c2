"""Program MARK's .inp: encounter histories, or blocks of recoveries, known fates or nests.

Statements end in a semicolon and may run over lines. A history is followed by one count for each group, negative for
animals that were not released, and then by its covariates. The file does not say how many columns are groups.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.cells import Frame
from jaxeco.data.formats.values import text_of
from jaxeco.data.source import Source, as_list
from jaxeco.errors import InputError, listing

_KEYS = ("encoding", "groups", "covariates")
_BLOCK = re.compile(r"(recovery\s+matrix|known\s+fate|nest\s+survival)(?:\s+group\s*=\s*(\d{1,9}))?", re.IGNORECASE)
_OF_A_NEST = ("FirstFound", "LastPresent", "LastChecked", "Fate", "Freq")
_NAMED_GROUP = re.compile(r"\bgroup\s*#?(\d{1,3})\s*[=:]\s*([^\W\d](?:(?!\bgroup\b)[^,;=:\n]){0,60})", re.IGNORECASE)
_LABEL = re.compile(r"glabel\s*\(\s*(\d{1,9})\s*\)\s*=\s*([^;\n]+)", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d{1,12}(?:\.0*)?")


class _Statement(NamedTuple):
    line: int
    words: list[str]


def inp_cells(text: str, name: str, source: Source) -> Frame:
    """Columns ch, freq, the groups and the covariates; or the groups, year, banded and r1, r2, ..."""
    code, comments = _without_comments(text, name)
    labels = {int(number): label.strip() for number, label in _LABEL.findall(f"{comments}\n{code}")}
    statements = _statements(code, name)
    if heading := _BLOCK.match(" ".join(statements[0].words)):
        blocks = _blocks(statements, name, source)
        read = {"recovery": _recoveries, "known": _known_fates, "nest": _nests}[heading[1].split()[0].lower()]
        frame, group = read(blocks, name, source)
        return frame._replace(columns=[*_factors(source, labels, len(blocks), group).items(), *frame.columns])
    return _histories(statements, name, source, comments, labels)


def _without_comments(text: str, name: str) -> tuple[str, str]:
    code, comments, at = [], [], 0
    while (start := text.find("/*", at)) >= 0:
        end = text.find("*/", start + 2)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{name}, row {line}: this comment is never closed. End it with */.")
        comments.append(text[start + 2 : end])
        code += [text[at:start], " " + "\n" * comments[-1].count("\n")]
        at = end + 2
    return "".join([*code, text[at:]]).replace("\x1a", ""), "\n".join(comments)


def _statements(code: str, name: str) -> list[_Statement]:
    limits.check_size(name, code.count(";"), limits.ROWS, "rows")
    statements, line, words = [], 1, []
    for piece in code.split(";"):
        words = piece.split()
        if words and not _LABEL.match(piece.lstrip()):
            statements.append(_Statement(line + piece.count("\n", 0, piece.index(words[0])), words))
        line += piece.count("\n")
    if not statements:
        raise InputError(f"{name} holds no histories. Each needs a line such as 0110 1;")
    # The last semicolon is often left off, so only a last statement of several lines shows that others are missing.
    if words and "\n" in piece.strip() and len(statements) == 1:
        raise InputError(f"{name}, row {statements[-1].line}: this does not end in a semicolon. Add one to each row.")
    return statements


def _count(word: str, name: str, line: int) -> int:
    if not _WHOLE.fullmatch(word):
        raise InputError(
            f"{name}, row {line}: {word!r} stands where a count of animals is needed. Correct it or, if the column is "
            'a covariate, name the covariates in [data], as covariates = ["weight"].'
        )
    return int(float(word))


def _declared_groups(source: Source) -> dict[str, list[Any]]:
    given = source.groups if isinstance(source.groups, dict) else {"group": as_list(source.groups)}
    groups = {factor: as_list(levels) for factor, levels in given.items() if as_list(levels)}
    if len({len(levels) for levels in groups.values()}) > 1:
        raise InputError("[data] groups: the lists differ in length. Give each one value for every group of the file.")
    return groups


def _factors(source: Source, labels: dict[int, str], count: int, group: np.ndarray) -> dict[str, Any]:
    groups = _declared_groups(source)
    if not groups and count > 1:
        groups = {"group": [labels.get(at + 1, at + 1) for at in range(count)]}
    texts = {factor: np.array([text_of(level) for level in levels], object) for factor, levels in groups.items()}
    return {factor: pd.Categorical(levels[group], pd.unique(levels)) for factor, levels in texts.items()}


def _histories(statements: list[_Statement], name: str, source: Source, comments: str, labels: dict[int, str]) -> Frame:
    width = int(np.bincount([len(statement.words) for statement in statements]).argmax())
    for line, words in statements:
        if len(words) != width or width < 2:
            raise InputError(
                f"{name}, row {line}: this has {len(words) - 1} numbers after the history, where {max(width - 1, 1)} "
                "are needed. Check for a missing semicolon, count or covariate."
            )
    limits.check_shape(name, len(statements), width)
    cells = np.array([statement.words for statement in statements], object)
    lines = np.array([statement.line for statement in statements])
    named = {int(number): label.strip(" .\t") for number, label in _NAMED_GROUP.findall(comments)}
    groups = _group_count(cells, name, source, comments, labels or named)
    counts = np.array([[_count(word, name, line) for word in words[1 : 1 + groups]] for line, words in statements])
    limits.check_some(name, counts, "animals")
    row, group = np.nonzero(counts)
    empty = lines[~counts.any(axis=1)]
    names = as_list(source.covariates) or [f"cov{at + 1}" for at in range(width - 1 - groups)]
    columns = [("ch", cells[row, 0]), ("freq", counts[row, group]), *_factors(source, labels, groups, group).items()]
    columns += [(covariate, cells[row, 1 + groups + at]) for at, covariate in enumerate(names)]
    return Frame(columns, name, lines[row], ".", keys=_KEYS, empty=empty, facts={"group_names": list(named.values())})


def _group_count(cells: np.ndarray, name: str, source: Source, comments: str, labels: dict[int, str]) -> int:
    """How many of the columns after the history are counts: as declared, as the comments say, or as they must be."""
    columns = cells.shape[1] - 1
    groups = next(map(len, _declared_groups(source).values()), None)
    covariates = None if source.covariates is None else len(as_list(source.covariates))
    if groups is not None or covariates is not None:
        count = groups or columns - (covariates or 0)
        if not 1 <= count <= columns or covariates not in (None, columns - count):
            raise InputError(
                f"{name} has {columns} columns after the history, which does not fit {groups or 'one or more'} groups "
                f"and {covariates or 0} covariates. Correct groups or covariates in [data]."
            )
        return count
    whole = next((at for at in range(columns) if not all(map(_WHOLE.fullmatch, set(cells[:, 1 + at])))), columns)
    if whole <= 1:
        return 1
    if 1 < len(labels) <= whole and max(labels) == len(labels):
        return len(labels)
    stated = re.findall(r"groups\s*=\s*(\d{1,4})\b|(?<![=\d])(?<!= )(\d{1,4}) +groups?\b(?! *[=\d])", comments.lower())
    if len(numbers := {int(first or second) for first, second in stated}) == 1 and 1 <= min(numbers) <= whole:
        return min(numbers)
    counts = abs(cells[:, 1 : 1 + whole].astype(float))
    # A row for each animal puts a single 1 among the columns of the groups.
    for count in range(1, whole + 1):
        if (counts[:, :count].sum(axis=1) == 1).all() or (
            count > 1 and (np.count_nonzero(counts[:, :count], axis=1) == 1).all() and counts[:, count - 1].any()
        ):
            return count
    # A row for each history has no covariates, and a count is 0 now and then in any group.
    emptied = (counts[:, 1:] == 0).any(axis=0).all()
    if whole == columns and len(set(cells[:, 0])) == len(cells) and (counts.max(axis=0) > 1).all() and emptied:
        return whole
    raise InputError(
        f"{name} has {columns} columns after the history, and does not say which count groups and which are "
        'covariates. Say so in [data], as groups = ["male", "female"] or covariates = ["weight"].'
    )


def _blocks(statements: list[_Statement], name: str, source: Source) -> list[list[_Statement]]:
    """The statements of each group, after its heading."""
    blocks: dict[int, list[_Statement]] = {}
    for statement in statements:
        if heading := _BLOCK.fullmatch(" ".join(statement.words)):
            number = int(heading[2] or len(blocks) + 1)
            if number in blocks:
                raise InputError(f"{name}, row {statement.line}: group {number} comes twice. Renumber one of them.")
            blocks[number] = [statement]
        elif not blocks:
            kind = " ".join(statement.words[:2]).lower()
            raise InputError(f"{name}, row {statement.line}: write this heading as {kind} group=1;")
        else:
            blocks[number].append(statement)
    declared = next(map(len, _declared_groups(source).values()), len(blocks))
    if declared != len(blocks):
        raise InputError(f"[data] groups names {declared} groups, but {name} has {len(blocks)}. Name each once.")
    for block in blocks.values():
        if len(block) < 2:
            raise InputError(f"{name}, row {block[0].line}: this group has no rows. Add them, or remove its heading.")
        limits.check_shape(name, len(statements), len(block[1].words))
    return [blocks[number][1:] for number in sorted(blocks)]


def _recoveries(blocks: list[list[_Statement]], name: str, source: Source) -> tuple[Frame, np.ndarray]:
    rows, lines, group = [], [], []
    years = len(blocks[0][0].words)
    for at, (*matrix, banded) in enumerate(blocks):
        if len(banded.words) != len(matrix) or not matrix:
            raise InputError(
                f"{name}, row {banded.line}: a recovery matrix ends with the number banded in each of its "
                f"{len(matrix)} years, but this row has {len(banded.words)} values. Check the semicolons."
            )
        for year, (line, words) in enumerate(matrix):
            counts = [_count(word, name, line) for word in words]
            if len(counts) == years and not any(counts[:year]):
                counts = counts[year:]
            if len(counts) != years - year:
                raise InputError(
                    f"{name}, row {line}: year {year + 1} needs {years - year} counts, not {len(counts)}. "
                    "Write 0 for a year with none."
                )
            rows.append([year + 1, _count(banded.words[year], name, banded.line), *[0] * year, *counts])
            lines.append(line)
            group.append(at)
    columns = list(zip(["year", "banded", *(f"r{at + 1}" for at in range(years))], np.array(rows).T, strict=True))
    return Frame(columns, name, np.array(lines), facts={"layout": "recoveries"}, keys=_KEYS[:2]), np.array(group)


def _known_fates(blocks: list[list[_Statement]], name: str, source: Source) -> tuple[Frame, np.ndarray]:
    """Each interval's animals at risk, and the deaths among them, as live-dead histories of that interval alone."""
    intervals, rows = len(blocks[0]), []
    limits.check_shape(name, 2 * intervals * len(blocks), 2 * intervals)
    for group, block in enumerate(blocks):
        if len(block) != intervals:
            problem = (
                f"this group has {len(block)} intervals, and the first has {intervals}. Write 0 0 for an empty one."
            )
            raise InputError(f"{name}, row {block[0].line}: {problem}")
        for at, (line, words) in enumerate(block):
            counts = [_count(word, name, line) for word in words]
            if len(counts) != 2 or not 0 <= counts[1] <= counts[0]:
                raise InputError(f"{name}, row {line}: give the number at risk, and then how many of them died.")
            for pair, count in (("10", counts[0] - counts[1]), ("11", counts[1])):
                rows += [("00" * at + pair + "00" * (intervals - at - 1), count, line, group)] * bool(count)
    limits.check_some(name, np.array(len(rows)), "animals")
    histories, freq, lines, groups = map(np.array, zip(*rows, strict=True))
    columns = [("ch", histories.astype(object)), ("freq", freq)]
    return Frame(columns, name, lines, facts={"layout": "known fates"}, keys=_KEYS[:2]), groups


def _nests(blocks: list[list[_Statement]], name: str, source: Source) -> tuple[Frame, np.ndarray]:
    nests = [statement for block in blocks for statement in block]
    usual = max(int(np.bincount([len(words) for _, words in nests]).argmax()), len(_OF_A_NEST))
    names = as_list(source.covariates)
    names = names if source.covariates is not None else [f"cov{at + 1}" for at in range(usual - len(_OF_A_NEST))]
    headings = [*_OF_A_NEST, *names]
    for line, words in nests:
        if len(words) != len(headings):
            raise InputError(
                f"{name}, row {line}: this has {len(words)} numbers, where {len(headings)} are needed: "
                f"{listing(headings)}. Check for a missing semicolon, and covariates in [data]."
            )
    columns = list(zip(headings, np.array([words for _, words in nests], object).T, strict=True))
    frame = Frame(columns, name, np.array([line for line, _ in nests]), ".", {"layout": "nests"}, _KEYS)
    return frame, np.repeat(np.arange(len(blocks)), list(map(len, blocks)))

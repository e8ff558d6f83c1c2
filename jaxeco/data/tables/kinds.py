"""Whether a covariate holds numbers, dates or categories, and the cells that leave this in doubt."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxeco.data.formats.values import AMBIGUOUS_NUMBER, MISSING_NUMBER, Spelling, fold, parse_numbers
from jaxeco.data.tables.dates import AMBIGUOUS_DATE, parse_dates

_SENTINELS = (-999.0, -9999.0, -99999.0)
_CLASS = re.compile(r"[<>\u2264\u2265]=? ?\d+|\d+ ?\+|\d+ ?- ?\d+")
_DRESSED_NUMBER = re.compile(r"(\(?)[+-]?\d+(?:[.,]\d+)? ?(\D{1,4})")
_FEW_LEVELS = 8
_DRESSED = "{cell!r} is a number with a unit or sign attached. Write the number alone, with any minus in front."
_SENTINEL = "{cell} looks like a code for a missing value. Write NA, or set missing = [{cell}] in [data]."
_STRAY = (
    "{cell!r} is not a {kind}, but most of the column is. Correct it, or write NA if it is missing. "
    "If the column holds categories, start each with a letter."
)


class Verdict(NamedTuple):
    """`numbers` is None for text. `problem` words the doubt about a {cell} among the values that are `wrong`."""

    kind: str
    numbers: np.ndarray | None = None
    wrong: np.ndarray | None = None
    problem: str = ""


def judge(values: np.ndarray, used: np.ndarray, spelling: Spelling) -> Verdict:
    """The kind of a column, from its distinct values and how often each stands in a cell that matters."""
    parsers = (
        ("number", partial(parse_numbers, spelling=spelling), AMBIGUOUS_NUMBER),
        ("date", partial(parse_dates, order=spelling.dates), AMBIGUOUS_DATE),
    )
    in_use = used > 0
    for kind, parse, ambiguous in parsers:
        numbers, unsure = np.full(len(values), np.nan), np.zeros(len(values), bool)
        numbers[in_use], unsure[in_use] = parse(values[in_use])
        stray = in_use & np.isnan(numbers) & ~unsure
        stray[stray] = [fold(value) not in MISSING_NUMBER for value in values[stray]]
        words = [fold(value) for value in values[stray]]
        if words and in_use.sum() <= _FEW_LEVELS and all(map(_CLASS.fullmatch, words)):
            break  # Classes such as 0, 1, 2+.
        if len(words) > _FEW_LEVELS and _share_a_unit(words):
            return Verdict("text", None, stray, _DRESSED)
        good = used[~np.isnan(numbers) | unsure].sum()
        if in_use.any() and (good == 0 or good < used[stray].sum()):
            continue
        flagged = np.isin(numbers, _SENTINELS)
        flagged &= not (numbers[~flagged] < -99).any()
        for wrong, problem in ((unsure, ambiguous), (stray, _STRAY), (flagged, _SENTINEL)):
            if wrong.any():
                return Verdict("text", None, wrong, problem.replace("{kind}", kind))
        if not in_use.all():
            numbers[~in_use] = parse(values[~in_use])[0]
        return Verdict(kind, numbers)
    return Verdict("text")


def _share_a_unit(words: list[str]) -> bool:
    dressings = {found and found.groups() for found in map(_DRESSED_NUMBER.fullmatch, words)}
    return len(dressings) == 1 and None not in dressings

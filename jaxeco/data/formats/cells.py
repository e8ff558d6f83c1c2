"""What every format gives: rows whose header is still to be found, or columns that have their headings."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.data.formats.values import fold
from jaxeco.errors import InputError, choices, listing

ROW_NAMES = "row names"
UNCOMPUTED = "(a formula with no value)"
"""Stands in a cell whose formula the workbook has not worked out. It is refused wherever it is used."""

Columns = list[tuple[str, Any]]


class Sheet(NamedTuple):
    """`keys` are those of `[data]` that only some formats use, and this one does."""

    rows: Iterable[Sequence[Any]]
    name: str
    semicolons: bool = False
    keys: tuple[str, ...] = ()


class Frame(NamedTuple):
    """A heading may come twice. `lines` and `facts` are a Table's, and `usual_mark` is a Spelling's.

    `empty` holds the rows of the file that count no animal, and so gave no row here.
    """

    columns: Columns
    name: str
    lines: np.ndarray | None = None
    usual_mark: str | None = None
    facts: Mapping[str, Any] = {}
    keys: tuple[str, ...] = ("encoding",)
    empty: Sequence[int] | np.ndarray = ()
    notes: Sequence[str] = ()


def choose_part(name: str, wanted: str | None, parts: Sequence[str], likely: Sequence[str], noun: str) -> str:
    """The part after the # of the file's name or, without one, the only likely part."""
    if wanted is not None:
        matches = [part for part in parts if part == wanted] or [
            part for part in parts if fold(wanted) in (fold(part), fold(part.rpartition("$")[2]))
        ]
        if len(matches) != 1:
            raise InputError(f"{name} has no single {noun} {wanted!r}. {choices(wanted, parts)}")
        return matches[0]
    if not likely:
        raise InputError(f"{name} has no {noun} that holds a table. Save the data as a table with a header.")
    if len(likely) > 1:
        raise InputError(
            f"{name} has several {noun}s that could be the data: {listing(likely)}. "
            f'Name one after the file, as "{name}#{likely[0]}".'
        )
    return likely[0]

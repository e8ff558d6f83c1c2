"""Matching labels, and finding by their contents the columns on which two tables can be joined."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.formats.values import fold, squash
from jaxeco.data.tables.table import Table

MOST_COLUMNS_COMPARED = 200


def match_labels(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each label's position among `known`, or -1. Case and leading zeros count only where they tell two apart."""
    found = np.full(len(labels), -1)
    for simplify in (str, fold, lambda label: fold(label).lstrip("0").replace(",", ".")):
        if (open_ := found < 0).any():
            positions: dict[str, int] = {}
            for at, key in enumerate(map(simplify, known)):
                positions[key] = -1 if key in positions else at
            found[open_] = [positions.get(simplify(label), -1) for label in labels[open_]]
    return found


def shared_keys(units: Table, side: Table) -> Iterator[tuple[str, str]]:
    """The pairs of columns that name most of the same things, with a row for each in `side`. The likeliest are first.

    Numbers must also have the same heading, since any two columns that count the rows hold the same ones.
    """
    ours, theirs = dict(_naming(units)), dict(_naming(side))
    pairs = []
    for other, known in theirs.items():
        if not pd.Index(known).has_duplicates:
            is_text = not all(label.isdecimal() for label in known)
            for column, labels in ours.items():
                is_alike = squash(column) == squash(other)
                if (is_alike or is_text) and (match_labels(pd.unique(labels), known) >= 0).mean() > 0.5:
                    is_weak = not is_text and squash(column) in map(squash, ("id", "x", "no", "row", ROW_NAMES))
                    pairs.append((is_weak, not is_alike, column, other))
    return ((column, other) for *_, column, other in sorted(pairs, key=lambda pair: pair[:2]))


def _naming(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that could name things: text or whole numbers with few gaps, and more than zeros and ones."""
    for column in table.columns[:MOST_COLUMNS_COMPARED]:
        labels = table.labels(column, missing=True, exact=True)
        named = labels[pd.notna(labels)]
        is_measured = (table.try_numbers(column)[0] % 1 > 0).any()
        if 2 * len(named) > len(labels) and not set(named) <= {"0", "1"} and not is_measured:
            yield column, named


def joined_labels(table: Table, columns: Sequence[str]) -> np.ndarray:
    labels = [table.labels(column, exact=len(columns) == 1) for column in columns]
    return labels[0] if len(labels) == 1 else np.array([" ".join(row) for row in zip(*labels, strict=True)], object)

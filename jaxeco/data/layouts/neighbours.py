"""Which sites touch, and along how much border: a square table, or a list of pairs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.account import Account
from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.files import SITE_NAMES, match_labels, positions, side_table
from jaxeco.data.tables.roles import candidates, groups_alike
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing

NEIGHBOUR_NAMES = ("neighbour", "neighbor", "to")
BORDER_NAMES = ("border", "length", "border length", "weight")

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""One site, the other, their border, and the row that says so."""


def read_borders(
    source: Source, sites: list[str], everywhere: list[str], account: Account | None = None
) -> list[list[float]]:
    """[site, site, length] for each border, once, by position in `sites`.

    `everywhere` also holds the sites that `[data] keep` left out, whose borders are dropped.
    """
    table = side_table(source, "neighbours")
    table = replace(table, account=account or table.account)
    known = np.array(everywhere, object)
    other = table.find(*NEIGHBOUR_NAMES)
    usual = (name for name in SITE_NAMES if name not in ("id", ROW_NAMES))
    key = table.find(*as_list(source.columns.get("site"))[:1], "from", *usual)
    one, two, length, rows = _listed(table, key, other, known) if other else _square(table, key, known)
    for at in np.flatnonzero((one == two) & (length > 0))[:1]:
        table.refuse(rows[at], None, f"{known[one[at]]} is given as its own neighbour. Remove that border.")

    pairs = pd.DataFrame({"one": np.minimum(one, two), "two": np.maximum(one, two), "length": length})[length > 0]
    first = pairs.groupby(["one", "two"])["length"].transform("first")
    for at in pairs.index[~np.isclose(pairs["length"], first, rtol=1e-3, atol=0)][:1]:
        problem = f"the border of {known[one[at]]} and {known[two[at]]} is {length[at]:g} here and {first[at]:g} above"
        table.refuse(rows[at], None, f"{problem}. Give the length that they share, not a share of each site's total.")
    pairs = pairs.groupby(["one", "two"], as_index=False).mean()
    ends = np.sort(match_labels(known, np.array(sites, object))[pairs[["one", "two"]].to_numpy()], axis=1)
    borders = zip(ends.tolist(), pairs["length"].tolist(), strict=True)
    inside = ends[:, 0] >= 0
    note = f"{table.name} gives {inside.sum():,} borders."
    if not inside.all():
        note += f" {(~inside).sum():,} more are with sites that keep left out."
    if islands := [site for at, site in enumerate(sites) if at not in ends[inside]]:
        note += f" These sites have no neighbour: {listing(islands)}."
    table.account.note(note)
    return sorted([*pair, length] for pair, length in borders if pair[0] >= 0)


def _positions(table: Table, column: str, known: np.ndarray) -> np.ndarray:
    return positions(table, column, list(known), "is not a site of the data. Correct the name, or remove it.")


def _listed(table: Table, key: str | None, other: str, known: np.ndarray) -> Pairs:
    """Without a column of lengths, all borders count the same. A row with no neighbour stands for an island."""
    border = table.find(*BORDER_NAMES)
    for rival in candidates(table, BORDER_NAMES)[1:2]:
        message = (
            f"In {table.name}, both {border} and {rival} could be the lengths of the borders, and {border} was taken."
        )
        if border != table.named("border") and not groups_alike(table, border or rival, rival):
            table.account.warn("ambiguous_column", f"{message} Name the right one border.")
    spare = table.others([key, other, border, ROW_NAMES])
    if key is None:
        # Numbers of rows pass for numbered sites, so the first of several columns is no safe guess.
        left = spare or table.others([other, border])
        if len(left) != 1:
            raise InputError(f"{table.name} has the column {other}, but none named site. Add one, or rename it.")
        key, spare = left[0], []
    if border is None and spare:
        raise InputError(
            f"{table.name} has a column {spare[0]}, but none named border. "
            "Rename it if it holds the lengths of the borders, and remove it if all borders count the same."
        )
    one = _positions(table, key, known)
    is_pair = pd.notna(table.labels(other, missing=True))
    if border:
        problem = "stands beside the length of a border. Name the neighbour, or remove the length."
        table.require(is_pair | ~(table.try_numbers(border)[0] > 0), other, problem)
    rows = np.flatnonzero(is_pair)
    paired = table.take(rows)
    length = paired.numbers(border, least=0) if border else np.ones(len(rows))
    return one[rows], _positions(paired, other, known), length, rows


def _square(table: Table, key: str | None, known: np.ndarray) -> Pairs:
    """A blank or 0 is no border, so one triangle is enough."""
    key = key or table.columns[0]
    site_of_row = _positions(table, key, known)
    columns = table.others([key, table.named("id"), ROW_NAMES])
    site_of_column = match_labels(np.array(columns, object), known)
    for at in np.flatnonzero(site_of_column < 0)[:1]:
        raise InputError(
            f"{table.name}: the column {columns[at]!r} is not a site of the data. Give a column for each site, or the "
            f"columns site, neighbour and border. {choices(columns[at], known[:2000])}"
        )
    if not columns:
        raise InputError(f"{table.name} has only one column. Give the columns site, neighbour and border.")
    lengths = np.stack([table.numbers(column, missing=True, least=0) for column in columns], 1)
    rows, at = np.nonzero(lengths > 0)
    return site_of_row[rows], site_of_column[at], lengths[rows, at], rows

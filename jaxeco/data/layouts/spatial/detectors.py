"""The detectors of a survey, and the effort that each made on each occasion."""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.secr import secr_cells
from jaxeco.data.formats.values import Spelling, fold, natural_order
from jaxeco.data.layouts.spatial.places import Places, read_places
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.columns import stems
from jaxeco.data.tables.files import match_labels, positions, side_table
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.sheets import cells_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

DETECTOR_NAMES = ("detector", "detector id", "trap", "trap id", "station", "camera", "net", "site", "location id")
SESSION_NAMES = ("session", "year", "season")
USAGE_NAMES = ("usage", "effort")


@dataclass(frozen=True)
class Detectors:
    """Each row of `table` is a detector in one session, or in all. `index` says which detector.

    session  Each row's session, or None.
    usage    [row, occasion], or None if every detector was out on every occasion.
    """

    table: Table
    names: np.ndarray
    places: Places
    session: np.ndarray | None
    usage: np.ndarray | None
    used: list[str]

    def numbered(self) -> tuple[np.ndarray, list[str]]:
        """Each row's detector, and their labels. A name that moves between sessions is a detector in each."""
        frame = pd.DataFrame({"name": self.names, "x": self.places.values[:, 0], "y": self.places.values[:, 1]})
        moves = frame.groupby("name")[["x", "y"]].transform("nunique").max(axis=1).to_numpy() > 1
        labels = self.names if self.session is None else np.where(moves, self.session + ":" + self.names, self.names)
        ordered = sorted(sorted(set(labels)), key=natural_order)
        return pd.Index(ordered).get_indexer(labels), ordered


def in_secr_form(source: Source, key: str) -> Table | None:
    file = getattr(source, key)
    cells = secr_cells(os.fspath(file), key, source.encoding) if isinstance(file, str | os.PathLike) else None
    missing = frozenset(map(fold, as_list(source.missing)))
    return None if cells is None else cells_table(cells, Spelling(".", source.dates, missing))


def beside(source: Source, key: str) -> Table:
    table = in_secr_form(source, key) if key != "usage" else None
    return (side_table(source, key) if table is None else table).with_roles(source.columns)


def detector_column(table: Table) -> str:
    return choose(table, "detector", (*DETECTOR_NAMES, "id", "row names")) or table.column("detector")


def read_detectors(source: Source) -> Detectors:
    """From `[data] detectors`, with the usage there or in `[data] usage`."""
    table = beside(source, "detectors")
    key, period = detector_column(table), table.find("session")
    names, session = table.labels(key, exact=True), table.labels(period) if period else None
    twice = pd.DataFrame({"name": names, "session": session}).duplicated().to_numpy()
    table.require(~twice, key, "is there a second time. Give each detector one row, or one in each session.")
    places, columns = read_places(table), _usage_columns(table)
    found = Detectors(table, names, places, session, None, [key, *places.columns, *columns, *filter(None, [period])])
    if source.usage is not None:
        if columns:
            raise InputError(f"{table.name} has the usage already, in {columns[0]} and on. Remove [data] usage.")
        return _with_usage(found, beside(source, "usage"))
    if lone := None if columns else table.find(*USAGE_NAMES):
        raise InputError(
            f"{table.name} has one column of effort, {lone}, which does not say on which occasions it was made. Give "
            "a column an occasion, as usage.1, usage.2, ..., here or in a table that [data] usage names. If the "
            f"captures are counts on a single occasion, rename {lone} to usage.1."
        )
    return replace(found, usage=_efforts(table, columns) if columns else None)


def _usage_columns(table: Table) -> list[str]:
    groups = {fold(stem): slots for stem, slots in stems(table).items()}
    slots = next((groups[name] for name in USAGE_NAMES if name in groups), None)
    return [slot.column for slot in slots] if slots else [*filter(None, [table.named("usage.1")])]


def _efforts(table: Table, columns: list[str]) -> np.ndarray:
    """A gap is an occasion on which the detector was not out."""
    return np.nan_to_num(np.stack([table.numbers(column, missing=True, least=0) for column in columns], 1))


def _with_usage(found: Detectors, table: Table) -> Detectors:
    key, period = detector_column(table), table.find("session")
    columns = _usage_columns(table) or table.others([key, period])
    positions(table, key, list(pd.unique(found.names)), f"is not a detector of {found.table.name}.")
    names, efforts = table.labels(key, exact=True), _efforts(table, columns)
    session = table.labels(period) if period else None
    twice = pd.DataFrame({"name": names, "session": session}).duplicated().to_numpy()
    table.require(~twice, key, "is there a second time. Give each detector one row, with a column an occasion.")
    if session is not None and found.session is None:
        rows = match_labels(names, found.names)
        places = found.places._replace(values=found.places.values[rows])
        return replace(
            found, table=found.table.take(rows), names=found.names[rows], places=places, session=session, usage=efforts
        )
    ours, theirs = found.names, names
    if session is not None and found.session is not None:
        ours, theirs = found.session + ":" + ours, session + ":" + theirs
    rows = match_labels(ours, theirs)
    found.table.require(rows >= 0, found.used[0], f"has no row in {table.name}. Add one, with 0 where it was not out.")
    return replace(found, usage=efforts[rows])


def listed_in(table: Table, key: str, period: str | None, occasion: np.ndarray) -> Detectors:
    """From the rows of a table of captures that have no animal: one for each detector and occasion that it was out."""
    names, session = table.labels(key, exact=True), table.labels(period) if period else None
    row = pd.factorize(names if session is None else session + ":" + names)[0]
    first, places, effort = np.unique(row, return_index=True)[1], read_places(table), table.find(*USAGE_NAMES)
    moved = (places.values != places.values[first][row]).any(1)
    table.require(~moved, key, "has another place than in its first row. Give a detector that moved a new name.")
    twice = pd.DataFrame({"row": row, "occasion": occasion}).duplicated().to_numpy()
    table.require(~twice, key, "is listed twice for this occasion. Give it one row with no animal.")
    usage = np.zeros((len(first), occasion.max() + 1))
    usage[row, occasion] = table.numbers(effort, least=0) if effort else 1
    places, used = places._replace(values=places.values[first]), [key, *places.columns, *filter(None, [effort, period])]
    return Detectors(table.take(first), names[first], places, None if session is None else session[first], usage, used)

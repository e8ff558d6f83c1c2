"""The rows of a table of captures: the session, occasion and detector of each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.account import places
from jaxeco.data.formats.values import fold
from jaxeco.data.layouts.detections.cameras import records as photographs
from jaxeco.data.layouts.spatial.cameras import camera_captures
from jaxeco.data.layouts.spatial.detectors import (
    DETECTOR_NAMES,
    SESSION_NAMES,
    Detectors,
    detector_column,
    in_secr_form,
    listed_in,
    read_detectors,
)
from jaxeco.data.layouts.spatial.places import coordinate_columns
from jaxeco.data.source import Source
from jaxeco.data.tables.columns import sort_labels
from jaxeco.data.tables.files import main_table, match_labels
from jaxeco.data.tables.roles import choose, codes_of, days_of, holds_clock_times
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices

ANIMAL_NAMES = ("animal", "animal id", "individual", "individual id", "id", "tag", "mark", "band")
OCCASION_NAMES = ("occasion", "occ", "day", "night", "date")
ROLES = ("session", "animal", "occasion", "detector", "lost", "count", "x", "y", "longitude", "latitude", "usage")
CAMERA_ROLES = ("site", "species", "timestamp", "event", "start", "end")


@dataclass(frozen=True)
class Captures:
    """The arrays have an entry for each row of `table`, but for `occasions`, which counts those of each session."""

    table: Table
    detectors: Detectors
    sessions: list[str]
    occasions: np.ndarray
    session: np.ndarray
    occasion: np.ndarray
    detector_row: np.ndarray
    count: np.ndarray
    lost: np.ndarray
    columns: dict[str, Any]
    used: list[str | None]


def read_captures(source: Source, kind: str) -> Captures:
    table, of_cameras = _main(source), source.deployments is not None
    table.check_roles([*ROLES, *CAMERA_ROLES * of_cameras])
    own = ("deployments", "occasion_days", "species") if of_cameras else ("detectors", "usage")
    check_keys(table, source, "spatial captures", uses=(*own, "mask", "units", "occasions"))
    if (stated := table.facts.get("detector", kind)) != kind:
        table.account.warn(
            "detector_type",
            f'{table.name} has {stated} detectors, and the model has {kind} ones. Set detector = "{stated}".',
        )
    columns: dict[str, Any] = {"animal": choose(table, "animal", ANIMAL_NAMES, sure=4) or table.column("animal")}
    is_blank = np.array([name is None or name == "NONE" for name in table.labels(columns["animal"], True, True)], bool)
    columns |= {"lost": table.find("lost", "dead"), "count": None if of_cameras else table.find("count", "freq")}
    if of_cameras:
        return _of_cameras(table, source, is_blank, columns)
    period = choose(table, "session", SESSION_NAMES)
    when = choose(table, "occasion", OCCASION_NAMES, lambda name: not holds_clock_times(table, name), sure=2)
    columns |= {"session": period, "occasion": when or table.column("occasion")}
    labels = table.labels(period) if period else np.full(len(table), "1", object)
    occasion, died = _occasions(table, columns["occasion"], labels, source)
    if source.detectors is not None:
        found = read_detectors(source)
    elif is_blank.any() and coordinate_columns(table)[0]:
        found = listed_in(table.take(is_blank), detector_column(table), period, occasion[is_blank])
        of_animals = [name for name in table.columns if (codes_of(table, name)[is_blank] < 0).all()]
        found = replace(found, used=[*of_animals, columns["occasion"], *found.used])
    else:
        raise InputError(
            f"{table.name} does not say where every detector was, and those that caught nothing count too. Name a "
            'table of them in [data], as detectors = "traps.csv", with the columns detector, x and y.'
        )
    sessions = _sessions(table, period, labels, found)
    session = match_labels(labels, np.array(sessions, object))
    occasions = np.zeros(len(sessions), int)
    np.maximum.at(occasions, session, occasion + 1)
    if found.usage is not None:
        beyond = f"is past the {found.usage.shape[1]} occasions that the usage has. Correct it, or add their columns."
        table.require(occasion < found.usage.shape[1], columns["occasion"], beyond)
        occasions[:] = found.usage.shape[1]
    for empty in np.flatnonzero(occasions == 0)[:1]:
        raise InputError(
            f"{table.name} has no row of session {sessions[empty]}, so its occasions are unknown. Add a row with no "
            "animal and its last occasion."
        )
    used: list[str | None] = [*columns.values()]
    if source.detectors is None:
        used += [
            name
            for name in table.columns
            if (codes_of(table, name)[~is_blank] < 0).all() or name in found.places.columns
        ]
        table = table.take(~is_blank)
        table.account.add_roles({"place": found.places.columns, "usage": table.find("usage", "effort")})
    else:
        _warn_of_nameless_captures(table.take(is_blank), columns["animal"], found)
        table = table.without(is_blank, "with no animal, which only show that an occasion took place")
    columns["detector"], row = _detector_rows(table, found, labels[~is_blank])
    count, lost = _count_and_loss(table, columns)
    used += [*np.ravel(columns["detector"]), *coordinate_columns(table)[0]]
    columns["detector"] = np.ravel(columns["detector"])[0]
    session, occasion, lost = session[~is_blank], occasion[~is_blank], lost | died[~is_blank]
    return Captures(table, found, sessions, occasions, session, occasion, row, count, lost, columns, used)


def _warn_of_nameless_captures(blank: Table, animal: str, found: Detectors) -> None:
    """Rows with no animal are taken for captures if they name some of the detectors, and are no list of them all."""
    if not len(blank) or (column := choose(blank, "detector", DETECTOR_NAMES)) is None:
        return
    known = pd.unique(found.names)
    rows = match_labels(np.array([name or "" for name in blank.labels(column, True, True)], object), known)
    is_capture = (rows >= 0) & (codes_of(blank, animal) < 0)
    if is_capture.any() and len(set(rows[is_capture])) < len(known):
        blank.account.warn(
            "missing_animal",
            f"{blank.name}, {places(blank.lines[is_capture])}: a detector is named and no animal, so no capture is "
            "counted there. Fill in the animal. If nothing was caught, write NONE in its place.",
        )


def _main(source: Source) -> Table:
    secr = in_secr_form(source, "file") if source.deployments is None else None
    if secr is None:
        return main_table(source)
    table = main_table(replace(source, file=secr.cells))
    table.account.name = secr.name
    return replace(table, name=secr.name, lines=secr.lines[table.lines - 1], facts=secr.facts)


def _occasions(table: Table, column: str, session: np.ndarray, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """From 0, and whether each is a death, which secr writes as a negative occasion."""
    days = days_of(table, column)
    if days is None:
        numbers = table.counts(column, least=None)
        table.require(numbers != 0, column, "is no occasion: they are numbered from 1. Add 1 to each.")
        table.require(abs(numbers) <= limits.COLUMNS, column, f"is past the limit of {limits.COLUMNS:,} occasions.")
        if source.usage is None and abs(numbers).min() > 30:
            table.refuse(0, column, f"no occasion is below {abs(numbers).min()}. Number them from 1 in each session.")
        return abs(numbers) - 1, numbers < 0
    table.require(~np.isnan(days), column, "stands where a date is needed. Fill it in, or remove the row.")
    if source.usage is not None:
        raise InputError(f"{table.name}: {column} has dates, and the usage has numbered occasions. Give their numbers.")
    dates = pd.Series(np.floor(days)).groupby(session)
    table.account.note(f"Each date in {column} is an occasion. A date with no capture needs a row with no animal.")
    return dates.rank("dense").to_numpy(int) - 1, np.zeros(len(table), bool)


def _sessions(table: Table, period: str | None, labels: np.ndarray, found: Detectors) -> list[str]:
    if found.session is None:
        return sort_labels(sorted(set(labels)))
    listed = pd.unique(found.session)
    if period is None:
        if len(listed) > 1:
            raise InputError(f"{found.table.name} has sessions, and {table.name} has none. Add a column session.")
        labels[:] = listed[0]
    else:
        known = match_labels(labels, listed) >= 0
        table.require(
            known, period, f"is no session of {found.table.name}. {choices(labels[np.argmin(known)], listed)}"
        )
        if (
            table.whole is not None
            and len(set(table.whole.labels(period))) > len(set(labels))
            and len(listed) > len(set(labels))
        ):
            raise InputError(f"[data] keep leaves out sessions that {found.table.name} has. Remove them there too.")
    return sort_labels(sorted(listed))


def _detector_rows(table: Table, found: Detectors, session: np.ndarray) -> tuple[Any, np.ndarray]:
    """The column or columns that name a capture's detector, and its row. secr may give its x and y instead."""
    pair = coordinate_columns(table)[0]
    named = choose(table, "detector", DETECTOR_NAMES)
    if table.columns[3:5] == ["detector", "V5"] and (_rows_at(table, table.columns[3:5], found, session) >= 0).all():
        named, pair = None, table.columns[3:5]
    if named is None and pair:
        rows = _rows_at(table, pair, found, session)
        table.require(rows >= 0, pair[0], f"and its y are the place of no detector in {found.table.name}.")
        return pair, rows
    column = named or table.column("detector")
    names, known = table.labels(column, exact=True), found.names
    if found.session is not None:
        names, known = _in_session(session, found) + ":" + names, found.session + ":" + known
    rows = match_labels(names, known)
    mend = choices(names[np.argmin(rows)], known[:2000]) if (rows < 0).any() else ""
    table.require(rows >= 0, column, f"is not a detector of {found.table.name}. {mend}")
    return column, rows


def _in_session(session: np.ndarray, found: Detectors) -> np.ndarray:
    """Sessions as the table of detectors spells them."""
    listed = pd.unique(found.session)
    return listed[match_labels(session, listed)]


def _rows_at(table: Table, columns: list[str], found: Detectors, session: np.ndarray) -> np.ndarray:
    theirs = np.zeros(len(found.names)) if found.session is None else found.session
    ours = np.zeros(len(table)) if found.session is None else _in_session(session, found)
    row = dict(zip(zip(theirs, *found.places.values.T, strict=True), range(len(theirs)), strict=True))
    places = zip(ours, *(table.try_numbers(column)[0] for column in columns), strict=True)
    return np.array([row.get(place, -1) for place in places], int)


def _count_and_loss(table: Table, columns: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    count = table.counts(columns["count"], least=1) if columns["count"] else np.ones(len(table), int)
    if not columns["lost"]:
        return count, np.zeros(len(table), bool)
    lost = np.nan_to_num(table.numbers(columns["lost"], missing=True))
    table.require(np.isin(lost, (0, 1)), columns["lost"], "is neither 0 nor 1. Write 1 for an animal that was lost.")
    return count, lost == 1


def _of_cameras(table: Table, source: Source, is_blank: np.ndarray, columns: dict[str, Any]) -> Captures:
    if species := photographs.of_species(table, source) if source.species is not None else None:
        if len(species[1] or "1") > 1:
            raise InputError("[data] species must name one species for spatial captures. Fit each by itself.")
        columns["species"] = species[2]
        table, is_blank = table.take(species[0] >= 0), is_blank[species[0] >= 0]
    table = table.without(is_blank, "with no known individual")
    if source.species is None and (column := table.find("species", "scientific name")):
        kinds = sorted({fold(name) for name in table.labels(column, missing=True) if name})
        if len(kinds) > 1:
            raise InputError(f'{table.name} has individuals of several species. Name one: species = "{kinds[0]}".')
    if event := table.find("event", "event id"):
        pairs = pd.DataFrame({"animal": codes_of(table, columns["animal"]), "event": codes_of(table, event)})
        table = table.without((pairs.duplicated() & (pairs["event"] >= 0)).to_numpy(), "that tell of an event again")
    found, row, occasion, (columns["detector"], columns["timestamp"]) = camera_captures(table, source)
    sessions = ["1"] if found.session is None else sort_labels(sorted(set(found.session)))
    session = np.zeros(len(row), int) if found.session is None else pd.Index(sessions).get_indexer(found.session[row])
    assert found.usage is not None
    occasions, used = np.full(len(sessions), found.usage.shape[1]), [*columns.values(), event]
    return Captures(
        table, found, sessions, occasions, session, occasion, row, *_count_and_loss(table, columns), columns, used
    )

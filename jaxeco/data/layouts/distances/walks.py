"""Which rows stand for effort: the columns that name a transect, walks that were repeated, and what `keep` leaves."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import squash
from jaxeco.data.layouts.distances.transects import (
    EFFORT,
    NAMES,
    REGION,
    SAMPLE,
    SIZE,
    SURVEY,
    VISITS,
    Transects,
    column_of,
)
from jaxeco.data.source import Source
from jaxeco.data.tables import roles
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

SPECIES = re.compile(r"(species|spp?|taxon|taxa|common|scientific|alpha)(code|name|id)?")
_OF_WALKS = re.compile(
    r"(survey|obs|count)?(date|year|yr|month|day|week|season|survey|visit|session|occasion|round|rep|replicate|repeat"
    r"|pass|run|flight|walk|trip|night|period|campaign)(id|no|num|number|label)?"
)
_OF_OBJECTS = re.compile(
    r"(group|cluster)?size|sex|age(class)?|cue|detected|detection(type|method)?|behaviou?r|activity|side|flyover"
    r"|(call|song|nest|sign|object|obs)type"
)
_VISITS = re.compile(r"(n|no|num|number)?(of)?(repeats|visits|passes|replicates|reps|walks|surveys)")
_POINTS = ("point", "station")


def walked_rows(source: Source, of_objects: Collection[str], point: bool) -> tuple[Table, np.ndarray]:
    """The rows of the transects that `[data] keep` chooses, and which of them it keeps as objects.

    Keeping one species must not discard the effort of the transects on which only others were seen, and keeping one
    year must discard that of the others.
    """
    table = _with_roles(main_table(source), point)
    if table.whole is None or not lists_objects(table.whole):
        return table, np.ones(len(table), bool)
    whole = _with_roles(table.whole, point)
    transects, kinds = Transects.of(whole), {}
    for name in source.keep:
        column = whole.find(name)
        kinds[name] = "effort" if column is None else _what_it_describes(transects, column, of_objects)
        if kinds[name] == "walk" and source.sites is not None:  # Then the other table says what was surveyed.
            kinds[name] = "unknown"
    keep = {name: wanted for name, wanted in source.keep.items() if kinds[name] in ("effort", "walk")}
    walked = table if len(keep) == len(source.keep) else _with_roles(main_table(replace(source, keep=keep)), point)
    chosen = np.isin(walked.lines, table.lines)
    of_row = transects.of_row
    kept, counted = (len(np.unique(of_row[np.isin(whole.lines, each.lines)])) for each in (table, walked))
    for name, kind in kinds.items():
        if kind == "walk" and counted < transects.count:
            walked.account.warn(
                "effort_in_doubt",
                f"In {whole.name}, {transects.count - counted:,} of {transects.count:,} transects have no row of the "
                f"{name} that keep chose, and do not count as effort. If one was surveyed then and nothing was seen, "
                f'give it a row with no distance. If none was, write columns = {{ survey = "{name}" }} in [data].',
            )
        elif kind == "unknown" and kept < counted:
            walked.account.warn(
                "effort_in_doubt",
                f"In {whole.name}, {counted - kept:,} of {counted:,} transects have no row of the {name} that keep "
                f"chose. They count as effort on which nothing was seen, so density is too low if {name} tells surveys "
                f'apart. If it does, write columns = {{ survey = "{name}" }} in [data]; if it tells kinds of object '
                f'apart, columns = {{ species = "{name}" }}.',
            )
    return walked, chosen


def lists_objects(table: Table) -> bool:
    return "counts" not in table.roles and distance_column(table) is not None


def distance_column(table: Table) -> str | None:
    """A role that the user gave comes before any heading."""
    names = ("distend", "distance", "perpendicular", "radial", "band")
    given = [name for name in ("distbegin", *names) if name in table.roles]
    if given:
        return table.find("distend" if given[0] == "distbegin" else given[0])
    headings = (
        "perpendicular distance",
        "perp distance",
        "perp dist",
        "radial distance",
        "distance band",
        "distance class",
    )
    return table.find(*names, *headings)


def _what_it_describes(transects: Transects, column: str, of_objects: Collection[str]) -> str:
    """One of effort (it has one value a transect), walk (it tells surveys apart), object and unknown."""
    table, name = transects.table, squash(column)
    named = [*map(table.named, of_objects), column_of(table, SIZE), table.find("species"), table.find("detected")]
    if column in named or SPECIES.fullmatch(name) or _OF_OBJECTS.fullmatch(name):
        return "object"
    values = table.labels(column, missing=True)
    varies = transects.rows_with(values)[1].any()
    if pd.notna(values).all() and not varies:
        return "effort"
    if _names_walks(table, column):
        return "walk" if pd.notna(values).all() else "unknown"
    is_observer = column == table.find("observer") and table.find("detected")
    return "object" if is_observer or pd.isna(values).any() else "unknown"


def _names_walks(table: Table, column: str) -> bool:
    if roles.holds_clock_times(table, column):
        return False
    return bool(_OF_WALKS.fullmatch(squash(column))) or roles.days_of(table, column) is not None


def _with_roles(table: Table, point: bool) -> Table:
    """Where several columns could be the region, the transect or the size, the table says which is."""
    for role in (*NAMES[REGION], *NAMES[SAMPLE], *NAMES[SURVEY]):
        table = roles.with_joined(table, role)
    for name, role in ((REGION, "region"), (SIZE, "size")):
        if len(roles.candidates(table, NAMES[name])) > 1:
            roles.choose(table, role, NAMES[name])
    found = roles.candidates(table, NAMES[SAMPLE])
    if len(found) < 2 or squash(found[0]) == squash(SAMPLE) or any(role in table.roles for role in NAMES[SAMPLE]):
        return table
    transects, effort = Transects.of(table), column_of(table, EFFORT)
    for other in found[1:]:
        codes = roles.codes_of(table, other)
        if roles.determines(transects.of_row, codes):
            continue
        are_points = point and squash(other) in _POINTS
        if are_points and effort is None:
            table.account.note(f"Each {other} of each {found[0]} is a point of its own.")
            return roles.with_joined(replace(table, roles=table.roles | {"transect": [found[0], other]}), "transect")
        if not (are_points and _effort_covers(transects, codes)):
            table.account.warn(
                "ambiguous_column",
                f"In {table.name}, one {found[0]} has several values of {other}, and its effort counts once. If each "
                f'pair is a transect of its own, write columns = {{ transect = ["{found[0]}", "{other}"] }} in [data]; '
                f'if not, columns = {{ transect = "{found[0]}" }}.',
            )
    return table


def _distinct(transects: Transects, codes: np.ndarray) -> np.ndarray:
    """How many values each transect has."""
    pairs = pd.DataFrame({"on": transects.of_row, "code": codes})[codes >= 0].drop_duplicates()
    return np.bincount(pairs["on"], minlength=transects.count)


def _effort_covers(transects: Transects, codes: np.ndarray) -> bool:
    """Whether every point's effort is at least its number of distinct values."""
    found = transects.holder_of(EFFORT)
    if found is None:
        return False
    sheet, column = found
    most = pd.Series(sheet.table.try_numbers(column)[0]).groupby(sheet.of_row).max()
    return not (most.to_numpy() < _distinct(transects, codes)[most.index]).any()


def repeated_walks(transects: Transects, others: Collection[str]) -> tuple[str, np.ndarray] | None:
    """The column that shows the most surveys of one transect, with a code for each row's survey."""
    table, found = transects.table, []
    for column in others:
        if _names_walks(table, column):
            days = roles.days_of(table, column)
            codes = roles.codes_of(table, column) if days is None else pd.factorize(np.floor(days))[0]
            if (walks := _distinct(transects, codes)).max() > 1:
                found.append((-walks.sum(), column, codes))
    return min(found, key=lambda each: each[0])[1:] if found else None


def check_walks(transects: Transects, walks: tuple[str, np.ndarray] | None, point: bool) -> None:
    """Warn where the effort of repeated surveys counts once, or that of one survey many times."""
    table, survey = transects.table, column_of(transects.table, SURVEY)
    if survey is not None and (days := roles.days_of(table, survey)) is not None:
        keys = [column for name in (REGION, SAMPLE) if (column := column_of(table, name))]
        by_day = pd.DataFrame({key: table.labels(key) for key in keys} | {survey: np.floor(days)}).drop_duplicates()
        if len(by_day) < transects.count == len(table):
            raise InputError(
                f"{table.name}: {survey} holds the time of each sighting, so each would count as a survey with the "
                "whole effort. Give survey a column of dates alone, or of visit numbers."
            )
    if (
        walks is None
        or {"total_effort", "visits"} & table.account.asked.keys()
        or not (point or transects.holder_of(EFFORT))
    ):
        return
    column, codes = walks
    counts = _distinct(transects, codes)
    if point and _effort_covers(transects, codes):
        table.account.note(f"The effort at each point is taken to be its visits on every {column} together.")
        return
    rows = np.flatnonzero(transects.of_row == np.argmax(counts))
    firsts = rows[np.unique(codes[rows], return_index=True)[1]]
    named = f'"{column}"' if survey is None else f'["{survey}", "{column}"]'
    effort = (transects.holder_of(EFFORT) or (None, None))[1]
    settled = f' If {effort} already adds them up, write columns = {{ total_effort = "{effort}" }}.' if effort else ""
    table.account.warn(
        "effort_in_doubt",
        f"In {table.name}, {np.sum(counts > 1):,} of {transects.count:,} transects have several values of {column} "
        f"({table.places(firsts)}), and the effort of each counts once. If they were surveyed again, density is "
        f"{counts.sum() / np.count_nonzero(counts):.2g} times too high: write columns = {{ survey = {named} }} in "
        f"[data].{settled}",
    )


def visits_of(transects: Transects, labels: np.ndarray, point: bool) -> np.ndarray | None:
    """How often each transect was surveyed with its effort, if `[data] columns` names a column for that."""
    table, effort = transects.table, transects.holder_of(EFFORT)
    if "visits" in table.roles or (transects.sites and "visits" in transects.sites.roles):
        return transects.measure(VISITS, labels, "transect", "Give it one number of visits.")
    if "total_effort" in table.roles or column_of(table, SURVEY) or not (point or effort):
        return None
    for sheet in filter(None, (table, transects.sites)):
        for column in (column for column in sheet.columns if _VISITS.fullmatch(squash(column))):
            most = np.nanmax(sheet.try_numbers(column)[0], initial=0)
            if most > 1 and not (point and effort and np.nanmax(effort[0].table.try_numbers(effort[1])[0]) >= most):
                settled = f' If it includes them, write columns = {{ total_effort = "{effort[1]}" }}.' if effort else ""
                table.account.warn(
                    "effort_in_doubt",
                    f"{sheet.name} has a column {column}, which reaches {most:g}, and the effort is not multiplied by "
                    f'it. If it is that of one visit, write columns = {{ visits = "{column}" }} in [data].{settled}',
                )
    return None


def check_species(table: Table, seen: np.ndarray, named: Collection[str]) -> None:
    """`named` are the columns that the model or `keep` has dealt with."""
    for column in table.others(map(table.named, named)):
        if SPECIES.fullmatch(squash(column)) and column not in map(table.find, table.account.asked):
            names = pd.Series(table.labels(column, missing=True)[seen]).value_counts().index
            if len(names) > 1:
                table.account.warn(
                    "several_species",
                    f"{table.name} has {len(names):,} values of {column} ({listing(names, 4)}), and all are fitted as "
                    f'one population. Choose one in [data], as keep = {{ "{column}" = "{names[0]}" }}, or pool them '
                    f'with columns = {{ species = "{column}" }}.',
                )

"""Where each visit of an occupancy survey lies in its table, be it wide, long or a mixture."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.files import SITE_NAMES, match_labels
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing, whole_number

SEASON_NAMES = ("season", "year")
VISIT_NAMES = ("visit", "occasion", "survey", "replicate", "rep")


@dataclass(frozen=True)
class Visits:
    """A grid on (site, species, season, visit). An axis that the data lack has length one, and no labels.

    rows       The table's row for each cell, or -1. It has length one on the axes that run along a row.
    slots      On (season, visit), the position among the columns of a set, or -1.
    responses  The set of columns for each species, or one set when the species are in rows.
    endings    What the columns of a set end in. A long table has none.
    used       The columns that are not covariates.
    """

    sites: list[str]
    species: list[str] | None
    seasons: list[str] | None
    visits: list[str]
    rows: np.ndarray
    slots: np.ndarray
    responses: list[list[str]]
    endings: list[str]
    used: list[str]


def locate_visits(table: Table, source: Source, several_species: bool, several_seasons: bool) -> Visits:
    """The grid, after `[data] species` and `seasons` have had their say."""
    for role in ("species", "season", "visit"):
        if role in table.roles:
            table.column(role)
    wanted = as_list(source.species)
    in_columns = any(table.named(name) or _species_slots(table, name)[1] for name in wanted)
    kind = None if in_columns else table.find("species")
    names, sets = _responses(table, [] if kind else wanted, several_species and not kind)
    is_long = sets[0][0].ending == ""
    for slots in sets:
        wide.check_slots(table, slots)
        if [slot[1:3] for slot in slots] != [slot[1:3] for slot in sets[0]]:
            raise InputError(
                f"{table.name}: the columns {listing(slot.column for slot in slots)} do not cover the same visits as "
                f"{listing(slot.column for slot in sets[0])}. Give every species the same columns, with NA for gaps."
            )
    labels, used = wide.unit_labels(table, "site", SITE_NAMES, exact=not is_long)
    if labels is None and is_long:
        table.column("site")
    site, sites = pd.factorize(np.array(wide.ordinals(len(table)), object) if labels is None else labels)
    repeats = len(sites) < len(table)
    zeros = np.zeros(len(table), np.intp)

    species = zeros
    if kind and (repeats or wanted or several_species):
        species, found = pd.factorize(table.labels(kind))
        names, used = list(found), [*used, kind]

    season, (seasons, visits, slots_at) = zeros, _slot_grid(sets[0])
    period = table.find(*SEASON_NAMES) if seasons is None and repeats else None
    if period and (
        "season" in table.roles
        or not isinstance(table.roles.get("site"), list)
        or period not in map(table.named, table.roles["site"])
    ):
        season, seasons, _ = wide.ordered_codes(table, period)
        used = [*used, period] if period == table.find("season") and "season" not in table.roles else used
    visit = zeros
    if is_long:
        visit, visits, counter = _long_visits(table, (site, species, season))
        used, slots_at = [*used, *counter], np.zeros((1, 1), np.intp)

    shape = [int(codes.max()) + 1 for codes in (site, species, season, visit)]
    size = len(sites) * len(names or "1") * len(seasons or "1") * len(visits)
    limits.check_size(table.name, size, limits.CELLS, "cells (sites by species by seasons by visits)")
    cells = np.ravel_multi_index((site, species, season, visit), shape)
    _refuse_repeats(table, cells, sites[site], is_long)
    rows = np.full(shape, -1, np.int32)
    rows.flat[cells] = np.arange(len(table))
    responses = [[slot.column for slot in slots] for slots in sets]
    used = [*used, *(column for columns in responses for column in columns)]
    endings = [] if is_long else [slot.ending for slot in sets[0]]
    grid = Visits(list(sites), names, seasons, visits, rows, slots_at, responses, endings, used)
    if kind and wanted:
        chosen = _positions(wanted, names or [], "species", table)
        grid = replace(grid, species=[(names or [])[at] for at in chosen], rows=rows[:, chosen])
    if seasons is None:
        return grid if source.seasons is None else _split(grid, source.seasons, table)
    return grid if source.seasons is None else _choose(grid, source.seasons, table, several_seasons)


def _responses(table: Table, wanted: list[str], several: bool) -> tuple[Any, list[list[wide.Slot]]]:
    """The species, if the columns name them, and the columns of each."""
    groups = wide.stems(table)
    if wanted:
        names, sets = [], []
        for name in wanted:
            stem, slots = _species_slots(table, name)
            column = table.named(name)
            if not slots and column is None:
                known = [*wide.binary_stems(table)] or table.columns
                raise InputError(f"[data] species: {table.name} has no columns for {name!r}. {choices(name, known)}")
            sets.append(slots or [wide.Slot(column or "", None, "1", "")])
            names.append(stem if slots else column)
        if len(set(names)) < len(names):
            raise InputError(f"[data] species names one species twice: {listing(wanted)}. List each once.")
        return names, sets
    if several and not wide.response_setting(table) and not wide.stem_slots(groups, "y"):
        if found := wide.binary_stems(table):
            return list(found), list(found.values())
        binary = [column for column in table.columns if wide.looks_binary(table, [column])]
        raise InputError(
            f"{table.name} does not say which columns are species. List them in [data], as species = [...]. "
            f"The columns of zeros and ones are: {listing(binary, 40) or 'none'}."
        )
    if response := wide.response_slots(table):
        return None, [response]
    column = wide.response_column(table)
    if column is None:
        raise InputError(
            f"{table.name} has no detections among its columns: {listing(table.columns)}. It needs y1, y2, ..., or a "
            "row for each visit with the columns site and y. Give other names in [data], as "
            'columns = { y = ["first", "second"] } or columns = { site = "plot", y = "seen" }.'
        )
    return None, [[wide.Slot(column, None, "1", "")]]


def _species_slots(table: Table, name: str) -> tuple[str, list[wide.Slot]]:
    """The file's spelling of a species, and its columns. Knowing the name tells sp_1.2 from a season and a visit."""
    spelt = r"[\s._-]*".join(map(re.escape, re.split(r"[\s._-]+", name.strip())))
    parted = r"[\s._-]" if name[-1].isdigit() else ""
    pattern = re.compile(rf"({spelt})(?={parted})([\s._-]*\d+|[\s._-]*\d+[._]\d+|\.[^\W_]+\.\d+)", re.IGNORECASE)
    found = [match for column in table.columns if (match := pattern.fullmatch(column))]
    columns = {"y" + match[2]: match[0] for match in found}
    slots = wide.stems(table, columns).get("y", [])
    return found[0][1] if found else name, [slot._replace(column=columns[slot.column]) for slot in slots]


def _slot_grid(slots: list[wide.Slot]) -> tuple[Any, list[str], np.ndarray]:
    if slots[0].season is None:
        return None, [slot.visit for slot in slots], np.arange(len(slots))[None]
    seasons = {season: at for at, season in enumerate(dict.fromkeys(slot.season for slot in slots))}
    visits = {visit: at for at, visit in enumerate(sorted({slot.visit for slot in slots}, key=int))}
    grid = np.full((len(seasons), len(visits)), -1)
    for at, slot in enumerate(slots):
        grid[seasons[slot.season], visits[slot.visit]] = at
    return list(seasons), list(visits), grid


def _long_visits(table: Table, keys: tuple[np.ndarray, ...]) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row's visit, the labels, and the column used up. Dates, or else rows, are counted off within a site."""
    column = table.find(*VISIT_NAMES)
    order = np.arange(len(table))
    if column:
        order, labels, dated = wide.ordered_codes(table, column)
        if not dated:
            return order, labels, [] if "visit" in table.roles else [column]
        keys = keys[0], keys[2]
    elif keys[1].any():
        table.column("visit")
    visit = pd.Series(order).groupby(list(keys)).rank(method="dense").to_numpy(np.intp) - 1
    return visit, wide.ordinals(int(visit.max()) + 1), []


def _refuse_repeats(table: Table, cells: np.ndarray, sites: np.ndarray, is_long: bool) -> None:
    if (again := pd.Index(cells).duplicated()).any():
        row = int(np.argmax(again))
        what = f"this visit to site {sites[row]}" if is_long else f"site {sites[row]}"
        table.refuse(
            row,
            None,
            f"{what} is already in row {table.lines[np.argmax(cells == cells[row])]}. "
            "Remove one of the rows or, if another column tells "
            'them apart, name it in [data], as columns = { season = "period" } or { site = ["site", "plot"] }.',
        )


def _positions(wanted: list[Any], labels: list[str], key: str, table: Table) -> np.ndarray:
    found = match_labels(np.array(wanted, object), np.array(labels, object))
    if key == "seasons" and all(len(label) == 2 for label in labels):  # 1999 picks the season written 99.
        short = np.array([str(name)[-2:] for name in wanted], object)
        found = np.where(found < 0, match_labels(short, np.array(labels, object)), found)
    if (found < 0).any():
        absent = wanted[int(np.argmin(found))]
        raise InputError(f"[data] {key}: {absent!r} is not in {table.name}. {choices(absent, labels)}")
    if len(set(found)) < len(found):
        raise InputError(f"[data] {key} names one of them twice: {listing(wanted)}. List each once.")
    return found


def _choose(grid: Visits, setting: Any, table: Table, several: bool) -> Visits:
    seasons = grid.seasons or []
    counts = list(setting.values()) if isinstance(setting, dict) else as_list(setting)
    if several and (counts == [len(seasons)] or counts == list((grid.slots >= 0).sum(axis=1))):
        return replace(grid, seasons=list(setting)) if isinstance(setting, dict) and len(counts) > 1 else grid
    if seasons == wide.ordinals(len(counts)) and not set(map(str, counts)) & set(seasons) and len(set(counts)) > 1:
        return replace(grid, seasons=[str(label) for label in counts])
    chosen = np.sort(_positions(as_list(setting), seasons, "seasons", table))
    rows = grid.rows[:, :, chosen] if grid.rows.shape[2] > 1 else grid.rows
    slots = grid.slots[chosen] if len(grid.slots) > 1 else grid.slots
    return replace(grid, seasons=[seasons[at] for at in chosen], rows=rows, slots=slots)


def _split(grid: Visits, setting: Any, table: Table) -> Visits:
    """Cut one run of visits into seasons."""
    total = len(grid.visits)
    given = list(setting.values()) if isinstance(setting, dict) else as_list(setting)
    labels = list(setting) if isinstance(setting, dict) else None
    if not isinstance(setting, dict) and all(isinstance(item, str) or item > total for item in given):
        labels, given = ([str(item) for item in given], [len(given)]) if len(set(given)) > 1 else (None, given)
    counts = [whole_number(item, "Each number of [data] seasons", 1) for item in given]
    if len(counts) == 1 and not isinstance(setting, dict) and total % counts[0] == 0:
        counts = [total // counts[0]] * counts[0]
    if sum(counts) != total:
        raise InputError(
            f"[data] seasons = {setting} does not fit the {total} visits of {table.name}, which names no seasons. "
            f"Give a number of equal seasons, or a list of the visits in each that adds up to {total}."
        )
    steps, sizes = np.arange(max(counts)), np.array(counts)[:, None]
    at = np.where(steps < sizes, np.cumsum(sizes, axis=0) - sizes + steps, -1)
    grid = replace(grid, seasons=labels or wide.ordinals(len(counts)), visits=wide.ordinals(max(counts)))
    return replace(grid, slots=at) if grid.endings else replace(grid, rows=np.where(at < 0, -1, grid.rows[:, :, 0, at]))

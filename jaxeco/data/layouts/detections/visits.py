"""Where each visit of an occupancy survey lies in its table, be it wide, long or a mixture."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.layouts.detections import keys
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.files import SITE_NAMES, match_labels
from jaxeco.data.tables.roles import determines
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing, whole_number

RECORDS_MEND = (
    "Add a row with 0 for each visit that found nothing or, for cameras and recorders, give the days on which each "
    'worked, as deployments = "cameras.csv" and occasion_days = 7 in [data].'
)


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


def locate_visits(
    table: Table, source: Source, several_species: bool, several_seasons: bool, period: str = "season"
) -> tuple[Table, Visits]:
    """The table with a role for its site, and the grid after `[data] species` and `seasons` have had their say."""
    for role in ("species", period, "visit"):
        if role in table.roles:
            table.column(role)
    wanted = as_list(source.species)
    in_columns = any(table.named(name) or _species_slots(table, name)[1] for name in wanted)
    kind = None if in_columns else keys.species_column(table)
    names, sets = _responses(table, [] if kind else wanted, several_species and not kind)
    is_long = sets[0][0].ending == ""
    for slots in sets:
        wide.check_slots(table, slots)
        if [slot[1:3] for slot in slots] != [slot[1:3] for slot in sets[0]]:
            raise InputError(
                f"{table.name}: the columns {listing(slot.column for slot in slots)} do not cover the same visits as "
                f"{listing(slot.column for slot in sets[0])}. Give every species the same columns, with NA for gaps."
            )
    table = keys.with_site(table, is_long, period)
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
    site_columns = used or [table.named(name) or name for name in as_list(table.roles.get("site"))]
    site_columns = [column for column in site_columns if column != kind]
    column = None
    if seasons is None and (repeats or period in table.roles):
        column = keys.period_column(table, period, site, site_columns)
    if column:
        season, seasons, _ = wide.ordered_codes(table, column)
        if period == "subunit" and determines(season, site):  # Names that no two sites share are counted off.
            season = _counted_off(season, site)
            seasons = wide.ordinals(int(season.max()) + 1)
        used = [*used, column] if column == table.find(period) and period not in table.roles else used
    elif period in table.roles or (not is_long and "visit" in table.roles):
        role = period if period in table.roles else "visit"
        raise InputError(f"[data] columns gives a {role}, but the headings of {table.name} do so already. Remove it.")
    table.account.add_roles({"site": site_columns, "species": kind if kind in used else None, period: column})
    visit = zeros
    if is_long:
        visit, visits, counter = _long_visits(table, (site, species, season), [*site_columns, column or ""])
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
        chosen = chosen_positions(wanted, names or [], "species", table)
        grid = replace(grid, species=[(names or [])[at] for at in chosen], rows=rows[:, chosen])
    if source.seasons is not None and seasons is None:
        grid = _split(grid, source.seasons, table)
    elif source.seasons is not None:
        grid = _choose(grid, source.seasons, table, several_seasons)
    unused = ~np.isin(np.arange(len(table)), grid.rows)
    table.account.leave_out(table.lines[unused], "of other species or seasons")
    return table, grid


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
            'columns = { y = ["first", "second"] } or columns = { site = "plot", y = "seen" }. '
            f"Is each row a detection? {RECORDS_MEND}"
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


def _long_visits(
    table: Table, codes: tuple[np.ndarray, ...], taken: list[str]
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row's visit, the labels, and the column used up. Dates, or else rows, are counted off within a site."""
    site, species, season = codes
    order = np.arange(len(table))
    if column := keys.visit_column(table, codes, taken):
        table.account.add_roles({"visit": column})
        order, labels, dated = wide.ordered_codes(table, column)
        if not dated:
            return order, labels, [] if "visit" in table.roles else [column]
    elif dates := keys.date_column(table):
        table.account.add_roles({"visit": dates[0]})
        # Two visits on one day keep the order of their rows. With species in rows, only the date can pair them.
        order = dates[1] if species.any() else np.argsort(np.argsort(dates[1], kind="stable"))
    elif species.any():
        table.column("visit")
    else:
        table.account.note("No column gives the visit, so a site's rows are its visits, in their order.")
    visit = _counted_off(order, site, season)
    return visit, wide.ordinals(int(visit.max()) + 1), []


def _counted_off(order: np.ndarray, *within: np.ndarray) -> np.ndarray:
    return pd.Series(order).groupby(list(within)).rank(method="dense").to_numpy(np.intp) - 1


def _refuse_repeats(table: Table, cells: np.ndarray, sites: np.ndarray, is_long: bool) -> None:
    if (again := pd.Index(cells).duplicated()).any():
        row = int(np.argmax(again))
        what = f"this visit to site {sites[row]}" if is_long else f"site {sites[row]}"
        table.refuse(
            row,
            None,
            f"{what} is already in row {table.lines[np.argmax(cells == cells[row])]}. "
            "Remove one of the rows or, if another column tells "
            'them apart, name it in [data], as columns = { season = "period" } or { site = ["site", "plot"] }.'
            + f" Is each row a detection? {RECORDS_MEND}"
            * is_long,
        )


def chosen_positions(wanted: list[Any], labels: list[str], key: str, table: Table) -> np.ndarray:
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
    chosen = np.sort(chosen_positions(as_list(setting), seasons, "seasons", table))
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

"""Detections at sites, for one species or several, in one season or several."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.detections.visits import Visits, locate_visits
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, stacked_index, wide_columns, with_gaps, writable
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.files import join_sites, main_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing, whole_number

_AXES = ("site", "species", "season", "visit")
_ROLES = (*_AXES, *wide.RESPONSE_ROLES, "ch", "freq")


def read_detections(source: Source, seasons: bool | None = False, species: bool = False) -> Survey:
    """The survey of `source`, with a species axis and a season axis if asked. None asks for what the data have."""
    return table_detections(main_table(source), source, seasons, species)


def table_detections(
    table: Table, source: Source, seasons: bool | None = False, species: bool = False, counts: bool = False
) -> Survey:
    """With `counts`, the survey holds the counts as `y`, and not whether they are above 0 as `detected`."""
    table.check_roles(_ROLES)
    if source.intervals is not None or source.format == "live-dead" or table.facts.get("layout") == "recoveries":
        what = "[data] intervals has" if source.intervals is not None else f"The recoveries of {table.name} have"
        raise InputError(f"{what} no meaning in an occupancy model. Check the family and the data.")
    if species and table.facts.get("axes") == 3:  # This array's middle axis holds species, not seasons.
        names = [column.replace("y.", "species", 1) for column in table.columns]
        table = replace(table, cells=table.cells.set_axis(names, axis=1))
    table = _one_row_a_site(expand_histories(table))
    grid = locate_visits(table, source, species, seasons is not False)
    axes = _axes(grid, table, seasons, species)
    lines = table.lines[np.where(grid.rows < 0, len(table) - 1, grid.rows).min(axis=(1, 2, 3))]
    site_table = None
    if source.sites is not None:
        site_table, sites = join_sites(source, table, grid.sites)
        padding = [(0, len(sites) - len(grid.sites)), (0, 0), (0, 0), (0, 0)]
        lines = np.concatenate([lines, site_table.lines[len(lines) :]])
        grid = replace(grid, sites=sites, rows=np.pad(grid.rows, padding, constant_values=-1))
    labels = dict(zip(_AXES, (grid.sites, grid.species, grid.seasons, grid.visits), strict=True))
    coords = {axis: labels[axis] or ["1"] for axis in axes}
    limits.check_size(table.name, prod(map(len, coords.values())), limits.CELLS, "cells")
    codes = _detections(table, grid, counts or source.format == "counts")
    if (codes < 0).all():
        raise InputError(f"{table.name} records no visit: every detection is missing. Write 0 where none was made.")
    wide.check_zeros(table, codes, [column for columns in grid.responses for column in columns])

    covariates = Covariates()
    _add_covariates(covariates, table, grid, codes >= 0, axes)
    if site_table is not None:
        _add_site_table(covariates, site_table, grid, codes >= 0, axes)
    sizes: dict[str, int] = {axis: len(coords[axis]) for axis in ("season", "visit") if axis in coords}
    covariates.add_occasions(source.occasions, sizes, table)
    codes = codes.reshape([len(labels) for labels in coords.values()])
    response = {"y": np.maximum(codes, 0)} if counts else {"detected": (codes > 0).astype(np.int8)}
    observed = {name: Variable(axes, values) for name, values in (response | {"surveyed": codes >= 0}).items()}
    return Survey("detections", table.name, coords, observed, covariates.variables, covariates.facts(), lines)


def blank_detections(sites: int, visits: int, seasons: Any = None, species: Any = None) -> Survey:
    """A design with every visit made and nothing detected yet. Seasons and species are a number, or their names."""

    def labels(given: Any, what: str, stem: str = "", most: int = limits.COLUMNS) -> list[str]:
        if not isinstance(given, list | tuple):
            return [stem + label for label in wide.ordinals(whole_number(given, f"The number of {what}", 1, most))]
        if not given or len({*map(str, given)}) < len(given):
            raise InputError(f"The {what} of a design must be a number or distinct names, not {given!r}.")
        return [*map(str, given)]

    coords = {"site": labels(sites, "sites", most=limits.ROWS)}
    if species is not None:
        coords["species"] = labels(species, "species", "species")
    if seasons is not None and len(named := labels(seasons, "seasons")) > 1:
        coords["season"] = named
    coords["visit"] = labels(visits, "visits")
    axes, shape = tuple(coords), [len(names) for names in coords.values()]
    limits.check_size("The design", prod(shape), limits.CELLS, "cells")
    observed = {"detected": Variable(axes, np.zeros(shape, np.int8)), "surveyed": Variable(axes, np.ones(shape, bool))}
    return Survey("detections", "the design", coords, observed)


def detections_table(survey: Survey) -> pd.DataFrame:
    """A wide table with NA in the gaps. Covariates that differ by species need a row for each site and species."""
    coords, sizes = survey.coords, {axis: len(labels) for axis, labels in survey.coords.items()}
    in_rows = any("species" in variable.dims for variable in survey.covariates.values())
    units = ["site", "species"] if in_rows else ["site"]
    seasons = coords.get("season", [])
    seasons = seasons if all(label.isalnum() for label in seasons) else wide.ordinals(len(seasons))
    visits = writable(coords["visit"])
    endings = [f"{season}.{visit}" for season in seasons for visit in visits] or visits
    within = [axis for axis in ("season", "visit") if axis in coords]

    def flat(variable: Variable, axes: Sequence[str]) -> np.ndarray:
        full = variable.set_dims({axis: sizes[axis] for axis in [*units, *axes]})
        return full.values.reshape(prod(sizes[axis] for axis in units), -1)

    table: dict[str, Any] = {axis: flat(Variable(axis, np.array(coords[axis], object)), [])[:, 0] for axis in units}
    stems = ["y"] if in_rows else coords.get("species", ["y"])
    axes = [axis for axis in coords if axis not in units]
    detected, surveyed = (flat(survey.observed[name], axes) for name in ("detected", "surveyed"))
    for at, name in enumerate(f"{stem}.{ending}" for stem in stems for ending in endings):
        table[name] = with_gaps(detected[:, at], ~surveyed[:, at].astype(bool))
    for name, variable in survey.covariates.items():
        if "visit" in variable.dims:
            table |= wide_columns(name, endings, flat(variable, within))
        elif "season" in variable.dims:
            table |= wide_columns(name, seasons, flat(variable, ["season"]))
        else:
            table[name] = flat(variable, [])[:, 0]
    return pd.DataFrame(table)


def _one_row_a_site(table: Table) -> Table:
    """Repeat the rows that stand for several sites."""
    column = table.find("freq")
    if column is None:
        return table
    freq = table.counts(column)
    limits.check_shape(table.name, int(freq.sum()), len(table.columns))
    limits.check_some(table.name, freq, "sites")
    table = table.take(np.repeat(np.arange(len(table)), freq))
    names = table.find("site", "id") if (freq > 1).any() else None
    cells = table.cells.drop(columns=column)
    if names:
        copy = np.arange(len(table)) - np.repeat(np.cumsum(freq) - freq, freq) + 1
        cells[names] = [f"{name} ({number})" for name, number in zip(table.labels(names), copy, strict=True)]
    return replace(table, cells=cells)


def _axes(grid: Visits, table: Table, seasons: bool | None, species: bool) -> tuple[str, ...]:
    kinds, periods = grid.species or [], grid.seasons or []
    if not species and len(kinds) > 1:
        raise InputError(
            f"{table.name} gives {len(kinds)} species ({listing(kinds)}), but this model is for one. Choose it in "
            f'[data], as species = "{kinds[0]}", or use family = "community" or "cooccurrence".'
        )
    if species and not kinds:
        raise InputError(
            f"{table.name} holds one species, but this model is for several. Give each its columns, as fox.1, fox.2, "
            '..., or add a column named species. For one species, use family = "occupancy".'
        )
    if seasons is False and len(periods) > 1:
        raise InputError(
            f"{table.name} has {len(periods)} seasons ({listing(periods)}), but this model is for one. Choose it in "
            f'[data], as seasons = "{periods[0]}", or use family = "dynamic_occupancy". '
            "If a column named season or year is only a covariate, rename it."
        )
    if seasons and len(periods) < 2:
        raise InputError(
            f"{table.name} gives one season, but this model needs several. Name the columns y.SEASON.VISIT, add a "
            "column named season, or split the visits in [data], as seasons = 3 or seasons = [4, 4, 2]."
        )
    present = (True, species, len(periods) > 1, True)
    return tuple(axis for axis, has in zip(_AXES, present, strict=True) if has)


def _detections(table: Table, grid: Visits, counts: bool) -> np.ndarray:
    """What was recorded, or -1 for no visit, on all four axes."""
    in_use = np.zeros(len(table) + 1, bool)
    in_use[grid.rows] = True
    parts = []
    for columns in grid.responses:
        # The last row and column stay -1, for the cells of the grid that have no row or no column.
        codes = np.full((len(table) + 1, len(columns) + 1), -1, np.int64 if counts else np.int8)
        for at in np.unique(grid.slots[grid.slots >= 0]):
            values, gaps = wide.try_codes(table, columns[at])
            fine = gaps | ~in_use[:-1] | np.isin(values, (0, 1)) | (counts & (values > 0) & (values % 1 == 0))
            table.require(
                fine,
                columns[at],
                "is not 1 (detected), 0 (not detected) or NA (no visit). Correct it if it is a slip. If any count "
                'above 0 is a detection, set format = "counts" in [data]. jaxeco has no multistate or N-mixture model.',
            )
            codes[:-1, at] = np.where(gaps | ~in_use[:-1], -1, values)
        parts.append(codes[grid.rows, grid.slots])
    if (uneven := (grid.rows < 0) & (grid.rows >= 0).any(axis=1, keepdims=True)).any():
        site, kind, season, visit = np.argwhere(uneven)[0]
        table.refuse(
            int(grid.rows[site, :, season, visit].max()),
            None,
            f"there is no row like this for {(grid.species or [])[kind]} at site {grid.sites[site]}. "
            "Add one, with 0 if it was not detected or NA if it was not looked for.",
        )
    return np.concatenate(parts, axis=1)


def _add_site_table(
    covariates: Covariates, table: Table, grid: Visits, surveyed: np.ndarray, axes: tuple[str, ...]
) -> None:
    """The table of sites is a wide table too. One with the very columns of the detections is camtrapR's effort."""
    if grid.endings and table.columns == grid.responses[0]:
        table = replace(table, cells=table.cells.set_axis([f"effort.{ending}" for ending in grid.endings], axis=1))
    rows = np.arange(len(table)).reshape(-1, 1, 1, 1)
    _add_covariates(covariates, table, replace(grid, rows=rows, used=[]), surveyed, axes)


def _add_covariates(
    covariates: Covariates, table: Table, grid: Visits, surveyed: np.ndarray, axes: tuple[str, ...]
) -> None:
    if grid.rows.shape[1] == 1:
        surveyed = surveyed.max(axis=1, keepdims=True)

    def add(name: str, columns: list[str], index: np.ndarray) -> None:
        kept = [at for at, axis in enumerate(_AXES) if axis in axes and (at == 0 or index.shape[at] > 1)]
        by_visit = index.shape[3] > 1
        matters = np.broadcast_to(surveyed, index.shape) if by_visit else index >= 0
        shape, names = [index.shape[at] for at in kept], [_AXES[at] for at in kept]
        if len(kept) == 1:
            covariates.add(name, Cells(table, columns, names, index.reshape(shape)))
        else:
            covariates.add_visits(name, Cells(table, columns, names, index.reshape(shape), matters.reshape(shape)))

    alone = table.others(grid.used)
    sets: dict[str, dict[int, str]] = {}
    if grid.endings:
        sets, alone = companions(alone, grid.endings, least=len(grid.seasons or "1") + 1)
    for name, group in sets.items():
        index = stacked_index(group, grid.slots, grid.rows, len(table))
        add(name, list(group.values()), np.broadcast_to(index, np.broadcast_shapes(index.shape, surveyed.shape)))
    if grid.seasons and grid.rows.shape[2] == 1 and alone:
        seasonal, alone = companions(alone, grid.seasons)
        for name, group in seasonal.items():
            slots = np.arange(len(grid.seasons))[:, None]
            add(name, list(group.values()), stacked_index(group, slots, grid.rows, len(table)))
        sets |= seasonal
    for column in alone:
        if column not in sets:
            add(column, [column], grid.rows)

"""Detections at sites, for one species or several, in one season or several."""

from dataclasses import replace
from math import prod

import numpy as np
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.detections import doubts
from jaxeco.data.layouts.detections.cameras.occasions import camera_occasions
from jaxeco.data.layouts.detections.cameras.package import unpacked
from jaxeco.data.layouts.detections.incomplete import totals
from jaxeco.data.layouts.detections.responses import DETECTIONS, Recorded, read_codes, with_response
from jaxeco.data.layouts.detections.visits import RECORDS_MEND, Visits, locate_visits
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, stacked_index
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.files import join_sites, main_table
from jaxeco.data.tables.roles import with_joined
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

_AXES = ("site", "species", "season", "visit")
_KEYS = ("sites", "species", "seasons", "occasions", "incomplete")


def read_detections(
    source: Source,
    seasons: bool | None = False,
    species: bool = False,
    recorded: Recorded = DETECTIONS,
    period: str = "season",
) -> Survey:
    """The survey of `source`, with a species axis and a season axis if asked. None asks for what the data have.

    With `period = "subunit"`, the parts of a site take the place of its seasons.
    """
    source = unpacked(source)
    if source.deployments is None:
        return table_detections(main_table(source), source, seasons, species, recorded, period)
    if recorded != DETECTIONS or period != "season":
        raise InputError(
            "Camera records say only whether a species was detected at a site in an occasion, and this model needs "
            'more. Use family = "occupancy" with psi and p, or family = "n_mixture" with protocol = "presence".'
        )
    found = camera_occasions(source)
    check_keys(found.records, source, "camera records", (*_KEYS, "deployments", "occasion_days"), ("format",))
    axes = _axes(found.grid, found.records, seasons, species, period)
    codes = np.where(found.effort > 0, found.events > 0, -1).astype(np.int8)
    more = {"effort": found.effort, "date": found.first_day}
    survey = _survey(found.deployments, source, found.grid, codes, axes, recorded, more)
    survey.facts["dates"] = [*survey.facts.get("dates", []), "date"]
    doubts.check_visits(survey)
    worked = {"events": int(found.events.sum()), "days of effort": float(found.effort.sum())}
    account = found.records.accounted({}, totals(survey) | worked)
    account.notes[:] = [note for note in account.notes if "gave no column" not in note]  # They were the deployments'.
    return replace(survey, name=f"{found.records.name} with {found.deployments.name}", account=account)


def table_detections(
    table: Table,
    source: Source,
    seasons: bool | None = False,
    species: bool = False,
    recorded: Recorded = DETECTIONS,
    period: str = "season",
) -> Survey:
    table.check_roles(("site", "species", period, "visit", *wide.RESPONSE_ROLES, "ch", "freq"))
    if source.format == "live-dead" or table.facts.get("layout") == "recoveries":
        raise InputError(f"The recoveries of {table.name} have no meaning in a model of sites. Check the family.")
    if source.occasion_days is not None:
        raise InputError(f"[data] occasion_days cuts records into occasions, and needs deployments. {RECORDS_MEND}")
    from_counts = source.format == "counts" and recorded.most == 1
    is_idle = source.format == "live" or recorded.most > 2
    check_keys(table, source, "this model of sites", (*_KEYS, *["format"] * from_counts), ["format"] * is_idle)
    if species and table.facts.get("axes") == 3:  # This array's middle axis holds species, not seasons.
        names = [column.replace("y.", "species", 1) for column in table.columns]
        table = replace(table, cells=table.cells.set_axis(names, axis=1))
    given = set(table.columns)
    table = with_joined(with_joined(expand_histories(table), period), "visit")
    table.account.add_roles({"history": sorted(given - set(table.columns))})
    by_species = species or (source.species is not None and not table.find("species"))
    table = with_response(_one_row_a_site(table), recorded, by_species)
    table, grid = locate_visits(table, source, species, seasons is not False, period)
    axes = _axes(grid, table, seasons, species, period)
    codes = read_codes(table, grid, recorded, from_counts)
    doubts.check_response(table, grid, codes)
    doubts.check_spare_columns(table, grid, codes)
    survey = _survey(table, source, grid, codes, axes, recorded, {})
    if period != "season":
        survey = _with_axis_named(survey, period)
    doubts.check_visits(survey)
    responses = [column for columns in grid.responses for column in columns]
    facts = {key: table.facts[key] for key in ("unmarked", "piFun", "type") if key in table.facts}
    account = table.accounted({"counts" if recorded.most > 2 else "detections": responses}, totals(survey))
    return replace(survey, facts=survey.facts | facts, account=account)


def _survey(
    table: Table,
    source: Source,
    grid: Visits,
    codes: np.ndarray,
    axes: tuple[str, ...],
    recorded: Recorded,
    by_visit: dict[str, np.ndarray],
) -> Survey:
    """The survey with its covariates, and with the sites that only the table of sites has."""
    lines = table.lines[np.where(grid.rows < 0, len(table) - 1, grid.rows).min(axis=(1, 2, 3))]
    site_table, padding = None, [(0, 0)] * 4
    if source.sites is not None:
        site_table, sites = join_sites(source, table, grid.sites)
        padding[0] = (0, len(sites) - len(grid.sites))
        lines = np.concatenate([lines, site_table.lines[len(lines) :]])
        grid = replace(grid, sites=sites, rows=np.pad(grid.rows, padding, constant_values=-1))
    labels = dict(zip(_AXES, (grid.sites, grid.species, grid.seasons, grid.visits), strict=True))
    coords = {axis: labels[axis] or ["1"] for axis in axes}
    limits.check_size(table.name, prod(map(len, coords.values())), limits.CELLS, "cells")
    codes = np.pad(codes, padding, constant_values=-1)

    covariates = Covariates()
    for name, values in by_visit.items():
        own = [axis for axis in axes if axis != "species"]
        values = np.where((codes >= 0).any(1, keepdims=True), np.pad(values, padding), np.nan)
        covariates.variables[name] = Variable(own, values.reshape([len(coords[axis]) for axis in own]))
    _add_covariates(covariates, table, grid, codes >= 0, axes)
    if site_table is not None:
        _add_site_table(covariates, site_table, grid, codes >= 0, axes)
    sizes: dict[str, int] = {axis: len(coords[axis]) for axis in ("season", "visit") if axis in coords}
    covariates.add_occasions(source.occasions, sizes, table)
    codes = codes.reshape([len(labels) for labels in coords.values()])
    observed = {name: Variable(axes, own) for name, own in (recorded.arrays(codes) | {"surveyed": codes >= 0}).items()}
    facts = covariates.facts()
    return Survey("detections", table.name, coords, observed, covariates.variables, facts, lines, table.account)


def _with_axis_named(survey: Survey, name: str) -> Survey:
    def renamed(variables: dict[str, Variable]) -> dict[str, Variable]:
        return {
            key: Variable([name if axis == "season" else axis for axis in own.dims], own.values, fastpath=True)
            for key, own in variables.items()
        }

    coords = {name if axis == "season" else axis: labels for axis, labels in survey.coords.items()}
    return replace(survey, coords=coords, observed=renamed(survey.observed), covariates=renamed(survey.covariates))


def _one_row_a_site(table: Table) -> Table:
    """Repeat the rows that stand for several sites."""
    column = table.find("freq")
    if column is None:
        return table
    freq = table.counts(column)
    limits.check_shape(table.name, int(freq.sum()), len(table.columns))
    limits.check_some(table.name, freq, "sites")
    table.account.add_roles({"freq": column})
    table.account.leave_out(table.lines[freq == 0], f"with {column} = 0")
    table = table.take(np.repeat(np.arange(len(table)), freq))
    names = table.find("site", "id") if (freq > 1).any() else None
    cells = table.cells.drop(columns=column)
    if names:
        copy = np.arange(len(table)) - np.repeat(np.cumsum(freq) - freq, freq) + 1
        cells[names] = [f"{name} ({number})" for name, number in zip(table.labels(names), copy, strict=True)]
    return replace(table, cells=cells)


def _axes(grid: Visits, table: Table, seasons: bool | None, species: bool, period: str) -> tuple[str, ...]:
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
    if period == "subunit" and len(periods) < 2:
        raise InputError(
            f"{table.name} does not divide its sites, and availability is for their parts: points, or samples. Name "
            "the columns y.SUBUNIT.VISIT, add a column named subunit, or split the visits in [data], as seasons = 3."
        )
    if seasons and len(periods) < 2:
        raise InputError(
            f"{table.name} gives one season, but this model needs several. Name the columns y.SEASON.VISIT, add a "
            "column named season, or split the visits in [data], as seasons = 3 or seasons = [4, 4, 2]."
        )
    present = (True, species, len(periods) > 1, True)
    return tuple(axis for axis, has in zip(_AXES, present, strict=True) if has)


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

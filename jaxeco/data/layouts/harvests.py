"""Catch, effort and removals, with one row for each site and year."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.neighbours import read_borders
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.files import SITE_NAMES, join_sites, main_table, positions, read_table
from jaxeco.data.tables.roles import choose, with_joined
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

AXES = ("site", "time")
TIME_NAMES = ("time", "year")
REMOVED_NAMES = ("removed", "removals")
_ROLES = ("site", *TIME_NAMES, "catch", "effort", "removed", "area")
_YEAR = re.compile(r"(\d{1,9})|(\d{4})[-/\N{EN DASH}](?:\d{2}|\d{4})")


def read_harvests(source: Source) -> Survey:
    """Sites and years are put in order, so the order of the rows does not count."""
    table = main_table(source)
    table.check_roles(_ROLES)
    check_keys(table, source, "harvests", uses=("sites", "neighbours", "planned", "occasions"))
    table = _with_roles(table)
    site_column = table.find(*SITE_NAMES)
    names = table.labels(site_column) if site_column else np.full(len(table), "1", object)
    sites = sorted(sorted(set(names)), key=natural_order)
    years, times, rows = _locate(table, pd.Index(sites).get_indexer(names), sites)
    removed = _removals(table)
    catch, effort = _catch_and_effort(table)
    counted = ~np.isnan(catch) & (effort > 0)
    if (unpaired := ~counted & ((catch > 0) | (effort > 0))).any():
        table.account.note(
            f"{unpaired.sum():,} rows have a catch without its effort, or the reverse, so only their removals count "
            f"({table.places(unpaired)})."
        )

    covariates = Covariates()
    area = _area(table, source, rows)
    used = [table.find(*names) for names in (REMOVED_NAMES, ("catch",))]
    for column in table.others(used):
        if column.casefold() not in AXES:
            covariates.add_visits(column, Cells(table, [column], AXES, rows))
    if source.sites is not None:
        site_table, listed = join_sites(source, table, sites)
        for spare in listed[len(sites) :][:1]:
            raise InputError(
                f"{site_table.name}, row {site_table.lines[len(sites)]}: site {spare!r} has no rows in {table.name}, "
                "so its removals are missing. Add a row for each year, with 0 if none were removed, or drop the site."
            )
        covariates.add_columns(site_table, site_table.columns, "site")
        area = _area(site_table, source, np.arange(len(sites))[:, None]) if area is None else area
    if area is None and "area" in source.columns:
        table.column("area")
    covariates.add_occasions(source.occasions, {"time": len(times)}, table)

    variables = {name: values for name, values in covariates.variables.items() if name.casefold() != "effort"}
    variables["effort"] = Variable(AXES, effort[rows])
    if area is not None:
        variables = {name: values for name, values in variables.items() if name.casefold() != "area"}
        variables["area"] = Variable("site", area)
    facts = covariates.facts() | {"last_year": int(years[-1])}
    if source.neighbours is not None:
        everywhere = pd.unique((table.whole or table).labels(site_column, missing=True)) if site_column else sites
        facts["borders"] = read_borders(source, sites, [name for name in everywhere if name], table.account)
    observed = _observed(np.where(counted, catch, 0)[rows], removed[rows], counted[rows])
    coords = {"site": sites, "time": times}
    roles = {"site": site_column, "time": table.find(*TIME_NAMES), "removed": used[0], "catch": used[1]}
    roles |= {"effort": table.find("effort"), "area": table.named(str(source.columns.get("area", "area")))}
    totals = {"sites": len(sites), "catch": catch[counted].sum(), "effort": effort[counted].sum()}
    account = table.accounted(roles, totals | {"removed by year": removed[rows].sum(axis=0)})
    return with_plan(Survey("harvests", table.name, coords, observed, variables, facts, account=account), source)


def _with_roles(table: Table) -> Table:
    """The table with a role for each column that has a rival, such as hours in a column time beside the years."""

    def holds_years(column: str) -> bool:
        years = np.unique([_first_year(label or "") for label in pd.unique(table.labels(column, missing=True))])
        return len(years) > 1 and bool((np.diff(years) == 1).all())

    def repeats(column: str) -> bool:
        return bool(table.cells[column].duplicated().any())

    whole = table.whole and with_joined(table.whole, "site")
    table = replace(with_joined(table, "site"), whole=whole)
    chosen = {
        "time": choose(table, "time", TIME_NAMES, holds_years, sure=0),
        "site": choose(table, "site", SITE_NAMES, repeats),
        "removed": choose(table, "removed", REMOVED_NAMES),
    }
    return replace(table, roles=table.roles | {role: column for role, column in chosen.items() if column})


def blank_harvests(sites: list[str], years: int) -> Survey:
    """A design in which every catch is counted, and nothing has been caught or removed yet."""
    shape = len(sites), years
    coords = {"site": sites, "time": [str(year + 1) for year in range(years)]}
    observed = _observed(np.zeros(shape), np.zeros(shape), np.ones(shape, bool))
    return Survey("harvests", "the design", coords, observed, facts={"last_year": years})


def harvests_table(survey: Survey) -> pd.DataFrame:
    sizes = {axis: survey.size(axis) for axis in AXES}

    def flat(variable: Variable) -> np.ndarray:
        return variable.set_dims(sizes).values.ravel()

    catch, removed, counted = (flat(survey.observed[name]) for name in ("catch", "removed", "counted"))
    table: dict[str, Any] = {axis: flat(Variable(axis, np.array(survey.coords[axis], object))) for axis in AXES}
    table |= {"catch": pd.arrays.IntegerArray(catch.astype(np.int64), ~counted), "removed": removed.astype(np.int64)}
    return pd.DataFrame(table | {name: flat(variable) for name, variable in survey.covariates.items()})


def with_plan(survey: Survey, source: Source) -> Survey:
    """The survey with `[data] planned` among its facts, if there is such a table."""
    if source.planned is None:
        return survey
    plan = read_plan(read_table(source.planned, source), source, survey)
    return replace(survey, facts=survey.facts | {"planned": plan})


def is_plan(table: Table, source: Source, survey: Survey) -> bool:
    """Whether a table has removals, and is not merely about the years that were fitted."""
    table = table.with_roles(source.columns)
    if table.find(*REMOVED_NAMES) is None:
        return False
    column = table.find(*TIME_NAMES)
    return column is None or not set(table.labels(column)) <= set(survey.coords["time"])


def read_plan(table: Table, source: Source, survey: Survey) -> dict[str, Any]:
    """Planned removals and future covariates, as JSON values on (site, year)."""
    table.require_rows()
    table, sites = _with_roles(table.with_roles(source.columns)), survey.coords["site"]
    site_of_row = np.zeros(len(table), int)
    if len(sites) > 1 or table.find(*SITE_NAMES):
        site_of_row = positions(table, table.column(*SITE_NAMES), sites, f"is not a site of {survey.name}.", False)
    years, times, rows = _locate(table, site_of_row, sites)
    if years[0] != survey.facts["last_year"] + 1:
        raise InputError(
            f"{table.name} starts in {times[0]}, but {survey.name} ends in {survey.coords['time'][-1]}. "
            "Plan the removals of every year from the next one on, with 0 where there will be none."
        )
    covariates = {}
    for name, variable in survey.covariates.items():
        if "time" in variable.dims and (found := table.find(name)):
            is_number = variable.dtype != object and name not in survey.facts.get("dates", [])
            values = table.numbers(found, missing=True) if is_number else table.covariate(found)
            covariates[name] = np.where(pd.isna(values), np.array(None), values)[rows].tolist()
    return {"name": table.name, "times": times, "removed": _removals(table)[rows].tolist(), "covariates": covariates}


def _observed(catch: np.ndarray, removed: np.ndarray, counted: np.ndarray) -> dict[str, Variable]:
    arrays = {"catch": catch.astype(float), "removed": removed.astype(float), "counted": counted}
    return {name: Variable(AXES, values) for name, values in arrays.items()}


def _locate(table: Table, site_of_row: np.ndarray, sites: list[str]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The years, their labels, and the row of each site and year, all of which must be there once."""
    column = table.column(*TIME_NAMES)
    labels = table.labels(column)
    numbers, _ = table.try_numbers(column)
    codes, distinct = pd.factorize(labels)
    year_of_row = np.where(numbers % 1 == 0, numbers, np.array([_first_year(label) for label in distinct])[codes])
    table.require(abs(year_of_row) < 1e9, column, "is not a year. Write a whole number, or a season such as 2008/09.")
    years, first, time_of_row = np.unique(year_of_row.astype(int), return_index=True, return_inverse=True)
    times = [str(year) if numbers[row] == year else labels[row] for year, row in zip(years, first, strict=True)]
    for gap in np.flatnonzero(np.diff(years) > 1)[:1]:
        raise InputError(
            f"{table.name} has no rows between {times[gap]} and {times[gap + 1]}, so the removals of those years are "
            "missing. Add a row for each site and year; its catch and effort may be NA."
        )
    limits.check_size(table.name, len(sites) * len(years), limits.CELLS, "cells")
    cell = site_of_row * len(years) + time_of_row
    again = "is there a second time for this site. Give each site and year one row, and name the sites in a column."
    table.require(~pd.Index(cell).duplicated(), column, again)
    rows = np.full((len(sites), len(years)), -1)
    rows.flat[cell] = np.arange(len(table))
    for site, time in np.argwhere(rows < 0)[:1]:
        raise InputError(
            f"{table.name} has no row for site {sites[site]} in {times[time]}, so its removals are missing. "
            "Add one, with 0 if none are removed."
        )
    return years, times, rows


def _first_year(label: str) -> float:
    found = _YEAR.fullmatch(label.replace(" ", ""))
    return float(found[1] or found[2]) if found else np.nan


def _removals(table: Table) -> np.ndarray:
    column = table.column(*REMOVED_NAMES)
    removed = table.counts(column, missing=True)
    problem = "stands where the removals are needed: the model cannot estimate them. Fill it in, with 0 for none."
    table.require(~np.isnan(removed), column, problem)
    return removed


def _catch_and_effort(table: Table) -> Iterable[np.ndarray]:
    catch = table.counts(table.column("catch"), missing=True)
    effort = table.numbers(table.column("effort"), missing=True, least=0)
    problem = "means no effort, yet animals were caught. Correct it, or write NA if the effort is unknown."
    table.require(~((catch > 0) & (effort == 0)), table.column("effort"), problem)
    if not (~np.isnan(catch) & (effort > 0)).any():
        raise InputError(
            f"{table.name} has no row with both a catch and the effort that made it, so nothing measures abundance. "
            "Fill in the effort."
        )
    return catch, effort


def _area(table: Table, source: Source, rows: np.ndarray) -> np.ndarray | None:
    """Each site's area, if this table has it. `rows` holds the rows of each site."""
    column = table.named(str(source.columns.get("area", "area")))
    if column is None:
        return None
    areas = table.numbers(column)
    table.require(areas > 0, column, "is no area: it must be above 0. Correct it.")
    same = np.ones(len(table), bool)
    same[rows] = areas[rows] == areas[rows[:, :1]]
    table.require(same, column, "differs from this site's area in its first year. Give each site one area.")
    return areas[rows[:, 0]]

"""The columns that tell the rows of a survey apart, chosen by their contents where several have a fitting name."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.tables.files import SITE_NAMES
from jaxeco.data.tables.roles import candidates, choose, codes_of, days_of, determines, holds_clock_times
from jaxeco.data.tables.table import Table

PERIOD_NAMES = {
    "season": ("season", "year"),
    "subunit": ("subunit", "point", "sample", "subplot", "station", "plot", "segment", "subsite"),
}
VISIT_NAMES = ("visit", "occasion", "survey", "replicate", "rep")
DATE_NAMES = ("date", "survey date", "visit date", "observation date", "date time")
_PLACES = (
    "deployment location id",
    "locality id",
    "location id",
    "location",
    "station id",
    "plot",
    "plot id",
    "point",
    "point id",
    "camera",
    "pond",
)
_SPECIES = ("species name", "species code", "scientific name", "common name", "taxon", "spp", "sp")


def with_site(table: Table, is_long: bool, period: str) -> Table:
    """The table with a role for the site, if it is not the first column with a usual name."""
    usual = candidates(table, SITE_NAMES)
    found = candidates(table, (*SITE_NAMES, *_PLACES)) if is_long else usual
    if "site" in table.roles or not found or (len(found) == 1 and usual):
        return table
    codes = {column: codes_of(table, column) for column in found}
    visit = table.find(*VISIT_NAMES) if is_long else None
    within = [table.find(name) for name in ("species", *PERIOD_NAMES[period][: 2 if period == "season" else None])]

    def fits(column: str) -> bool:
        is_row_number = column not in usual or column in (table.named("id"), ROW_NAMES)
        if codes[column].min() < 0 or (is_long and is_row_number and codes[column].max() + 1 == len(table)):
            return False
        return (is_long and not visit) or not _repeats(
            codes[column], *(codes_of(table, c) for c in (*within, visit) if c)
        )

    taken = next(filter(fits, found), found[0])
    # With no column of visits, nothing else would show that the rows of several places had been run together.
    for other in found if is_long and not visit and period == "season" else ():
        own, theirs = codes[taken], codes[other]
        if theirs.min() >= 0 and own.max() < theirs.max() < len(table) / 2 and determines(theirs, own):
            table.account.warn(
                "ambiguous_column",
                f"In {table.name}, both {taken} and {other} could be the site. {taken} was taken, so the rows of "
                f'each {other} within it are its visits. Say which in [data], as columns = {{ site = "{other}" }}.',
            )
    return table if usual[:1] == [taken] else replace(table, roles=table.roles | {"site": taken})


def species_column(table: Table) -> str | None:
    """A column of another name than species must give each site the same number of rows for every label."""
    if (column := table.find("species")) or isinstance(table.roles.get("site"), list):
        return column
    site = table.find(*SITE_NAMES, *_PLACES) if (others := candidates(table, _SPECIES)) else None
    for column in others if site else ():
        sites, labels = codes_of(table, site or ""), codes_of(table, column)
        rows = pd.Series(0, [sites, labels]).groupby(level=[0, 1]).size()
        is_crossed = len(rows) == (sites.max() + 1) * (labels.max() + 1) and rows.groupby(level=0).nunique().max() == 1
        if labels.min() == 0 < labels.max() and is_crossed:
            return column
    return None


def period_column(table: Table, period: str, site: np.ndarray, site_columns: list[str]) -> str | None:
    """The season, or the subunit. A column that only names the site is neither."""
    if period in table.roles:
        return table.find(period)
    names = [name for name in PERIOD_NAMES[period] if table.named(name) not in site_columns]
    first = next(iter(candidates(table, names)), None)
    # A winter called 2019/20 rightly spans two years. One called winter may hide several.
    is_sure = period != "season" or (first and any(map(str.isdigit, str(table.raw(first)[0]))))
    sure = len(names) if is_sure else 0
    return choose(table, period, names, lambda column: not determines(site, codes_of(table, column)), sure)


def visit_column(table: Table, keys: tuple[np.ndarray, ...], taken: list[str]) -> str | None:
    def fits(column: str) -> bool:
        return not holds_clock_times(table, column) and not _repeats(*keys, codes_of(table, column))

    names = [name for name in VISIT_NAMES if table.named(name) not in taken]
    return choose(table, "visit", names, fits, len(names))


def date_column(table: Table) -> tuple[str, np.ndarray] | None:
    """A column that plainly gives every row a date, and its day numbers."""
    for column in candidates(table, DATE_NAMES):
        days = days_of(table, column)
        if days is None:  # A spreadsheet that has lost a date's format shows its day number.
            days = table.try_numbers(column)[0]
            days = np.where((days > 20_000) & (days < 70_000), days, np.nan)
        if not np.isnan(days).any():
            return column, days
    return None


def _repeats(*codes: np.ndarray) -> bool:
    return bool(pd.DataFrame(dict(enumerate(codes))).duplicated().any())

"""The transects of a distance survey: which rows belong to each, with its effort, region and covariates."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from typing import Self

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold, text_of
from jaxeco.data.source import Source
from jaxeco.data.tables.covariates import Covariates
from jaxeco.data.tables.files import join_sites
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

# A survey keeps these among its covariates under Distance's names, so that a planned survey can borrow them.
REGION, SAMPLE, SURVEY, EFFORT, AREA, SIZE = "Region.Label", "Sample.Label", "Survey.Label", "Effort", "Area", "size"
VISITS = "visits"
NAMES = {
    REGION: (REGION, "region", "stratum"),
    SAMPLE: (SAMPLE, "transect", "sample", "site", "point", "station"),
    SURVEY: (SURVEY, "survey"),
    EFFORT: ("effort", "total_effort"),
    AREA: ("area",),
    VISITS: (VISITS,),
    SIZE: (SIZE, "group size", "cluster size"),
}
"""The roles and headings that each answers to."""
MOST_REGIONS_COMPARED = 200


def column_of(table: Table, name: str) -> str | None:
    if name == VISITS and name not in table.roles:
        return None
    # Distance's Effort already adds up the visits to a transect, so a column splits them only when it is asked to.
    return table.find(*NAMES[name][: 1 if name == SURVEY and "survey" not in table.roles else None])


def distinct_labels(parts: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Each transect's label, with its region in front only where two regions use one label."""
    if SAMPLE not in parts:
        return parts.get(REGION, np.full(count, "1", object))
    if REGION in parts and len(set(zip(parts[REGION], parts[SAMPLE], strict=True))) > len(set(parts[SAMPLE])):
        return parts[REGION] + ":" + parts[SAMPLE]
    return parts[SAMPLE]


@dataclass(frozen=True, eq=False)
class Transects:
    """`of_row` gives the transect of each row of `table`. `sites` has a row for each transect."""

    table: Table
    of_row: np.ndarray
    count: int
    sites: Table | None = None

    @classmethod
    def of(cls, table: Table, one_a_row: bool = False) -> Self:
        keys = [column for name in (REGION, SAMPLE, SURVEY) if (column := column_of(table, name))]
        if one_a_row and column_of(table, SAMPLE) is None:
            return cls(table, np.arange(len(table)), len(table))
        of_row = np.zeros(len(table), np.int64)
        for column in keys:
            codes, labels = pd.factorize(table.labels(column))
            of_row = pd.factorize(of_row * len(labels) + codes)[0]
        return cls(table, of_row, int(of_row.max()) + 1)

    @property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.of_row, return_index=True)[1]

    @property
    def lines(self) -> np.ndarray:
        own = self.table.lines[self.first_rows]
        return own if self.sites is None else np.concatenate([own, self.sites.lines[len(own) :]])

    def rows_with(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each transect's first row that has a value, or -1, and the rows that disagree with it."""
        codes = pd.factorize(values)[0]
        filled = np.flatnonzero(codes >= 0)
        rows = np.full(self.count, -1)
        transects, first = np.unique(self.of_row[filled], return_index=True)
        rows[transects] = filled[first]
        return rows, (codes >= 0) & (codes != codes[rows[self.of_row]])

    def with_sites(self, source: Source, lists_detections: bool) -> Self:
        """Join `[data] sites`. Beside a list of detections, its other rows are transects on which nothing was seen."""
        table, key = self.table, column_of(self.table, SAMPLE)
        labels = np.arange(self.count).astype(str) if key is None else table.labels(key)[self.first_rows]
        codes, distinct = pd.factorize(labels)
        roles = {} if key is None else {"site": key}
        sites, names = join_sites(replace(source, columns=roles), replace(table, roles=roles), list(distinct))
        spare = np.arange(len(distinct), len(names) if lists_detections and not column_of(table, EFFORT) else 0)
        if len(spare) and (grouping := column_of(table, REGION) or column_of(table, SURVEY)):
            raise InputError(
                f"{sites.name} lists the transect {names[spare[0]]}, whose {grouping} is unknown because {table.name} "
                "lacks it. Give it a row there, with NA as its distance."
            )
        rows = np.concatenate([codes, spare])
        sites = sites.take(rows)
        own_roles = sites.with_roles(source.columns).roles
        cells = sites.cells if key is None else sites.cells.assign(**{SAMPLE: np.array(names, object)[rows]})
        kept_roles = {role: name for role, name in table.roles.items() if role not in own_roles or name == key}
        return replace(
            self,
            table=replace(table, roles=kept_roles),
            count=len(rows),
            sites=replace(sites, cells=cells, roles=own_roles),
        )

    def _sheets(self) -> Iterator["Transects"]:
        if self.sites is not None:
            yield Transects(self.sites, np.arange(self.count), self.count)
        yield self

    def holder_of(self, name: str) -> tuple["Transects", str] | None:
        """The table that has this column, with its heading there."""
        sheets = list(self._sheets())[:: 1 if name == SAMPLE else -1]
        return next(((sheet, column) for sheet in sheets if (column := column_of(sheet.table, name))), None)

    def labels(self) -> dict[str, np.ndarray]:
        """Each transect's region, label and survey, as far as the file has them."""
        labels = {}
        for name in (REGION, SAMPLE, SURVEY):
            if found := self.holder_of(name):
                sheet, column = found
                labels[name] = sheet.table.labels(column)[sheet.first_rows]
        return labels

    def measure(self, name: str, groups: np.ndarray, owner: str, mend: str) -> np.ndarray | None:
        """The effort or the area: one number for each of the `groups` that the transects are in, by transect."""
        if (found := self.holder_of(name)) is None:
            return None
        sheet, column = found
        table, values = sheet.table, sheet.table.numbers(column, missing=True, least=0)
        codes = pd.factorize(groups)[0]
        by_group = Transects(table, codes[sheet.of_row], codes.max() + 1)
        rows, differs = by_group.rows_with(values)
        for row in np.flatnonzero(differs)[:1]:
            first = rows[by_group.of_row[row]]
            table.refuse(
                row,
                column,
                f"{owner} {groups[sheet.of_row[row]]} has two values of {column}, {text_of(values[row])} here and "
                f"{text_of(values[first])} in row {table.lines[first]}. {mend}",
            )
        return np.where(rows < 0, np.nan, values[rows])[codes]

    def refuse(self, transect: int, name: str, problem: str) -> None:
        sheet, column = self.holder_of(name) or (self, None)
        sheet.table.refuse(int(np.argmax(sheet.of_row == transect)), column, problem)

    def refuse_stray_regions(self, own: Mapping[str, np.ndarray]) -> None:
        """A slip in one row's region makes a transect of that row, with an effort and perhaps an area of its own."""
        if REGION not in own:
            return
        frame = pd.DataFrame({name: own[name] for name in (REGION, SAMPLE, SURVEY, EFFORT, AREA) if name in own})
        is_one_row = np.bincount(self.of_row, minlength=self.count) == 1
        region = frame.groupby(REGION)[REGION]
        is_alone = (region.transform("size") == 1).to_numpy()
        if SAMPLE in own and not is_one_row.all():
            # Regions that number their transects afresh share many labels, and a slip leaves them sharing one.
            is_shared = frame.groupby(SAMPLE)[REGION].transform("nunique") > 1
            shares_one = frame[SAMPLE].where(is_shared).groupby(frame[REGION]).transform("nunique") == 1
            twins = frame.groupby(list(frame.columns[1:]), dropna=False).ngroup()
            # A region of one transect shares one label in either case.
            is_odd = np.where(is_alone, ~is_alone.all(), shares_one & (frame[SAMPLE][is_shared].nunique() == 1))
            for at in np.flatnonzero(is_one_row & is_odd & twins.duplicated(keep=False))[:1]:
                other = own[REGION][(twins == twins[at]) & (frame.index != at)][0]
                problem = f"transect {own[SAMPLE][at]} is in {own[REGION][at]} here, and in {other} in other rows."
                self.refuse(at, REGION, f"{problem} Correct the region or, if they are two, give each its own label.")
        if AREA in own and region.ngroups <= MOST_REGIONS_COMPARED:
            is_stray = is_alone & is_one_row
            for at in np.flatnonzero(is_stray).tolist():
                name = own[REGION][at]
                for other in pd.unique(own[REGION][~is_stray & (own[AREA] == own[AREA][at])]):
                    if _is_misspelling(name, other):
                        problem = f"the region {name} has this row alone, and the area of {other}."
                        self.refuse(at, REGION, f"{problem} Correct its name or, if it is a region, name it apart.")

    def add_covariates(self, covariates: Covariates, kept: np.ndarray, skipped: Collection[str | None]) -> list[str]:
        """Add the columns that have one value a transect, and return the others."""
        varying = []
        for sheet in self._sheets():
            table = sheet.table
            labels = [column_of(table, name) for name in (REGION, SAMPLE, SURVEY)]
            measures = [column for name in (EFFORT, AREA) if (column := column_of(table, name))]
            for column in table.others([*skipped, *labels, *(name for name in measures if name.title() in NAMES)]):
                rows, differs = sheet.rows_with(table.covariate(column))
                if differs.any():
                    varying.append(column)
                else:
                    covariates.add_columns(table, [column], "transect", rows[kept])
        return varying


def _is_misspelling(name: str, other: str) -> bool:
    """Names that differ in a number or a letter of their own, as Block A and Block B do, are meant to differ."""
    first, second = (re.sub(r"[\W\d_]|(?<![^\W_])\w\b", "", fold(each)) for each in (name, other))
    return first != second and SequenceMatcher(None, first, second).ratio() >= 0.8

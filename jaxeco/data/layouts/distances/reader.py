"""Distances to objects: the flat file of the Distance package, or a table of counts in bins.

A survey has the axes transect and object. Each object has its transect, its distance and a frequency. A binned one
stands at the middle of its bin, and a table of counts gives one for each cell.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.distances.strip import MOST_BINS, Strip
from jaxeco.data.layouts.distances.transects import (
    AREA,
    EFFORT,
    NAMES,
    REGION,
    SAMPLE,
    SIZE,
    SURVEY,
    Transects,
    column_of,
    distinct_labels,
    walked_rows,
)
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.table import Table
from jaxeco.data.tables.units import check_units
from jaxeco.errors import InputError, listing

BIN_HEADING = re.compile(r".*[\[(](\d+(?:\.\d+)?)\s*[-,]\s*(\d+(?:\.\d+)?)[\])]")
_OF_OBJECTS = ("distance", "distbegin", "distend", "object", "freq")
_ROLES = (*_OF_OBJECTS, "counts", *(role for roles in NAMES.values() for role in roles))
_IF_REPEATED = 'if it was surveyed again, name the column of surveys in [data], as columns = { survey = "visit" }.'


class _Objects(NamedTuple):
    rows: np.ndarray
    distance: np.ndarray
    freq: np.ndarray
    strip: Strip
    searched: np.ndarray  # [row]: false where the counts are all missing


def read_distances(source: Source, strip: Strip, of_objects: Collection[str] = ()) -> Survey:
    """The objects within `strip`. The columns `of_objects` describe objects even if no transect has two values."""
    source.refuse_keys(("intervals", "occasions", "seasons", "species", "neighbours"), "distances")
    table, chosen = walked_rows(source, of_objects)
    table.check_roles(_ROLES)
    units = check_units({**table.facts.get("units", {}), **source.units}, strip.point)
    bins = _count_columns(table)
    transects = Transects.of(table, one_a_row=bool(bins))
    if source.sites is not None:
        transects = transects.with_sites(source, lists_detections=not bins)
        table = transects.table
    objects = _counted(transects, bins, strip) if bins else _listed(transects, chosen, strip)

    own = transects.labels()
    if bins:
        own.setdefault(SAMPLE, np.array(wide.ordinals(transects.count), object))
    labels = distinct_labels(own, transects.count) + (":" + own[SURVEY] if SURVEY in own else "")
    own |= {alias: own[name] for name in list(own) if (alias := column_of(table, name)) and alias not in NAMES}
    kept = _measure(transects, own, labels, objects)
    inside = kept[transects.of_row[objects.rows]]
    objects = objects._replace(rows=objects.rows[inside], distance=objects.distance[inside], freq=objects.freq[inside])

    covariates = Covariates()
    modelled = _object_columns(table, of_objects, bins, objects.rows)
    skipped = [*bins, *modelled.values(), *map(table.find, _OF_OBJECTS), None if bins else column_of(table, SIZE)]
    varying = transects.add_covariates(covariates, kept, skipped)
    for name, column in (dict(zip(varying, varying, strict=True)) | modelled).items():
        covariates.add(name, Cells(table, [column], ("object",), objects.rows))
    covariates.variables |= {name: Variable("transect", values[kept]) for name, values in own.items()}
    on = (np.cumsum(kept) - 1)[transects.of_row[objects.rows]]
    found = {} if objects.strip == strip else {"file_cutpoints": list(objects.strip.cutpoints)}
    return Survey(
        "distances",
        table.name,
        {"transect": list(labels[kept]), "object": wide.ordinals(len(on))},
        observed_objects(on, objects.distance, objects.freq),
        covariates.variables,
        covariates.facts() | {"units": units} | found,
        transects.lines[kept],
    )


def observed_objects(on: np.ndarray, distance: np.ndarray, freq: np.ndarray) -> dict[str, Variable]:
    arrays = {"on_transect": on.astype(np.int32), "distance": distance.astype(float), "freq": freq.astype(float)}
    return {name: Variable("object", values) for name, values in arrays.items()}


def _count_columns(table: Table) -> list[str]:
    """The columns of a table of counts, nearest first, or none for a flat file."""
    given = as_list(table.roles.get("counts"))
    if not given and table.find("distance", "distend"):
        return []
    stems = wide.stems(table)
    if given:
        slots = (len(given) == 1 and wide.stem_slots(stems, given[0])) or wide.listed_slots(table, given)
    elif headed := [found for column in table.columns if (found := BIN_HEADING.fullmatch(column))]:
        return [found[0] for found in sorted(headed, key=lambda found: float(found[1]))]
    else:
        slots = next(filter(None, (wide.stem_slots(stems, stem) for stem in ("y", "count", "counts", "dc"))), [])
    if not slots:
        raise InputError(
            f"{table.name} has no column of distances among {listing(table.columns)}. Name it in [data], as "
            'columns = { distance = "its name" }, or name the bins of a table of counts, as '
            'columns = { counts = ["near", "far"] }.'
        )
    return [slot.column for slot in slots]


def _counted(transects: Transects, bins: list[str], strip: Strip) -> _Objects:
    table, cuts = transects.table, np.array(strip.cutpoints)
    if len(cuts) != len(bins) + 1:
        raise InputError(
            f"{table.name} has counts in {len(bins)} bins ({listing(bins)}), which need {len(bins) + 1} cutpoints, "
            f"and the model gives {len(cuts) or 'none'}. List every bin's edges; truncation drops bins."
        )
    for column, low, high in zip(bins, cuts[:-1], cuts[1:], strict=True):
        found = BIN_HEADING.fullmatch(column)
        # In proportion, since the headings may be in metres and the cutpoints in kilometres.
        if found and (last := BIN_HEADING.fullmatch(bins[-1])):
            ends = np.array([float(found[1]), float(found[2])]) * cuts[-1]
            if not np.allclose(ends, np.array([low, high]) * float(last[2]), rtol=1e-3, atol=0):
                raise InputError(
                    f"{table.name}: the cutpoints put the column {column} at {low:g} to {high:g}, against its heading. "
                    "Correct the cutpoints, or the order of the columns."
                )
    for row in np.flatnonzero(pd.Index(transects.of_row).duplicated())[:1]:
        table.refuse(
            row,
            column_of(table, SAMPLE),
            f"this transect has a row already. Remove one or, {_IF_REPEATED}",
        )
    middles = (cuts[:-1] + cuts[1:]) / 2
    inside = strip.holds(middles)
    bins = [column for column, used in zip(bins, inside, strict=True) if used]
    counts = np.stack([table.counts(column, missing=True) for column in bins], 1)
    searched = ~np.isnan(counts).all(1)
    for column, values in zip(bins, counts.T, strict=True):
        table.require(
            ~(np.isnan(values) & searched), column, "stands among counts. Write 0 if none was seen, or NA in every bin."
        )
    rows = np.flatnonzero(searched)
    return _Objects(
        np.repeat(rows, len(bins)), np.tile(middles[inside], len(rows)), counts[rows].ravel(), strip, searched
    )


def _listed(transects: Transects, chosen: np.ndarray, strip: Strip) -> _Objects:
    table = transects.table
    if (column := table.find("distance")) and not table.find("distend"):
        distance = _distances(table, column)
    else:
        column, (distance, strip) = table.column("distend"), _from_intervals(table, strip)
    seen = chosen & ~np.isnan(distance)
    if (detected := table.find("detected")) and table.find("observer"):
        table.require(
            ~(seen & (table.try_numbers(detected)[0] == 0)),
            detected,
            "marks an object that this observer missed, and jaxeco has no model for double observers. Choose one in "
            "[data], as keep = { observer = 1, detected = 1 }.",
        )
    if name := table.find("object"):
        names = table.labels(name, missing=True)
        busy = np.bincount(transects.of_row[seen], minlength=transects.count)[transects.of_row] > 0
        table.require(
            ~(chosen & ~seen & busy & pd.notna(names)),
            column,
            "stands where an object's distance is needed. Fill it in; removing the row would lower the density.",
        )
        listed = pd.DataFrame({"on": transects.of_row, "name": names, "at": distance, "seen": seen})
        table.require(
            ~(seen & pd.notna(names) & listed.duplicated().to_numpy()),
            name,
            "is listed twice on its transect, at the same distance. Give each object one row; with two observers, "
            "choose one in [data], as keep = { observer = 1, detected = 1 }.",
        )
    rows = np.flatnonzero(seen & strip.holds(distance))
    if seen.any() and not len(rows):
        raise InputError(
            f"{table.name}: every distance lies outside the truncation, {strip.left:g} to {strip.right:g}; they run "
            f"from {distance[seen].min():g} to {distance[seen].max():g}. Give it in the units of the distances."
        )
    if freq := table.find("freq"):
        repeats = table.take(rows).counts(freq)
        limits.check_size(table.name, int(repeats.sum()), limits.ROWS, "objects")
        rows = np.repeat(rows, repeats)
    return _Objects(rows, distance[rows], np.ones(len(rows)), strip, np.ones(len(table), bool))


def _distances(table: Table, column: str) -> np.ndarray:
    distance = table.numbers(column, missing=True)
    table.require(
        ~(distance < 0), column, "is negative, and a distance cannot be. If a sign marks the side of the line, drop it."
    )
    return distance


def _from_intervals(table: Table, strip: Strip) -> tuple[np.ndarray, Strip]:
    """The middle of each row's interval. Without cutpoints, the ends of the intervals are the cutpoints."""
    begin, end = table.column("distbegin"), table.column("distend")
    low, high = _distances(table, begin), _distances(table, end)
    table.require((low < high) | (np.isnan(low) & np.isnan(high)), end, f"is not beyond {begin}. Correct one of them.")
    if not strip.cutpoints:
        ends = np.unique(np.concatenate([low, high, [strip.left, strip.right]]))
        limits.check_size(table.name, len(ends) - 2, MOST_BINS, "bins")
        strip = replace(strip, cutpoints=tuple(map(float, ends[~np.isnan(ends)])))
    edges = strip.edges
    crossed = np.searchsorted(edges, low, "right")
    for row in np.flatnonzero(crossed < np.searchsorted(edges, high, "left"))[:1]:
        table.refuse(
            row,
            end,
            f"the bin from {low[row]:g} to {high[row]:g} has the cutpoint or truncation {edges[crossed[row]]:g} inside "
            "it. Cut and truncate only where bins end.",
        )
    return (low + high) / 2, strip


def _measure(transects: Transects, own: dict[str, np.ndarray], labels: np.ndarray, objects: _Objects) -> np.ndarray:
    """Add the efforts and areas to `own`, and say which transects were surveyed."""
    surveyed = np.ones(transects.count, bool)
    surveyed[transects.of_row[~objects.searched]] = False
    if (effort := transects.measure(EFFORT, labels, "transect", f"Give it one or, {_IF_REPEATED}")) is not None:
        found = np.bincount(transects.of_row[objects.rows], objects.freq, transects.count) > 0
        for at in np.flatnonzero((surveyed & np.isnan(effort)) | (found & (effort == 0)))[:1]:
            transects.refuse(
                at, EFFORT, f"transect {labels[at]} has no effort. Give its length or its number of visits."
            )
        own[EFFORT], surveyed = effort, surveyed & (effort > 0)
    if not surveyed.any():
        raise InputError(f"{transects.table.name} records no transect that was surveyed. Fill in efforts and counts.")
    regions = own.get(REGION, np.full(transects.count, "as a whole", object))
    area = transects.measure(AREA, regions, "the region", "Give the area of the whole region in each of its rows.")
    if area is not None and (area > 0).any():
        for at in np.flatnonzero(~(area > 0))[:1]:
            transects.refuse(at, AREA, f"the region {regions[at]} has no area, but others do. Give all or none.")
        for at in np.flatnonzero(~pd.Index(regions).isin(regions[surveyed]))[:1]:
            transects.refuse(at, AREA, f"no transect of the region {regions[at]} was surveyed. Remove its rows.")
        own[AREA] = area
    transects.refuse_stray_regions(own)
    return surveyed


def _object_columns(table: Table, of_objects: Collection[str], bins: list[str], rows: np.ndarray) -> dict[str, str]:
    """The columns that have a model, by their names in the survey. Sizes that are all 1 need none."""
    if bins:
        for name in of_objects:
            raise InputError(
                f"{table.name} counts objects and has no row for each, so {name} can have no model. "
                "Take it out of [covariates]; covariates of transects need none."
            )
        return {}
    named = [name for name in of_objects if name.casefold() != SIZE]
    columns = {column: column for column in map(table.named, named) if column}
    inside = table.take(rows)
    if (size := column_of(table, SIZE)) and (
        len(named) < len(of_objects) or (inside.numbers(size, missing=True) > 1).any()
    ):
        inside.require(~(inside.numbers(size, missing=True) <= 0), size, "is no size of a group. Correct it.")
        columns = {name: column for name, column in columns.items() if column != size} | {SIZE: size}
    for column in columns.values():
        inside.require(
            pd.notna(inside.covariate(column)), column, "stands where an object's value is needed. Fill it in."
        )
    return columns

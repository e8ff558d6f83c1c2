"""Distances to objects: the flat file of the Distance package, or a table of counts in bins.

A survey has the axes transect and object. Each object has its transect, its distance and a frequency. A binned one
stands at the middle of its bin, and a table of counts gives one for each cell.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.account import Account
from jaxeco.data.layouts.distances import measures, shapes, walks
from jaxeco.data.layouts.distances.objects import Objects, listed, modelled_columns, refuse_misses
from jaxeco.data.layouts.distances.pairs import BOTH, FIRST, SECOND, paired
from jaxeco.data.layouts.distances.strip import Strip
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
)
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.data.tables.units import check_units
from jaxeco.errors import InputError, listing

BIN_HEADING = re.compile(r".*[\[(](\d+(?:\.\d+)?)\s*[-,]\s*(\d+(?:\.\d+)?)[\])]")
_OF_OBJECTS = ("distance", "distbegin", "distend", "object", "freq")
_OF_A_LIST = (*measures.ROLES, "object", "freq", "observer", "detected", *NAMES[SIZE])
_ROLES = (*_OF_A_LIST, "counts", "species", *(role for roles in NAMES.values() for role in roles))
_WORDS = {REGION: "region", SAMPLE: "transect", SURVEY: "survey", EFFORT: "effort", AREA: "area"}


def read_distances(
    source: Source,
    strip: Strip,
    of_objects: Collection[str] = (),
    observers: str | None = None,
    evenly_spread: bool = True,
) -> Survey:
    """The objects within `strip`. The columns `of_objects` describe objects even if no transect has two values."""
    table, chosen = walks.walked_rows(source, of_objects, strip.point)
    check_keys(table, source, "distances", uses=("sites", "units", "incomplete"), harmless=("format",))
    table.check_roles(_ROLES)
    units = check_units({**table.facts.get("units", {}), **source.units}, strip.point)
    bins, pairs = _count_columns(table), None
    if bins:
        _refuse_what_needs_a_list(table, of_objects, observers)
    elif observers:
        pairs = paired(table, chosen, observers == "trial")
        table, chosen = pairs.table, chosen[pairs.rows]
    transects = Transects.of(table, one_a_row=bool(bins))
    if source.sites is not None:
        transects = transects.with_sites(source, lists_detections=not bins)
        table = transects.table
    holders = {_WORDS.get(name, name): found[1] for name in NAMES if (found := transects.holder_of(name))}
    table.account.add_roles(holders | {role: table.find(role) for role in ("object", "freq") if not bins})
    repeats = walks.repeated_walks(transects, table.others(holders.values()))
    if_repeated = (
        "if it was surveyed again, name the column of surveys in [data], as "
        f'columns = {{ survey = "{repeats[0] if repeats else "visit"}" }}.'
    )
    if bins:
        objects = _counted(transects, bins, strip, if_repeated)
    else:
        walk = repeats[1] if repeats else np.zeros(len(table), int)
        objects = listed(transects, chosen, strip, units, walk, source.incomplete == "drop")
        if not observers:
            refuse_misses(table, chosen & objects.recorded)

    own = transects.labels()
    if bins:
        own.setdefault(SAMPLE, np.array(wide.ordinals(transects.count), object))
    labels = distinct_labels(own, transects.count) + (":" + own[SURVEY] if SURVEY in own else "")
    own |= {alias: own[name] for name in list(own) if (alias := column_of(table, name)) and alias not in NAMES}
    kept = _measure(transects, own, labels, objects, if_repeated)
    objects = objects.take(kept[transects.of_row[objects.rows]])
    walks.check_walks(transects, repeats, strip.point)
    walks.check_species(table, objects.rows, [*of_objects, *source.keep])
    if evenly_spread:
        shapes.check_geometry(table.account, objects.distance, objects.freq, objects.strip)
    if not bins and SAMPLE in own and (strip.point or EFFORT in own):
        records = np.bincount(transects.of_row, objects.recorded, transects.count)
        shapes.check_empty_transects(table.account, records[kept], own.get(EFFORT, np.ones(len(kept)))[kept])

    modelled = {} if bins else modelled_columns(table, of_objects, objects.rows)
    measured = [column for role in ("distance", "detected") for column in table.account.roles.get(role, [])]
    skipped = [*bins, *measured, *([table.find("observer")] if pairs else []), *modelled.values()]
    covariates = _covariates(transects, kept, objects.rows, skipped, modelled, bool(bins))
    covariates.variables |= {name: Variable("transect", values[kept]) for name, values in own.items()}
    on = (np.cumsum(kept) - 1)[transects.of_row[objects.rows]]
    observed, facts = observed_objects(on, objects.distance, objects.freq), covariates.facts() | {"units": units}
    if objects.strip != strip:
        facts["file_cutpoints"] = list(objects.strip.cutpoints)
    if pairs:
        observed["seen_by"] = Variable("object", pairs.seen_by[objects.rows])
        facts |= {"observers": pairs.observers, "doubts": facts.get("doubts", {}) | pairs.doubts}
    coords = {"transect": list(labels[kept]), "object": wide.ordinals(len(on))}
    survey = Survey("distances", table.name, coords, observed, covariates.variables, facts, transects.lines[kept])
    return replace(survey, account=_account(table, survey, bins, objects.strip))


def _covariates(
    transects: Transects, kept: np.ndarray, rows: np.ndarray, used: list[Any], modelled: dict[str, str], counted: bool
) -> Covariates:
    table, covariates = transects.table, Covariates()
    skipped = [*used, *map(table.find, _OF_OBJECTS), None if counted else column_of(table, SIZE)]
    varying = transects.add_covariates(covariates, kept, skipped)
    for name, column in (dict(zip(varying, varying, strict=True)) | modelled).items():
        covariates.add(name, Cells(table, [column], ("object",), rows))
    return covariates


def _account(table: Table, survey: Survey, bins: list[str], strip: Strip) -> Account:
    own, arrays = {name: each.values for name, each in survey.covariates.items()}, survey.arrays()
    counts = np.bincount(arrays["on_transect"], arrays["freq"], survey.size("transect"))
    word = "surveys of transects" if SURVEY in own else "points" if strip.point else "transects"
    totals: dict[str, Any] = {"regions": len(set(own[REGION]))} if REGION in own else {}
    totals |= {word: len(counts), "of which empty": int((counts == 0).sum())}
    if EFFORT in own:
        unit = "visits" if strip.point else survey.facts["units"].get("effort")
        totals[f"effort ({unit})" if unit else "effort"] = own[EFFORT].sum()
    totals["objects"] = counts.sum()
    if SIZE in own and not bins:
        totals["animals in them"] = own[SIZE].sum()
    if strip.cutpoints:
        at = np.searchsorted(strip.edges[1:-1], arrays["distance"])
        totals["objects by bin"] = np.bincount(at, arrays["freq"], len(strip.edges) - 1)
    if "seen_by" in arrays:
        one, other = survey.facts["observers"]
        words = {FIRST: f"by observer {one} alone", SECOND: f"by observer {other} alone", BOTH: "by both"}
        totals |= {f"seen {who}": int((arrays["seen_by"] == code).sum()) for code, who in words.items()}
    return table.accounted(
        {"counts": bins, "species": table.find("species") if "species" in table.roles else None}, totals
    )


def _refuse_what_needs_a_list(table: Table, of_objects: Collection[str], observers: str | None) -> None:
    lead = f"{table.name} counts objects and has no row for each"
    for name in of_objects:
        raise InputError(
            f"{lead}, so {name} can have no model. Take it out of [covariates]; covariates of transects need none."
        )
    for role in (role for role in _OF_A_LIST if role in table.roles):
        raise InputError(f"{lead}, so {role} in [data] columns has no meaning. Remove it, or remove counts.")
    if observers:
        raise InputError(f"{lead}, so it cannot say who saw which. Give a row to each object and observer.")


def observed_objects(on: np.ndarray, distance: np.ndarray, freq: np.ndarray) -> dict[str, Variable]:
    arrays = {"on_transect": on.astype(np.int32), "distance": distance.astype(float), "freq": freq.astype(float)}
    return {name: Variable("object", values) for name, values in arrays.items()}


def _count_columns(table: Table) -> list[str]:
    """The columns of a table of counts, nearest first, or none for a flat file."""
    given = as_list(table.roles.get("counts"))
    if walks.lists_objects(table):
        return []
    stems = wide.stems(table)
    if given:
        slots = (len(given) == 1 and wide.stem_slots(stems, given[0])) or wide.listed_slots(table, given)
    elif headed := {column: ends for column in table.columns if (ends := _ends_of(column))}:
        return sorted(headed, key=lambda column: headed[column])
    else:
        slots = next(filter(None, (wide.stem_slots(stems, stem) for stem in ("y", "count", "counts", "dc"))), [])
    if not slots:
        raise InputError(
            f"{table.name} has no column of distances among {listing(table.columns)}. Name it in [data], as "
            'columns = { distance = "its name" }, or name the bins of a table of counts, as '
            'columns = { counts = ["near", "far"] }.'
        )
    return [slot.column for slot in slots]


def _ends_of(heading: str) -> tuple[float, float] | None:
    if found := BIN_HEADING.fullmatch(heading):
        return float(found[1]), float(found[2])
    band = measures.band_of(heading)
    # A bin with no far end lies beyond any truncation, and a span of years is no bin.
    return band[:2] if band and band[1] < np.inf and not 1900 < band[0] < band[1] < 2100 else None


def _counted(transects: Transects, bins: list[str], strip: Strip, if_repeated: str) -> Objects:
    table, cuts = transects.table, np.array(strip.cutpoints)
    if len(cuts) != len(bins) + 1:
        raise InputError(
            f"{table.name} has counts in {len(bins)} bins ({listing(bins)}), which need {len(bins) + 1} cutpoints, "
            f"and the model gives {len(cuts) or 'none'}. List every bin's edges; truncation drops bins."
        )
    for column, low, high in zip(bins, cuts[:-1], cuts[1:], strict=True):
        # In proportion, since the headings may be in metres and the cutpoints in kilometres.
        if (ends := _ends_of(column)) and (last := _ends_of(bins[-1])):
            stated = np.array([low, high]) * last[1] / cuts[-1]
            # 0-25, 26-50 meet at 25.
            if not (np.allclose(ends, stated, rtol=1e-3, atol=0) or np.allclose(ends, np.add(stated, [1, 0]))):
                raise InputError(
                    f"{table.name}: the cutpoints put the column {column} at {low:g} to {high:g}, against its heading. "
                    "Correct the cutpoints, or the order of the columns."
                )
    for row in np.flatnonzero(pd.Index(transects.of_row).duplicated())[:1]:
        table.refuse(
            row,
            column_of(table, SAMPLE),
            f"this transect has a row already. Remove one or, {if_repeated}",
        )
    middles = (cuts[:-1] + cuts[1:]) / 2
    inside = strip.holds(middles)
    if outside := [column for column, used in zip(bins, inside, strict=True) if not used]:
        lost = np.nansum([table.try_numbers(column)[0] for column in outside])
        table.account.note(f"The {lost:,.0f} objects in {listing(outside)} lie outside the truncation.")
    bins = [column for column in bins if column not in outside]
    counts = np.stack([table.counts(column, missing=True) for column in bins], 1)
    searched = ~np.isnan(counts).all(1)
    for column, values in zip(bins, counts.T, strict=True):
        table.require(
            ~(np.isnan(values) & searched), column, "stands among counts. Write 0 if none was seen, or NA in every bin."
        )
    rows = np.flatnonzero(searched)
    distances = np.tile(middles[inside], len(rows))
    return Objects(np.repeat(rows, len(bins)), distances, counts[rows].ravel(), strip, searched, searched)


def _measure(
    transects: Transects, own: dict[str, np.ndarray], labels: np.ndarray, objects: Objects, if_repeated: str
) -> np.ndarray:
    """Add the efforts and areas to `own`, and say which transects were surveyed."""
    surveyed = np.ones(transects.count, bool)
    surveyed[transects.of_row[~objects.searched]] = False
    effort = transects.measure(EFFORT, labels, "transect", f"Give it one or, {if_repeated}")
    if (visits := walks.visits_of(transects, labels, objects.strip.point)) is not None:
        if effort is None and not objects.strip.point:
            raise InputError(f"{transects.table.name} has visits but no effort to multiply. Name the lines' lengths.")
        if SURVEY in own:
            raise InputError("[data] columns has both survey and visits, which would count each visit twice. Keep one.")
        effort = visits * (1 if effort is None else effort)
    if effort is not None:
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
    table = transects.table
    table.account.leave_out(table.lines[~surveyed[transects.of_row]], "with no effort or no counts")
    return surveyed

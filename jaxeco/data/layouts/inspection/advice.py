"""What a file holds, as comments above a model file to start from."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from jaxeco.data.layouts.detections.reader import table_detections
from jaxeco.data.layouts.distances.reader import BIN_HEADING
from jaxeco.data.layouts.histories.occasions import OCCASION_NAMES
from jaxeco.data.layouts.histories.reader import (
    ANIMAL_NAMES,
    looks_live_dead,
    row_counts,
    table_histories,
)
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.layouts.recoveries import BANDED_NAMES, YEAR_NAMES
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.covariates import Covariates
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

_HARVEST_NAMES = {
    "site": ("site", "city", "unit", "region"),
    "time": ("time", "year"),
    "catch": ("catch", "capt", "captured", "harvest"),
    "effort": ("effort", "trap", "trapspan"),
    "removed": ("removed", "hunt", "hunted"),
}
_FLAT_FILE = ("Region.Label", "Area", "Sample.Label", "Effort", "object", "distance", "distbegin", "distend")
_FAMILIES_OF_HISTORIES = (
    '  "closed"       for population size, if no animal is born, dies, arrives or leaves;',
    '  "cjs"          for survival, in an open population;',
    '  "jolly_seber"  for size, survival and recruitment, in an open population.',
)
_OPEN_BELOW = -1.645
"""The one-sided 5% point of the test of closure."""
_UNITS = 'units = { distance = "m", effort = "km", area = "ha" }  # Points have no unit of effort'


@dataclass
class _Finding:
    """What only the user can know is `data_to_set`: lines that are commented out, so that nothing runs on a guess."""

    notes: list[str]
    model: dict[str, Any]
    data: dict[str, Any] = field(default_factory=dict)
    data_to_set: tuple[str, ...] = ()


def inspect_file(path: str | os.PathLike[str]) -> str:
    """A model file for the data at `path`, whose comments say what was read."""
    table = main_table(Source(file=path))
    found = _distances(table) or _recoveries(table) or _harvests(table) or _encounters(table)
    notes = [f"{table.name}: {len(table):,} rows and {len(table.columns):,} columns.", *found.notes]
    notes += ["", "A model to start from. The path is read from the folder that this model file is saved in."]
    # Labels come from the file, and must not be able to end a comment or drive a terminal.
    comments = ["# " + "".join(c if c.isprintable() else " " for c in note) for note in notes]
    data = tomli_w.dumps({"data": {"file": os.fspath(path)} | found.data}).splitlines()
    data[2:2] = [f"# {line}" for line in found.data_to_set]
    return "\n".join([*(comment.rstrip() for comment in comments), tomli_w.dumps(found.model), *data, ""])


def _constant(family: str, *parameters: str) -> dict[str, Any]:
    return {"family": family} | dict.fromkeys(parameters, "~ 1")


def _describe(variables: dict[str, Any], facts: dict[str, Any], surveyed: Any = None) -> list[str]:
    notes = []
    for name, variable in variables.items():
        gaps = pd.isna(variable.values)
        known = variable.values[~gaps]
        if surveyed is not None and "visit" in variable.dims:
            gaps = gaps & surveyed.any([axis for axis in surveyed.dims if axis not in variable.dims]).values
        if not len(known):
            kind = "empty"
        elif known.dtype == object:
            levels = facts.get("levels", {}).get(name) or sorted(set(known))
            kind = f"text with {len(levels):,} levels ({listing(levels, 6)})"
        else:
            noun = "dates or times, read as numbers" if name in facts.get("dates", []) else "numbers"
            kind = f"{noun} from {known.min():g} to {known.max():g}"
        missing = f", {gaps.sum():,} missing" if gaps.any() else ""
        notes.append(f"  {name}, by {' and '.join(variable.dims)}: {kind}{missing}")
        if doubt := facts.get("doubts", {}).get(name):
            notes.append(f"    Not usable as it is. {doubt}")
    return ["Covariates:", *notes] if notes else ["No covariates."]


def _other_columns(table: Table, used: list[str | None]) -> list[str]:
    covariates = Covariates()
    covariates.add_columns(table, table.others(used), "row")
    return _describe(covariates.variables, covariates.facts())


def _distances(table: Table) -> _Finding | None:
    model: dict[str, Any] = {"family": "distance", "transect": "line", "sigma": "~ 1"}
    check = 'The file does not say whether transect is "line" or "point". Set it, and '
    if units := table.facts.get("units"):
        check += "check the units."
        model["transect"] = "line" if "effort" in units else "point"  # Only lines have a unit of effort.
    else:
        check += "uncomment and correct the units under [data]."
    data: dict[str, Any] = {"units": units} if units else {}
    to_set = () if units else (_UNITS,)
    if bins := [found for column in table.columns if (found := BIN_HEADING.fullmatch(column))]:
        counts: list[Any] = [found[0] for found in bins]
        model["cutpoints"] = [float(bins[0][1]), *(float(found[2]) for found in bins)]
        total = sum(np.nansum(table.counts(column, missing=True)) for column in counts)
        notes = [f"Binned distances: {total:,.0f} detections in {len(bins)} bins on {len(table):,} transects.", check]
        return _Finding(
            [*notes, *_other_columns(table, counts)], model, data | {"columns": {"counts": counts}}, data_to_set=to_set
        )
    column = table.find("distance", "distend")
    if column is None or wide.binary_stems(table) or table.find("ch", "visit"):
        return None
    distances = table.numbers(column, missing=True, least=0)
    seen = distances[~np.isnan(distances)]
    if len(seen):
        model["truncation"] = float(seen.max())
    notes = [f"Distances: {len(seen):,} detections out to {seen.max(initial=0):g}, {len(table) - len(seen):,} gaps."]
    if keys := [table.labels(key, missing=True) for key in map(table.find, _FLAT_FILE[:3:2]) if key]:
        notes.append(f"{len(set(zip(*keys, strict=True))):,} transects.")
    if table.find("observer") and table.find("detected"):
        notes.append("These are double-observer data, which jaxeco has no model for. This keeps the first observer's.")
        data["keep"] = {"observer": 1, "detected": 1}
    notes += [check, *_other_columns(table, list(map(table.find, _FLAT_FILE)))]
    return _Finding(notes, model, data, data_to_set=to_set)


def _recoveries(table: Table) -> _Finding | None:
    years, banded = wide.stem_slots(wide.stems(table), "r"), table.find(*BANDED_NAMES)
    if not years or not banded:
        return None
    recovered = sum(np.nansum(table.counts(slot.column, missing=True)) for slot in years)
    note = f"Recoveries over {len(years)} years: {table.counts(banded).sum():,} banded, {recovered:,.0f} recovered."
    used = [banded, table.find(*YEAR_NAMES), *(slot.column for slot in years)]
    return _Finding([note, *_other_columns(table, used)], _constant("recovery", "S", "r"))


def _harvests(table: Table) -> _Finding | None:
    roles = {role: column for role, names in _HARVEST_NAMES.items() if (column := table.find(*names))}
    if not {"time", "catch", "effort"} <= set(roles) or table.find("visit"):
        return None
    catch = table.numbers(roles["catch"], missing=True)
    sites = len(set(table.labels(roles["site"]))) if "site" in roles else 1
    note = (
        f"Harvests: {sites:,} sites at {len(set(table.labels(roles['time'])))} times, "
        f"{np.nansum(catch):,.0f} caught, {np.isnan(catch).sum():,} gaps."
    )
    renamed = {role: column for role, column in roles.items() if column.lower() != role}
    notes = [note, *_other_columns(table, list(roles.values()))]
    return _Finding(notes, _constant("harvest", "growth", "catch_rate"), {"columns": renamed} if renamed else {})


def _encounters(original: Table) -> _Finding:
    """Histories of animals or detections at sites. Only sites can have rows with nothing seen."""
    table = expand_histories(original)
    sets = wide.binary_stems(table)
    if len(sets) > 1 and not any(wide.stem_slots(sets, name) for name in wide.RESPONSE_NAMES):
        return _sites(original, {"species": list(sets)})
    slots = wide.response_slots(table)
    if slots is None:
        return _long(table)
    codes, gaps = map(np.column_stack, zip(*(wide.try_codes(table, slot.column) for slot in slots), strict=True))
    if table.facts.get("text") and looks_live_dead(np.nan_to_num(codes)):
        return _live_dead(table, codes, slots)
    counted = row_counts(table)[0] != 0
    unseen = (((codes == 0) | gaps).all(axis=1) & counted).any() and not (codes[counted] > 1).any()
    if unseen or slots[0].season or (table.find("site", "station") and not table.find(*ANIMAL_NAMES[:-1], "lost")):
        return _sites(original, {})
    one_sided = (codes == 2).any() and not ((codes == 1).any(axis=1) & (codes == 2).any(axis=1)).any()
    return _animals(original, two_sided=bool(one_sided))


def _live_dead(table: Table, codes: np.ndarray, slots: list[wide.Slot]) -> _Finding:
    if (np.nansum(codes[:, ::2], axis=1) > 1).any():
        raise InputError(
            f"{table.name} holds live-dead pairs (LDLD) in which animals are seen alive again: known-fate or joint "
            "live and dead data. jaxeco has no model for them. It takes dead recoveries alone, or live captures alone."
        )
    signed, weights = row_counts(table)
    freq = abs(signed)
    note = (
        f"Live-dead pairs (LDLD) of {len(slots) // 2} occasions: {freq.sum():,} marked, "
        f"{freq[(codes[:, 1::2] > 0).any(axis=1)].sum():,} recovered."
    )
    notes = [note, *_other_columns(table, [weights, *(slot.column for slot in slots)])]
    return _Finding(notes, _constant("recovery", "S", "r"), {"format": "live-dead"})


def _long(table: Table) -> _Finding:
    if (
        table.find(*ANIMAL_NAMES[:-1])
        and table.find(*OCCASION_NAMES)
        and not (table.find("site") and wide.response_column(table))
    ):
        return _animals(table)
    if wide.response_column(table):
        return _sites(table, {})
    binary = [column for column in table.columns if set(np.nan_to_num(wide.try_codes(table, column)[0])) <= {0, 1}]
    binary = [column for column in binary if wide.looks_binary(table, [column])]
    if table.find("site") and binary:
        return _sites(table, {"species": binary}, "Every column of zeros and ones is taken for a species. Check them.")
    if len(table.columns) > 2 and not table.find("site") and table.cells.iloc[:, 0].duplicated().any():
        values, gaps = wide.try_codes(table, table.columns[2])
        if (gaps | np.isin(values, range(10))).all() and (values == 0).any():
            data = {"columns": {"site": table.columns[0], "y": table.columns[2]}, "format": "counts"}
            return _sites(table, data, "Taken for unmarked's long layout: site, date, then a count. Check the columns.")
    return _sites(table, {})


def _sites(table: Table, data: dict[str, Any], *cautions: str) -> _Finding:
    source = Source(**data)
    table = replace(table, roles=source.columns)
    kind = table.find("species")
    several = len(data.get("species", [])) > 1 or bool(kind and len(set(table.labels(kind, missing=True))) > 1)
    survey = table_detections(table, source, None, several)
    detected, surveyed = survey.observed["detected"].values, survey.observed["surveyed"]
    occupied = detected.reshape(len(detected), -1).any(axis=1).sum()
    notes = [
        f"Detections: {_sizes(survey)}.",
        f"{detected.sum():,} detections in {surveyed.values.sum():,} surveys, with {(~surveyed.values).sum():,} gaps. "
        f"{occupied:,} sites have a detection.",
        *_labels(survey),
        *cautions,
        *_describe(survey.covariates, survey.facts, surveyed),
    ]
    changes = ("gamma", "epsilon") if "season" in survey.coords else ()
    family = "dynamic_occupancy" if changes else "occupancy"
    if several:
        family = "community" if survey.size("species") > 4 else "cooccurrence"
    return _Finding(notes, _constant(family, "psi", *changes, "p"), data)


def _animals(table: Table, two_sided: bool = False) -> _Finding:
    survey = table_histories(table, Source(), range(5) if two_sided else (0, 1))
    observed = survey.arrays()
    freq, lost = observed["freq"], observed["freq"][observed["lost"]].sum()
    gaps = (freq @ ~observed["watched"]).sum() if "watched" in observed else 0
    notes = [
        f"Capture histories: {freq.sum():,} animals on {survey.size('occasion')} occasions.",
        f"{(freq @ (observed['captures'] > 0)).sum():,} captures, {lost:,} losses on capture, {gaps:,} gaps.",
        *_labels(survey),
        *([survey.facts["uneven"]] if "uneven" in survey.facts else []),
        *_describe(survey.covariates, survey.facts),
    ]
    if two_sided:
        notes.append("1 and 2 are taken for left and right. If they are states, jaxeco has no multistate model.")
        return _Finding(notes, _constant("two_sided", "p"))
    closure = _closure(observed["captures"] > 0, freq)
    verdict = "as in an open population" if closure < _OPEN_BELOW else "which does not prove the population closed"
    notes += [
        "",
        f"Captures are {'' if closure < _OPEN_BELOW else 'not '}bunched in time (z = {closure:.1f}), {verdict}.",
        "Only you know the study, so check the family below. It should be",
        *_FAMILIES_OF_HISTORIES,
    ]
    return _Finding(notes, _constant("cjs" if closure < _OPEN_BELOW else "closed", "p"))


def _closure(caught: np.ndarray, freq: np.ndarray) -> float:
    """The test of Otis and others (1978): are first and last captures as far apart as random occasions would be?"""
    occasions, times = caught.shape[1], caught.sum(1)
    span = occasions - 1 - caught[:, ::-1].argmax(1) - caught.argmax(1)
    expected = (times - 1) * (occasions + 1) / (times + 1)
    variance = freq @ (2 * expected * (occasions - times) / ((times + 1) * (times + 2)))
    return float(freq @ (span - expected) / np.sqrt(variance)) if variance > 0 else 0.0


def _sizes(survey: Survey) -> str:
    return ", ".join(f"{len(labels):,} {axis.removesuffix('s')}s" for axis, labels in survey.coords.items())


def _labels(survey: Survey) -> list[str]:
    axes = list(survey.coords.items())[1:]
    return [f"By {axis}: {listing(labels)}." for axis, labels in axes if labels != wide.ordinals(len(labels))]

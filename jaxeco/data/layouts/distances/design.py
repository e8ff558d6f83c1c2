"""A distance survey that has not been made, and simulated objects as a file that can be read back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.distances.pairs import BOTH, FIRST, SECOND
from jaxeco.data.layouts.distances.reader import observed_objects
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.layouts.distances.transects import AREA, EFFORT, NAMES, REGION, SAMPLE
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import ordinals
from jaxeco.data.tables.units import check_units
from jaxeco.errors import InputError, whole_number

TYPICAL_OBJECTS = 200
"""How many objects of frequency zero carry the typical values of their covariates in a planned survey."""


def blank_distances(design: Mapping[str, Any], source: Source, strip: Strip, has_pairs: bool = False) -> Survey:
    """Efforts and regions are dealt out to the transects in turn."""
    count = whole_number(design["transects"], "transects in [design]", 1, limits.ROWS)
    own: dict[str, np.ndarray] = {SAMPLE: np.array(ordinals(count), object)}
    if "effort" in design:
        own[EFFORT] = np.resize(_positive(design, "effort"), count)
    areas = _positive(design, "area") if "area" in design else np.zeros(1)
    if "regions" in design or len(areas) > 1:
        given = design.get("regions", len(areas))
        is_list = isinstance(given, list | tuple)
        names = [*map(str, given)] if is_list else ordinals(whole_number(given, "regions in [design]", 1, count))
        if not 0 < len(set(names)) == len(names) <= count or len(areas) not in (1, len(names)):
            raise InputError(
                f"[design] has {len(names)} regions, {len(areas)} areas and {count} transects. Give each region a name "
                "of its own and a transect at least, and give one area for each or one for all."
            )
        own[REGION] = np.resize(np.array(names, object), count)
    if REGION in own or "area" in design:
        own[AREA] = np.resize(areas, count)
    nothing = np.zeros(TYPICAL_OBJECTS)
    return Survey(
        "distances",
        "the design",
        {"transect": ordinals(count), "object": ordinals(TYPICAL_OBJECTS)},
        observed_objects(nothing, nothing + strip.right, nothing)
        | ({"seen_by": Variable("object", nothing + BOTH)} if has_pairs else {}),
        {name: Variable("transect", values) for name, values in own.items()},
        {"units": check_units(source.units, strip.point)},
    )


def _positive(design: Mapping[str, Any], key: str) -> np.ndarray:
    values = as_list(design[key])
    if not values or not all(type(value) in (int, float) and 0 < value < 1e100 for value in values):
        raise InputError(f"{key} in [design] must be a positive number or a list of them, not {design[key]!r}.")
    return np.array(values, float)


def distances_table(
    survey: Survey, source: Source, strip: Strip, on: np.ndarray, distance: np.ndarray, own: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """These objects under the headings that `source` reads: as a flat file, unless it names columns of counts."""
    count = survey.size("transect")
    columns = {name: variable.values for name, variable in survey.covariates.items() if variable.dims == ("transect",)}
    table = pd.DataFrame({name: columns[name] for name in (*NAMES, *columns) if name in columns}, pd.RangeIndex(count))
    cuts = np.array(strip.cutpoints)
    bins = np.searchsorted(cuts, np.maximum(distance, np.nextafter(strip.left, np.inf))) - 1
    if headings := as_list(source.columns.get("counts")):
        headings = headings if len(headings) == len(cuts) - 1 else [f"{headings[0]}{n}" for n in range(1, len(cuts))]
        for at, heading in enumerate(headings):
            inside = cuts[at] >= strip.left and cuts[at + 1] <= strip.right
            table[heading] = np.bincount(on[bins == at], minlength=count) if inside else np.nan
    else:
        objects = pd.DataFrame({**_as_measured(source, distance, cuts, bins), **own}, index=on)
        if "seen_by" in objects:
            objects = _by_observer(objects, source, survey.facts.get("observers", ["1", "2"]))
        table = table.join(objects).sort_index(kind="stable").reset_index(drop=True)
        if "freq" in source.columns:
            table["freq"] = 1
    for role, heading in source.columns.items():
        if role == "visits":  # A planned effort already holds them.
            table[role] = 1
        if role == "species" and heading not in table:
            table[heading] = as_list(source.keep.get(heading, source.keep.get(role, "simulated")))[0]
        name = next((name for name, roles in NAMES.items() if role in roles), role)
        if name in table and isinstance(heading, list):  # Each of several columns carries the whole label.
            table = table.assign(**dict.fromkeys(heading, table[name])).drop(columns=name)
        elif name in table and name != heading:
            table = table.drop(columns=heading, errors="ignore").rename(columns={name: heading})
    present = {name.casefold() for name in (*table, *source.columns)}
    return table.assign(**{key: as_list(kept)[0] for key, kept in source.keep.items() if key.casefold() not in present})


def _as_measured(source: Source, distance: np.ndarray, cuts: np.ndarray, bins: np.ndarray) -> dict[str, Any]:
    """An object that is seen abeam has its perpendicular distance for its radial one."""
    role = next((role for role in ("distance", "perpendicular", "radial", "band") if role in source.columns), None)
    if role == "band":
        return {role: bins + 1}
    if role is None and len(cuts):
        return {"distbegin": cuts[bins], "distend": cuts[bins + 1]}
    columns: dict[str, Any] = {role or "distance": distance}
    if {"angle", "heading", "radial"} & source.columns.keys():
        columns["angle"] = np.full(len(distance), np.pi / 2 if source.units.get("angle", "")[:3] == "rad" else 90)
    return columns | ({"heading": np.zeros(len(distance))} if "heading" in source.columns else {})


def _by_observer(objects: pd.DataFrame, source: Source, observers: list[str]) -> pd.DataFrame:
    saw = [(objects["seen_by"].to_numpy() != other_alone).astype(int) for other_alone in (SECOND, FIRST)]
    objects = objects.drop(columns="seen_by").assign(object=np.arange(1, len(objects) + 1))
    if len(headings := as_list(source.columns.get("detected"))) == 2:
        return objects.assign(**dict(zip(headings, saw, strict=True)))
    rows = pd.concat([objects.assign(observer=who, detected=own) for who, own in zip(observers, saw, strict=True)])
    return rows.sort_values("object", kind="stable").astype(dict.fromkeys(("object", "detected"), "Int64"))

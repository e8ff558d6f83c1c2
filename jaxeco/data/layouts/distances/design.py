"""A distance survey that has not been made, and simulated objects as a file that can be read back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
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


def blank_distances(design: Mapping[str, Any], source: Source, strip: Strip) -> Survey:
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
        observed_objects(nothing, nothing + strip.right, nothing),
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
        is_exact = "distance" in source.columns or not len(cuts)
        where = {"distance": distance} if is_exact else {"distbegin": cuts[bins], "distend": cuts[bins + 1]}
        objects = pd.DataFrame({**where, **own}, index=on)
        table = table.join(objects).sort_index(kind="stable").reset_index(drop=True)
        if "freq" in source.columns:
            table["freq"] = 1
    for role, heading in source.columns.items():
        name = next((name for name, roles in NAMES.items() if role in roles), role)
        if name in table and name != heading:
            table = table.drop(columns=heading, errors="ignore").rename(columns={name: heading})
    present = {name.casefold() for name in (*table, *source.columns)}
    return table.assign(**{key: as_list(kept)[0] for key, kept in source.keep.items() if key.casefold() not in present})

"""Surveys that were not read from a file: a blank one for a design, and the table of a simulated one."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.detections.responses import DETECTIONS, Recorded
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import wide_columns, with_gaps, writable
from jaxeco.errors import InputError, whole_number


def blank_detections(
    sites: int,
    visits: int,
    seasons: Any = None,
    species: Any = None,
    recorded: Recorded = DETECTIONS,
    period: str = "season",
) -> Survey:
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
    if seasons is not None and len(named := labels(seasons, f"{period}s")) > 1:
        coords[period] = named
    coords["visit"] = labels(visits, "visits")
    axes, shape = tuple(coords), [len(names) for names in coords.values()]
    limits.check_size("The design", prod(shape), limits.CELLS, "cells")
    arrays = recorded.arrays(np.zeros(shape, np.int64 if recorded.most > 2 else np.int8))
    observed = {name: Variable(axes, values) for name, values in (arrays | {"surveyed": np.ones(shape, bool)}).items()}
    return Survey("detections", "the design", coords, observed)


def detections_table(survey: Survey) -> pd.DataFrame:
    """A wide table with NA in the gaps. Covariates that differ by species need a row for each site and species."""
    coords, sizes = survey.coords, {axis: len(labels) for axis, labels in survey.coords.items()}
    in_rows = any("species" in variable.dims for variable in survey.covariates.values())
    units = ["site", "species"] if in_rows else ["site"]
    period = "subunit" if "subunit" in coords else "season"
    seasons = coords.get(period, [])
    seasons = seasons if all(label.isalnum() for label in seasons) else wide.ordinals(len(seasons))
    visits = writable(coords["visit"])
    endings = [f"{season}.{visit}" for season in seasons for visit in visits] or visits
    within = [axis for axis in (period, "visit") if axis in coords]

    def flat(variable: Variable, axes: Sequence[str]) -> np.ndarray:
        full = variable.set_dims({axis: sizes[axis] for axis in [*units, *axes]})
        return full.values.reshape(prod(sizes[axis] for axis in units), -1)

    table: dict[str, Any] = {axis: flat(Variable(axis, np.array(coords[axis], object)), [])[:, 0] for axis in units}
    stems = ["y"] if in_rows else coords.get("species", ["y"])
    axes = [axis for axis in coords if axis not in units]
    arrays = {name: flat(variable, axes) for name, variable in survey.observed.items()}
    surveyed, detected = arrays.pop("surveyed"), sum(arrays.values())  # A confirmed detection is written as 2.
    for at, name in enumerate(f"{stem}.{ending}" for stem in stems for ending in endings):
        table[name] = with_gaps(np.asarray(detected)[:, at], ~surveyed[:, at].astype(bool))
    for name, variable in survey.covariates.items():
        if "visit" in variable.dims:
            table |= wide_columns(name, endings, flat(variable, within))
        elif period in variable.dims:
            table |= wide_columns(name, seasons, flat(variable, [period]))
        else:
            table[name] = flat(variable, [])[:, 0]
    return pd.DataFrame(table)

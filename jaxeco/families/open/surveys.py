"""What the open-population families need of a survey: its intervals, releases, groups and built-in terms."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.m_array import recapture_tables
from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing, whole_number
from jaxeco.protocol.groups import Groups, columns_of
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.labels import numbered


def intervals_of(survey: Survey) -> np.ndarray | None:
    """The lengths [interval, 1], or None if they are all 1."""
    if "uneven" in survey.facts:
        raise InputError(survey.facts["uneven"])
    intervals = np.array(survey.facts["intervals"], float)[:, None]
    if not len(intervals):
        raise InputError(f"{survey.name} has one occasion, and survival needs two or more. Add the later ones.")
    return None if np.all(intervals == 1) else intervals


def with_planned_intervals(survey: Survey, design: Mapping[str, Any], data: Mapping[str, Any]) -> Survey:
    """The intervals of [design], or else those of [data], which may have no file."""
    count = len(survey.facts["intervals"])
    given = as_list(design["intervals"]) if "intervals" in design else _lent_intervals(data.get("intervals"), count)
    if len(given) not in (1, count) or not all(type(each) in (int, float) and 0 < each < np.inf for each in given):
        raise InputError(f"intervals in [design] must be one positive number, or a list of {count}, not {given!r}.")
    return dataclasses.replace(
        survey, facts=survey.facts | {"intervals": np.resize(given, count).astype(float).tolist()}
    )


def _lent_intervals(intervals: Any, count: int) -> list[Any]:
    if set(intervals := as_list(intervals)) <= {1}:
        return [1]
    if len(intervals) != count:
        raise InputError(
            f"The data have {len(intervals)} intervals ({listing(f'{each:g}' for each in intervals)}), and the design "
            f"has {count}. Add intervals to [design], as one number or a list of {count}."
        )
    return intervals


def beside(design: Mapping[str, Any], real: Survey) -> dict[str, Any]:
    """`design`, with the real survey's intervals if it states none."""
    if "intervals" in design:
        return dict(design)
    intervals_of(real)
    intervals = real.facts["intervals"]
    return {
        **design,
        "intervals": _lent_intervals(intervals, len(intervals) + design["occasions"] - real.size("occasion")),
    }


def retimed(real: Survey, design: Mapping[str, Any]) -> Survey:
    """The real survey with the design's intervals."""
    facts = {key: value for key, value in real.facts.items() if key != "uneven"}
    return with_planned_intervals(dataclasses.replace(real, facts=facts), design, {})


def planned_releases(design: Mapping[str, Any], useful: int) -> np.ndarray:
    """The number newly marked at each occasion. One number stands for each of the first `useful` occasions."""
    given = design.get("releases")
    if given is None:
        raise InputError("[design] lacks releases, the number newly marked at each occasion. Add it, as releases = 50.")
    counts = [whole_number(count, "releases in [design]", 0, 10**9) for count in as_list(given)]
    if np.ndim(given) == 0:
        counts *= useful
    if len(counts) > design["occasions"] or not any(counts[:useful]):
        raise InputError(
            f"releases in [design] must mark some animals within the first {useful} of the {design['occasions']} "
            f"occasions, and list no more than those, not {given!r}."
        )
    return np.array(counts)


def cohort_grid(survey: Survey, units: str, first: np.ndarray) -> Grid:
    """Units by occasions, with the terms `time`, `cohort` (the occasion of marking) and `age` (occasions since)."""
    occasions = survey.coords["occasion"]
    age = np.maximum(np.arange(len(occasions)) - first[:, None], 0)
    grid = Grid.over(survey, units, "occasion").with_axis("time", "occasion")
    grid = grid.with_factor("cohort", Variable(units, first), occasions)
    return grid.with_factor("age", Variable((units, "occasion"), age), numbered(0, len(occasions) - 1))


def tables_by_group(survey: Survey, formulas: Mapping[str, str | None]) -> dict[str, pd.DataFrame]:
    """The m-array, its statistics and the tests of fit, apart for the levels of the text columns in the formulas."""
    grid = Grid.over(survey, "animal")
    columns = [name for name in columns_of(formulas, grid.columns) if grid.columns[name].dtype == object]
    groups = Groups.of(grid, columns, np.ones(1, bool))
    labels = [", ".join(str(grid.columns[name][row]) for name in columns) or "all" for row in groups.examples]
    return recapture_tables(survey, labels, groups.index)

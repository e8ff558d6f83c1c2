"""What the open-population families need of a survey: its intervals, releases, groups and built-in terms."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.m_array import recapture_tables
from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing, whole_number
from jaxeco.terms.formulas import parse_formula
from jaxeco.terms.grid import Grid, match_name
from jaxeco.terms.labels import numbered
from jaxeco.terms.predictor import group_labels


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


def with_shared_gaps(real: Survey, columns: Sequence[str], stated: Collection[str]) -> Survey:
    """Only the gaps of whole groups, which hold for animals never caught too. A `stated` column makes new groups."""
    if "watched" not in real.observed:
        return real
    kept = [name for name in columns if not match_name(name, [*stated])]
    group = Groups.of(Grid.over(real, "animal"), kept, np.ones(1, bool)).index
    watched = real.observed["watched"]
    shared = watched.copy(data=pd.DataFrame(watched.values).groupby(group).transform("any").to_numpy())
    return dataclasses.replace(real, observed=real.observed | {"watched": shared})


def planned_losses(design: Mapping[str, Any]) -> float:
    losses = design.get("losses", 0)
    if isinstance(losses, bool) or not isinstance(losses, int | float) or not 0 <= losses <= 1:
        raise InputError(f"losses in [design] is the chance that a capture is a loss, from 0 to 1, not {losses!r}.")
    return float(losses)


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


def columns_of(formulas: Mapping[str, str | None], known: Mapping[str, Any]) -> list[str]:
    """Those of the `known` columns that the formulas use, in their order."""
    written = (name for key, text in formulas.items() if text for name in parse_formula(text, key).all_columns)
    return list(dict.fromkeys(filter(None, (match_name(name, known) for name in written))))


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """The combinations of some columns that occur: their labels, and the group of each cell, or -1 if unused."""

    axes: dict[str, list[str]]
    index: np.ndarray
    examples: np.ndarray
    """The flat position of one cell of each group."""

    @classmethod
    def of(cls, grid: Grid, columns: Sequence[str], used: np.ndarray) -> "Groups":
        """The columns get an axis each if every combination occurs, and share one if not, as a formula's cells do."""
        used = np.broadcast_to(used, grid.shape)
        levels, codes = [], [np.zeros(used.sum(), int)]
        for name in columns:
            own, values = pd.factorize(np.broadcast_to(grid.columns[name], grid.shape)[used], use_na_sentinel=False)
            labels = group_labels([values])
            levels.append(grid.levels(name, labels))
            codes.append(pd.Index(levels[-1]).get_indexer(labels)[own])
        cells, first, group = np.unique(np.stack(codes, 1), axis=0, return_index=True, return_inverse=True)
        axes = dict(zip(columns, levels, strict=True))
        if np.prod([float(len(own)) for own in levels]) != len(cells):
            rows = [", ".join(own[code] for own, code in zip(levels, cell[1:], strict=True)) for cell in cells]
            axes = {":".join(columns): rows}
        index = np.full(grid.shape, -1)
        index[used] = group.ravel()
        return cls(axes, index, np.flatnonzero(used)[first])


def tables_by_group(survey: Survey, formulas: Mapping[str, str | None]) -> dict[str, pd.DataFrame]:
    """The m-array, its statistics and the tests of fit, apart for the levels of the text columns in the formulas."""
    grid = Grid.over(survey, "animal")
    columns = [name for name in columns_of(formulas, grid.columns) if grid.columns[name].dtype == object]
    groups = Groups.of(grid, columns, np.ones(1, bool))
    labels = [", ".join(str(grid.columns[name][row]) for name in columns) or "all" for row in groups.examples]
    return recapture_tables(survey, labels, groups.index)

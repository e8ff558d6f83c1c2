"""What the open-population families need of a survey: its intervals, animals, groups and built-in terms."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.m_array import recapture_tables
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.protocol.family import with_observed
from jaxeco.protocol.groups import Groups, columns_of
from jaxeco.protocol.lending import with_units
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.labels import numbered

MOST_ANIMALS = 1_000_000
MOST_CELLS = 20_000_000


def intervals_of(survey: Survey) -> np.ndarray | None:
    """The lengths [interval, 1], or None if they are all 1."""
    if "uneven" in survey.facts:
        raise InputError(survey.facts["uneven"])
    intervals = np.array(survey.facts["intervals"], float)[:, None]
    if not len(intervals):
        raise InputError(f"{survey.name} has one occasion, and survival needs two or more. Add the later ones.")
    return None if np.all(intervals == 1) else intervals


def last_of(cells: np.ndarray) -> np.ndarray:
    return cells.shape[1] - 1 - cells[:, ::-1].argmax(1)


def watched_of(survey: Survey) -> np.ndarray:
    return survey.arrays().get("watched", np.ones(survey.observed["captures"].shape, bool))


def check_size(name: str, animals: int, occasions: int) -> None:
    if animals > min(MOST_ANIMALS, MOST_CELLS // occasions):
        raise InputError(
            f"{name} comes to {animals:,} animals on {occasions:,} occasions. This family follows each animal, and "
            f"takes {MOST_ANIMALS:,} at most, or {MOST_CELLS:,} animals times occasions. Check the counts."
        )


def one_row_an_animal(survey: Survey) -> Survey:
    """The animals of row 7, if it stands for several, are labelled 7#1, 7#2, ..."""
    units, rows = next(iter(survey.coords)), rows_of_animals(survey)
    labels = [
        label if count == 1 else f"{label}#{number + 1}"
        for label, count in zip(survey.coords[units], survey.observed["freq"].values.tolist(), strict=True)
        for number in range(count)
    ]
    animals = with_observed(with_units(survey, rows), {"freq": np.ones(len(rows))})
    lines = None if survey.lines is None else survey.lines[rows]
    return dataclasses.replace(animals, coords=survey.coords | {units: labels}, lines=lines)


def rows_of_animals(survey: Survey) -> np.ndarray:
    freq = survey.observed["freq"].values
    check_size(survey.name, int(freq.sum()), survey.size("occasion") * len(survey.coords.get("season", [0])))
    return np.repeat(np.arange(len(freq), dtype=np.int32), freq)


def cohort_grid(survey: Survey, first: np.ndarray, *axes: str, time: str = "occasion") -> Grid:
    """With the terms `time`, `cohort` (the occasion of marking) and `age` (occasions since). Units come first."""
    occasions = survey.coords[time]
    age = np.maximum(np.arange(len(occasions)) - first[:, None], 0)
    grid = Grid.over(survey, *axes).with_axis("time", "occasion" if "occasion" in axes else time)
    grid = grid.with_factor("cohort", Variable(axes[0], first), occasions)
    return grid.with_factor("age", Variable((axes[0], time), age), numbered(0, len(occasions) - 1))


def with_axis(survey: Survey, axis: str, labels: list[str]) -> Survey:
    return dataclasses.replace(survey, coords=survey.coords | {axis: labels})


def groups_of_rows(survey: Survey, formulas: Mapping[str, str | None]) -> tuple[Groups, list[str]]:
    """The levels of the animals' text columns in the formulas, and a label for each group."""
    grid = Grid.over(survey, "animal")
    columns = [name for name in columns_of(formulas, grid.columns) if grid.columns[name].dtype == object]
    groups = Groups.of(grid, columns, np.ones(1, bool))
    return groups, [", ".join(str(grid.columns[name][row]) for name in columns) or "all" for row in groups.examples]


def tables_by_group(survey: Survey, formulas: Mapping[str, str | None]) -> dict[str, pd.DataFrame]:
    """The m-array, its statistics and the tests of fit, apart for each group."""
    groups, labels = groups_of_rows(survey, formulas)
    return recapture_tables(survey, labels, groups.index)

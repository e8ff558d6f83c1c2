"""The groups of a Jolly-Seber model. An animal that was never caught has no covariates but those of its group."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.protocol.groups import Groups, columns_of
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.labels import numbered

MOST_GROUPS = 1000


class Grouping(NamedTuple):
    """`grid` is on [group, occasion], and `watched` says where on it animals were looked for."""

    columns: list[str]
    groups: Groups
    grid: Grid
    watched: np.ndarray

    @classmethod
    def of(cls, survey: Survey, formulas: Mapping[str, str | None]) -> "Grouping":
        animals = Grid.over(survey, "animal")
        columns: list[str] = []
        for parameter, text in formulas.items():
            for name in columns_of({parameter: text}, survey.covariates):
                if "animal" in survey.covariates[name].dims:
                    _check_is_a_factor(animals, name, parameter, text or "")
                    columns += [name] * (name not in columns)
        groups = Groups.of(animals, columns, np.ones(1, bool))
        if len(groups.examples) > MOST_GROUPS:
            raise InputError(
                f"{survey.name}: {' and '.join(columns)} make {len(groups.examples):,} groups, each with its own "
                f"N_super, and the limit is {MOST_GROUPS:,}. Pool some of the levels."
            )
        covariates = {
            name: Variable("group", each.values[groups.examples]) if each.dims == ("animal",) else each
            for name, each in survey.covariates.items()
        }
        coords = {"group": numbered(1, len(groups.examples)), "occasion": survey.coords["occasion"]}
        by_group = dataclasses.replace(survey, coords=coords, observed={}, covariates=covariates, lines=None)
        grid = Grid.over(by_group, "group", "occasion").with_axis("time", "occasion")
        return cls(columns, groups, grid, _watched(survey, groups.index, grid.shape))

    @property
    def key(self) -> str | None:
        """The name of each animal's group among the observations, which tells one grouping from another."""
        return " and ".join(self.columns) + " group" if self.columns else None


def _check_is_a_factor(animals: Grid, name: str, parameter: str, text: str) -> None:
    source = animals.survey.name
    if name in animals.columns:
        values = animals.columns[animals.column(name, parameter)]
        animals.in_use([name], parameter)
        is_declared = re.search(rf"(\bC\(|\|)\s*`?{re.escape(name)}\b", text, re.IGNORECASE)
        if values.dtype == object or is_declared or len(np.unique(values)) <= 2:
            return
    raise InputError(
        f"{source}: {name}, in the formula for {parameter}, differs between animals and is unknown for those never "
        f'caught. Use family = "cjs", which needs only the marked ones. If {name} numbers groups, write C({name}).'
    )


def _watched(survey: Survey, group: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if "watched" not in survey.observed:
        return np.ones(shape, bool)
    observed = survey.arrays()
    by_group = np.zeros(shape, bool)
    np.logical_or.at(by_group, group, observed["watched"])
    gone = observed["lost"][:, None] & (np.cumsum(observed["captures"][:, ::-1], 1)[:, ::-1] == 0)
    for cell in np.argwhere(by_group[group] & ~observed["watched"] & ~gone)[:1]:
        raise InputError(
            f"{Grid.over(survey, 'animal', 'occasion').place(cell, gone.shape)}: this animal was not looked for, but "
            "others of its group were, so the effort is unknown for the animals never caught. Write 0 if it could have "
            'been caught, put the column that sets the effort in the formula for p, or use family = "cjs".'
        )
    return by_group

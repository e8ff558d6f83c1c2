"""Binding a formula to the sites, seasons and visits of a survey."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxeco.data.layouts.detections.incomplete import MEND
from jaxeco.data.survey import Survey
from jaxeco.families.sites.detection import rearranged
from jaxeco.families.sites.visited import WHEN_NEEDED, laid_out
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.priors.given import Priors


def grid_of(parameter: str, survey: Survey) -> Grid:
    """The cells of a parameter: visits, subunits, the first season, or the intervals between seasons."""
    when = next(when for when, names in WHEN_NEEDED.items() if parameter in names)
    beyond = {"visit": (), "subunit": ("visit",)}.get(when, ("subunit", "visit"))
    grid = Grid.over(survey, *(axis for axis in survey.coords if axis not in beyond))
    grid = dataclasses.replace(grid.with_axis("site", "site"), gap_mend=MEND)
    for axis in ("season", "subunit"):
        grid = grid.with_axis(axis, axis) if axis in grid.coords and when != "first" else grid
    needed = survey.observed["surveyed"].any([axis for axis in beyond if axis in survey.coords]).values
    if when in ("visit", "subunit"):
        return (grid.with_axis("time", "visit") if when == "visit" else grid).where(needed)
    if "season" in survey.coords:
        # A state matters to the likelihood if the site is surveyed then or later.
        needed = np.logical_or.accumulate(needed[..., ::-1], -1)[..., ::-1]
        needed = needed[..., :1] if when == "first" else needed[..., 1:]
        grid = grid.cut("season", slice(0, needed.shape[-1]))
    return grid.where(needed, optional=~needed)


def with_axis_after(grid: Grid, axis: str, labels: list[str]) -> Grid:
    """The grid with one more axis, which a study's layout puts first."""
    return dataclasses.replace(
        grid,
        coords=grid.coords | {axis: labels},
        columns={name: values[..., None] for name, values in grid.columns.items()},
        needed=grid.needed[..., None],
        optional=grid.optional[..., None],
    )


def predictors_of(formulas: Mapping[str, str | None], survey: Survey, priors: Priors) -> dict[str, Any]:
    """A probability for each formula that is given."""
    return {name: on_sites(name, text, grid_of(name, survey), priors) for name, text in formulas.items() if text}


def on_sites(name: str, formula: str, grid: Grid, priors: Priors, make: Callable[..., Any] = Predictor.of) -> Any:
    """A predictor in a study's layout."""
    return rearranged(make(name, formula, grid, priors), lambda array: laid_out(array, list(grid.coords)))

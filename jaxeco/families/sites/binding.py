"""Binding a formula to the sites, seasons and visits of a survey."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco.data.layouts.detections.incomplete import MEND
from jaxeco.data.survey import Survey
from jaxeco.families.sites.detection import rearranged
from jaxeco.families.sites.study import laid_out
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.priors.given import Priors


def grid_of(parameter: str, survey: Survey) -> Grid:
    """The cells of p (visits), of psi (the first season), or of gamma or epsilon (the intervals between seasons)."""
    surveyed = survey.observed["surveyed"].values
    grid = Grid.over(survey, *(axis for axis in survey.coords if axis != "visit" or parameter == "p"))
    grid = dataclasses.replace(grid.with_axis("site", "site"), gap_mend=MEND)
    if "season" in survey.coords and parameter != "psi":
        grid = grid.with_axis("season", "season")
    if parameter == "p":
        return grid.with_axis("time", "visit").where(surveyed)
    needed = np.asarray(surveyed.any(-1))
    if "season" in survey.coords:
        # A state matters to the likelihood if the site is surveyed then or later.
        needed = np.logical_or.accumulate(needed[..., ::-1], -1)[..., ::-1]
        needed = needed[..., :1] if parameter == "psi" else needed[..., 1:]
        grid = grid.cut("season", slice(0, needed.shape[-1]))
    return grid.where(needed, optional=~needed)


def on_sites(name: str, formula: str, grid: Grid, priors: Priors, make: Callable[..., Any] = Predictor.of) -> Any:
    """A predictor in a study's layout."""
    return rearranged(make(name, formula, grid, priors), lambda array: laid_out(array, list(grid.coords)))

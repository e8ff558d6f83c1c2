"""Visits that were not made (Link and Barker 2010, section 8.3): would they have detected the species?

The chance is Pr(z = 1 | the site's record) p. It is p itself where the species was detected, and less elsewhere.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data import limits
from jaxeco.errors import InputError
from jaxeco.families.sites.predictions import NewSites, Offers, Prediction
from jaxeco.terms.formulas.new_rows import Rows, evaluate, lacking
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.node import Arrays

UNMADE = ("unmade_visits", "revisit")


def unmade_offers(sites: NewSites) -> Offers:
    predictors = parts_of(sites.study.formulas["p"], Predictor)
    if any("company" in each.design.grid.coords for each in predictors):
        return {}
    has_visits = sites.new.find("site") and not any(lacking(each, sites.new) for each in predictors)
    return {"unmade_visits": partial(_gaps, sites)} | ({"revisit": partial(_revisit, sites)} if has_visits else {})


def _gaps(sites: NewSites) -> Prediction:
    """Every gap in the survey's own table. One whose covariates of p are unknown is left blank."""
    survey = sites.survey
    cells = dict(zip(survey.coords, np.nonzero(~survey.observed["surveyed"].values), strict=True))
    if not len(cells["site"]):
        raise InputError(f'{survey.name} has no gaps. For a further visit, give a table with site to "revisit".')
    labels = pd.DataFrame({axis: np.array(survey.coords[axis], object)[at] for axis, at in cells.items()})
    values = _presence(sites, cells)
    for index, (_, predictor, draws, seed) in enumerate(sites.members("p")):
        own, grid = cells.get("species", np.zeros(len(labels))) == index, predictor.design.grid
        at = tuple(cells[axis][own] for axis in grid.coords)
        columns = {
            written: np.broadcast_to(grid.columns[grid.column(written, "p")], grid.shape)[at]
            for written in predictor.design.formula.all_columns
        }
        for written, levels in predictor.design.columns.levels.items():
            if levels is not None and columns[written].dtype == object:  # A visit that no site had has no p.
                columns[written] = pd.Series(columns[written]).map({own: own for own in levels}).to_numpy(object)
        if own.any():
            values[:, own] *= evaluate(predictor, Rows(labels[own].reset_index(drop=True), columns), draws, seed)
    return labels, values


def _revisit(sites: NewSites) -> Prediction:
    """A visit for each row of a table that names the survey's own sites, with the covariates of p."""
    coords = sites.survey.coords
    if "season" in coords and not sites.new.find("season"):
        raise InputError(f"{sites.new.name} does not say in which season each visit falls. Add a column named season.")
    labels, p = sites.each_species("p")
    rows = pd.Index(sites.new.lines).get_indexer(labels["row"])
    cells = {
        axis: at[rows] for axis in ("site", "season") if (at := sites.chosen(axis, coords.get(axis, []))) is not None
    }
    if "species" in coords:
        cells["species"] = labels["species"].map(coords["species"].index).to_numpy()
    return labels, _presence(sites, cells) * p


def _presence(sites: NewSites, cells: dict[str, np.ndarray]) -> np.ndarray:
    study, draws = sites.study, len(next(iter(sites.draws.values())))
    limits.check_size("The prediction", draws * len(cells["site"]), 2 * limits.CELLS, "values (draws by visits)")
    at = tuple(cells.get(axis, np.zeros_like(cells["site"])) for axis in ("season", "species", "site"))
    chances = _at_draws(study, study.observed, {name: sites.draws[name] for name in study.parameters}, at)
    return np.where(study.placed[at], chances, np.nan)


@jax.jit
def _at_draws(study: Any, observed: Arrays, params: Arrays, at: tuple[Array, ...]) -> Array:
    data = study.prepare(observed)
    return jax.lax.map(lambda one: study.presence(one, data)[at], params)

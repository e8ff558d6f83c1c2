"""The settings of an N-mixture model, and how they meet a survey."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from xarray import Variable

from jaxeco.data.layouts.detections.planned import blank_detections
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.detections.responses import COUNTS, DETECTIONS
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, whole_number
from jaxeco.families.sites.binding import grid_of, on_sites
from jaxeco.families.sites.family import SiteFamily
from jaxeco.families.sites.n_mixture.bounded import BoundedStudy
from jaxeco.families.sites.n_mixture.distributions import Abundance
from jaxeco.families.sites.n_mixture.exact import ExactStudy
from jaxeco.families.sites.n_mixture.model import expected_by_season
from jaxeco.families.sites.n_mixture.protocols import PROTOCOLS, Counting
from jaxeco.families.sites.predictions import NewSites, Prediction, Predictions
from jaxeco.families.sites.seasons import with_skipped_seasons
from jaxeco.protocol.family import formula, option
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.new_rows import read_rows
from jaxeco.terms.formulas.predictor import LOG, LOGIT, Predictor
from jaxeco.terms.priors.given import Priors

WIDE_LOG = dataclasses.replace(LOG, cell_prior="LogNormal(1, 2)", intercept_prior="Normal(1, 2)")
"""Counts run from under one a site to hundreds. Presence says nothing of so many, and keeps the usual prior."""
MOST_BOUND, MOST_CELLS = 1000, 30_000_000


class NMixture(SiteFamily):
    """`abundance` takes site covariates, and `p` also those of visits. With seasons, `phi` and `recruits` take those of
    sites and seasons. `bound` is where the sum over N starts out, in the models that need one; a fit raises it."""

    name = "n_mixture"
    layout = "site counts"
    design_axes: ClassVar = {"sites": "site"}
    design_keys: ClassVar = ("visits", "seasons")

    abundance: str = formula()
    phi: str | None = formula(None)
    recruits: str | None = formula(None)
    p: str = formula()
    protocol: str = option("repeated", *PROTOCOLS, double="double-observer")
    distribution: str = option(
        "poisson", "poisson", "negative-binomial", "zero-inflated", nb="negative-binomial", zip="zero-inflated"
    )
    bound: int | None = None

    def validate(self) -> None:
        if self.bound is not None:
            whole_number(self.bound, "bound, the most animals at a site,", 1, MOST_BOUND)

    def read_all(self, source: Source) -> Survey:
        is_presence = self.protocol == "presence"
        survey = read_detections(source, seasons=None, recorded=DETECTIONS if is_presence else COUNTS)
        observed = {"y": survey.observed["detected" if is_presence else "y"], "surveyed": survey.observed["surveyed"]}
        if self.protocol == "double-observer" and source.incomplete == "drop" and survey.size("visit") == 3:
            survey = dataclasses.replace(
                survey, covariates={k: _as_one_count(own) for k, own in survey.covariates.items()}
            )
        return with_skipped_seasons(dataclasses.replace(survey, layout=self.layout, observed=observed))

    def plan(self, design: Mapping[str, Any]) -> Survey:
        if (visits := design.get("visits", 3 if self.protocol == "double-observer" else None)) is None:
            raise InputError("[design] lacks visits. Add it, such as visits = 3.")
        survey = blank_detections(design["sites"], visits, design.get("seasons"), recorded=COUNTS)
        return dataclasses.replace(survey, layout=self.layout)

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return super().plan_beside({"visits": real.size("visit")} | dict(design), real)

    def study(self, survey: Survey, priors: Priors) -> Study:
        is_open, is_presence = "season" in survey.coords, self.protocol == "presence"
        if (self.phi or self.recruits) and not is_open:
            raise InputError(
                f"{survey.name} has one season, so phi and recruits have no meaning. Remove them, or give the seasons: "
                "in the names of the columns (y.2021.1), in a column named season, or as seasons in [data] or [design]."
            )

        def bound_to(name: str, text: str | None, link: Any = LOGIT, grid: Grid | None = None) -> Predictor:
            return on_sites(
                name, text or "~ 1", grid or grid_of(name, survey), priors, partial(Predictor.of, link=link)
            )

        rate = LOG if is_presence else WIDE_LOG
        extra = {"negative-binomial": {"concentration": WIDE_LOG}, "zero-inflated": {"zero_inflation": LOGIT}}
        first = bound_to("abundance", self.abundance, rate)
        shapes = {name: bound_to(name, "~ 1", link) for name, link in extra.get(self.distribution, {}).items()}
        changes = (
            {"phi": bound_to("phi", self.phi), "recruits": bound_to("recruits", self.recruits, rate)} if is_open else {}
        )
        p = bound_to("p", self.p, grid=_observers(survey) if self.protocol == "double-observer" else None)
        fields = {"abundance": Abundance(rate=first, **shapes), "counting": Counting(p=p, protocol=self.protocol)}
        predictors = {"abundance": first} | changes
        if is_open or is_presence:
            return BoundedStudy.on(survey, predictors, **fields, **changes, **self._bounds(survey, changes, p))
        if self.bound is not None:
            raise InputError("bound has no meaning for one season's counts, where N is summed with none. Remove it.")
        return ExactStudy.on(survey, predictors, **fields).fitted_to_data()

    def _bounds(self, survey: Survey, changes: Mapping[str, Predictor], p: Predictor) -> dict[str, Any]:
        y = survey.observed["y"].values
        seen = int((y.max(-1) if self.protocol in ("repeated", "presence") else y.sum(-1)).max())
        seasons = y.size // y.shape[-1]
        most = min(MOST_BOUND, MOST_CELLS // (seasons * (p.shape[0] if self.protocol == "presence" else 1)))
        if any(each.shape[-1] > 1 for each in changes.values()):
            most = min(most, math.isqrt(MOST_CELLS // (2 * seasons)))
        if self.bound is not None and self.bound < seen:
            raise InputError(f"bound is {self.bound}, but {survey.name} needs at least {seen} at one site. Remove it.")
        if most < 1.25 * seen + 10:
            raise InputError(
                f"{survey.name} has {seen:,} animals at one site, and for a survey of its size this model can sum N "
                f"only to {most:,}. Use fewer sites, take the covariates of sites out of phi and recruits, or fit "
                "each season alone, which has no such limit."
            )
        usual = 20 * math.ceil(seen / 10 + 1) if changes else 48
        return {"bound": min(int(self.bound or usual), most), "most": most}

    def widened(self, study: Any, draws: Mapping[str, np.ndarray]) -> Self | None:
        if isinstance(study, BoundedStudy) and study.bound < study.most and study.reaches_bound(draws):
            return self.replace(bound=min(2 * study.bound, study.most))
        return None

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        sites = NewSites(study, survey, draws, new, seed)
        names = [name for name in ("abundance", "phi", "recruits") if name in study.formulas]
        is_new = len(names) > 1 or self.distribution == "zero-inflated"
        return Predictions({"mean_abundance": partial(_mean, sites)} if is_new and sites.has_covariates(*names) else {})


def _observers(survey: Survey) -> Grid:
    """The cells of p: the first two of the three counts stand for the observers."""
    surveyed = survey.observed["surveyed"].values
    if survey.size("visit") != 3:
        raise InputError(
            f"{survey.name} has {survey.size('visit')} counts a site, and two observers give three: the animals seen "
            "by the first alone, by the second alone, and by both. If the second noted only what the first had "
            'missed, use protocol = "removal".'
        )
    grid = grid_of("p", survey)
    for cell in np.argwhere(~surveyed & surveyed.any(-1, keepdims=True))[:1]:
        raise InputError(f"{grid.place(cell, grid.shape)}: one of the three counts is missing. Give all, or none.")
    return grid.cut("visit", slice(2)).with_factor("observer", Variable("visit", [0, 1]), ["1", "2"])


def _as_one_count(covariate: Variable) -> Variable:
    """Two observers' three counts are kept or dropped together, and the third needs no covariate of its own."""
    if "visit" not in covariate.dims:
        return covariate
    values = covariate.values[..., [0, 1, 0]]
    values[pd.isna(values).any(-1)] = None if values.dtype == object else np.nan
    return Variable(covariate.dims, values, fastpath=True)


def _mean(sites: NewSites) -> Prediction:
    """The expected N at new sites, with the extra zeros, in each season."""
    labels, seasons = read_rows([], sites.new).places, sites.survey.coords.get("season")
    first = np.exp(sites.linear("abundance")) * (1 - sites.draws.get("zero_inflation", np.zeros(1))).reshape(
        -1, 1, 1, 1
    )
    if seasons is None:
        return labels, first.reshape(len(first), -1)
    changes = [expit(sites.linear("phi")), np.exp(sites.linear("recruits"))]
    values = np.asarray(expected_by_season(first, changes, len(seasons)))[:, :, 0].swapaxes(1, 2)
    chosen = sites.chosen("season", seasons)
    kept = np.ones(values.shape[1:], bool) if chosen is None else chosen[:, None] == np.arange(len(seasons))
    return labels.merge(pd.DataFrame({"season": seasons}), how="cross")[kept.ravel()].reset_index(drop=True), values[
        :, kept
    ]

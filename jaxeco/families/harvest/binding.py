"""From the formulas and a survey to a harvest study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from jax import Array

from jaxeco.data.layouts.harvests import AXES
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.harvest import cautions, reweighting
from jaxeco.families.harvest.coordinates import SampledHarvest
from jaxeco.families.harvest.predictions import Forecast
from jaxeco.families.harvest.priors import Populations, Smoothing
from jaxeco.families.harvest.selection import Selection
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import LOG, Link, Lookup, Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

TYPICAL_SHARE_CAUGHT = 0.1


class BoundHarvest(SampledHarvest):
    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        return reweighting.draw_parameters(self, key, truth)

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        return reweighting.ready_to_simulate(self, truth)

    def refuse_impossible(self, source: str) -> None:
        cautions.refuse_low_bounds(self, source)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return cautions.cautions(self, draws)


def bind(survey: Survey, priors: Priors, growth_text: str, rate_text: str, select: bool, max_growth: float) -> Study:
    sites, times = (survey.coords[axis] for axis in AXES)
    has_area, borders = "area" in survey.covariates, survey.facts.get("borders")
    area = survey.covariates["area"].values if has_area else np.ones(len(sites))
    counted, grid = survey.observed["counted"].values, grid_of(survey)
    exposure = np.where(counted, survey.covariates["effort"].values, 0) / area[:, None]
    if not exposure.any():
        raise InputError(f"{survey.name} has no effort in any year, so nothing measures abundance. Add some.")

    growth = Predictor.of("growth", growth_text, grid, priors, LOG, coefficients=select)
    if select:
        growth = growth.replace(blocks=(Selection.of(growth, priors), *growth.blocks[1:]))
    catch_rate = Predictor.of("catch_rate", rate_text, grid.where(exposure > 0), priors, _rate_link(exposure))
    # Over n sites, smoothing favours small populations by a factor of 1 / N^n, as a log-uniform prior does alone.
    populations = Populations.of(sites, len(times), priors, "Uniform(1, 10000)" if borders else "LogUniform(1, 1e6)")
    plan = survey.facts.get("planned")
    forecast = Forecast.of(plan, grid, growth, max_growth) if plan else None

    site_group, site_of_level = _site_effects(growth, len(sites))
    growth_axes = tuple(axis for axis in range(2) if growth.shape[axis] > 1)
    cells = {"site": sites, "time": times}
    reports = {"N_total": Quantity({"time": times}, whole=True), "N": Quantity(cells, whole=True)}
    reports |= {"density": Quantity(cells)} if has_area else {}
    if growth.cells is None:
        reports["growth"] = Quantity({AXES[axis]: cells[AXES[axis]] for axis in growth_axes})
    reports |= forecast.reports if forecast else {}
    reports["catch by year"] = Quantity({"time": times}, role="tally")
    reports["catch by site"] = Quantity({"site": sites}, role="tally")
    return BoundHarvest(
        growth=growth.transposed(),
        catch_rate=catch_rate.transposed(),
        populations=populations,
        smoothing=Smoothing.of(borders, area, priors) if borders else None,
        forecast=forecast,
        exposure=np.ascontiguousarray(exposure.T),
        area=area,
        max_growth=np.asarray(max_growth, float),
        quota=np.ascontiguousarray(survey.observed["removed"].values.T),
        removed_per_catch=np.asarray(survey.facts.get("removed_per_catch", 0.0)),
        site_group=site_group,
        site_of_level=site_of_level,
        growth_axes=growth_axes,
        observed={name: survey.observed[name].values for name in ("catch", "removed")},
        reports=reports,
    )


def grid_of(survey: Survey) -> Grid:
    return Grid.over(survey, *AXES).with_axis("site", "site").with_axis("time", "time")


def _rate_link(exposure: np.ndarray) -> Link:
    """The default prior is centred where a typical effort catches a typical share, in any unit of effort or area."""
    centre = np.log(TYPICAL_SHARE_CAUGHT / exposure[exposure > 0].mean())
    return replace(LOG, cell_prior=f"LogNormal({centre:.6g}, 1.5)", intercept_prior=f"Normal({centre:.6g}, 1.5)")


def _site_effects(growth: Predictor, sites: int) -> tuple[int | None, Lookup | None]:
    """Which random effect has a level for each site, and the site of each level."""
    for which, lookup in enumerate(growth.groups):
        if isinstance(lookup, Lookup) and lookup.index.shape == (sites, 1) and growth.blocks[2 + which].size == sites:
            return which, Lookup.of(np.argsort(lookup.index[:, 0]), sites)
    return None, None

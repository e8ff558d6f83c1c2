"""Abundance from catch, effort and removals (Osada and others 2018, Japanese Journal of Conservation Ecology 23:29-38).

    N[i, 1]     ~ Poisson(growth[i, 1] N_initial[i])                          animals at site i, before the removals
    N[i, t]     ~ Poisson(growth[i, t] (N[i, t - 1] - removed[i, t - 1]))
    catch[i, t] ~ Poisson(catch_rate[i, t] effort[i, t] N[i, t] / area[i])    where catch and effort are known

The joint density is multiplied by the constraints N >= removed and growth < max_growth, and, for each site that has
neighbours, by Normal(0 | their mean initial density less its own, smoothing_precision).

The sampler treats N as a real number and rounds it. The simulator draws whole numbers.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layouts.harvests import AXES, harvests_table, is_plan, read_harvests, read_plan
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.harvest.model import HarvestStudy
from jaxeco.families.harvest.planning import DESIGN_KEYS, plan_harvests, plan_harvests_beside
from jaxeco.families.harvest.predictions import Forecast
from jaxeco.families.harvest.priors import Populations, Smoothing
from jaxeco.families.harvest.selection import Selection
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import LOG, Link, Lookup, Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

TYPICAL_SHARE_CAUGHT = 0.1


class Harvest(Family):
    """`growth` and `catch_rate` are log-linear in covariates of the site and the year, and in `site` and `time`.

    select      Give each covariate of growth a chance of being left out, and average over the choices.
    max_growth  The factor by which no population's expected size can grow in a year.
    """

    name = "harvest"
    layout = "harvests"
    design_axes: ClassVar = {"sites": "site", "years": "time"}
    design_keys = DESIGN_KEYS

    growth: str = formula()
    catch_rate: str = formula()
    select: bool = False
    max_growth: float = 8

    def validate(self) -> None:
        limit = self.max_growth
        if isinstance(limit, bool) or not isinstance(limit, int | float | np.number) or not 1 < limit < math.inf:
            raise InputError(f"max_growth must be a number above 1, as 2 allows a doubling each year, not {limit!r}.")

    def read(self, source: Source) -> Survey:
        return read_harvests(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return plan_harvests(design, Source.from_settings(self.data))

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return plan_harvests_beside(design, real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return harvests_table(with_observed(survey, simulated))

    def study(self, survey: Survey, priors: Priors) -> Study:
        sites, times = (survey.coords[axis] for axis in AXES)
        has_area, borders = "area" in survey.covariates, survey.facts.get("borders")
        area = survey.covariates["area"].values if has_area else np.ones(len(sites))
        counted, grid = survey.observed["counted"].values, _grid(survey)
        exposure = np.where(counted, survey.covariates["effort"].values, 0) / area[:, None]
        if not exposure.any():
            raise InputError(f"{survey.name} has no effort in any year, so nothing measures abundance. Add some.")

        growth = Predictor.of("growth", self.growth, grid, priors, LOG, coefficients=self.select)
        if self.select:
            growth = growth.replace(blocks=(Selection.of(growth, priors), *growth.blocks[1:]))
        catch_rate = Predictor.of("catch_rate", self.catch_rate, grid.where(exposure > 0), priors, _rate_link(exposure))
        # Over n sites, smoothing favours small populations by a factor of 1 / N^n, as a log-uniform prior does alone.
        populations = Populations.of(
            sites, len(times), priors, "Uniform(1, 10000)" if borders else "LogUniform(1, 1e6)"
        )
        plan = survey.facts.get("planned")
        forecast = Forecast.of(plan, grid, growth, self.max_growth) if plan else None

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
        return HarvestStudy(
            growth=growth.transposed(),
            catch_rate=catch_rate.transposed(),
            populations=populations,
            smoothing=Smoothing.of(borders, area, priors) if borders else None,
            forecast=forecast,
            exposure=np.ascontiguousarray(exposure.T),
            area=area,
            max_growth=np.asarray(self.max_growth, float),
            quota=np.ascontiguousarray(survey.observed["removed"].values.T),
            removed_per_catch=np.asarray(survey.facts.get("removed_per_catch", 0.0)),
            site_group=site_group,
            site_of_level=site_of_level,
            growth_axes=growth_axes,
            observed={name: survey.observed[name].values for name in ("catch", "removed")},
            reports=reports,
        )

    def predictions(
        self, study: Study, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
        """Forecasts from a finished fit, under the planned removals of `new`, and nothing if it is no plan."""
        source = Source.from_settings(self.data)
        if not is_plan(new, source, survey):
            return {}
        plan = read_plan(new, source, survey)
        forecast = Forecast.of(plan, _grid(survey), study.predictors["growth"], self.max_growth)
        left = draws["N"][..., -1] - survey.observed["removed"].values[:, -1]
        params = {name: np.asarray(draws[name], float) for name in study.parameters}
        with jax.enable_x64(True):
            drawn = jax.device_get(_forecasts(forecast, jax.random.key(seed), params, left))
        results = {}
        for name, quantity in forecast.reports.items():
            labels = pd.MultiIndex.from_product(list(quantity.axes.values()), names=list(quantity.axes))
            results[name] = labels.to_frame(index=False), drawn[name].reshape(len(left), -1).astype(np.int64)
        return results


@jax.jit
def _forecasts(forecast: Forecast, key: Array, params: Arrays, left: Array) -> Arrays:
    return jax.lax.map(lambda one: forecast.draw(*one), (jax.random.split(key, len(left)), params, left))


def _grid(survey: Survey) -> Grid:
    return Grid.over(survey, *AXES).with_axis("site", "site").with_axis("time", "time")


def _rate_link(exposure: np.ndarray) -> Link:
    """The default prior is centred where a typical effort catches a typical share, in any unit of effort or area."""
    centre = np.log(TYPICAL_SHARE_CAUGHT / exposure[exposure > 0].mean())
    return replace(LOG, cell_prior=f"LogNormal({centre:.6g}, 1.5)", intercept_prior=f"Normal({centre:.6g}, 1.5)")


def _site_effects(growth: Predictor, sites: int) -> tuple[int | None, Lookup | None]:
    """Which random effect has a level for each site, and the site of each level."""
    for which, lookup in enumerate(growth.groups):
        if lookup.index.shape == (sites, 1) and growth.blocks[2 + which].size == sites:
            return which, Lookup.of(np.argsort(lookup.index[:, 0]), sites)
    return None, None

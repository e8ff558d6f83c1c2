"""The settings and the data of the harvest model."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layouts.harvests import harvests_table, is_plan, read_harvests, read_plan
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.harvest.binding import bind, grid_of
from jaxeco.families.harvest.planning import DESIGN_KEYS, plan_harvests, plan_harvests_beside
from jaxeco.families.harvest.predictions import Forecast
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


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
        return bind(survey, priors, self.growth, self.catch_rate, self.select, self.max_growth)

    def predictions(
        self, study: Study, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
        """Forecasts from a finished fit, under the planned removals of `new`, and nothing if it is no plan."""
        source = Source.from_settings(self.data)
        if not is_plan(new, source, survey):
            return {}
        plan = read_plan(new, source, survey)
        forecast = Forecast.of(plan, grid_of(survey), study.predictors["growth"], self.max_growth)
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

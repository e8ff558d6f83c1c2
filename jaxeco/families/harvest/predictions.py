"""The harvest model run forwards under planned removals."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor, group_labels
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, host, static


class Forecast(Node):
    """A random effect keeps its fitted value in a group that the data hold, and is drawn afresh in a new one."""

    growth: Predictor  # [year * site], without its random effects
    effects: tuple[str, ...] = static()
    groups: tuple[np.ndarray, ...]  # each cell's position among the fitted effects, followed by the fresh ones
    planned: np.ndarray  # [year, site]
    max_growth: np.ndarray
    reports: dict[str, Quantity] = host()

    @classmethod
    def of(cls, plan: dict[str, Any], grid: Grid, growth: Predictor, max_growth: float) -> Self:
        survey, formula = grid.survey, growth.design.formula
        if any(term.has_slopes or term.basis for term in formula.varying):
            raise InputError(f"{plan['name']}: growth with random slopes or a spatial term has no forecast yet.")
        columns = {written: _future(plan, survey, grid.column(written, "growth")) for written in formula.all_columns}
        planned, groups = np.array(plan["removed"], float).T, []
        for block, group in zip(growth.blocks[2:], formula.groups, strict=True):
            (fitted,) = block.reports[block.name].axes.values()
            labels = group_labels([columns[written] for written in group])
            groups.append(pd.factorize(np.concatenate([np.array(fitted, object), labels]))[0][len(fitted) :])
        try:
            future = growth.on(columns, planned.size)
        except InputError as error:
            mend = "Growth with a value for each year has no forecast: use (1 | time), a trend or a covariate."
            is_by_year = any(written.casefold() == "time" for written in formula.columns)
            raise InputError(f"{plan['name']}: {mend if is_by_year else error}") from None
        cells = Quantity({"site": survey.coords["site"], "time": plan["times"]}, whole=True)
        totals = Quantity({"time": plan["times"]}, whole=True)
        return cls(
            growth=future,
            effects=tuple(block.name for block in growth.blocks[2:]),
            groups=tuple(groups),
            planned=planned,
            max_growth=np.asarray(max_growth, float),
            reports={"N_forecast": cells, "N_total_forecast": totals, "decline": cells, "decline_total": totals},
        )

    def draw(self, key: Array, params: Arrays, left: Array) -> Arrays:
        """From the animals `left` at each site. A plan cannot remove more than there are."""
        effects_key, years_key = jax.random.split(key)
        log_growth = jnp.broadcast_to(self.growth.linear(params), (self.planned.size,))
        for which, (name, group) in enumerate(zip(self.effects, self.groups, strict=True)):
            fresh = params["growth_sd"][which] * jax.random.normal(jax.random.fold_in(effects_key, which), group.shape)
            log_growth += jnp.concatenate([params[name], fresh])[group]
        growth = jnp.minimum(jnp.exp(log_growth), self.max_growth).reshape(self.planned.shape)

        def year(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            abundance = draw_poisson(inputs[0], inputs[1] * left)
            left = jnp.maximum(abundance - inputs[2], 0)
            return left, (abundance, left)

        inputs = jax.random.split(years_key, len(growth)), growth, jnp.asarray(self.planned)
        abundance, later = jax.lax.scan(year, left, inputs)[1]
        return {
            "N_forecast": abundance.T,
            "N_total_forecast": abundance.sum(1),
            "decline": (later < left).T.astype(float),
            "decline_total": (later.sum(1) < left.sum()).astype(float),
        }


def _future(plan: dict[str, Any], survey: Survey, name: str) -> np.ndarray:
    """A column of the formula in each planned year and site. What varies only by site stays as it was."""
    sites, times = np.array(survey.coords["site"], object), np.array(plan["times"], object)
    if name not in survey.covariates:
        return np.tile(sites, len(times)) if name == "site" else np.repeat(times, len(sites))
    past = survey.covariates[name]
    if "time" not in past.dims:
        return np.tile(past.values, len(times))
    values = np.array(plan["covariates"].get(name, [[None] * len(times)] * len(sites)), object).T
    for time, site in np.argwhere(pd.isna(values))[:1]:
        raise InputError(
            f"{plan['name']}, site {sites[site]}, time {times[time]}: {name} is missing, and the formula for growth "
            f"needs it there. Give its future values in a column named {name}."
        )
    return values.ravel().astype(past.dtype)

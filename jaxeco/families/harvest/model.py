"""Abundance from catch, effort and removals (Osada and others 2018, Japanese Journal of Conservation Ecology 23:29-38).

    N[i, 1]     ~ Poisson(growth[i, 1] N_initial[i])                          animals at site i, before the removals
    N[i, t]     ~ Poisson(growth[i, t] (N[i, t - 1] - removed[i, t - 1]))
    catch[i, t] ~ Poisson(catch_rate[i, t] effort[i, t] N[i, t] / area[i])    where catch and effort are known

The joint density is multiplied by the constraints N >= removed and growth < max_growth, and, for each site that has
neighbours, by Normal(0 | their mean initial density less its own, smoothing_precision).

The sampler treats N as a real number and rounds it. The simulator draws whole numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxeco.families.harvest.predictions import Forecast
from jaxeco.families.harvest.priors import Populations, Smoothing
from jaxeco.families.harvest.selection import Selection
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Block
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Lookup, Predictor
from jaxeco.terms.node import Arrays, static

MOST_TRIES = 100_000


class HarvestStudy(Study):
    """Arrays are [year, site] here, and [site, year] in the data and the results."""

    growth: Predictor
    catch_rate: Predictor
    populations: Populations
    smoothing: Smoothing | None
    forecast: Forecast | None
    exposure: np.ndarray  # effort / area, and 0 where the catch is not counted
    area: np.ndarray  # [site]
    max_growth: np.ndarray
    quota: np.ndarray  # a simulation removes this, plus `removed_per_catch` times the catch
    removed_per_catch: np.ndarray
    site_group: int | None = static()  # which random effect of growth has a level for each site
    site_of_level: Lookup | None
    growth_axes: tuple[int, ...] = static()  # those of [site, year] along which growth varies

    def share_caught(self, params: Arrays) -> Array:
        return self.catch_rate(params) * self.exposure

    def reduce(self, observed: Arrays) -> Arrays:
        # Half an animal more gives an empty catch a logarithm. It shapes the coordinates, but not the likelihood.
        counted, padded = self.exposure > 0, observed["catch"].T + 0.5
        return {"weight": counted * padded, "log_per_exposure": jnp.log(padded / jnp.where(counted, self.exposure, 1))}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """Of the catches, given the populations. Their own growth is part of the prior, in coordinates.py."""
        log_ratio = jnp.log(self._abundance(params, data)) + self.catch_rate.linear(params) - data["log_per_exposure"]
        log_ratio = jnp.where(self.exposure > 0, log_ratio, 0)
        return jnp.sum(data["catch"].T * log_ratio - data["weight"] * jnp.expm1(log_ratio))

    def _abundance(self, params: Arrays, data: Arrays) -> Array:
        """The sampler's real numbers, or else the stored whole ones. One that was rounded to 0 may have had a catch."""
        if "_N" in params:
            return params["_N"]
        return jnp.maximum(params["N"], jnp.where(data["catch"] > 0, 0.5, 1e-30)).T

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        expected = (self.share_caught(params) * self._abundance(params, data)).T
        log_probability = xlogy(data["catch"], expected) - expected - gammaln(data["catch"] + 1)
        return log_probability.ravel(), jnp.asarray(self.exposure.T > 0, float).ravel()

    def derived(self, params: Arrays) -> Arrays:
        if self.growth.cells is not None:
            return {}
        growth = self.growth(params).T
        return {"growth": growth.reshape([growth.shape[axis] for axis in self.growth_axes])}

    def _states(self, key: Array, params: Arrays, abundance: Array, removed: Array) -> Arrays:
        states = {"N": abundance, "N_total": abundance.sum(0), "density": abundance / self.area[:, None]}
        return states | (self.forecast.draw(key, params, (abundance - removed)[:, -1]) if self.forecast else {})

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        forecast_key, precision_key = jax.random.split(key)
        states = self._states(forecast_key, params, params["N"], data["removed"])
        if self.smoothing:
            states[self.smoothing.name] = self.smoothing.draw_precision(precision_key, params["N_initial"])
        return states

    def history(self, key: Array, params: Arrays) -> tuple[Arrays, Array]:
        """The story of each site [year, site], and whether it kept to the constraints."""

        # Growing and catching share one loop, since each Poisson sampler in a program takes seconds to compile.
        def grow_or_catch(animals: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            key, is_catch, per_animal, quota = inputs
            count = draw_poisson(key, per_animal * animals)
            removed = quota + jnp.round(self.removed_per_catch * count)
            return jnp.where(is_catch, jnp.maximum(animals - removed, 0), count), (count, removed)

        growth, steps = jnp.broadcast_to(self.growth(params), self.quota.shape), 2 * len(self.quota)
        per_animal = jnp.stack([growth, self.share_caught(params)], 1).reshape(steps, -1)
        inputs = jax.random.split(key, steps), jnp.arange(steps) % 2 == 1, per_animal, jnp.repeat(self.quota, 2, 0)
        counts, removed = jax.lax.scan(grow_or_catch, jnp.asarray(params["N_initial"], float), inputs)[1]
        history = {"N": counts[::2], "catch": counts[1::2], "removed": removed[1::2]}
        return history, ((history["N"] >= history["removed"]) & (growth > 0) & (growth < self.max_growth)).all(0)

    def _passing_history(self, key: Array, params: Arrays) -> Arrays:
        """Given the parameters the sites are independent, so each is drawn again until it passes."""

        def attempt(state: tuple[Array, Arrays, Array]) -> tuple[Array, Arrays, Array]:
            tries, kept, done = state
            history, passed = self.history(jax.random.fold_in(key, tries), params)
            return (
                tries + 1,
                {name: jnp.where(passed & ~done, history[name], kept[name]) for name in kept},
                done | passed,
            )

        blank = {name: jnp.full(self.quota.shape, jnp.nan, float) for name in ("N", "catch", "removed")}
        start = jnp.int32(0), blank, jnp.isnan(params["N_initial"])
        return jax.lax.while_loop(lambda state: (state[0] < MOST_TRIES) & ~state[2].all(), attempt, start)[1]

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """A draw of a fit comes with its populations, and then only the catches are new."""
        history_key, forecast_key = jax.random.split(key)
        if "N" in params:
            catch = draw_poisson(history_key, self.share_caught(params) * params["N"].T)
            history = {"N": params["N"].T, "catch": catch, "removed": self.quota}
        else:
            history = self._passing_history(history_key, params)
        observed = {"catch": history["catch"].T, "removed": history["removed"].T}
        return observed, self._states(forecast_key, params, history["N"].T, observed["removed"])

    def tallies(self, data: Arrays) -> Arrays:
        return {"catch by year": data["catch"].sum(0), "catch by site": data["catch"].sum(1)}

    # Its parts, by name

    @property
    def blocks(self) -> list[Block]:
        own = [self.populations, *([self.smoothing] if self.smoothing else [])]
        return [*self.catch_rate.blocks, *self.growth.blocks, *own]

    @property
    def predictors(self) -> dict[str, Predictor]:
        return {"growth": self.growth, "catch_rate": self.catch_rate}

    @property
    def selection(self) -> Selection | None:
        return self.growth.blocks[0] if isinstance(self.growth.blocks[0], Selection) else None

    @property
    def site_effect_order(self) -> dict[str, np.ndarray]:
        """The name of the sites' effects on growth, if there are any, with the site of each."""
        if self.site_group is None or self.site_of_level is None:
            return {}
        return {self.growth.blocks[2 + self.site_group].name: self.site_of_level.index}

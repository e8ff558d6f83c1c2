"""The harvest model bound to a survey. `harvest` states the model."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Bernoulli, ImproperUniform, constraints

from jaxeco.errors import InputError
from jaxeco.families.harvest import cautions as harvest_checks
from jaxeco.families.harvest import coordinates as harvest_paths
from jaxeco.families.harvest import simulation as harvest_simulation
from jaxeco.families.harvest.predictions import Forecast
from jaxeco.families.harvest.priors import Populations, Smoothing
from jaxeco.families.harvest.selection import Selection
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Block
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Lookup, Predictor
from jaxeco.terms.node import Arrays, static

MOST_SMOOTHED_IN_SIMULATION = 3000
TYPICAL_SITE_SD = 0.3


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

    target_accept: ClassVar[float] = 0.95

    def share_caught(self, params: Arrays) -> Array:
        return self.catch_rate(params) * self.exposure

    def reduce(self, observed: Arrays) -> Arrays:
        # Half an animal more gives an empty catch a logarithm. It shapes the coordinates, but not the likelihood.
        counted, padded = self.exposure > 0, observed["catch"].T + 0.5
        weight = counted * padded
        reduced = {
            "weight": weight,
            "log_per_exposure": jnp.log(padded / jnp.where(counted, self.exposure, 1)),
            "guess_weights": harvest_paths.guess_weights(weight),
            "catches_so_far": jnp.cumsum(counted, 0),
        }
        if selection := self.selection:
            columns = ((self.growth.matrix.T - selection.means) / selection.spreads).T  # type: ignore[union-attr]
            site_sd = 0 if self.site_group is None else TYPICAL_SITE_SD
            reduced["information"] = harvest_paths.information(columns, weight, site_sd)
        return reduced

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """Of the catches, given the populations. Their own growth is part of the prior, in `constrain`."""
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

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """A draw of a fit comes with its populations, and then only the catches are new."""
        history_key, forecast_key = jax.random.split(key)
        if "N" in params:
            catch = draw_poisson(history_key, self.share_caught(params) * params["N"].T)
            history = {"N": params["N"].T, "catch": catch, "removed": self.quota}
        else:
            history = harvest_simulation.draw_history(self, history_key, params)
        observed = {"catch": history["catch"].T, "removed": history["removed"].T}
        return observed, self._states(forecast_key, params, history["N"].T, observed["removed"])

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        return harvest_simulation.draw_parameters(self, key, truth)

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        if self.smoothing and len(self.area) > MOST_SMOOTHED_IN_SIMULATION:
            raise InputError(f"Neighbours can be simulated for {MOST_SMOOTHED_IN_SIMULATION:,} sites at most.")
        if self.smoothing and len(np.unique(np.isnan(truth.get("N_initial", 0.0)))) > 1:
            raise InputError("With neighbours, [truth] must give N_initial for every site or for none.")
        ready = self.replace(smoothing=self.smoothing and self.smoothing.ready_to_simulate(self.populations))
        if not harvest_simulation.can_be_drawn(ready, dict(truth)):
            raise InputError(
                "Hardly any draw from these priors keeps every population above its removals, every growth below "
                f"max_growth and N_initial within its bounds. Set realistic priors, or a [truth], for "
                f"{', '.join(dict.fromkeys(name.partition('[')[0] for name in self.priors))}; or remove fewer animals."
            )
        return ready

    def tallies(self, data: Arrays) -> Arrays:
        return {"catch by year": data["catch"].sum(0), "catch by site": data["catch"].sum(1)}

    def refuse_impossible(self, source: str) -> None:
        harvest_checks.refuse_low_bounds(self, source)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return harvest_checks.cautions(self, draws)

    # The sampler's coordinates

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

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Near the middle of the priors, but with a catch rate that makes the removals a fair share of the animals."""
        position = jax.random.uniform(key, (self.size,), minval=-0.5, maxval=0.5)
        block = self.catch_rate.blocks[0]
        fair = jnp.log(data["weight"].sum() / jnp.sum(self.exposure * (3 * (data["removed"] + data["catch"]).T + 1)))
        direction = np.arange(self.size) < (1 if self.catch_rate.cells is None else block.size)

        def miss(shift: Array) -> Array:
            values = block.constrain(shift * direction[: block.size], {})[0]
            level = jnp.log(values[block.name]).mean() if self.catch_rate.cells is not None else self._level(values)
            return jnp.nan_to_num(jnp.abs(level - fair), nan=jnp.inf) + 0.1 * jnp.abs(shift)

        shifts = jnp.arange(-30, 30, 0.5)
        return position + direction * shifts[jnp.argmin(jax.vmap(miss)(shifts))]

    def _level(self, values: Arrays) -> Array:
        return self.catch_rate.replace(blocks=self.catch_rate.blocks[:1], groups=()).linear(values).mean()

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        params = hidden | {"_position": position, "_information": data.get("information", 0.0)}
        log_prior, start, site_free = jnp.zeros(()), 0, None
        for block in (*self.catch_rate.blocks, *self.growth.blocks):
            free, start = position[start : start + block.size], start + block.size
            if block.name in self.site_effect_order:
                site_free, params[block.name] = free, jnp.zeros(block.size)
            else:
                values, log_density = block.constrain(free, params)
                params, log_prior = params | values, log_prior + log_density

        log_growth = jnp.broadcast_to(self.growth.linear(params), self.exposure.shape)
        room = jnp.log(self.max_growth) - log_growth.max(0)
        log_index = data["log_per_exposure"] - self.catch_rate.linear(params)
        first, last = harvest_paths.guesses(log_index, data["guess_weights"], jnp.log(self.area))
        log_index = jnp.concatenate([(first - log_growth[0])[None], log_index])
        weight = jnp.pad(data["weight"], ((1, 0), (0, 0)), constant_values=harvest_paths.START_WEIGHT)
        evidence = harvest_paths.Evidence(
            data["removed"].T, log_growth, log_index, weight, last, data["catches_so_far"]
        )
        effect = None if site_free is None else (site_free, params["growth_sd"][self.site_group], room)
        bounds = self.populations.bounds
        path = harvest_paths.trace_path(evidence, position[start:].reshape(-1, len(self.area)), bounds, effect)

        log_prior += path.log_density + jnp.sum(self.populations.log_density(path.initial))
        if self.smoothing:
            log_prior += self.smoothing.log_density(path.initial)
        if self.site_of_level is None:
            log_prior += jnp.where(room.min() > 0, 0, -jnp.inf)
        else:
            params |= dict.fromkeys(self.site_effect_order, self.site_of_level(path.effect))
        whole = jnp.maximum(jnp.round(path.abundance.T), data["removed"])
        return params | {"N_initial": path.initial, "N": whole, "_N": path.abundance}, log_prior

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        return {"included": jnp.ones(len(self.selection.chance))} if self.selection else {}

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """A Metropolis flip of each indicator. The coordinates stay put, so the sites' effects make way for it."""

        def flip(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (included, current), (term, log_luck) = state, inputs
            proposed = jnp.where(np.arange(len(included)) == term, 1 - included, included)
            moved, log_prior = self.constrain(params["_position"], {"included": proposed}, data)
            new = log_prior + self.log_likelihood(moved, data)
            accepted = log_luck < new - current
            return (jnp.where(accepted, proposed, included), jnp.where(accepted, new, current)), None

        # The first step flips nothing: it finds the density of the present state.
        terms = jnp.arange(-1, len(params["included"]))
        start = params["included"], jnp.full((), -jnp.inf, float)
        return {"included": jax.lax.scan(flip, start, (terms, jnp.log(jax.random.uniform(key, terms.shape))))[0][0]}

    def numpyro_model(self) -> Callable[..., Any]:
        def model(latents: bool = False) -> None:
            """With `select`, the site `included` is discrete: wrap NUTS in NumPyro's DiscreteHMCGibbs."""
            data, hidden = self.prepare(self.observed), {}
            if self.selection:
                # `constrain` holds their prior, so here they are even.
                even = Bernoulli(0.5).expand(self.selection.chance.shape).to_event()
                hidden["included"] = jnp.asarray(numpyro.sample("included", even), float)
            position = jnp.asarray(numpyro.sample("free", ImproperUniform(constraints.real, (), (self.size,))))
            params, log_prior = self.constrain(position, hidden, data)
            numpyro.factor("prior", log_prior)
            numpyro.factor("log_likelihood", self.log_likelihood(params, data))
            params |= self.derived(params)
            if latents:
                params |= self.latents(jnp.asarray(numpyro.prng_key()), params, data)
            for name in params.keys() - hidden.keys():
                if name[0] != "_":
                    numpyro.deterministic(name, params[name])

        return model

"""The sampler's coordinates for the harvest model, and its moves between sets of covariates."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Bernoulli, ImproperUniform, constraints

from jaxeco.families.harvest import paths
from jaxeco.families.harvest.model import HarvestStudy
from jaxeco.terms.node import Arrays

TYPICAL_SITE_SD = 0.3


class SampledHarvest(HarvestStudy):
    target_accept: ClassVar[float] = 0.95

    def reduce(self, observed: Arrays) -> Arrays:
        reduced = super().reduce(observed)
        weight = reduced["weight"]
        reduced |= {"guess_weights": paths.guess_weights(weight), "catches_so_far": jnp.cumsum(self.exposure > 0, 0)}
        if selection := self.selection:
            columns = ((self.growth.matrix.T - selection.means) / selection.spreads).T  # type: ignore[union-attr]
            site_sd = 0 if self.site_group is None else TYPICAL_SITE_SD
            reduced["information"] = paths.information(columns, weight, site_sd)
        return reduced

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
        first, last = paths.guesses(log_index, data["guess_weights"], jnp.log(self.area))
        log_index = jnp.concatenate([(first - log_growth[0])[None], log_index])
        weight = jnp.pad(data["weight"], ((1, 0), (0, 0)), constant_values=paths.START_WEIGHT)
        evidence = paths.Evidence(data["removed"].T, log_growth, log_index, weight, last, data["catches_so_far"])
        effect = None if site_free is None else (site_free, params["growth_sd"][self.site_group], room)
        bounds = self.populations.bounds
        path = paths.trace_path(evidence, position[start:].reshape(-1, len(self.area)), bounds, effect)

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

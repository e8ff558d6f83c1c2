"""N as the state of a hidden Markov chain, from 0 to a bound: for seasons, and for records of presence.

The bound is first chosen from the counts. If a fit's draws come near it, the family doubles it and fits again.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.sites.n_mixture import cautions
from jaxeco.families.sites.n_mixture.distributions import log_whole_factorial
from jaxeco.families.sites.n_mixture.model import MixtureStudy
from jaxeco.protocol.compiled import compiled
from jaxeco.sums.markov import forward, sample_backward, smooth
from jaxeco.sums.products import matmul
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, static

NEAR_THE_BOUND, MOST_SITES_NEAR, DRAWS_CHECKED = 0.9, 1e-3, 100
"""A bound is reached if, given the data, more than this number of sites are expected above this share of it."""
SITES_SIMULATED = 200_000


class BoundedStudy(MixtureStudy):
    bound: int = static()
    most: int = static()
    """The highest bound whose arrays are of a fair size."""
    room: int = static(default=0)
    """A bound that suits simulations. They carry it as a shape, since another study may be fitted to them."""

    def reduce(self, observed: Arrays) -> Arrays:
        data, bound = super().reduce(observed), observed["room"].shape[1] if "room" in observed else self.bound
        return data | {"log_ways": self.counting.log_ways(data, np.arange(bound + 1.0).reshape(-1, 1, 1, 1))}

    def _steps(self, params: Arrays, states: int) -> list[Array]:
        """An interval's transitions [interval, from, to, 1, site]: deaths and then recruits, or both at once where all
        sites share them. Multiplying the two at every site would cost another factor of the bound."""
        if self.phi is None or self.recruits is None:
            return [jnp.zeros((0, states, states, 1, 1))]
        start, end = np.arange(float(states)).reshape(-1, 1, 1, 1), np.arange(float(states)).reshape(-1, 1, 1)
        lived, died = (own[:, None, None] for own in log_probabilities(self.phi.linear(params)))
        log_recruits, lost, gained = self.recruits.linear(params)[:, None, None], start - end, end - start
        ways = log_whole_factorial(start) - log_whole_factorial(end) - log_whole_factorial(lost)
        deaths = jnp.exp(ways + end * lived + np.maximum(lost, 0) * died)
        recruits = jnp.exp(np.maximum(gained, 0) * log_recruits - jnp.exp(log_recruits) - log_whole_factorial(gained))
        if deaths.shape[-1] == recruits.shape[-1] == 1:
            return [jax.vmap(matmul)(*jnp.broadcast_arrays(deaths[..., 0, 0], recruits[..., 0, 0]))[..., None, None]]
        return list(jnp.broadcast_arrays(deaths, recruits))

    def _filter(self, params: Arrays, data: Arrays) -> tuple[Array, Array, Array, int]:
        """The log-likelihood, the filtered states, the transitions, and how many of those make an interval."""
        states, seasons = data["log_ways"].shape[:2]
        count = np.arange(float(states)).reshape(-1, 1, 1, 1)
        first = self.abundance.inflated(params, self.abundance.log_mass(params, count), count == 0)[0]
        emissions = (data["log_ways"] + self.counting.log_given(params, data, self.surveyed, count)).swapaxes(0, 1)
        # The first season's masses join its records on the log scale, where neither can underflow.
        emissions = emissions.at[0].add(first[:, 0])
        steps = [jnp.broadcast_to(step, (seasons - 1, *step.shape[1:])) for step in self._steps(params, states)]
        if len(steps) == 2:
            emissions = jnp.stack([emissions, jnp.zeros_like(emissions)], 1).reshape(-1, *emissions.shape[1:])[:-1]
        transitions = jnp.stack(steps, 1).reshape(-1, *steps[0].shape[1:])
        return *forward(jnp.ones((states, 1, 1)), transitions, emissions), transitions, len(steps)

    def by_site(self, params: Arrays, data: Arrays) -> Array:
        return self._filter(params, data)[0]

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        _, filtered, transitions, steps = self._filter(params, data)
        return self.counted(sample_backward(key, filtered, transitions)[::steps])

    def chances(self, params: Arrays, data: Arrays) -> Array:
        """Pr(N | data) [season, N, 1, site]"""
        _, filtered, transitions, steps = self._filter(params, data)
        return smooth(filtered, transitions)[::steps]

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        chances = self.chances(params, data)
        count = np.arange(chances.shape[1]).reshape(-1, 1, 1)
        mean = (chances * count).sum(1)
        return self.expected(mean, (chances * (count - mean[:, None]) ** 2).sum(1))

    # The bound

    def stands_for(self, simpler: Self) -> bool:
        return False  # Each model finds its own bound.

    def reaches_bound(self, draws: Mapping[str, np.ndarray]) -> bool:
        with jax.enable_x64(True):
            return not _sites_near_bound(self, self.observed, self.some_draws(draws, DRAWS_CHECKED)) <= MOST_SITES_NEAR

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        is_stuck = self.bound >= self.most and self.reaches_bound(draws)
        return super().cautions(draws) + cautions.of_bound(self.bound) * is_stuck

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        observed, latents = super().simulate(key, params)
        return observed | ({"room": jnp.zeros((0, self.room))} if self.room else {}), latents

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        """With room for twice the largest N of all but one simulation in a hundred."""
        draws = int(np.clip(SITES_SIMULATED // self.placed.size, 10, 1000))
        largest = np.quantile(_largest(self, dict(truth), draws=draws), 0.99)
        return self.replace(room=int(min(8 * np.ceil(largest / 4 + 2), self.most)))

    def ready_to_replicate(self, draws: Mapping[str, np.ndarray]) -> Self:
        return self


@compiled
def _sites_near_bound(study: BoundedStudy, observed: Arrays, draws: Arrays) -> Array:
    data, edge = study.prepare(observed), int(NEAR_THE_BOUND * study.bound)
    return jax.lax.map(lambda one: (study.chances(one, data)[:, edge:].sum(1) * study.placed).sum(), draws).mean()


@compiled
def _largest(study: BoundedStudy, truth: Any, *, draws: int) -> Array:
    keys = jax.random.split(jax.random.key(0), (draws, 2))
    return jax.lax.map(lambda pair: study.draw_abundance(pair[0], study.draw_prior(pair[1], truth)).max(), keys)

"""Sites whose hidden state may change between seasons: filtering, drawing states, and projecting forward.

A unit is what has a state: one species at a site, or all of them together. Arrays end in [unit, site] or [unit, kind].
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data import limits
from jaxeco.data.survey import Survey
from jaxeco.families.sites.seasons import later_seasons
from jaxeco.families.sites.study import Outlook, SiteStudy
from jaxeco.sums.markov import draw_state, forward, sample_backward, smooth
from jaxeco.sums.numerics import tally
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static

FUTURES = 256
"""The sequences of intervals over which the variance of a projection is averaged."""


def binary_digits(count: int) -> np.ndarray:
    """Every combination of `count` things present or absent [2 ** count, count]."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


class SeasonalStudy(SiteStudy):
    """A subclass gives `chain` and `emissions`. Bit k of a state says whether the unit's species k is present.

    Detections bear on the states only through the seasons in which a species was found at all. So where the sites
    outnumber the kinds times those patterns, the filter runs once for each kind and pattern.
    """

    together: int = static()
    """The number of species in a unit."""
    ahead: int = static()

    def chain(self, psi: Array, gamma: Any, epsilon: Any) -> tuple[Array, Array]:
        """From link-scale values, the first state's chances [state, ...] and transitions [interval, from, to, ...]."""
        raise NotImplementedError

    def emissions(self, if_present: Array, found: Any) -> Array:
        """[season, state, ...], from the log chance of each species' record were it present [season, species, site]."""
        raise NotImplementedError

    def p_given(self, params: Arrays, states: Array) -> Array:
        return self.by_site(self.detection.p(params))

    @classmethod
    def over_seasons(
        cls, survey: Survey, predictors: Mapping[str, Any], project: int, together: int = 1, **more: Any
    ) -> Self:
        seasons = survey.coords.get("season", ["1"])
        cells = survey.size("site") * len(survey.coords.get("species", "1")) * (len(seasons) + project)
        limits.check_size(f"The projection of {survey.name}", cells, limits.CELLS, "cells")
        more = {"most_kinds": survey.size("site") >> len(seasons) * together} | more
        study = cls.of(survey, predictors, together=together, ahead=project, **more)
        if project:
            study = study.replace(coords=survey.coords | {"season": seasons + later_seasons(seasons, project)})
        return study.replace(reports=study.labels())

    def labels(self) -> dict[str, Quantity]:
        labels = super().labels() | {"occupancy": self.over("species", "season")}
        if "season" in self.axes:
            labels["turnover"] = Quantity({**self.over("species").axes, "season": self.coords["season"][1:]})
        return labels

    @property
    def seasons(self) -> int:
        return self.surveyed.shape[1]

    @property
    def present(self) -> np.ndarray:
        """[state, species of a unit]"""
        return binary_digits(self.together).astype(float)

    def whole_chain(self, psi: Array, gamma: Any, epsilon: Any) -> tuple[Array, Array]:
        initial, transitions = self.chain(psi, gamma, epsilon)
        return initial, jnp.broadcast_to(transitions, (self.seasons - 1, *transitions.shape[1:]))

    def _chain_at(self, params: Arrays) -> tuple[Array, Array]:
        psi, gamma, epsilon = (part and part.linear(params) for part in (self.psi, self.gamma, self.epsilon))
        return self.whole_chain(psi, gamma, epsilon)

    # The likelihood

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        if not self.grouped:
            return data
        bits = self.seasons * self.together
        found = data["found"].reshape(bits, -1, len(self.kind))
        row = (self.kind << bits) + (found << np.arange(bits, dtype=np.int32)[:, None, None]).sum(0)
        return data | {"sites": jax.vmap(lambda own: tally(own, 1, self.kinds << bits))(row)}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        logit = self.detection.logit(params)
        missed, hits = self.detection.log_missed(logit), data["hits"] * logit
        if not self.grouped:
            emissions = self.emissions(missed + self.detection.total(hits), data["found"])
            return forward(*self._chain_at(params), emissions)[0].sum()
        patterns = binary_digits(self.seasons * self.together).T.reshape(self.seasons, self.together, -1) > 0
        initial, transitions, missed = (
            each if each.shape[-1] == 1 else jnp.repeat(each, patterns.shape[-1], -1)
            for each in (*self._chain_at(params), missed)
        )
        # A pattern that no site has is replaced by the blank one, which is never impossible.
        emissions = self.emissions(missed, jnp.tile(patterns, self.kinds) & (data["sites"] > 0))
        return jnp.sum(data["sites"] * forward(initial, transitions, emissions)[0]) + hits.sum()

    def filter(self, params: Arrays, data: Arrays) -> tuple[Array, Array, Array]:
        """By site: the log-likelihood, the filtered states and the transitions."""
        initial, transitions = map(self.by_site, self._chain_at(params))
        missed = self.by_site(self.detection.log_missed(self.detection.logit(params)))
        emissions = self.emissions(missed + self.log_odds_of_hits(params, data), data["found"])
        return *forward(initial, transitions, emissions), transitions

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return self.filter(params, data)[0].sum(0), self.visited

    # States

    def _z(self, states: Array) -> Array:
        return (states >> np.arange(self.together, dtype=np.int32)[:, None]) & 1 == 1

    def _carried_on(self, key: Array, states: Array, transitions: Array, intervals: Array) -> Array:
        """The path [season, unit, site] with one more season for each of `intervals`."""
        each_state = np.arange(len(self.present)).reshape(-1, 1, 1, 1)

        def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            state = draw_state(inputs[0], jnp.where(each_state == state, transitions[inputs[1]], 0).sum(0))
            return state, state

        if not len(intervals):
            return states
        uniforms = jax.random.uniform(key, (len(intervals), *states.shape[1:]))
        return jnp.concatenate([states, jax.lax.scan(step, states[-1], (uniforms, intervals))[1]])

    def _projected(self, key: Array, states: Array, transitions: Array) -> Arrays:
        """Each future interval is like one of the survey's, picked at random and the same at every site."""
        if self.ahead:
            pick_key, step_key = jax.random.split(key)
            intervals = jax.random.randint(pick_key, (self.ahead,), 0, len(transitions))
            states = self._carried_on(step_key, states, transitions, intervals)
        return self.counted(self._z(states))

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        first_key, change_key, visit_key, future_key = jax.random.split(key, 4)
        initial, transitions = map(self.by_site, self._chain_at(params))
        species, sites = self.surveyed.shape[2:]
        first = draw_state(jax.random.uniform(first_key, (species // self.together, sites)), initial)
        states = self._carried_on(change_key, first[None], transitions, jnp.arange(self.seasons - 1))
        observed = self.detect(visit_key, self._z(states), self.p_given(params, states))
        return observed, self._projected(future_key, states, transitions)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        past_key, future_key = jax.random.split(key)
        _, filtered, transitions = self.filter(params, data)
        return self._projected(future_key, sample_backward(past_key, filtered, transitions), transitions)

    def _by_species(self, states: Array) -> Array:
        """From the chances of states [season, state, unit, site] to those of presence [season, species, site]."""
        return jnp.einsum("sk,tsun->tkun", self.present, states).reshape(len(states), -1, states.shape[-1])

    def presence(self, params: Arrays, data: Arrays) -> Array:
        return self._by_species(smooth(*self.filter(params, data)[1:]))

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        if not self.ahead:
            return super().estimates(params, data)
        _, filtered, transitions = self.filter(params, data)
        past = smooth(filtered, transitions)

        def presence(steps: Array) -> Array:
            later = jax.lax.scan(lambda now, step: ((now[:, None] * step).sum(0),) * 2, past[-1], steps)[1]
            return self._by_species(jnp.concatenate([past, later]))

        chance = presence(jnp.broadcast_to(transitions.mean(0), (self.ahead, *transitions.shape[1:])))
        found = self.expected(chance, chance * (1 - chance))

        def moments(intervals: Array) -> tuple[Array, Array]:
            own = presence(transitions[intervals])
            return self.expected(own, own * (1 - own))["occupied"]

        # A future interval is the same at every site, so the sites' errors do not cancel.
        futures = np.random.default_rng(0).integers(0, len(transitions), (FUTURES, self.ahead))
        means, variances = jax.lax.map(moments, futures)
        return found | {"occupied": (found["occupied"][0], variances.mean(0) + means.var(0))}

    def number_seen(self, data: Arrays) -> Arrays:
        return super().number_seen(data | {"found": jnp.pad(data["found"], ((0, self.ahead), (0, 0), (0, 0)))})

    # Expected occupancy

    def outlook(self, initial: Array, transitions: Array) -> Outlook:
        present = self.present
        kept = (present[:, None] * present).transpose(2, 0, 1)
        first = jnp.broadcast_to(initial, jnp.broadcast_shapes(initial.shape, transitions.shape[2:]))
        if self.ahead:
            transitions = jnp.concatenate([transitions, transitions.mean(0, keepdims=True)])

        def step(now: Array, interval: Array) -> tuple[Array, tuple[Array, Array]]:
            flow = now[:, None] * transitions[interval]
            return flow.sum(0), (flow.sum(0), jnp.tensordot(kept, flow).reshape(-1, now.shape[-1]))

        states, stayed = first[None], jnp.zeros(0)
        if len(transitions):
            intervals = np.minimum(np.arange(self.seasons + self.ahead - 1), len(transitions) - 1)
            later, stayed = jax.lax.scan(step, first, jnp.asarray(intervals))[1]
            states = jnp.concatenate([states, later])
        return Outlook(states, self._by_species(states), stayed)

    def outlook_at(self, psi: Array, gamma: Any = None, epsilon: Any = None) -> Outlook:
        if gamma is None:
            return self.replace(ahead=0).outlook(*self.chain(psi, None, None))
        return self.outlook(*self.whole_chain(psi, gamma, epsilon))

    def derived(self, params: Arrays) -> Arrays:
        outlook = self.outlook(*self._chain_at(params))
        counts = self.in_seasons(self.by_kind(self.placed), len(outlook.present))
        return self.averaged(outlook, counts / jnp.maximum(counts.sum(-1, keepdims=True), 1))

    def averaged(self, outlook: Outlook, shares: Array) -> Arrays:
        """Means over sites, given each kind's share of them [season, species, kind]."""
        occupancy = (outlook.present * shares).sum(-1)
        values = {"occupancy": occupancy}
        if "season" in self.axes:
            stayed = (outlook.stayed * shares[1:]).sum(-1)
            values["turnover"] = 1 - stayed / jnp.where(occupancy[1:] > 0, occupancy[1:], 1)
        return {name: self.reported(value, "species", "season") for name, value in values.items()}

"""The model as Jolly (1965) and Seber (1965) wrote it, with a prior on each U (Link and Barker 2010, section 11.4).

    u[t] ~ Binomial(U[t], p[t])    of the U[t] unmarked animals at occasion t, u[t] are caught

The marked animals follow the CJS model. Nothing ties one U to the next, so the births B[t] are Jolly's difference,
U[t + 1] - phi[t] (U[t] - u[t]), which can fall below zero. Each U is summed out, and drawn afterwards.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.jolly_seber.counts import draw_marked
from jaxeco.families.open.jolly_seber.model import JollySeberStudy, dealt
from jaxeco.families.open.survival import Chance
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.node import Arrays

LOG_UNWATCHED = -50.0
"""Stands for log(0), whose gradient is not finite."""


class UnmarkedStudy(JollySeberStudy):
    """Its `growth` has phi alone."""

    unmarked: PopulationSize  # [*group, occasion]

    def _chances(self, params: Arrays) -> tuple[Chance, Chance]:
        phi = survival.survival(self.growth.phi.linear(params), self.growth.intervals).spread(self.growth.shape)
        return phi, survival.chance(self.p.linear(params), self.watched).spread(self._shape)

    def _new_and_log_p(self, p: Chance, data: Arrays) -> tuple[Array, Array]:
        log_p = p.log_yes if self.watched is None else jnp.where(self.watched, p.log_yes, LOG_UNWATCHED)
        return data["new"].T.reshape(self.unmarked.first.shape), log_p.T.reshape(self.unmarked.first.shape)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        phi, p = self._chances(params)
        new, log_p = self._new_and_log_p(p, data)
        return (
            jnp.sum(new * log_p)
            + self.unmarked.log_marginal(new, log_p)
            + survival.log_recaptures(phi, p.later(), data)
        )

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """Given each first capture, as in the CJS model."""
        phi, p = self._chances(params)
        phi, p = (each.spread(self.growth.shape, data["group"]) for each in (phi, p.later()))
        return survival.filter_histories(phi, p, data), data["weight"]

    @property
    def pointwise_of(self) -> list[str]:
        return ["recaptures alone"]

    def derived(self, params: Arrays) -> Arrays:
        return {}

    def _counts(self, phi: Chance, unmarked: Array, new: Array, marked: Array) -> Arrays:
        births = unmarked[1:] - phi.yes * (unmarked - new)[:-1]
        return self._labelled({"U": unmarked, "N": unmarked + marked, "B": births})

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        (unmarked_key, marked_key), (phi, p) = jax.random.split(key), self._chances(params)
        unmarked = self.unmarked.draw_given(unmarked_key, *self._new_and_log_p(p, data)).reshape(self._shape[::-1]).T
        return self._counts(phi, unmarked, data["new"], draw_marked(marked_key, phi, p, data))

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        return {"U": self.unmarked.estimate(*self._new_and_log_p(self._chances(params)[1], data))}

    def number_seen(self, data: Arrays) -> Arrays:
        return self._labelled({"U": data["new"]})

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        (marking_key, life_key, loss_key), (phi, p) = jax.random.split(key, 3), self._chances(params)
        (occasions, groups), time = self._shape, jnp.arange(self._shape[0])[:, None]
        group, first = jnp.divmod(dealt(params["U"], self.unmarked.capacity), occasions)
        exists = jnp.arange(len(group)) < jnp.sum(params["U"])
        is_marked = exists & jax.random.bernoulli(marking_key, p.yes[first, group])
        fatal = jax.random.bernoulli(loss_key, self.losses[:, None], (occasions, len(group)))
        caught = jnp.where(time == first, 1, p.yes[:, group])
        alive, captures, lost = survival.live(life_key, first, phi.yes[:, group], caught, fatal)
        new, marked = (tally(group, (each & is_marked).T, groups).T for each in (time == first, alive & (time > first)))
        histories = {"captures": (captures & is_marked).T.astype(jnp.int8), "lost": lost}
        unmarked = jnp.reshape(params["U"], (groups, occasions)).T
        return self._observed(histories, is_marked, group), self._counts(phi, unmarked, new, marked)

    def refuse_impossible(self, source: str) -> None:
        freq, new = self.observed["freq"], np.zeros(self._shape[::-1])
        group = self.observed[self.group_key] if self.group_key else np.zeros(len(freq), int)
        np.add.at(new, (group, self.observed["captures"].argmax(1)), freq)
        self.unmarked.refuse_impossible(new, source)

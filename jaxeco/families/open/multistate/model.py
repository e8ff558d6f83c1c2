"""Marked animals that move among states (Arnason 1973; Schwarz, Schweigert and Arnason 1993, Biometrics 49:177-193).

    alive[i, t + 1] ~ Bernoulli(alive[i, t] phi[i, t, state[i, t]] ^ interval[t])    by the state of departure
    state[i, t + 1] ~ Categorical(psi[i, t, state[i, t], :])                          if it survives
    seen[i, t]      ~ Bernoulli(alive[i, t] p[i, t, state[i, t]])                     by the state of arrival

The likelihood is conditional on the first capture and its state. In Pradel's multievent model (2005, Biometrics
61:442-447) a sighting tells the state only with chance delta, so the first state is drawn too, from `initial`.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.chains import Chain, ChainStudy, happens
from jaxeco.families.open.multistate.cautions import several_modes
from jaxeco.families.open.multistate.shares import Shares
from jaxeco.families.open.survival import of_kinds
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.formulas.stacked import Stacked
from jaxeco.terms.links import sigmoid
from jaxeco.terms.node import Arrays, host, static


class MultistateStudy(ChainStudy):
    """The states that can be seen come first, then any that cannot, and last death."""

    phi: Predictor  # [interval, state, kind]
    p: Predictor  # [interval, state that can be seen, kind], at the interval's end
    psi: Shares  # [interval, from, to, kind]
    intervals: np.ndarray | None  # [interval, 1, 1]
    watched: np.ndarray | None  # [interval, 1, kind]
    first_state: np.ndarray  # [row], for simulations
    states: int = static()
    doubts: list[tuple[str, str]] = host(default_factory=list)

    def rates(self, params: Arrays) -> Arrays:
        phi = survival.survival(self.phi.linear(params), self.intervals)
        p = survival.chance(self.p.linear(params), self.watched)
        by_state = {"phi": phi.yes, "dies": phi.no, "p": p.yes, "missed": p.no}
        sizes = (self.states, self.states, self.shape[1], self.shape[1])
        return {"psi": self.psi(params)} | {
            name: jnp.broadcast_to(each, (len(each), size, each.shape[-1]))
            for (name, each), size in zip(by_state.items(), sizes, strict=True)
        }

    def chain(self, rates: Arrays) -> Chain:
        moves = rates["phi"][:, :, None] * rates["psi"]
        from_alive = jnp.concatenate([moves, jnp.broadcast_to(rates["dies"][:, :, None], moves[:, :, :1].shape)], 2)
        from_dead = jnp.broadcast_to(np.eye(self.states + 1)[-1:, :, None], from_alive[:, :1].shape)
        return Chain(jnp.concatenate([from_alive, from_dead], 1), rates["p"], rates["missed"])

    def step(self, key: Array, rates: Arrays, state: Array) -> tuple[Array, Array]:
        survival_key, move_key, sighting_key = jax.random.split(key, 3)
        (survives,) = happens(survival_key, state, in_state(rates["phi"], state))
        destination = jax.random.categorical(move_key, jnp.log(in_state(rates["psi"], state)), axis=0)
        state = jnp.where(survives, destination, self.states)
        (is_seen,) = happens(sighting_key, state, in_state(rates["p"], state))
        return state, is_seen * (state + 1)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        state = jnp.asarray(self.first_state[self.animals])
        events = self.follow(key, self.rates(params), state, state + 1)
        captures, rest = self.with_losses(events, events > 0)
        return {"captures": captures} | rest, {}

    @property
    def blocks(self) -> list[Block]:
        """The blocks of each move's own formula count once, as their stack."""
        parts = parts_of(self, (Stacked, Block))
        return [block for part in parts for block in (part.blocks if isinstance(part, Stacked) else [part])]

    def derived(self, params: Arrays) -> Arrays:
        return self.psi.derived(params)

    def tallies(self, data: Arrays) -> Arrays:
        """Memory shows in the states before and after a sighting, which the model makes independent."""
        events, freq = data["events"], 1.0 * data["freq"]
        codes = jnp.arange(1, self.shape[1] + 1)
        before, now, after = (events[:, at : events.shape[1] - 2 + at, None] == codes for at in range(3))
        return survival.capture_tallies(jnp.minimum(events, 1), freq) | {
            "sightings by state": jnp.einsum("i,its->ts", freq, 1.0 * (events[:, :, None] == codes)),
            "states before and after a sighting": jnp.einsum(
                "i,itb,ita->ba", freq, 1.0 * before, after * now.sum(-1, keepdims=True) * 1.0
            ),
        }

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return self.doubts + several_modes(self, draws)


class MultieventStudy(MultistateStudy):
    """The code after those of the states is a sighting whose state was not told."""

    delta: Predictor  # [occasion, state that can be seen, kind]
    first_shares: Shares  # [occasion, 1, state that can be seen, kind]

    def rates(self, params: Arrays) -> Arrays:
        delta = self.delta.linear(params)
        delta = jnp.broadcast_to(delta, (len(delta), self.shape[1], delta.shape[-1]))
        own = {"delta": sigmoid(delta), "untold": sigmoid(-delta), "initial": self.first_shares(params)[:, 0]}
        return super().rates(params) | own

    def told(self, rates: Arrays, events: Array) -> Array:
        return jnp.where(events[:, None] > self.shape[1], rates["untold"], super().told(rates, events) * rates["delta"])

    def initial(self, rates: Arrays, events: Array, first: Array) -> Array:
        return jnp.where(jnp.arange(len(events))[:, None, None] == first, rates["initial"], 0).sum(0)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """Even a first capture tells of `initial` and delta."""
        return super().pointwise(params, data)[0], 1.0 * data["freq"]

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        first_key, life_key, telling_key = jax.random.split(key, 3)
        rates, kind, first = self.rates(params), self.kind[self.animals], self.first[self.animals]
        shares = jnp.broadcast_to(rates["initial"], (self.shape[0] + 1, *self.shape[1:]))[first, :, kind]
        state = jax.random.categorical(first_key, jnp.log(shares))
        events = self.follow(life_key, rates, state, state + 1)
        delta = in_state(jnp.moveaxis(of_kinds(rates["delta"], kind), 1, 0), events - 1)
        is_untold = (events > 0) & ~jax.random.bernoulli(telling_key, delta)
        captures, rest = self.with_losses(jnp.where(is_untold, self.shape[1] + 1, events), events > 0)
        return {"captures": captures} | rest, {}

    def derived(self, params: Arrays) -> Arrays:
        return super().derived(params) | self.first_shares.derived(params)


def in_state(values: Array, state: Array) -> Array:
    """For each animal, the value [state, ..., animal] of its own state, or 0 if that state has none."""
    return sum((jnp.where(state == at, each, 0) for at, each in enumerate(values)), jnp.zeros(()))

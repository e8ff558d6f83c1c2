"""The Jolly-Seber model in the form of Crosbie and Manly (1985) and Schwarz and Arnason (1996), the CMSA model.

    arrival[i]      ~ Categorical(entry)                                for each of N_super animals
    alive[i, t + 1] ~ Bernoulli(alive[i, t] phi[t] ^ interval[t])       from its arrival on
    y[i, t]         ~ Bernoulli(alive[i, t] p[t])

The likelihood is a multinomial for the first captures, times that of the CJS model for the rest (Link and Barker 2010,
section 11.5). N_super is summed out. It is drawn afterwards, and with it the population at each occasion.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.open import survival
from jaxeco.families.open.confined import Confined
from jaxeco.families.open.jolly_seber.coordinates import Seniority, above_survival, shortcut
from jaxeco.families.open.jolly_seber.counts import Rates, draw_counts, estimate_counts
from jaxeco.families.open.jolly_seber.growth import Growth
from jaxeco.families.open.tails import vanishing_orders
from jaxeco.protocol.study import Study
from jaxeco.sums import markov
from jaxeco.sums.numerics import count_log, tally
from jaxeco.sums.population import MOST_SIMULATED, PopulationSize
from jaxeco.sums.tails import moment_limit
from jaxeco.terms.draws import draw_failures
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, static


class JollySeberStudy(Confined):
    growth: Growth
    p: Predictor  # [occasion, group]
    seniority: Seniority | None
    watched: np.ndarray | None  # [occasion, group]
    losses: np.ndarray  # [occasion]: in a simulation, the chance that a capture is a loss
    groups: tuple[int, ...] = static()
    group_key: str | None = static()

    def _log_marginal(self, seen: Array, log_seen: Array) -> Array:
        """What the number caught adds to the likelihood, from the chance of being caught at all."""
        raise NotImplementedError

    def _draw_total(self, key: Array, seen: Array, log_seen: Array) -> Array:
        raise NotImplementedError

    @property
    def target_accept(self) -> float:  # type: ignore[override]
        """Where a slope on abundance turns positive, growth feeds on itself and the likelihood falls off a cliff."""
        return 0.96 if self.growth.density else Study.target_accept

    @property
    def _shape(self) -> tuple[int, int]:
        return self.growth.shape[0] + 1, self.growth.shape[1]

    def _labelled(self, values: Arrays) -> Arrays:
        """From [time, group] or [group] to the axes of the summary."""
        return {name: value.T.reshape(self.groups + value.shape[:-1]) for name, value in values.items()}

    def _rates(self, params: Arrays) -> Rates:
        phi, entry = self.growth.rates(params)
        return Rates(entry, phi, survival.chance(self.p.linear(params), self.watched).spread(self._shape))

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Birth rates compound, so a start far out is very far out."""
        if self.seniority is not None:
            return super().first_position(key, data) / 2 + self.seniority.near(data["new"])
        return super().first_position(key, data) / (10 if self.growth.rate else 3 if self.growth.f else 1)

    def is_possible(self, params: Arrays) -> Array | None:
        """A population cannot shrink faster than its animals die."""
        return jnp.all(self.growth.rate(params) > self.growth.phi(params)) if self.growth.rate else None

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        """The data fix entry[t] p[t] far better than either, so the sampler's shares are those of that product.

        Where phi and p are free at every occasion too, `seniority` does better still.
        """
        if self.seniority is not None:
            return self.seniority.constrain(position)
        params, log_prior = super().constrain(position, hidden, data)
        if (level := self._growth_level) is not None:
            lift, log_jacobian = above_survival(self.growth, params)
            params, log_prior = super().constrain(position + lift * level, hidden, data)
            return params, log_prior + log_jacobian
        if self.growth.shares is None or self.growth.has_fixed_shares or self.p.shape[0] == 1:
            return params, log_prior
        p = survival.chance(self.p.linear(params)).yes
        is_own = self.growth.shares.shape[:-1] == self.groups and p.shape[1] > 1
        p = p.T.reshape(params["entry"].shape) if is_own else p.mean(1)
        scale = p * jnp.sum(params["entry"] / p, -1, keepdims=True)
        concentration = np.array(self.growth.shares.runs[0][0]["concentration"])
        return params | {"entry": params["entry"] / scale}, log_prior - jnp.sum(concentration * jnp.log(scale))

    @property
    def _growth_level(self) -> np.ndarray | None:
        """1 at the coordinate that is the intercept of log(lambda), if there is one."""
        if self.growth.rate is None or not self.growth.has_free_level:
            return None
        name = self.growth.rate.blocks[0].name
        return np.array(
            [block.name == name and at == 0 for block in self.free_blocks for at in range(block.size)], float
        )

    def reduce(self, observed: Arrays) -> Arrays:
        captures, (occasions, groups) = observed["captures"], self._shape
        if self.group_key is not None and self.group_key not in observed:
            raise InputError(
                f"The model to fit with needs each animal's {self.group_key}, which the simulating model lacks. "
                "Use the same groups in a formula of that model."
            )
        group = observed[self.group_key] if self.group_key else jnp.zeros(len(captures), int)
        lost, weight = observed.get("lost", group < 0), observed["freq"] * captures.any(1).astype(float)
        data = survival.margins(captures, lost, weight, group, groups)
        new = tally(group, (data["first"][:, None] == jnp.arange(occasions)) * weight[:, None], groups).T
        return data | {"group": group, "lost": lost, "weight": weight, "new": new, "seen": new.sum(0)}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        if "_log_first" in params:
            phi, p = shortcut(params, "phi"), shortcut(params, "p")
            firsts, log_seen = data["new"] * params["_log_first"], params["_log_seen"]
        else:
            _, phi, p = rates = self._rates(params)
            first = rates.first_capture
            firsts, log_seen = count_log(data["new"], first), jnp.log(first.sum(0))
        total = (
            firsts.sum() + survival.log_recaptures(phi, p.later(), data) + self._log_marginal(data["seen"], log_seen)
        )
        return total if (is_possible := self.is_possible(params)) is None else jnp.where(is_possible, total, -jnp.inf)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        rates, group = self._rates(params), data["group"]
        first = rates.first_capture
        phi, p = (chance.spread(self.growth.shape, group) for chance in (rates.phi, rates.p.later()))
        given_caught = jnp.where(data["weight"] > 0, (first / first.sum(0))[data["first"], group], 1)
        return jnp.log(given_caught) + survival.filter_histories(phi, p, data), data["weight"]

    def derived(self, params: Arrays) -> Arrays:
        positive = {"correlation_positive": 1.0 * (params["correlation"] > 0)} if self.growth.process else {}
        return self._labelled(self.growth.derived(params)) | positive

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        (total_key, counts_key), rates = jax.random.split(key), self._rates(params)
        total = self._draw_total(total_key, data["seen"], jnp.log(jnp.minimum(rates.first_capture.sum(0), 1)))
        return self._labelled({"N_super": total} | draw_counts(counts_key, rates, data, total - data["seen"]))

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        rates = self._rates(params)
        caught = rates.first_capture.sum(0)
        unseen = data["seen"] * (1 - caught) / caught
        variance = unseen / caught
        pairs = {"N_super": (data["seen"] + unseen, variance)} | estimate_counts(rates, data, unseen, variance)
        means, variances = (self._labelled({name: pair[at] for name, pair in pairs.items()}) for at in (0, 1))
        return {name: (means[name], variances[name]) for name in pairs}

    def number_seen(self, data: Arrays) -> Arrays:
        known_alive = data["new"] + jnp.pad(data["caught"] + data["missed"], ((1, 0), (0, 0)))
        return self._labelled({"N_super": data["seen"], "N": known_alive, "U": data["new"]})

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The number of captures, as in MARK."""
        return jnp.sum(data["new"]) + jnp.sum(data["caught"])

    def _moment_limits(self, orders: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        """`orders` takes each group's order as its p vanishes, and the number of groups whose p vanishes with it."""
        caught, freq, (occasions, groups) = self.observed["captures"] > 0, self.observed["freq"], self._shape
        group = self.observed[self.group_key] if self.group_key else np.zeros(len(freq), int)
        recaptures = np.zeros((groups, occasions))
        np.add.at(recaptures, group, (caught & (caught.cumsum(1) > 1)) * freq[:, None])
        watched = np.ones(self._shape, bool) if self.watched is None else self.watched
        each = vanishing_orders(self.p, recaptures.T, [watched & (np.arange(groups) == own) for own in range(groups)])
        cells = np.zeros(self._shape, int) + (0 if self.p.cells is None else self.p.cells.index)
        _, alike, counts = np.unique(cells, axis=1, return_inverse=True, return_counts=True)
        limits = np.broadcast_to(orders(each, counts[alike.ravel()]), groups)
        sizes = {"N_super": 1, "N": occasions, "U": occasions, "B": occasions - 1}
        return {name: np.repeat(limits, size) for name, size in sizes.items()}

    def tallies(self, data: Arrays) -> Arrays:
        return survival.capture_tallies(data["captures"], data["weight"])

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        if np.any(np.abs(truth.get("correlation", 0)) > 1) or np.any(truth.get("process_sd", np.zeros(1)) < 0):
            raise InputError("In [truth], correlation lies between -1 and 1, and process_sd is 0 or more. Mend them.")
        if self.growth.rate:
            mend = "Keep growth above phi, in [truth] and in [priors]."
            self.refuse_impossible_truth(truth, f"With these values or priors, births would be negative. {mend}")
        return super().ready_to_simulate(truth)

    def _lives(self, key: Array, params: Arrays, group: Array) -> tuple[Arrays, Arrays]:
        """The histories of some animals of these groups, and what each adds to the latents [..., animal]."""
        arrival_key, life_key, loss_key = jax.random.split(key, 3)
        entry, phi, p = self._rates(params)
        arrival = markov.draw_state(jax.random.uniform(arrival_key, group.shape), entry[:, group])
        fatal = jax.random.bernoulli(loss_key, self.losses[:, None], (len(entry), len(group)))
        alive, captures, lost = survival.live(life_key, arrival, phi.yes[:, group], p.yes[:, group], fatal)
        latents = {
            "N_super": jnp.ones(len(group), bool),
            "N": alive,
            "B": arrival == jnp.arange(1, len(entry))[:, None],
            "U": alive & (jnp.cumsum(captures, 0) == captures),
        }
        return {"captures": captures.T.astype(jnp.int8), "lost": lost}, latents

    def _totals(self, latents: Arrays, exists: Array, group: Array) -> Arrays:
        return {name: tally(group, (each & exists).T, self._shape[1]).T for name, each in latents.items()}

    def _observed(self, histories: Arrays, exists: Array, group: Array) -> Arrays:
        return histories | {"freq": exists.astype(int)} | ({self.group_key: group} if self.group_key else {})


def dealt(sizes: Array | np.ndarray, slots: int) -> Array:
    """The group of each slot, when the groups take their `sizes` in turn."""
    return (jnp.arange(slots)[:, None] >= jnp.cumsum(jnp.ravel(sizes))[:-1]).sum(1)


class FullStudy(JollySeberStudy):
    total: PopulationSize

    def _log_marginal(self, seen: Array, log_seen: Array) -> Array:
        return self.total.log_marginal(seen.reshape(self.groups), log_seen.reshape(self.groups))

    def _draw_total(self, key: Array, seen: Array, log_seen: Array) -> Array:
        return self.total.draw_given(key, seen.reshape(self.groups), log_seen.reshape(self.groups)).ravel()

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        group = dealt(params["N_super"], self.total.capacity)
        exists = jnp.arange(len(group)) < jnp.sum(params["N_super"])
        histories, latents = self._lives(key, params, group)
        return self._observed(histories, exists, group), self._labelled(self._totals(latents, exists, group))

    def moment_limits(self) -> dict[str, np.ndarray]:
        return self._moment_limits(partial(moment_limit, self.total))

    def refuse_impossible(self, source: str) -> None:
        freq = self.observed["freq"]
        group = self.observed[self.group_key] if self.group_key else np.zeros(len(freq), int)
        self.total.refuse_impossible(np.bincount(group, freq), source)


class ConditionalStudy(JollySeberStudy):
    """As in Pradel (1996). N_super is the number of animals that it took for so many to be caught."""

    caught: np.ndarray  # [group]: the numbers that a simulation catches
    rows: int = static(default=0)

    def _log_marginal(self, seen: Array, log_seen: Array) -> Array:
        return -jnp.sum(seen * log_seen)

    def _draw_total(self, key: Array, seen: Array, log_seen: Array) -> Array:
        return jnp.where(seen > 0, seen + draw_failures(key, jnp.maximum(seen, 1), log_seen), 0)

    def moment_limits(self) -> dict[str, np.ndarray]:
        return self._moment_limits(lambda orders, _: orders)

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        if not 0 < self.caught.sum() <= MOST_SIMULATED:
            raise InputError(f"From 1 to {MOST_SIMULATED:,} caught animals can be simulated. Set caught in [design].")
        return super().ready_to_simulate(truth).replace(rows=int(self.caught.sum()))

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """Animals come in batches, until enough of each group have been caught."""
        group, caught = dealt(self.caught, self.rows), jnp.asarray(self.caught, float)

        def batch(state: tuple[Array, Array, Arrays, Arrays]) -> tuple[Array, Array, Arrays, Arrays]:
            number, have, kept, totals = state
            histories, latents = self._lives(jax.random.fold_in(key, number), params, group)
            seen = histories["captures"].any(1)
            more = tally(group, seen, len(caught))
            rank = jnp.cumsum(seen) - seen + (have - jnp.cumsum(more) + more)[group]
            exists = rank < caught[group]
            row = jnp.where(exists & seen, rank + (jnp.cumsum(caught) - caught)[group], self.rows).astype(int)
            kept = {name: kept[name].at[row].set(histories[name], mode="drop") for name in kept}
            return number + 1, have + more, kept, jax.tree.map(jnp.add, totals, self._totals(latents, exists, group))

        def is_short(state: tuple[Array, Array, Arrays, Arrays]) -> Array:
            return jnp.any(state[1] < caught) & (state[0] < 10 * MOST_SIMULATED // self.rows)

        histories, latents = self._lives(key, params, group)
        empty = jax.tree.map(jnp.zeros_like, (caught, histories, self._totals(latents, group >= 0, group)))
        _, _, kept, totals = jax.lax.while_loop(is_short, batch, (jnp.int32(0), *empty))
        return self._observed(kept, group >= 0, group), self._labelled(totals)

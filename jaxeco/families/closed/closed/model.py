"""Closed populations (Otis and others 1978; Link and Barker 2010, chapter 9).

    y[i, t]       ~ Bernoulli(p[i, t])        for each of N animals; those never caught are unknown
    logit p[i, t] = formula + effect[i]

The formula may hold `time` (Mt), `behaviour` (Mb) and covariates, and the effect is the heterogeneity (Mh). With n
animals seen and N summed out for each group,

    L = prod_i P(history_i | z_i) f(z_i)  *  sum_N prior(N) N! / (N - n)! (1 - s)^(N - n)

where z are an animal's covariates, with density f, and s = E[1 - P(never caught | z)] is the chance of being seen.
conditional.py has the likelihood given the animals seen.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.closed.cautions import mixing_cautions, sensitivity_cautions
from jaxeco.families.closed.histories import Trapping, count_trials, history_tallies, logits, weights_of
from jaxeco.protocol.study import Study
from jaxeco.sums.heterogeneity import Alike
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.tails import moment_limit
from jaxeco.sums.unseen_covariates import CovariateModel, without_design_rows
from jaxeco.terms.covariates.kinds import Group
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, host


class TrappedStudy(Study):
    """What the full and the conditional likelihood share."""

    mixing: Alike
    trapping: Trapping
    seen: np.ndarray = host()  # [group]
    tails: np.ndarray = host()  # [2, group]: see `orders_by_group`.

    def _log_histories(self, params: Arrays, p: Predictor, rows: Arrays) -> Array:
        """log P(history | z) for each row."""
        logit = logits(p, params)
        rest = self.mixing.log_rest(params, logit, rows["trials"], rows["times"])
        return ((rows["hits"] * logit).sum(0) + rest).ravel()

    def derived(self, params: Arrays) -> Arrays:
        return self.mixing.derived(params)

    def tallies(self, data: Arrays) -> Arrays:
        return history_tallies(data)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return sensitivity_cautions(self.mixing, draws, self.seen.sum())

    def maximum_cautions(self, estimates: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return mixing_cautions(self.mixing, float(estimates["N"].sum()), self.seen.sum())


class ClosedStudy(TrappedStudy):
    total: PopulationSize  # a scalar, or [group]
    p: Predictor  # [node, state, occasion]
    covariates: CovariateModel

    @property
    def _on_nodes(self) -> bool:
        """Whether every animal has the p of some node, so that animals can be pooled."""
        return self.p.shape[0] == 1 or self.covariates.is_discrete

    def reduce(self, observed: Arrays) -> Arrays:
        weight = weights_of(observed)
        data = self.covariates.reduce(observed, weight, self.p)
        node = jnp.broadcast_to(self.covariates.node_of(data), weight.shape)
        group_of_node = np.arange(self.covariates.size) * self.total.first.size // self.covariates.size
        group = jnp.asarray(group_of_node)[node]
        rows = count_trials(observed, self.p)
        return data | {
            "group": group,
            "seen": tally(group, weight, self.total.first.size).reshape(self.total.first.shape),
            "p": data["p"].transposed(),
            "p on nodes": self.p.transposed(),
            "unmarked": self.trapping.unmarked_trials(group_of_node, self.p),
            "rows": rows,
            "pooled": self._pooled(observed, rows, weight, node * (self.p.shape[0] > 1)),
        }

    def _pooled(self, observed: Arrays, rows: Arrays, weight: Array, node: Array) -> Arrays:
        """Sufficient statistics: all the hits, and how many animals (`count`) had each set of trials and times."""
        nodes, occasions = self.p.shape[0], observed["captures"].shape[1]

        def summed(counts: Array) -> Array:
            return tally(node, (counts * weight).T, nodes).T if self._on_nodes else counts * weight

        hits = summed(rows["hits"])
        if type(self.mixing) is Alike:
            return {"hits": hits, "trials": summed(rows["trials"]), "times": jnp.zeros(()), "count": jnp.ones(())}
        # The trials of an animal that is always at risk follow from the occasion of its first capture.
        firsts = occasions if self.p.shape[1] > 1 else 1
        is_regular = self._on_nodes and not {"lost", "watched"} & set(observed)
        if not is_regular or firsts * occasions * nodes > len(weight):
            return rows | {"hits": rows["hits"] * weight, "count": weight}
        first, times = observed["captures"].argmax(1) * (firsts > 1), jnp.maximum(rows["times"].astype(int) - 1, 0)
        count = tally((first * occasions + times) * nodes + node, weight, firsts * occasions * nodes)
        return {
            "hits": hits,
            "trials": count_trials({"captures": np.eye(firsts, occasions)}, self.p)["trials"].swapaxes(1, 3),
            "times": jnp.arange(1.0, occasions + 1)[:, None],
            "count": count.reshape(firsts, occasions, nodes),
        }

    def _log_seen(self, params: Arrays, data: Arrays) -> Array:
        chance = self.mixing.chance_seen(params, logits(data["p on nodes"], params), data["unmarked"]).ravel()
        if len(chance) > 1:
            chance = (chance * jnp.exp(self.covariates.log_weights(params))).reshape(self.total.first.size, -1).sum(1)
        return jnp.broadcast_to(jnp.minimum(jnp.log(chance), 0), (self.total.first.size,)).reshape(
            self.total.first.shape
        )

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        pooled = data["pooled"]
        is_by_row = not self._on_nodes or pooled["count"].ndim == 1
        logit = logits(data["p" if is_by_row else "p on nodes"], params)
        rest = self.mixing.log_rest(params, logit, pooled["trials"], pooled["times"])
        histories = jnp.sum(pooled["hits"] * logit) + jnp.sum(pooled["count"] * rest)
        if self.covariates.parts:
            histories += self.covariates.log_total(params, data)
        return histories + self.total.log_marginal(data["seen"], self._log_seen(params, data))

    def log_constant(self, data: Arrays) -> Array:
        return self.total.log_constant(data["seen"])

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        histories = self._log_histories(params, data["p"], data["rows"])
        log_seen = self._log_seen(params, data).ravel()[data["group"]]
        return histories + self.covariates.log_density(params, data) - log_seen, data["weight"]

    def _with_total(self, sizes: Array) -> Arrays:
        return {"N_total": sizes.sum()} if sizes.ndim else {}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        animals, sizes = self.total.capacity, jnp.asarray(params["N"])
        covariate_key, own_key, capture_key = jax.random.split(key, 3)
        place = (jnp.arange(animals)[:, None] >= jnp.cumsum(sizes.ravel())).sum(1)
        group, exists = jnp.minimum(place, self.total.first.size - 1), place < self.total.first.size
        covariates = self.covariates.draw(covariate_key, params, animals, group)
        p = self.mixing.draw(own_key, params, self.covariates.at(self.p, covariates).linear(params), animals)
        observed = self.trapping.capture(capture_key, p, group) | covariates | {"freq": exists.astype(int)}
        return observed, self._with_total(sizes)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        sizes = self.total.draw_given(key, data["seen"], self._log_seen(params, data))
        return {"N": sizes} | self._with_total(sizes)

    def number_seen(self, data: Arrays) -> Arrays:
        return {"N": data["seen"]} | self._with_total(data["seen"])

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        size, variance = self.total.estimate(data["seen"], self._log_seen(params, data))
        return {"N": (size, variance)} | {
            name: (total, variance.sum()) for name, total in self._with_total(size).items()
        }

    @property
    def pointwise_of(self) -> list[str] | None:
        return sorted(part.key for part in self.covariates.parts if not isinstance(part, Group)) or None

    @property
    def response(self) -> Arrays:
        return without_design_rows(self.observed)

    @property
    def explained(self) -> Arrays:
        return {part.key: self.observed[part.key] for part in self.covariates.parts}

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.seen, source)

    def moment_limits(self) -> dict[str, float | np.ndarray]:
        limits = moment_limit(self.total, *self.tails)
        return {"N": limits, "N_total": limits.min(), **self.mixing.moment_limits()}

"""The likelihood given the animals seen (Huggins 1989, Biometrika 76:133-140), which needs no covariate model.

    L = prod_i P(history_i | z_i) / s_i,    s_i = 1 - P(never caught | z_i)

Each animal seen stands for a geometric number of animals like it, 1 / s_i on average. So the mean and variance of N
are Horvitz and Thompson's, and where s is the same for all, N has its posterior under the Reciprocal prior.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.closed.closed.model import TrappedStudy
from jaxeco.families.closed.histories import count_trials, logits, weights_of
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import MOST_SIMULATED
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.draws import draw_failures
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities, sigmoid
from jaxeco.terms.node import Arrays, static


class ConditionalStudy(TrappedStudy):
    """The animals seen and their covariates are the design, and `row` in the observed data points into it.

    Animals that another model simulated bring their own covariates, at which p is read from `p_on_nodes`.
    """

    p: Predictor  # [row, state, occasion]
    freq: np.ndarray  # [row]
    group: np.ndarray  # [row]
    nodes: CovariateModel | None
    p_on_nodes: Predictor | None
    grouped: bool = static()
    capacity: int = static()

    def _animals(self, observed: Arrays, weight: Array) -> tuple[Predictor, Array]:
        if "row" in observed:
            return self.p.take(observed["row"]), jnp.asarray(self.group)[observed["row"]]
        if self.nodes is None or self.p_on_nodes is None:
            raise InputError(
                "This conditional model cannot be fitted to another model's animals, since its formula for p cannot "
                "be computed for every value of their covariates. Simulate from a conditional model."
            )
        data = self.nodes.reduce(observed, weight, self.p_on_nodes)
        group = self.nodes.node_of(data) * len(self.trapping.active) // self.nodes.size
        return data["p"], jnp.broadcast_to(group, weight.shape)

    def reduce(self, observed: Arrays) -> Arrays:
        weight = weights_of(observed)
        p, group = self._animals(observed, weight)
        unmarked = self.trapping.unmarked_trials(group, p)
        return count_trials(observed, p) | {"weight": weight, "group": group, "p": p.transposed(), "unmarked": unmarked}

    def _log_seen(self, params: Arrays, data: Arrays) -> Array:
        chance = self.mixing.chance_seen(params, logits(data["p"], params), data["unmarked"]).ravel()
        return jnp.broadcast_to(jnp.minimum(jnp.log(chance), 0), data["weight"].shape)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return self._log_histories(params, data["p"], data) - self._log_seen(params, data), data["weight"]

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return jnp.vdot(*self.pointwise(params, data))

    def log_constant(self, data: Arrays) -> Array:
        return jnp.zeros(())

    def _sizes(self, each: Array, group: Array) -> Arrays:
        sizes = tally(group, each, len(self.trapping.active))
        return {"N": sizes, "N_total": sizes.sum()} if self.grouped else {"N": sizes[0]}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """Animals like each one of the design are tried until one is caught, and N counts all that were tried."""
        first_key, capture_key, tried_key = jax.random.split(key, 3)
        row = jnp.repeat(jnp.arange(len(self.freq)), jnp.asarray(self.freq), total_repeat_length=self.capacity)
        exists = jnp.arange(self.capacity) < self.freq.sum()
        p, group = self._animals({"row": row}, jnp.ones(len(row)))
        logit, active = p.linear(params), jnp.asarray(self.trapping.active)[group][:, None]
        effect, log_share = self.mixing.effects(params)
        log_p, log_q = log_probabilities(logit[:, :1] + effect[:, None])  # [animal, effect, occasion]
        missed_before = jnp.cumsum(active * log_q, 2) - active * log_q
        log_first = jnp.where(active, log_share[:, None] + missed_before + log_p, -jnp.inf).reshape(self.capacity, -1)
        own, first_at = jnp.divmod(jax.random.categorical(first_key, log_first), active.shape[2])
        observed = self.trapping.capture(capture_key, sigmoid(logit + effect[own, None, None]), group, first_at)
        tried = 1 + draw_failures(tried_key, jnp.ones(self.capacity), jnp.minimum(jax.nn.logsumexp(log_first, 1), 0))
        return observed | {"freq": exists.astype(int), "row": row}, self._sizes(exists * tried, group)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        weight = data["weight"]
        unseen = draw_failures(key, jnp.maximum(weight, 1), self._log_seen(params, data))
        return self._sizes(weight + (weight > 0) * unseen, data["group"])

    def number_seen(self, data: Arrays) -> Arrays:
        return self._sizes(data["weight"], data["group"])

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        each = jnp.exp(-self._log_seen(params, data))
        sizes, variances = (self._sizes(data["weight"] * part, data["group"]) for part in (each, each * (each - 1)))
        return {name: (sizes[name], variances[name]) for name in sizes}

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> "ConditionalStudy":
        if self.freq.sum() > MOST_SIMULATED:
            raise InputError(f"At most {MOST_SIMULATED:,} animals can be simulated. Lower caught in [design].")
        return super().ready_to_simulate(truth)

    @property
    def explained(self) -> Arrays:
        return {"given the animals seen, in the groups": self.group}

    def moment_limits(self) -> dict[str, float | np.ndarray]:
        return {"N": self.tails[0], "N_total": self.tails[0].min(), **self.mixing.moment_limits()}

"""Two observers (Laake and Borchers 2004, in Advanced Distance Sampling, chapter 6).

    logit p_j(x, z) = sighting    that observer j sees an object, given that the other did

The objects whose distances count are those that either saw, with p = p_1 + p_2 - p_1 p_2, or in trials those that
observer 1 saw, with p = p_1. Such an object is detected with the chance p(x) under full independence, and p(0) g(x)
under point independence. Who saw it then has the chances p_1 (1 - p_2), (1 - p_1) p_2 and p_1 p_2, each over p. In
trials, each object that observer 2 saw is instead a Bernoulli(p_1) trial of observer 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.layouts.distances.pairs import BOTH, FIRST, SECOND
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, Node, static

DISTANCES = 41
"""The formula is worked out at this many distances from 0 to the truncation, and is linear between them."""


class Where(NamedTuple):
    """Objects, or the cells that stand for unseen ones: their sigma, their weights on the nodes, and their kind."""

    sigma: Predictor | None
    nodes: list[tuple[Array, Array]]
    kind: Array


class Observers(Node):
    sighting: Predictor  # [node, distance, observer, kind]
    is_trial: bool = static()
    is_full: bool = static()

    def at(self, u: Array, where: Where) -> Predictor:
        """The predictor [observer, ...] at the shares `u` of the truncation distance."""

        def read(table: Array | np.ndarray) -> Array:
            nodes, distances, _, kinds = table.shape
            place = u * (distances - 1)

            def row(node: Array, step: Array) -> Array:
                own = jnp.asarray(table)[node % nodes, step.astype(int) % distances, :, where.kind % kinds]
                return jnp.moveaxis(own, -1, 0)

            if not jnp.issubdtype(table.dtype, jnp.floating):
                return row(where.nodes[len(where.nodes) // 2][0], jnp.round(place))
            low = jnp.clip(jnp.floor(place), 0, max(distances - 2, 0))
            sides = (low, 1 - (place - low)), (low + 1, place - low)
            return jnp.asarray(sum(one * other * row(node, step) for node, one in where.nodes for step, other in sides))

        return self.sighting.moved(read)

    def _log_chances(self, params: Arrays, sighting: Predictor) -> tuple[Array, Array, Array]:
        """For each observer log p_j and log(1 - p_j), and then log p."""
        linear = sighting.linear(params)
        log_p, log_q = log_probabilities(jnp.broadcast_to(linear, (2, *linear.shape[1:])))
        return log_p, log_q, log_p[0] if self.is_trial else jnp.logaddexp(log_p[0], log_q[0] + log_p[1])

    def log_counted(self, params: Arrays, u: Array, where: Where) -> Array:
        """log p."""
        return self._log_chances(params, self.at(u, where))[2]

    def log_histories(self, params: Arrays, data: Arrays) -> Array:
        """For each object, the chance of who saw it."""
        log_p, log_q, log_either = self._log_chances(params, data["sighting"])
        by_first, by_second = data["seen_by"] != SECOND, data["seen_by"] != FIRST
        first = jnp.where(by_first, log_p[0], log_q[0])
        if self.is_trial:
            return jnp.where(by_second, first, 0)
        return first + jnp.where(by_second, log_p[1], log_q[1]) - log_either

    def chance(self, params: Arrays, u: Array, where: Where) -> Array:
        """p, for the simulator."""
        each = self.at(u, where)(params)[:, 0]
        return each[0] if self.is_trial else 1 - (1 - each[0]) * (1 - each[-1])

    def simulate(self, key: Array, params: Arrays, u: Array, where: Where, chance: Array, counted: Array) -> Array:
        """Who saw each object, or 0, given whether it was `counted`, which it was with this `chance`."""
        each, (luck, other_luck) = self.at(u, where)(params)[:, 0], jax.random.uniform(key, (2, len(counted)))
        one, other = each[0], each[-1]
        if self.is_trial:
            # Observer 2 is about as good, and favours what observer 1 missed so far that p_1 of the trials succeed.
            odds = chance * (1 - one) / jnp.maximum((1 - chance) * one, 1e-30)
            second = luck < one * jnp.where(counted, 1 / jnp.maximum(odds, 1), jnp.minimum(odds, 1))
            return FIRST * counted + SECOND * second
        first = luck * (1 - (1 - one) * (1 - other)) < one
        return counted * jnp.where(first, jnp.where(other_luck < other, BOTH, FIRST), SECOND)

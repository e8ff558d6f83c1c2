"""Priors that are confined to the values at which a model's probabilities are possible."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.protocol.compiled import compiled
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_PRIOR_DRAWS = 100_000


class Confined(Study):
    def is_possible(self, params: Arrays) -> Array | None:
        """None where every value is."""
        return None

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        """By rejection."""

        def attempt(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
            return state[0] + 1, Study.draw_prior(self, jax.random.fold_in(key, state[0]), truth)

        def is_rejected(state: tuple[Array, Arrays]) -> Array:
            return (state[0] < MOST_PRIOR_DRAWS) & ~jnp.asarray(self.is_possible(state[1]))

        if self.is_possible(params := super().draw_prior(key, truth)) is None:
            return params
        return jax.lax.while_loop(is_rejected, attempt, attempt((jnp.int32(0), {})))[1]

    def refuse_impossible_truth(self, truth: Mapping[str, np.ndarray], message: str) -> None:
        if not _can_be_drawn(self, {name: values for name, values in truth.items() if name in self.parameters}):
            raise InputError(message)


@compiled
def _can_be_drawn(study: Confined, truth: Arrays) -> Array | None:
    return study.is_possible(study.draw_prior(jax.random.key(0), truth))

"""The sum of each animal's likelihood over the cells of the mask.

An animal uses few of the terms. A CPU adds those few, an animal at a time, and an accelerator takes matrix products.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def product(weights: Array | np.ndarray, rows: Array) -> Array:
    """A matrix product. With one row it is written out, so that XLA fuses it with its neighbours."""
    return weights * rows if len(rows) == 1 else jnp.matmul(weights, rows, precision="highest")


class Uses(NamedTuple):
    """How often [animal, term] each animal uses each term. `order` lists first those that it does, `used` in all."""

    times: Array
    order: Array
    used: Array

    @classmethod
    def of(cls, times: Array) -> Self:
        return cls(times, jnp.argsort(times == 0, 1, stable=True), jnp.sum(times != 0, 1))


@jax.custom_jvp
def summed_over_cells(uses: Uses, terms: Array) -> Array:
    """sum_i log sum_m exp(times[i] @ terms[:, m]) over the animals that use any, as a function of `terms` alone."""
    return jax.lax.platform_dependent(uses, terms, cpu=_one_by_one, default=_all_at_once)[0]


@summed_over_cells.defjvp
def _summed_jvp(primals: tuple[Uses, Array], tangents: tuple[Uses, Array]) -> tuple[Array, Array]:
    value, gradient = jax.lax.platform_dependent(*primals, cpu=_one_by_one, default=_all_at_once)
    return value, jnp.sum(gradient * tangents[1])


def _all_at_once(uses: Uses, terms: Array) -> tuple[Array, Array]:
    logs = product(uses.times, terms)
    value = jnp.sum(jnp.where(uses.used > 0, jax.nn.logsumexp(logs, 1), 0))
    return value, product(uses.times.T, jax.nn.softmax(logs, 1))


def _one_by_one(uses: Uses, terms: Array) -> tuple[Array, Array]:
    def with_animal(animal: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        order, times, count = uses.order[animal], uses.times[animal], uses.used[animal]
        logs = jax.lax.fori_loop(
            0, count, lambda at, logs: logs + times[order[at]] * terms[order[at]], jnp.zeros_like(terms[0])
        )
        top = logs.max()
        shares = jnp.exp(logs - top)
        total = shares.sum()

        def spread(at: Array, gradient: Array) -> Array:
            row = gradient[order[at]] + times[order[at]] / total * shares
            return jax.lax.dynamic_update_index_in_dim(gradient, row, order[at], 0)

        return totals[0] + jnp.where(count > 0, top + jnp.log(total), 0), jax.lax.fori_loop(0, count, spread, totals[1])

    last = jnp.max(jnp.where(uses.used > 0, jnp.arange(len(uses.used)) + 1, 0))
    return jax.lax.fori_loop(0, last, with_animal, (jnp.zeros((), terms.dtype), jnp.zeros_like(terms)))

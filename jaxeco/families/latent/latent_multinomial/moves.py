"""Metropolis steps on a latent table, along any moves that keep the recorded counts fixed."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.latent.counts import log_size_prior
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.node import Node

LEAST_STEPS, STEPS_A_MOVE = 16, 2


class Moves(Node):
    """Each move as the few `cells` that it changes and their `changes`, [move, entry], padded with changes of 0."""

    cells: np.ndarray
    changes: np.ndarray

    @classmethod
    def of(cls, moves: np.ndarray) -> Self:
        cells = np.argsort(moves == 0, 1, kind="stable")[:, : np.count_nonzero(moves, 1).max(initial=1)]
        return cls(cells=cells.astype(np.int32), changes=np.take_along_axis(moves, cells, 1).astype(float))

    def descend(self, table: Array, most: Array) -> Array:
        """Take the best move while it lessens the negative counts and the excess of the total over `most`.

        With a Graver basis this ends at a feasible table if there is one, since the cost is separable and convex.
        """
        if not len(self.cells):
            return table
        cells, changes = jnp.concatenate([self.cells] * 2), jnp.concatenate([self.changes, -self.changes])

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            table = state[0]
            gain = (jnp.minimum(table[cells] + changes, 0) - jnp.minimum(table[cells], 0)).sum(1)
            gain += jnp.minimum(most - table.sum() - changes.sum(1), 0) - jnp.minimum(most - table.sum(), 0)
            best = jnp.argmax(gain)
            return table.at[cells[best]].add(changes[best] * (gain[best] > 0)), gain[best] > 0

        return jax.lax.while_loop(lambda state: state[1], step, (table, jnp.bool_(True)))[0]

    def sweep(
        self, key: Array, table: Array, size: Array, log_cells: Array, log_unseen: Array, total: PopulationSize
    ) -> Array:
        """Steps along moves taken at random. Half of them keep N, and the others keep the number never recorded."""
        if not len(self.cells):
            return table

        def step(state: tuple[Array, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            (table, size, unseen), (cells, changes, luck) = state, inputs
            counts = table[cells]
            # The room along a line is the same from each of its points, so steps scaled by it are symmetric.
            room = jnp.floor(counts / jnp.abs(changes))
            ends = jnp.stack([jnp.where(side, room, jnp.inf).min() for side in (changes > 0, changes < 0)])
            length = jnp.ceil(luck[0] * jnp.exp(luck[1] * jnp.log1p(ends.sum())))
            change = jnp.where(luck[2] < 0.5, length, -length) * changes
            growth, keeps_size = change.sum(), luck[3] < 0.5
            new_size, new_unseen = size + growth * ~keeps_size, unseen - growth * keeps_size

            def log_weight(counts: Array, size: Array, unseen: Array) -> Array:
                ways = log_factorial(size) - log_factorial(jnp.append(counts, unseen)).sum()
                return log_size_prior(total, size) + ways

            log_ratio = log_weight(counts + change, new_size, new_unseen) - log_weight(counts, size, unseen)
            log_ratio += jnp.sum(change * log_cells[cells]) + (new_unseen - unseen) * log_unseen
            accept = jnp.log(luck[4]) < log_ratio
            moved = jnp.where(accept, counts + change, counts)

            def write(entry: Array, table: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(table, moved[entry], cells[entry], 0)

            table = jax.lax.fori_loop(0, len(cells), write, table)
            return (table, jnp.where(accept, new_size, size), jnp.where(accept, new_unseen, unseen)), None

        luck = jax.random.uniform(key, (max(LEAST_STEPS, STEPS_A_MOVE * len(self.cells)), 6))
        picks = (luck[:, 5] * len(self.cells)).astype(int)
        inputs = jnp.asarray(self.cells)[picks], jnp.asarray(self.changes)[picks], luck
        return jax.lax.scan(step, (table, size, size - table.sum()), inputs)[0][0]  # type: ignore[arg-type]

"""A matrix product that stays quick within a compiled loop on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

FEWEST_BY_ROWS = 20_000
"""Multiplications. Fewer do not repay a loop."""


def matmul(left: Array | np.ndarray, right: Array) -> Array:
    """There XLA multiplies two matrices a number at a time, but a vector and a matrix five times as fast."""

    def whole(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    def by_rows(left: Array, right: Array) -> Array:
        return jax.lax.map(lambda row: whole(row, right), left)

    if len(left) == 1 or len(left) * right.size < FEWEST_BY_ROWS:
        return whole(jnp.asarray(left), right)
    return jax.lax.platform_dependent(jnp.asarray(left), right, cpu=by_rows, default=whole)

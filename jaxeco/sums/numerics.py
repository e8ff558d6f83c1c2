"""Arithmetic on probabilities and counts that stays finite, with its gradient, at the extremes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    near_zero = x > -0.693
    return jnp.where(
        near_zero,
        jnp.log(-jnp.expm1(jnp.where(near_zero, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near_zero, -1, x))),
    )


def count_log(count: ArrayLike, probability: Array) -> Array:
    """count * log(probability), where an event that never happened adds nothing to the value or the gradient."""
    return jnp.log(jnp.where(jnp.asarray(count) > 0, probability, 1)) * count


def tally(index: Array | np.ndarray, weight: ArrayLike, size: int) -> Array:
    """Sum the rows of `weight` by `index`. It is for reductions made once a data set, not for likelihoods."""
    weight = jnp.asarray(weight, float)
    weight = jnp.broadcast_to(weight, index.shape) if weight.ndim == 0 else weight
    return jax.ops.segment_sum(weight, index, num_segments=size)

"""Logarithms of probabilities that stay finite, with their gradients, at the extremes."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike


@jax.custom_jvp
def softplus(x: ArrayLike) -> Array:
    """log(1 + exp(x)), which is -log(1 - p) for x = logit(p). Value and gradient share one exponential."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), sigmoid(x) * dx


@jax.custom_jvp
def sigmoid(x: ArrayLike) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(jnp.asarray(x) > 0, 1, small) / (1 + small)


sigmoid.defjvps(lambda dx, value, x: dx * value * sigmoid(-x))


@jax.custom_jvp
def log_probabilities(logit: Array) -> tuple[Array, Array]:
    """log(p) and log(1 - p)."""
    shared = jnp.log1p(jnp.exp(-jnp.abs(logit)))
    return jnp.minimum(logit, 0) - shared, -jnp.maximum(logit, 0) - shared


@log_probabilities.defjvp
def _log_probabilities_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x,), (dx,) = primals, tangents
    small = jnp.exp(-jnp.abs(x))
    large = 1 / (1 + small)
    p, q = jnp.where(x > 0, 1, small) * large, jnp.where(x > 0, small, 1) * large
    return log_probabilities(x), (q * dx, -p * dx)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    near_zero = x > -0.693
    return jnp.where(
        near_zero,
        jnp.log(-jnp.expm1(jnp.where(near_zero, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near_zero, -1, x))),
    )


def log_rising(start: Array, steps: Array) -> Array:
    """log(Gamma(start + steps) / Gamma(start)). A large start, where the logarithms cancel, takes Stirling's series."""
    end = start + steps
    series = (1 / end - 1 / start) / 12 - (end**-3 - start**-3) / 360
    stirling = (start - 0.5) * jnp.log1p(steps / start) + steps * (jnp.log(end) - 1) + series
    return jnp.where(start > 50, stirling, gammaln(end) - gammaln(start))


def count_log(count: ArrayLike, probability: Array) -> Array:
    """count * log(probability), where an event that never happened adds nothing to the value or the gradient."""
    return jnp.log(jnp.where(jnp.asarray(count) > 0, probability, 1)) * count


def tally(index: Array | np.ndarray, weight: ArrayLike, size: int) -> Array:
    """Sum the rows of `weight` by `index`. It is for reductions made once a data set, not for likelihoods."""
    weight = jnp.asarray(weight, float)
    weight = jnp.broadcast_to(weight, index.shape) if weight.ndim == 0 else weight
    return jax.ops.segment_sum(weight, index, num_segments=size)


@jax.custom_jvp
def log_none(logit: Array, tried: Array) -> Array:
    """The log chance that every trial along the first axis fails, where `tried` is 1 and not 0.

    Each factor 1 + exp(-|logit|) lies in (1, 2], so a few can be multiplied before one logarithm is taken.
    """
    factors = 1 + tried * jnp.exp(-jnp.abs(logit))
    trials = len(factors)
    logs = (
        jnp.log(reduce(jnp.multiply, [factors[trial] for trial in range(trials)]))
        if trials <= 8
        else jnp.log(factors).sum(0)
    )
    return -(tried * jnp.maximum(logit, 0)).sum(0) - logs


log_none.defjvps(lambda change, _, logit, tried: -(tried * sigmoid(logit) * change).sum(0), None)

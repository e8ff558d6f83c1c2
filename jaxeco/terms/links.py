"""The logistic function and its logarithms, which stay finite, with their gradients, at the extremes."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

LONG = 32
"""From this many cells on, a form that XLA can vectorise repays the time that it takes to compile."""


def _atanh_fraction(levels: int) -> tuple[Polynomial, Polynomial]:
    """atanh(s) / s = 1 / (1 - z / (3 - 4 z / (5 - ...))) with z = s^2 (NIST DLMF 4.39.3), as a ratio of polynomials."""
    above, below = Polynomial([1]), Polynomial([2 * levels + 1])
    for level in range(levels, 0, -1):
        above, below = below, (2 * level - 1) * below - Polynomial([0, level**2]) * above
    return above, below


_ATANH: list[list[Any]] = [[float(term) for term in each.coef[::-1]] for each in _atanh_fraction(10)]


def log1p_of_fraction(x: Array) -> Array:
    """log(1 + x) = 2 atanh(x / (2 + x)) for x in [0, 1], to rounding, and several times faster than XLA's."""
    if x.size < LONG:
        return jnp.log1p(x)
    s = x / (2 + x)
    above, below = (reduce(lambda total, term: total * s**2 + term, terms) for terms in _ATANH)
    return 2 * s * above / below


@jax.custom_jvp
def softplus(x: ArrayLike) -> Array:
    """log(1 + exp(x)), which is -log(1 - p) for x = logit(p). Value and gradient share one exponential."""
    return jnp.maximum(x, 0) + log1p_of_fraction(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), sigmoid(x) * dx


def logit(p: Array) -> Array:
    return jnp.log(p) - jnp.log1p(-p)


@jax.custom_jvp
def sigmoid(x: ArrayLike) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(jnp.asarray(x) > 0, 1, small) / (1 + small)


sigmoid.defjvps(lambda dx, value, x: dx * value * sigmoid(-x))


@jax.custom_jvp
def log_probabilities(x: Array) -> tuple[Array, Array]:
    """log(p) and log(1 - p), for x = logit(p)."""
    shared = log1p_of_fraction(jnp.exp(-jnp.abs(x)))
    return jnp.minimum(x, 0) - shared, -jnp.maximum(x, 0) - shared


@log_probabilities.defjvp
def _log_probabilities_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x,), (dx,) = primals, tangents
    small = jnp.exp(-jnp.abs(x))
    large = 1 / (1 + small)
    p, q = jnp.where(x > 0, 1, small) * large, jnp.where(x > 0, small, 1) * large
    return log_probabilities(x), (q * dx, -p * dx)

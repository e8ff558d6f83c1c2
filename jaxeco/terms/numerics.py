"""Logarithms of probabilities that stay finite, with their gradients, at the extremes."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
LONG = 32
"""From this many cells on, a form that XLA can vectorise repays the time that it takes to compile."""


def _atanh_fraction(levels: int) -> tuple[Polynomial, Polynomial]:
    """atanh(s) / s = 1 / (1 - z / (3 - 4 z / (5 - ...))) with z = s^2 (NIST DLMF 4.39.3), as a ratio of polynomials."""
    above, below = Polynomial([1]), Polynomial([2 * levels + 1])
    for level in range(levels, 0, -1):
        above, below = below, (2 * level - 1) * below - Polynomial([0, level**2]) * above
    return above, below


_ATANH: list[list[Any]] = [[float(term) for term in each.coef[::-1]] for each in _atanh_fraction(10)]


def _log1p_of_fraction(x: Array) -> Array:
    """log(1 + x) = 2 atanh(x / (2 + x)) for x in [0, 1], to rounding, and several times faster than XLA's."""
    if x.size < LONG:
        return jnp.log1p(x)
    s = x / (2 + x)
    above, below = (reduce(lambda total, term: total * s**2 + term, terms) for terms in _ATANH)
    return 2 * s * above / below


@jax.custom_jvp
def softplus(x: ArrayLike) -> Array:
    """log(1 + exp(x)), which is -log(1 - p) for x = logit(p). Value and gradient share one exponential."""
    return jnp.maximum(x, 0) + _log1p_of_fraction(jnp.exp(-jnp.abs(x)))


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
    shared = _log1p_of_fraction(jnp.exp(-jnp.abs(logit)))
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


def _stirling_remainder(z: Array) -> Array:
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188 - w * 691 / 360360))))) / z


@jax.jit
def log_gamma(x: Array) -> Array:
    """For x > 0, by Stirling's series, to 1e-12. XLA's also serves negative x, and costs several times more."""
    small = jnp.where(x < 6, x, 1)
    rising = jnp.where(x < 6, small * (small + 1) * (small + 2) * (small + 3) * (small + 4) * (small + 5), 1)
    z = jnp.where(x < 6, x + 6, x)
    return (z - 0.5) * jnp.log(z) - z + LOG_ROOT_TWO_PI + _stirling_remainder(z) - jnp.log(rising)


def log_factorial(count: Array) -> Array:
    """Infinite for a negative count, so that a table which divides by it has no weight."""
    return jnp.where(count < 0, jnp.inf, log_gamma(jnp.maximum(count, 0) + 1))


@jax.jit
def log_rising(start: Array, steps: Array) -> Array:
    """log(Gamma(start + steps) / Gamma(start)), in a form whose logarithms do not cancel where the start is large."""
    end = start + steps
    remainder = _stirling_remainder(end) - _stirling_remainder(start)
    stirling = (start - 0.5) * jnp.log1p(steps / start) + steps * (jnp.log(end) - 1) + remainder
    return jnp.where(start > 50, stirling, log_gamma(end) - log_gamma(start))


def count_log(count: ArrayLike, probability: Array) -> Array:
    """count * log(probability), where an event that never happened adds nothing to the value or the gradient."""
    return jnp.log(jnp.where(jnp.asarray(count) > 0, probability, 1)) * count


def tally(index: Array | np.ndarray, weight: ArrayLike, size: int) -> Array:
    """Sum the rows of `weight` by `index`. It is for reductions made once a data set, not for likelihoods."""
    weight = jnp.asarray(weight, float)
    weight = jnp.broadcast_to(weight, index.shape) if weight.ndim == 0 else weight
    return jax.ops.segment_sum(weight, index, num_segments=size)

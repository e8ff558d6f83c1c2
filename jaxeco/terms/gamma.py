"""Logarithms of the gamma function, in forms that XLA can vectorise."""

import math

import jax
import jax.numpy as jnp
from jax import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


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

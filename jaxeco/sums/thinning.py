"""Binomial draws from uniforms that were drawn beforehand, for chains of counts that are thinned step by step."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

LARGEST_EXACT_VARIANCE = 1e6


def binomial(uniform: Array, count: Array, chance: Array) -> Array:
    """By inversion, outwards from the mode, which needs only ratios of masses and a few steps a standard deviation.

    Past LARGEST_EXACT_VARIANCE it is the normal with a correction for skew, whose error falls as 1 / variance.
    """
    uniform, count, chance = jnp.broadcast_arrays(uniform, count, jnp.clip(chance, 0, 1))
    variance = count * chance * (1 - chance)
    is_wide = variance > LARGEST_EXACT_VARIANCE
    trials = jnp.where(is_wide, 0, count)
    odds = jnp.maximum(chance, 1e-30) / jnp.maximum(1 - chance, 1e-30)
    mode = jnp.minimum(jnp.floor((trials + 1) * chance), trials)
    negligible = jnp.finfo(mode.dtype).eps

    def walk(limit: ArrayLike) -> tuple[Array, ...]:
        """The mass that was passed, in units of the mode's, and the count at which it exceeded `limit`."""

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            total, drawn, away, above, below = state
            above = above * ((trials - mode - away + 1) / (mode + away)) * odds
            below = below * ((mode - away + 1) / (trials - mode + away)) / odds
            drawn = jnp.where(total <= limit, jnp.where(total + above > limit, mode + away, mode - away), drawn)
            return total + above + below, drawn, away + 1, above, below

        def goes_on(state: tuple[Array, ...]) -> Array:
            return jnp.any((state[0] <= limit) & (state[3] + state[4] > negligible))

        ones = jnp.ones_like(mode)
        start: tuple[Array, ...] = (ones, mode, jnp.ones((), mode.dtype), ones, ones)
        return jax.lax.while_loop(goes_on, step, start)[:2]

    def wide() -> Array:
        normal = ndtri(jnp.maximum(uniform, negligible))
        return jnp.round(count * chance + jnp.sqrt(variance) * normal + (1 - 2 * chance) * (normal**2 - 1) / 6)

    exact = walk(uniform * walk(jnp.inf)[0])[1]
    return jnp.clip(jax.lax.cond(is_wide.any(), lambda: jnp.where(is_wide, wide(), exact), lambda: exact), 0, count)

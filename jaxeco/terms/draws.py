"""Exact draws of counts, at a cost that does not grow with their size. Counts are held as floats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxeco.terms.gamma import log_gamma, log_rising

LARGEST_COUNT = 1e15
MOST_TRIES = 500


def draw_log_concave(
    key: Array, log_mass: Callable[[Array], Array], mode: Array, spread: Array, low: ArrayLike, high: ArrayLike
) -> Array:
    """Rejection from an envelope with a flat top and geometric tails (Devroye 1987, Computing 39:87-91).

    `log_mass` is concave, need not be normalised, and is largest on [low, high] at `mode`. `spread` sets only the
    speed, but may be 1 or less only where no other count ties with the mode. Invalid arguments give NaN.
    """
    width = jnp.maximum(jnp.ceil(spread), 1)
    top = log_mass(mode)

    def height(count: Array) -> Array:
        return jnp.where((count >= low) & (count <= high), log_mass(jnp.clip(count, low, high)) - top, -jnp.inf)

    edges = jnp.minimum(height(jnp.stack([mode - width, mode + width])), -1e-3)
    slopes = edges / width
    below, above = jnp.exp(edges) / -jnp.expm1(slopes)
    first = jnp.maximum(mode - width + 1, low)
    flat = jnp.minimum(mode + width - 1, high) - first + 1

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, drawn = state
        piece, depth, accept = jax.random.uniform(jax.random.fold_in(key, tries), (3, *mode.shape), mode.dtype)
        piece = piece * (flat + below + above)
        is_above = piece >= flat + below
        edge, slope = jnp.where(is_above, edges[1], edges[0]), jnp.where(is_above, slopes[1], slopes[0])
        steps = jnp.floor(jnp.log1p(-depth) / slope)
        count = jnp.where(piece < flat, first + jnp.floor(piece), mode + jnp.where(is_above, 1, -1) * (width + steps))
        envelope = jnp.where(piece < flat, 0, edge + slope * steps)
        return tries + 1, jnp.where(jnp.isnan(drawn) & (jnp.log(accept) < height(count) - envelope), count, drawn)

    def pending(state: tuple[Array, Array]) -> Array:
        return (state[0] < MOST_TRIES) & jnp.any(jnp.isnan(state[1]) & jnp.isfinite(top))

    return jax.lax.while_loop(pending, propose, (jnp.int32(0), jnp.full(mode.shape, jnp.nan, mode.dtype)))[1]


def draw_poisson(key: Array, rate: ArrayLike) -> Array:
    """JAX's own sampler works in single precision, which distorts rates in the millions."""
    rate = jnp.clip(jnp.asarray(rate, float), 1e-30, LARGEST_COUNT)
    log_rate, spread = jnp.log(rate), jnp.sqrt(2 * rate)
    return draw_log_concave(key, lambda k: k * log_rate - log_gamma(k + 1), jnp.floor(rate), spread, 0, jnp.inf)


def draw_failures(
    key: Array, successes: Array, log_success: Array, low: ArrayLike = 0, high: ArrayLike = jnp.inf
) -> Array:
    """A negative binomial within [low, high]: the failures before `successes`, which must be 1 or more."""
    success = jnp.maximum(jnp.exp(log_success), successes / LARGEST_COUNT)
    failure = jnp.maximum(-jnp.expm1(log_success), 1e-30)
    log_failure = jnp.where(success < 0.5, jnp.log1p(-success), jnp.log(failure))
    mode = jnp.clip(jnp.floor((successes - 1) * failure / success), low, high)
    # Against a bound the mass falls off geometrically, and much faster than its usual spread.
    slope = jnp.abs(log_failure + jnp.log1p((successes - 1) / (mode + 1)))
    spread = jnp.maximum(jnp.minimum(jnp.sqrt(2 * successes * failure) / success, 1 / slope), 2)

    def log_mass(count: Array) -> Array:
        return count * log_failure + log_rising(count + 1, successes - 1)

    return draw_log_concave(key, log_mass, mode, spread, low, high)

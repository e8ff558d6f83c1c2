"""The share of the sum over N that lies within the bounds of a uniform prior."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.sums.numerics import log1mexp
from jaxeco.terms.gamma import log_gamma, log_rising

DEPTH = 36.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _log_tails(log_s: Array, a: Array, most: Array, upper_matters: bool) -> tuple[Array, Array, Array]:
    """For U, the failures before `a` successes: log P(U <= most), log P(U > most), and log dP(U <= most) / dlog(s).

    The first is the incomplete beta function I_s(a, most + 1). JAX's underflows where a bound bites hard, so this
    keeps it in logarithms, as a front factor and the rest.
    """
    b = jnp.maximum(most, 0) + 1
    log_s = jnp.minimum(log_s, -1e-30)
    log_q = log1mexp(log_s)
    log_front = a * log_s + b * log_q + log_rising(b, a) - log_gamma(a)
    direct = jnp.exp(log_s) < (a + 1) / (a + b + 2)
    logs = jnp.where(direct, log_s, log_q), jnp.where(direct, log_q, log_s)
    arguments = *logs, jnp.where(direct, a, b), jnp.where(direct, b, a), direct | (log_front > -50) | upper_matters
    near = jnp.minimum(log_front + jax.lax.platform_dependent(*arguments, cpu=_by_fraction, default=_by_quadrature), 0)
    far = log1mexp(near)
    return (
        jnp.where(most < 0, -jnp.inf, jnp.where(direct, near, far)),
        jnp.where(most < 0, 0.0, jnp.where(direct, far, near)),
        jnp.where(most < 0, -jnp.inf, log_front - log_q),
    )


def _by_fraction(log_x: Array, log_rest: Array, a: Array, b: Array, matters: Array) -> Array:
    """The rest as a continued fraction (NIST DLMF 8.17.22). Far from the bound it ends in a few terms."""
    x, tolerance = jnp.exp(log_x), 8 * jnp.finfo(log_x.dtype).eps

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, c, d, fraction, _ = state
        for term in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            d, c = 1 / (1 + term * x / (a + 2 * m) * d), 1 + term * x / (a + 2 * m) / c
            fraction = fraction * d * c
        return m + 1, c, d, fraction, jnp.any(matters & (jnp.abs(d * c - 1) > tolerance)) & (m < 10_000)

    d = 1 / (1 - (a + b) * x / (a + 1))
    start: tuple[Array, ...] = (jnp.ones((), x.dtype), jnp.ones_like(d), d, d, jnp.any(matters))
    return jnp.log(jax.lax.while_loop(lambda state: state[-1], extend, start)[3] / a)


def _by_quadrature(log_x: Array, log_rest: Array, a: Array, b: Array, matters: Array) -> Array:
    """The same with no loop, on which an accelerator would stall. The beta density at x exp(-t) is log-concave in t, so
    Newton's steps towards the place where it has fallen by DEPTH end beyond that place."""
    odds = jnp.exp(log_x - log_rest)

    def log_density(t: Array) -> Array:
        return -a * t + (b - 1) * jnp.log1p(-odds * jnp.expm1(-t))

    fall, bend = a - (b - 1) * odds, (b - 1) * odds * (1 + odds)
    end = 2 * DEPTH / (fall + jnp.sqrt(fall**2 + 2 * DEPTH * bend))
    for _ in range(2):
        value, slope = jax.jvp(log_density, (end,), (jnp.ones_like(end),))
        end = end - (value + DEPTH) / slope
    nodes, weights = (jnp.asarray(each, end.dtype).reshape(-1, *(1,) * end.ndim) for each in (_NODES, _WEIGHTS))
    return jnp.log(end / 2 * (weights * jnp.exp(log_density(end * (nodes + 1) / 2))).sum(0)) - log_rest


def _within_and_slope(has_floor: bool, log_s: Array, a: Array, low: Array, high: Array) -> tuple[Array, Array]:
    below_high, above_high, rise_high = _log_tails(log_s, a, high, has_floor)
    if not has_floor:
        return below_high, jnp.exp(rise_high - below_high)
    below_low, above_low, rise_low = _log_tails(log_s, a, low - 1, has_floor)
    from_below = below_high + log1mexp(below_low - below_high)
    within = jnp.where(below_low < -0.693, from_below, above_low + log1mexp(above_high - above_low))
    return within, jnp.exp(rise_high - within) - jnp.exp(rise_low - within)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_within(has_floor: bool, log_s: Array, a: Array, low: Array, high: Array) -> Array:
    """log P(low <= U <= high)."""
    return _within_and_slope(has_floor, log_s, a, low, high)[0]


@log_within.defjvp
def log_within_jvp(has_floor: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    within, slope = _within_and_slope(has_floor, *primals)
    return within, slope * tangents[0]

"""Detection functions g(x), with g(0) = 1, and their integrals (Buckland and others 2001).

Distances and sigma are here in units of the truncation distance. Integrals stay in logarithms, so that a far bin
under a small sigma keeps its gradient.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, log_ndtr
from jax.typing import ArrayLike

from jaxeco.sums.numerics import log1mexp
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node, static

CHANCES = {
    "half-normal": lambda z, _: jnp.exp(-(z**2) / 2),
    "hazard-rate": lambda z, shape: 1 - jnp.exp(-(z**-shape)),
    "exponential": lambda z, _: jnp.exp(-z),
    "uniform": lambda z, _: jnp.ones_like(z),
}
"""g as the books write it, at z = x / sigma. Only the simulator uses these."""
LARGEST_LOG_SIGMA = 12.0
NEAREST = 1e-17
"""Stands for a distance of zero under a logarithm."""
SHOULDER = 3.0
"""The hazard-rate key is 1 within 2e-9 where shape log(x / sigma) is below minus this, and a short series above it."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def scaled(params: Arrays, sigma: Predictor | None, right: ArrayLike) -> tuple[Array, Array]:
    """The logarithm of sigma over the truncation distance, and the shape, as a key takes them."""
    log_sigma = jnp.zeros((1, 1)) if sigma is None else sigma.linear(params) - jnp.log(right)
    return jnp.clip(log_sigma, -LARGEST_LOG_SIGMA, LARGEST_LOG_SIGMA), params.get("shape", jnp.ones(()))


class Key(Node):
    """`from_zero` promises that every integral starts at zero."""

    name: str = static()
    point: bool = static()
    from_zero: bool = static()

    @property
    def dimensions(self) -> int:
        return 2 if self.point else 1

    @property
    def power(self) -> int | None:
        """Where log g is -(x / sigma)^power / power, the sum of x^power is all that exact distances say."""
        return {"half-normal": 2, "exponential": 1}.get(self.name)

    def log_chance(self, x: Array, log_sigma: Array, shape: Array) -> Array:
        """log g(x)."""
        if self.name == "uniform":
            return jnp.zeros(jnp.broadcast_shapes(x.shape, log_sigma.shape))
        if self.power:
            return -(x**self.power) * jnp.exp(-self.power * log_sigma) / self.power
        depth = shape * (jnp.log(jnp.maximum(x, NEAREST)) - log_sigma)
        return jnp.log(-jnp.expm1(-jnp.exp(-jnp.clip(depth, -4, 30)))) - jnp.maximum(depth - 30, 0)

    def log_integral(self, low: Array, high: Array, log_sigma: Array, shape: Array) -> Array:
        """The log integral of g(x) dx beside a line, or of g(x) 2x dx around a point, from `low` to `high`."""
        if self.name == "uniform":
            return jnp.log(high**self.dimensions - low**self.dimensions) + jnp.zeros(log_sigma.shape)
        if self.name == "hazard-rate":
            return _hazard_rate(self.dimensions, low, high, log_sigma, shape)
        a, b = low * jnp.exp(-log_sigma), high * jnp.exp(-log_sigma)
        if self.name == "exponential":
            within = -jnp.expm1(a - b)
            scaled = jnp.log(2 * (a * within + _second_gamma(b - a)) if self.point else within) - a
        elif self.point:
            scaled = jnp.log(-2 * jnp.expm1((a - b) * (a + b) / 2)) - a**2 / 2
        else:
            scaled = (jnp.log(erf(b * 0.5**0.5)) if self.from_zero else _erf_between(a, b)) + math.log(math.pi / 2) / 2
        return self.dimensions * log_sigma + scaled


def _erf_between(a: Array, b: Array) -> Array:
    """log(erf(b / sqrt 2) - erf(a / sqrt 2)), from the tails where both are near 1."""
    near = a < 1
    difference = jnp.where(near, erf(b * 0.5**0.5) - erf(a * 0.5**0.5), 1)
    beyond_a, beyond_b = log_ndtr(-jnp.stack([a, b]))
    tails = math.log(2) + beyond_a + log1mexp(jnp.where(near, -1, beyond_b - beyond_a))
    return jnp.where(near, jnp.log(difference), tails)


def _second_gamma(d: Array) -> Array:
    """1 - (1 + d) exp(-d), by its series where the two terms would cancel."""
    small = jnp.minimum(d, 0.2)
    series = sum(small ** (k + 2) * (-1) ** k / (math.factorial(k) * (k + 2)) for k in range(8))
    return jnp.where(d < 0.2, series, -jnp.expm1(-d) - d * jnp.exp(-d))


def _mean_exp(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    tiny = jnp.abs(z) < 1e-4
    return jnp.where(tiny, 1 + z / 2 + z**2 / 6, jnp.expm1(z) / jnp.where(tiny, 1, z))


def _hazard_rate(k: int, low: Array, high: Array, log_sigma: Array, shape: Array) -> Array:
    """In y = log x: a flat part, Gauss-Legendre on the shoulder, and a series in the tail.

    The nodes follow the shoulder, so the error does not grow as it sharpens or moves.
    """
    first, last = jnp.log(jnp.maximum(low, NEAREST)), jnp.log(high)
    start, stop = (jnp.clip(log_sigma + side * SHOULDER / shape, first, last) for side in (-1, 1))
    # Every part is divided by about g(low), which may be too small to hold.
    drop = jnp.maximum(shape * (first - log_sigma), 0)
    flat = jnp.exp(k * start) - jnp.exp(k * first)

    nodes, weights = (values.reshape(-1, *(1,) * start.ndim) for values in ((_NODES + 1) / 2, _WEIGHTS / 2))
    y = start + (stop - start) * nodes
    chance = -jnp.expm1(-jnp.exp(-jnp.clip(shape * (y - log_sigma), -SHOULDER, SHOULDER)))
    shoulder = (stop - start) * (weights * jnp.exp(k * y) * chance).sum(0) * jnp.exp(jnp.minimum(drop, SHOULDER))

    order = np.arange(1.0, 6.0).reshape(-1, *(1,) * start.ndim)
    depth, length = jnp.maximum(shape * (stop - log_sigma), SHOULDER), last - stop
    terms = jnp.exp(k * stop - order * depth + drop) * _mean_exp((k - order * shape) * length)
    tail = -length * (terms / np.cumprod(-order, 0)).sum(0)
    return jnp.log(flat + k * (shoulder + tail)) - drop

"""The distribution of a site's abundance N, whose rate is called lambda here.

poisson              mean and variance lambda
negative-binomial    Poisson with a gamma rate: mean lambda, variance lambda + lambda ** 2 / concentration
zero-inflated        0 with probability zero_inflation, and otherwise Poisson: mean (1 - zero_inflation) lambda
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.gamma import LOG_ROOT_TWO_PI, log_rising
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, Node


class Thinned(NamedTuple):
    """E[N! / (N - k)! Q ** N] is exp(`log_none` + k `log_ratio`), times Gamma(shape + k) / Gamma(shape) if there is a
    shape. Given k animals seen, the others are Poisson, at a rate of the ratio times a Gamma(shape + k) variate."""

    log_none: Array
    log_ratio: Array
    shape: Array | None

    def log_moment(self, k: Any) -> Array:
        rising = 0 if self.shape is None else log_rising(self.shape, k)
        return self.log_none + k * self.log_ratio + rising

    def unseen(self, k: Array) -> tuple[Array, Array]:
        """Their mean and variance."""
        ratio = jnp.exp(self.log_ratio)
        return (
            (ratio, ratio) if self.shape is None else ((self.shape + k) * ratio, (self.shape + k) * ratio * (1 + ratio))
        )

    def draw_unseen(self, key: Array, k: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        scale = jnp.ones_like(k) if self.shape is None else jax.random.gamma(rate_key, self.shape + k)
        return draw_poisson(count_key, scale * jnp.exp(self.log_ratio))


class Abundance(Node):
    """Arrays are [1, 1, site]. Only `inflated`, `mean` and `draw` know of the extra zeros."""

    rate: Predictor
    concentration: Predictor | None = None
    zero_inflation: Predictor | None = None

    def thinned(self, params: Arrays, log_missed: Any) -> Thinned:
        """Where each animal is missed altogether with probability Q = exp(`log_missed`)."""
        log_rate = self.rate.linear(params)
        found = -jnp.exp(log_rate) * jnp.expm1(log_missed)
        if self.concentration is None:
            return Thinned(-found, log_rate + log_missed, None)
        shape = self.concentration(params)
        spread = jnp.log1p(found / shape)
        return Thinned(-shape * spread, log_rate + log_missed - jnp.log(shape) - spread, shape)

    def log_mass(self, params: Arrays, count: Any) -> Array:
        log_rate = self.rate.linear(params)
        if self.concentration is None:
            return count * log_rate - jnp.exp(log_rate) - log_whole_factorial(count)
        shape = self.concentration(params)
        log_more, log_stop = log_probabilities(log_rate - jnp.log(shape))
        return log_rising(shape, count) - log_whole_factorial(count) + count * log_more + shape * log_stop

    def log_step(self, params: Arrays, count: Array) -> Array:
        """log Pr(N = count + 1) - log Pr(N = count)"""
        log_rate = self.rate.linear(params)
        if self.concentration is None:
            return log_rate - jnp.log1p(count)
        shape = self.concentration(params)
        return log_rate + jnp.log((shape + count) / ((shape + jnp.exp(log_rate)) * (count + 1)))

    def inflated(self, params: Arrays, log_chance: Array, may_be_empty: Any) -> tuple[Array, Array]:
        """The log chance of an event with the extra zeros added, and the share of it that is not due to them."""
        if self.zero_inflation is None:
            return log_chance, jnp.ones(())
        extra, usual = log_probabilities(self.zero_inflation.linear(params))
        either = jnp.where(may_be_empty, jnp.logaddexp(extra, usual + log_chance), usual + log_chance)
        return either, jnp.exp(usual + log_chance - either)

    def mean(self, params: Arrays) -> Array:
        return self.rate(params) * (1 if self.zero_inflation is None else 1 - self.zero_inflation(params))

    def draw(self, key: Array, params: Arrays, shape: tuple[int, ...]) -> Array:
        spread_key, count_key, zero_key = jax.random.split(key, 3)
        rate = jnp.broadcast_to(self.rate(params)[0], shape)
        if self.concentration is not None:
            concentration = self.concentration(params)[0]
            rate = rate * jax.random.gamma(spread_key, concentration, shape) / concentration
        count = draw_poisson(count_key, rate)
        if self.zero_inflation is None:
            return count
        return jnp.where(jax.random.bernoulli(zero_key, self.zero_inflation(params)[0], shape), 0, count)


def log_whole_factorial(count: Any) -> Array:
    """log(count!) for whole numbers, with one logarithm where `log_factorial` has two. Large counts wait on it."""
    z = jnp.maximum(count, 8) + 1
    w = 1 / (z * z)
    value = (z - 0.5) * jnp.log(z) - z + LOG_ROOT_TWO_PI + (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    for small in range(8):
        value = jnp.where(count == small, math.lgamma(small + 1), value)
    return jnp.where(count < 0, jnp.inf, value)

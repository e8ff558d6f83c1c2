"""Negative binomial counts: each line or point has a factor e ~ Gamma(k, k) on its density, which is summed out.

With n objects seen where mu were expected, e given the data is Gamma(k + n, k + mu). Repeated surveys of one transect
share its factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.sums.numerics import tally
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.gamma import log_gamma, log_rising
from jaxeco.terms.node import Arrays, Node, static


class Clumping(Node):
    concentration: Parameter
    line: np.ndarray  # [transect], numbered in the order of first appearance
    lines: int = static()

    def by_line(self, by_transect: Array) -> Array:
        return by_transect if self.lines == len(self.line) else tally(self.line, by_transect, self.lines)

    def log_marginal(self, params: Arrays, counts: Array, expected: Array) -> Array:
        """What takes the place of the Poisson's -sum(mu)."""
        k, counts, expected = params["concentration"], self.by_line(counts), self.by_line(expected)
        return jnp.sum(log_rising(k, counts) - counts * jnp.log(k) - (k + counts) * jnp.log1p(expected / k))

    def posterior(self, params: Arrays, counts: Array, expected: Array) -> tuple[Array, Array]:
        """The shape and the rate of each line's factor."""
        return params["concentration"] + self.by_line(counts), params["concentration"] + self.by_line(expected)

    def log_counts(self, params: Arrays, counts: Array, expected: Array) -> Array:
        """Each survey's count, given the other surveys of its line."""
        k = params["concentration"]
        shape, rate = (k + jnp.maximum(self.by_line(own)[self.line] - own, 0) for own in (counts, expected))
        ways = log_rising(shape, counts) - log_gamma(counts + 1)
        return ways + counts * jnp.log(expected / rate) - (shape + counts) * jnp.log1p(expected / rate)

    def draw(self, key: Array, shape: Array, rate: Array) -> Array:
        """The factor of each transect."""
        return (jax.random.gamma(key, shape, (self.lines,)) / rate)[self.line]

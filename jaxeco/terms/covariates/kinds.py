"""The distribution of one individual covariate, given its predictors, and the points that stand for its range.

In compiled code a covariate is a float: the number of its level, or else its value.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import erfc

from jaxeco.terms.blocks import Parameter
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.gamma import LOG_ROOT_TWO_PI, log_gamma
from jaxeco.terms.links import log_probabilities, softplus
from jaxeco.terms.node import Arrays, Node, host, static

Stencil = list[tuple[Array, Array | float]]
SMALLEST_MASS = 1e-30


class Covariate(Node):
    """`linear` is the value of each of `predictors` on the link scale, and broadcasts against `values`."""

    name: str = static()
    points: np.ndarray
    predictors: tuple[Predictor, ...] = ()  # [node of the earlier covariates]
    parameter: Parameter | None = None
    levels: np.ndarray | None = host(default=None)

    @property
    def key(self) -> str:
        """Its entry in the observed data. Levels and values differ, so that no model takes one for the other."""
        return f"{'value' if isinstance(self, Count | Normal) else 'level'} of {self.name}"

    def encode(self, column: np.ndarray) -> np.ndarray:
        return np.asarray(column if self.levels is None else pd.Index(self.levels).get_indexer(pd.Index(column)), float)

    def decode(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values) if self.levels is None else self.levels[np.asarray(values, int)]

    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        raise NotImplementedError

    def draw(self, key: Array, params: Arrays, linear: Sequence[Array], count: int) -> Array:
        raise NotImplementedError

    def log_weights(self, params: Arrays, linear: Sequence[Array]) -> Array:
        """The log share of each point, along the last axis."""
        return self.log_density(params, linear, jnp.asarray(self.points))

    def stencil(self, values: Array) -> Stencil:
        """The points, with weights, from which a function of the covariate is read at `values`."""
        return [(jnp.clip(values - self.points[0], 0, len(self.points) - 1).astype(int), 1.0)]


class Group(Covariate):
    """Levels that each have a population of their own, and so no shares."""

    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        return jnp.zeros(values.shape)


class Bernoulli(Covariate):
    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        log_p, log_q = log_probabilities(linear[0])
        return jnp.where(values > 0, log_p, log_q)

    def draw(self, key: Array, params: Arrays, linear: Sequence[Array], count: int) -> Array:
        return (jax.random.logistic(key, (count,)) < linear[0]).astype(float)


class Categorical(Covariate):
    """The shares are the `parameter`, or else each level but the first has log odds against the first."""

    def _log_shares(self, params: Arrays, linear: Sequence[Array]) -> Array:
        if self.parameter is not None:
            return jnp.log(params[self.parameter.name])
        return jax.nn.log_softmax(jnp.stack(jnp.broadcast_arrays(0.0, *linear), -1))

    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        return jnp.where(values[..., None] == self.points, self._log_shares(params, linear), 0).sum(-1)

    def draw(self, key: Array, params: Arrays, linear: Sequence[Array], count: int) -> Array:
        return jax.random.categorical(key, self._log_shares(params, linear), shape=(count,)).astype(float)


class Count(Covariate):
    """One plus a negative binomial, whose concentration is the `parameter`.

    The last point holds the tail. Every real value lies below it; a simulated one that does not counts as censored.
    """

    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        assert self.parameter is not None
        shape, extra = params[self.parameter.name], values - 1
        log_odds = linear[0] - jnp.log(shape)
        ways = log_gamma(extra + shape) - log_gamma(shape) - log_gamma(values)
        return ways + extra * log_odds - (extra + shape) * softplus(log_odds)

    def log_weights(self, params: Arrays, linear: Sequence[Array]) -> Array:
        each = super().log_weights(params, linear)
        last = np.arange(len(self.points)) == len(self.points) - 1
        tail = 1 - jnp.where(last, 0, jnp.exp(each)).sum(-1, keepdims=True)
        return jnp.where(last, jnp.log(jnp.maximum(tail, SMALLEST_MASS)), each)

    def draw(self, key: Array, params: Arrays, linear: Sequence[Array], count: int) -> Array:
        assert self.parameter is not None
        shape, (gamma_key, count_key) = params[self.parameter.name], jax.random.split(key)
        return 1 + draw_poisson(count_key, jax.random.gamma(gamma_key, shape, (count,)) / shape * jnp.exp(linear[0]))


class Normal(Covariate):
    """The covariate, or its logarithm if `logged`, is normal, and the `parameter` is its standard deviation.

    The points are evenly spaced on that scale, where the trapezoidal rule converges geometrically. The two ends hold
    the tails: beyond them, a predictor keeps the value that it has there.
    """

    logged: bool = static(default=False)

    def _scale(self, values: Array | np.ndarray) -> Array:
        return jnp.log(values) if self.logged else jnp.asarray(values)

    def _sd(self, params: Arrays) -> Array:
        assert self.parameter is not None
        return params[self.parameter.name]

    def log_density(self, params: Arrays, linear: Sequence[Array], values: Array) -> Array:
        values, sd = self._scale(values), self._sd(params)
        return -0.5 * ((values - linear[0]) / sd) ** 2 - (jnp.log(sd) + LOG_ROOT_TWO_PI) - self.logged * values

    def log_weights(self, params: Arrays, linear: Sequence[Array]) -> Array:
        points, sd = self._scale(self.points), self._sd(params)
        step, standard = (points[1] - points[0]) / sd, (points - linear[0]) / sd
        outward = jnp.stack([-standard[..., :1], standard[..., -1:]]) - step / 2
        below, above = jnp.log(erfc(outward * 0.5**0.5) / 2 + SMALLEST_MASS)
        place = np.arange(len(self.points))
        inner = jnp.log(step) - LOG_ROOT_TWO_PI - 0.5 * standard**2
        return jax.nn.log_softmax(jnp.where(place == 0, below, jnp.where(place == place[-1], above, inner)))

    def draw(self, key: Array, params: Arrays, linear: Sequence[Array], count: int) -> Array:
        values = linear[0] + self._sd(params) * jax.random.normal(key, (count,))
        return jnp.exp(values) if self.logged else values

    def stencil(self, values: Array) -> Stencil:
        """The parabola through the three nearest points."""
        points, last = self._scale(self.points), len(self.points) - 1
        place = jnp.clip((self._scale(values) - points[0]) / (points[1] - points[0]), 0, last)
        middle = jnp.clip(jnp.round(place), 1, last - 1).astype(int)
        off = place - middle
        return [(middle - 1, off * (off - 1) / 2), (middle, 1 - off**2), (middle + 1, off * (off + 1) / 2)]

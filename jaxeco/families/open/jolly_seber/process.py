"""Survival and births that vary together over time (Link and Barker 2005, Biometrics 61:46-54).

The effects of each interval on logit(phi) and log(f) are bivariate normal, with mean zero, the two standard deviations
`process_sd` and a `correlation`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter, normal_log_density
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import POSITIVE, Priors
from jaxeco.terms.priors.text import Prior

RATES = {"rate": ["phi", "f"]}


def process_blocks(intervals: list[str], priors: Priors) -> tuple[Block, ...]:
    effects = ProcessEffects(
        name="process_effect", reports={"process_effect": Quantity(RATES | {"time": intervals})}, count=len(intervals)
    )
    if (covariance := priors.get("covariance")) is None:
        spread = Parameter.of("process_sd", priors, "HalfNormal(1)", Quantity(RATES), POSITIVE)
        return spread, Parameter.of("correlation", priors, "Uniform(-1, 1)", allowed=(-1, 1)), effects
    if priors.mentions("process_sd") or priors.mentions("correlation"):
        raise InputError("[priors] has covariance, which sets process_sd and correlation too. Keep one or the other.")
    return _inverse_wishart(covariance), effects


class ProcessEffects(Block):
    """[rate, interval], sampled as independent standard normals."""

    count: int = static()

    @property
    def size(self) -> int:
        return 2 * self.count

    @property
    def pooled(self) -> bool:
        return True

    def _scaled(self, standard: Array, earlier: Arrays) -> Arrays:
        (first, second), correlation = standard.reshape(2, self.count), earlier["correlation"]
        mixed = correlation * first + jnp.sqrt((1 - correlation) * (1 + correlation)) * second
        return {self.name: earlier["process_sd"][:, None] * jnp.stack([first, mixed])}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        return self._scaled(free, earlier), normal_log_density(free)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._scaled(jax.random.normal(key, (self.size,)), earlier)


class InverseWishart(Block):
    """A 2 by 2 covariance, as the regression of the second variable on the first.

    The first's variance and the residual variance are independent inverse gammas, and the slope is normal given those.
    """

    shapes: tuple[float, float] = static()
    scales: tuple[float, float] = static()
    mean_slope: float = static()

    @property
    def size(self) -> int:
        return 3

    def _values(self, variances: Array, standard: Array) -> Arrays:
        slope = self.mean_slope + standard * jnp.sqrt(variances[1] / (2 * self.scales[0]))
        spread = jnp.sqrt(jnp.stack([variances[0], variances[1] + slope**2 * variances[0]]))
        return {"process_sd": spread, "correlation": slope * spread[0] / spread[1]}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        """The first two coordinates are the logarithms of gamma variables."""
        gammas = jnp.exp(free[:2])
        log_prior = jnp.sum(np.array(self.shapes) * free[:2] - gammas) - sum(map(math.lgamma, self.shapes))
        return self._values(np.array(self.scales) / gammas, free[2]), log_prior + normal_log_density(free[2])

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        gamma_key, slope_key = jax.random.split(key)
        gammas = jax.random.gamma(gamma_key, jnp.array(self.shapes))
        return self._values(np.array(self.scales) / gammas, jax.random.normal(slope_key))


def _inverse_wishart(prior: Prior) -> InverseWishart:
    given: dict[str, Any] = dict(prior.arguments)
    try:
        df, scale = float(given["concentration"]), np.array(given["scale_matrix"], float).reshape(2, 2)
        is_valid = df > 1 and scale[0, 1] == scale[1, 0] and np.linalg.eigvalsh(scale).min() > 0
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if prior.name != "InverseWishart" or not is_valid:
        raise InputError(
            f"The prior on covariance, {prior}, must be InverseWishart(df, V), with df above 1 and a positive "
            'definite 2 by 2 scale matrix V. Write it as "InverseWishart(3, [[1, 0], [0, 1]])".'
        )
    slope = float(scale[0, 1] / scale[0, 0])
    return InverseWishart(
        name="covariance",
        reports={"process_sd": Quantity(RATES), "correlation": Quantity()},
        priors={"covariance": str(prior)},
        shapes=((df - 1) / 2, df / 2),
        scales=(float(scale[0, 0]) / 2, float(scale[1, 1] - slope * scale[0, 1]) / 2),
        mean_slope=slope,
    )

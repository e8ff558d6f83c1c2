"""The sampler's coordinates for coefficients that are pooled over species, which SpeciesCoefficients explains."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.sites.study import SiteStudy
from jaxeco.terms.formulas.pooled import SpeciesCoefficients
from jaxeco.terms.node import Arrays

NEWTON_STEPS = 12
GUIDE_PRIOR_PRECISION = 0.25
DIFFERENCE = 0.01


class Guided(SiteStudy):
    target_accept: ClassVar[float] = 0.9

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        blocks = [block for block in self.blocks if isinstance(block, SpeciesCoefficients)]
        others = super().constrain(jnp.zeros(self.size), {}, data)[0]
        spread = jnp.concatenate([block.spread for block in blocks], 1)
        cuts = np.cumsum([len(block.origin) for block in blocks])[:-1]

        def log_likelihood(scaled: Array) -> Array:
            parts = zip(blocks, jnp.split(scaled / spread, cuts, 1), strict=True)
            return self.log_likelihood(others | {block.name: block.shifted(own, -1) for block, own in parts}, data)

        estimate, precision = _rough_fits(log_likelihood, spread.shape)
        guides = jnp.split(jnp.stack([estimate / spread, precision * spread**2]), cuts, 2)
        return data | {"guides": {block.guide: guide for block, guide in zip(blocks, guides, strict=True)}}

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        params, log_prior = super().constrain(position, hidden | data["guides"], data)
        return {name: value for name, value in params.items() if name not in data["guides"]}, log_prior


def _rough_fits(log_likelihood: Callable[[Array], Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each species' coefficients under a weak prior, by Newton's method, and the precision that the data give each.

    Species are independent, so moving one term in all of them at once gives a column of every species' Hessian.
    """
    moves = DIFFERENCE * np.eye(shape[1] + 1, shape[1], -1)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        estimate = state[0]
        slopes = jax.lax.map(lambda move: jax.grad(log_likelihood)(estimate + move), moves)
        values, vectors = jnp.linalg.eigh(jnp.moveaxis(slopes[0] - slopes[1:], 0, 1) / DIFFERENCE)
        covariance = (vectors / (jnp.abs(values) + GUIDE_PRIOR_PRECISION)[:, None]) @ vectors.mT
        change = jnp.einsum("kab,kb->ka", covariance, slopes[0] - GUIDE_PRIOR_PRECISION * estimate)
        precision = 1 / jnp.diagonal(covariance, axis1=1, axis2=2) - GUIDE_PRIOR_PRECISION
        return estimate + change / jnp.maximum(jnp.abs(change).max(1, keepdims=True), 1), jnp.maximum(precision, 0)

    estimate, precision = jax.lax.fori_loop(0, NEWTON_STEPS, step, (jnp.zeros(shape), jnp.zeros(shape)))
    sound = jnp.isfinite(estimate + precision)
    return jnp.where(sound, estimate, 0), jnp.where(sound, precision, 0)

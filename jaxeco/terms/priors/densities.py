"""A prior as a density on the sampler's free coordinates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from jaxeco.errors import InputError
from jaxeco.terms.gamma import LOG_ROOT_TWO_PI
from jaxeco.terms.links import log_probabilities, sigmoid
from jaxeco.terms.priors.given import PROBABILITY, REAL, Range, checked, support_of
from jaxeco.terms.priors.text import FIXED, TRANSFORMED, Prior

STRETCH, STRETCH_FROM = 2.5, 2.0


def beta_shapes(prior: Prior) -> tuple[float, float] | None:
    """The two shapes of a prior that is a beta distribution with scalar arguments, as Uniform(0, 1) is."""
    if prior.name == "Uniform" and (prior["low"], prior["high"]) == (0, 1):
        return 1.0, 1.0
    if prior.name == "Beta" and all(isinstance(value, float) and value > 0 for _, value in prior.arguments):
        return prior["concentration1"], prior["concentration0"]
    return None


def _is_plain_normal(prior: Prior) -> bool:
    return (
        prior.name == "Normal" and all(isinstance(value, float) for _, value in prior.arguments) and prior["scale"] > 0
    )


def inspected(prior: Prior, name: str) -> tuple[Range, tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
    """Support, shape, event shape and free event shape. The commonest priors are known without starting JAX."""
    if prior.name == FIXED:
        return (prior["value"], prior["value"]), (), (), ()
    if beta_shapes(prior) or _is_plain_normal(prior):
        return PROBABILITY if beta_shapes(prior) else REAL, (), (), ()
    built = checked(prior, name)
    try:
        free_shape = free_shape_of(prior, built.event_shape)
    except NotImplementedError:
        raise InputError(f"The prior on {name}, {prior}, has a support that NUTS cannot sample. Use another.") from None
    return support_of(built), built.shape(), built.event_shape, free_shape


def free_shape_of(prior: Prior, shape: tuple[int, ...]) -> tuple[int, ...]:
    if prior.name == TRANSFORMED:
        return free_shape_of(prior["base_distribution"], shape)
    return biject_to(prior.build().support).inverse_shape(shape)


def stretched(free: Array) -> tuple[Array, Array]:
    """A logit that grows STRETCH times as fast as the free coordinate far out, and the log of its slope.

    A probability that may be near 0 or 1 has a long tail in its logit, which NUTS crosses slowly. This shortens it.
    A probit would shorten it more, but its steepening walls cause divergences.
    """
    nearness = jax.lax.rsqrt(1 + (free / STRETCH_FROM) ** 2)
    return free * (STRETCH - (STRETCH - 1) * nearness), jnp.log(STRETCH - (STRETCH - 1) * nearness**3)


def constrained(prior: Prior, free: Array) -> tuple[Array, Array]:
    """The commonest priors are written out on the free scale, where they cost least and cannot round to a bound."""
    if prior.name == FIXED:
        return free, jnp.zeros(())
    if shapes := beta_shapes(prior):
        a, b = shapes
        log_odds, log_slope = stretched(free)
        log_p, log_q = log_probabilities(log_odds)
        log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        return sigmoid(log_odds), jnp.sum(a * log_p + b * log_q + log_slope) - free.size * log_beta
    if _is_plain_normal(prior):
        return free, normal_log_density((free - prior["loc"]) / prior["scale"]) - free.size * math.log(prior["scale"])
    if prior.name == "Dirichlet":
        return constrain_shares(np.array(prior["concentration"]), free)
    if prior.name == TRANSFORMED:  # NumPyro takes its support for that of the last transform, whatever comes before.
        value, log_density = constrained(prior["base_distribution"], free)
        for step in prior["transforms"] if isinstance(prior["transforms"], tuple) else [prior["transforms"]]:
            value = step.build()(value)
        return value, log_density
    built = prior.build()
    transform = biject_to(built.support)
    value = transform(free)
    return value, jnp.sum(built.log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(free, value))


def constrain_shares(concentration: np.ndarray, free: Array) -> tuple[Array, Array]:
    """Stick-breaking, under which the broken-off fractions of a Dirichlet are independent betas."""
    classes = concentration.shape[-1]
    a = concentration[..., :-1]
    b = np.cumsum(concentration[..., ::-1], -1)[..., ::-1][..., 1:]
    log_odds, log_slope = stretched(free)
    log_taken, log_left = log_probabilities(log_odds + np.log(a / b))
    log_gamma = np.vectorize(math.lgamma, otypes=[float])
    log_prior = jnp.sum(a * log_taken + b * log_left + log_slope - (log_gamma(a) + log_gamma(b) - log_gamma(a + b)))
    # Products with constant matrices stand for a cumulative sum and a pad, and fuse better than those do.
    log_shares = log_taken @ np.eye(classes - 1, classes) + log_left @ np.triu(np.ones((classes - 1, classes)), 1)
    return jnp.exp(log_shares), log_prior


def normal_log_density(standard: Array) -> Array:
    return -0.5 * jnp.sum(standard**2) - standard.size * LOG_ROOT_TWO_PI

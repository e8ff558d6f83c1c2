"""The functions that are worked out for every detector and cell, as polynomials, which a CPU takes four at a time."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxeco.terms.links import log1p_of_fraction

LEAST_LOG = -60.0
"""A chance is never held as less than the exponential of this. Its logarithm stays exact."""
SQUARINGS = 6
SMALL = 1 / 8

Ratios = Callable[[Array], tuple[Array, Array]]
"""From g to h / g and its logarithm, where h = -log(1 - g)."""


def _polynomial(function: Callable[[np.ndarray], np.ndarray], end: float, degree: int) -> Callable[[Array], Array]:
    """Equal to the function between 0 and `end`, to rounding. Its odd and even terms are summed side by side."""
    domain = sorted([0, end])
    terms = Chebyshev.interpolate(function, degree, domain).convert(domain, Polynomial).coef.tolist()

    def at(x: Array) -> Array:
        u = x * (2 / abs(end)) - np.sign(end).item()
        even, odd = (reduce(lambda total, term: total * u**2 + term, terms[first::2][::-1]) for first in (0, 1))
        return even + u * odd

    return at


_root_of_exp = _polynomial(lambda x: np.exp(x / 2**SQUARINGS), LEAST_LOG, 11)
_ratio = _polynomial(lambda g: -np.log1p(-g) / g, SMALL, 10)
_log_ratio = _polynomial(lambda g: np.log(-np.log1p(-g) / g), SMALL, 10)


def chance(log: Array) -> Array:
    """exp(log), for a log of 0 or less. The squarings would cost single precision too many of its digits."""
    log = jnp.maximum(log, LEAST_LOG)
    if log.dtype != np.float64:
        return jnp.exp(log)
    return reduce(lambda root, _: root * root, range(SQUARINGS), _root_of_exp(log))


def below_one(g: Array) -> Array:
    return jnp.minimum(g, 1 - jnp.finfo(g.dtype).eps)


def _up_to_small(g: Array) -> tuple[Array, Array]:
    return _ratio(g), _log_ratio(g)


def _up_to_half(g: Array) -> tuple[Array, Array]:
    ratio = log1p_of_fraction(g / (1 - g)) / g
    return ratio, log1p_of_fraction(ratio - 1)


def _up_to_one(g: Array) -> tuple[Array, Array]:
    ratio = -jnp.log1p(-below_one(g)) / g
    return ratio, jnp.log(ratio)


RATIOS: tuple[Ratios, ...] = (_up_to_small, _up_to_half, _up_to_one)


def quickest_for(log_g: Array) -> Array:
    """The place in RATIOS of the first that holds for all of these."""
    return jnp.sum(log_g.max() > np.log([SMALL, 0.5]), dtype=jnp.int32)

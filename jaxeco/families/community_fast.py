"""The single-season likelihood of a community with its gradient written out, for sites with covariates of their own.

It is the mixture of `occupancy`. With w the probability that a species is present at a site given its record there,
the slope in logit(psi) is w - psi, and that in logit(p) is y - w p on each visit that was made.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.terms.pooled import Pooled

MOST_VISITS, MOST_TERMS = 8, 12
"""Both are unrolled, which takes time to compile."""


class Records(NamedTuple):
    psi_terms: Any  # [term, site]
    p_terms: Any  # [term, visit, site]
    tried: Any  # [visit, species, site]: 0 or 1
    hits: Any  # as `tried`
    found: Any  # [species, site]


def suits(predictors: Mapping[str, Pooled]) -> bool:
    """Whether both formulas are plain sums of covariates that the species share, and p varies over a few visits."""
    is_plain = (
        each.offset is None and not each.groups and each.shape[-2] == 1 and len(each.species.origin) <= MOST_TERMS
        for each in predictors.values()
    )
    return all(is_plain) and 1 < predictors["p"].shape[0] <= MOST_VISITS


@jax.custom_jvp
def log_likelihood(psi_coef: Array, p_coef: Array, records: Records) -> Array:
    return _with_slopes(psi_coef, p_coef, records)[0]


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, psi_slopes, p_slopes = _with_slopes(*primals)
    return value, jnp.sum(psi_slopes * tangents[0]) + jnp.sum(p_slopes * tangents[1])


def _with_slopes(psi_coef: Array, p_coef: Array, records: Records) -> tuple[Array, Array, Array]:
    # 1 + exp(x) is exp(max(x, 0)) times 1 + exp(-|x|). The second lies in (1, 2], so a site's share one logarithm.
    psi_terms, p_terms, tried, hits, found = records
    visits = range(len(tried))
    psi, p = _logit(psi_coef, psi_terms), [_logit(p_coef, p_terms[:, visit]) for visit in visits]
    psi_small, p_small = jnp.exp(-jnp.abs(psi)), [jnp.exp(-jnp.abs(logit)) for logit in p]
    factors = [1 + tried[visit] * p_small[visit] for visit in visits]
    product = math.prod(factors)

    # The odds of presence where nothing was detected are exp(exponent) / product, or present / absent.
    exponent = psi - sum(tried[visit] * jnp.maximum(p[visit], 0) for visit in visits)
    small = jnp.exp(-jnp.abs(exponent))
    present, absent = jnp.where(exponent > 0, 1, small) / product, jnp.where(exponent > 0, small, 1)
    bounded = jnp.where(found, 1 / product, present + absent) / (1 + psi_small)
    logs = jnp.where(found, exponent, jnp.maximum(exponent, 0)) - jnp.maximum(psi, 0)
    logs += sum(hits[visit] * p[visit] for visit in visits)

    w = jnp.where(found, 1, present / (present + absent))
    psi_slope = w - jnp.where(psi > 0, 1, psi_small) / (1 + psi_small)
    p_slopes = [
        hits[visit] - w * tried[visit] * jnp.where(p[visit] > 0, 1, p_small[visit]) / factors[visit] for visit in visits
    ]
    by_p_term = sum(p_slopes[visit] @ p_terms[:, visit].T for visit in visits)
    return jnp.sum(jnp.log(bounded) + logs), psi_slope @ psi_terms.T, jnp.asarray(by_p_term)


def _logit(coefficients: Array, terms: Array) -> Array:
    return jnp.asarray(sum(coefficients[:, term, None] * terms[term] for term in range(len(terms))))

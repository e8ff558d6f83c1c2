"""What the visits to a site record of its N animals, each of which a visit finds with probability p.

    repeated           y[j] ~ Binomial(N, p[j])
    presence           y[j] ~ Bernoulli(1 - (1 - p[j]) ** N)            Royle and Nichols 2003, Ecology 84:777-790
    removal            y[j] ~ Binomial(N - y[1] - ... - y[j - 1], p[j])
    double-observer    y ~ Multinomial(N; p[1] (1 - p[2]), (1 - p[1]) p[2], p[1] p[2])

With Q = prod(1 - p), the chance of missing an animal altogether, each kind of count has the chance

    Q ** N  ways(N)  prod_j w[j] ** y[j] / y[j]!

For repeated counts, w is the odds of p, and ways(N) = prod_j N! / (N - y[j])!. The others count no animal twice:
w is a cell's probability over Q, and ways(N) = N! / (N - sum y)!.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.families.sites.n_mixture.distributions import log_whole_factorial
from jaxeco.sums.numerics import log1mexp
from jaxeco.sums.thinning import binomial
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays, Node, static

PROTOCOLS = ("repeated", "presence", "removal", "double-observer")


class Counting(Node):
    """p is on [visit, season, 1, site]. With two observers, they take the place of the visits."""

    p: Predictor
    protocol: str = static()

    def reduce(self, y: Array) -> Arrays:
        """`seen` is the least that N can be, and each of `taken` is a number of distinct animals."""
        y = jnp.minimum(y, 1) if self.protocol == "presence" else y
        taken = y if self.protocol in ("repeated", "presence") else y.sum(0, keepdims=True)
        return {"counts": y, "taken": taken, "seen": taken.max(0), "orders": log_factorial(y).sum(0)}

    def log_terms(self, params: Arrays, data: Arrays, surveyed: Any) -> tuple[Array, Array]:
        """The logs of prod w ** y / y! and of Q [season, 1, site]."""
        logit, y = self.p.linear(params), data["counts"]
        if self.protocol == "double-observer":
            by_observer = y[:2] + y[2]
            return (by_observer * logit).sum(0) - data["orders"], -(surveyed[:2] * softplus(logit)).sum(0)
        log_q = -(surveyed * softplus(logit))
        if self.protocol == "removal":
            # An animal taken on one pass escapes none of the later ones, which Q counts.
            logit = logit - (log_q.sum(0) - jnp.cumsum(log_q, 0))
        return (y * logit).sum(0) - data["orders"], log_q.sum(0)

    def log_given(self, params: Arrays, data: Arrays, surveyed: Any, count: Any) -> Array:
        """The log chance of a season's records at each `count` [count, 1, 1, 1]. For counts, it lacks log ways(N)."""
        if self.protocol != "presence":
            log_cells, log_missed = self.log_terms(params, data, surveyed)
            return log_cells + count * log_missed
        log_q, hits = -softplus(self.p.linear(params)), data["counts"]
        missed = ((surveyed - hits) * log_q).sum(0)
        hits = hits.sum(0, keepdims=True) if len(log_q) == 1 else hits
        return count * missed + (hits * log1mexp(jnp.maximum(count, 1)[:, None] * log_q)).sum(1)

    def log_ways(self, data: Arrays, count: Any) -> Array:
        """Minus infinity where `count` [count, season, 1, site] is too few for the records."""
        if self.protocol == "presence":
            return jnp.where(count < data["seen"], -jnp.inf, 0)
        taken = data["taken"]
        return len(taken) * log_whole_factorial(count) - log_whole_factorial(count[:, None] - taken).sum(1)

    def shares(self, params: Arrays, surveyed: Any) -> Array:
        """The share of a site's animals that each count is expected to hold."""
        p = self.p(params)
        if self.protocol == "double-observer":
            return surveyed * jnp.stack([p[0] * (1 - p[-1]), (1 - p[0]) * p[-1], p[0] * p[-1]])
        p = jnp.where(surveyed, p, 0)
        left = jnp.concatenate([jnp.ones_like(p[:1]), jnp.cumprod(1 - p[:-1], 0)])
        return p * left if self.protocol == "removal" else p

    def simulate(self, key: Array, params: Arrays, present: Array, surveyed: Any) -> Array:
        uniform, p = jax.random.uniform(key, surveyed.shape), self.p(params)
        if self.protocol == "double-observer":
            first = binomial(uniform[0], present, p[0])
            both, second = binomial(uniform[1:], jnp.stack([first, present - first]), p[-1])
            return surveyed * jnp.stack([first - both, second, both])
        p = jnp.where(surveyed, p, 0)
        if self.protocol == "removal":

            def remove(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                taken = binomial(inputs[0], left, inputs[1])
                return left - taken, taken

            return jax.lax.scan(remove, present, (uniform, p))[1]
        found = binomial(uniform, present, p)
        return jnp.minimum(found, 1) if self.protocol == "presence" else found

"""How the chance of capture differs among animals that share their covariates, summed out of each history.

With logit[c] = logit(p) in cell c, a history has the log-probability sum_c hits[c] logit[c] + rest. The first part is
the same under every mixing distribution. The rest needs only the trials by cell and the number of captures.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.errors import InputError
from jaxeco.sums.tails import prior_moment_limit
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.links import sigmoid, softplus
from jaxeco.terms.node import Arrays, Node, static
from jaxeco.terms.priors.given import POSITIVE, Priors
from jaxeco.terms.shares import fixable_shares

KINDS = ("beta", "logit-normal", "mixture")
REACH = 6.5
"""How many standard deviations the quadrature covers on each side."""


class Alike(Node):
    """No heterogeneity. Arrays by cell have the axes [cell, :, :, row], and results lose the first."""

    def log_rest(self, params: Arrays, logit: Array, trials: Array, times: Array) -> Array:
        return -(trials * softplus(logit)).sum(0)

    def chance_seen(self, params: Arrays, logit: Array, trials: Array) -> Array:
        return -jnp.expm1(-(trials * softplus(logit)).sum(0))

    def draw(self, key: Array, params: Arrays, logit: Array, animals: int) -> Array:
        """Each animal's own p [animal, state, occasion]."""
        return sigmoid(logit)

    def effects(self, params: Arrays) -> tuple[Array, Array]:
        """What an animal may add to its logit, and the log share of the animals that do."""
        return jnp.zeros(1), jnp.zeros(1)

    def derived(self, params: Arrays) -> Arrays:
        return {}

    def labels(self, p: Predictor) -> dict[str, Quantity]:
        return {}

    def moment_limits(self) -> dict[str, float]:
        return {}


class Beta(Alike):
    """An animal's own chance is Beta(p theta, (1 - p) theta), so its captures are beta-binomial."""

    spread: Parameter
    occasions: int = static()

    def _shapes(self, params: Arrays, logit: Array) -> tuple[Array, Array, np.ndarray]:
        theta = params[self.spread.name]
        return theta * sigmoid(logit), theta * sigmoid(-logit), np.arange(self.occasions).reshape(-1, 1, 1, 1)

    def log_rest(self, params: Arrays, logit: Array, trials: Array, times: Array) -> Array:
        a, b, step = self._shapes(params, logit)
        rising = (step < times) * jnp.log(a + step) + (step < trials - times) * jnp.log(b + step)
        return (rising - (step < trials) * jnp.log(params[self.spread.name] + step)).sum(0) - times * logit[0]

    def chance_seen(self, params: Arrays, logit: Array, trials: Array) -> Array:
        a, b, step = self._shapes(params, logit)
        return -jnp.expm1(-((step < trials) * jnp.log1p(a / (b + step))).sum(0))

    def draw(self, key: Array, params: Arrays, logit: Array, animals: int) -> Array:
        return jax.random.beta(key, *self._shapes(params, logit)[:2], (animals, 1, 1))

    def moment_limits(self) -> dict[str, float]:
        """As theta grows the likelihood levels off at that of animals all alike, so the tail is the prior's."""
        return {self.spread.name: prior_moment_limit(self.spread)}


class OnTheLogit(Alike):
    """Each animal adds one of `effects` to its logit on every occasion."""

    spread: Parameter

    def _given_effect(self, params: Arrays, logit: Array, trials: Array) -> tuple[Array, Array, Array]:
        # The effects are the long axis of most models, so they go last.
        effect, log_share = self.effects(params)
        return effect, log_share, -(trials[..., None] * softplus(logit[..., None] + effect)).sum(0)

    def log_rest(self, params: Arrays, logit: Array, trials: Array, times: Array) -> Array:
        effect, log_share, log_all_missed = self._given_effect(params, logit, trials)
        return logsumexp(log_share + times[..., None] * effect + log_all_missed, -1)

    def chance_seen(self, params: Arrays, logit: Array, trials: Array) -> Array:
        _, log_share, log_all_missed = self._given_effect(params, logit, trials)
        return -(jnp.exp(log_share) * jnp.expm1(log_all_missed)).sum(-1)


class LogitNormal(OnTheLogit):
    """The Rasch model. Gauss-Hermite nodes are too sparse at a large sd, so the rule is the trapezoidal one."""

    nodes: int = static()

    def effects(self, params: Arrays) -> tuple[Array, Array]:
        standard = np.linspace(-REACH, REACH, self.nodes)
        log_density = -0.5 * standard**2
        return params[self.spread.name] * standard, jnp.asarray(log_density - np.logaddexp.reduce(log_density))

    def draw(self, key: Array, params: Arrays, logit: Array, animals: int) -> Array:
        return sigmoid(logit + params[self.spread.name] * jax.random.normal(key, (animals, 1, 1)))


class Mixture(OnTheLogit):
    """Pledger's (2000) classes. p is that of the first, and each next one lies a positive gap above it on the logit."""

    share: Parameter

    def effects(self, params: Arrays) -> tuple[Array, Array]:
        (classes,) = self.share.shape
        above_first = jnp.dot(np.tri(classes, classes - 1, -1), params[self.spread.name])
        return above_first, jnp.log(params[self.share.name])

    def draw(self, key: Array, params: Arrays, logit: Array, animals: int) -> Array:
        effect, log_share = self.effects(params)
        return sigmoid(logit + effect[jax.random.categorical(key, log_share, shape=(animals, 1, 1))])

    def derived(self, params: Arrays) -> Arrays:
        if "p" not in params:
            return {}
        p = jnp.asarray(params["p"])
        raised = p * jnp.exp(self.effects(params)[0]).reshape(-1, *(1,) * p.ndim)
        return {"p_class": raised / (raised + 1 - p)}

    def labels(self, p: Predictor) -> dict[str, Quantity]:
        if p.cells is None:
            return {}
        classes = self.share.reports[self.share.name].axes
        return {"p_class": Quantity({**classes, **p.blocks[0].reports["p"].axes})}


def heterogeneity_of(kind: str | None, classes: int, p: Predictor, occasions: int, priors: Priors) -> Alike:
    if kind == "beta":
        if p.shape[1:] != (1, 1):
            raise InputError(
                "Under beta heterogeneity an animal keeps one p, so the formula for p cannot vary with time or "
                'behaviour. Use heterogeneity = "logit-normal" or "mixture", which combine with both.'
            )
        theta = Parameter.of("heterogeneity_theta", priors, "HalfStudentT(2, 5)", allowed=POSITIVE)
        return Beta(spread=theta, occasions=occasions)
    if kind == "logit-normal":
        sd = Parameter.of("heterogeneity_sd", priors, "HalfNormal(1.5)", allowed=POSITIVE)
        # A history pins its animal's effect down to about 2 / sqrt(occasions), which the nodes must resolve.
        return LogitNormal(spread=sd, nodes=8 * math.ceil(3.5 * math.sqrt(occasions + 2)))
    if kind == "mixture":
        upper = Quantity({"upper class": numbered(2, classes)})
        return Mixture(
            spread=Parameter.of("heterogeneity_gap", priors, "Gamma(2, 1)", upper, POSITIVE),
            share=fixable_shares("heterogeneity_share", priors, Quantity({"class": numbered(1, classes)})),
        )
    return Alike()

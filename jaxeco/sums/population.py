"""The size of a population, summed out of the likelihood and then drawn exactly.

With n animals seen, and a chance s that an animal is seen at all, the likelihood in N is N! / (N - n)! (1 - s)^(N - n).
Against each prior here its sum over N has a closed form, and N - n is Poisson or negative binomial.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.sums.bounds import log_within
from jaxeco.terms.blocks import SCALAR, Block
from jaxeco.terms.draws import LARGEST_COUNT, draw_failures, draw_poisson
from jaxeco.terms.gamma import log_gamma
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors, spell
from jaxeco.terms.priors.text import Prior, as_prior

MOST_SIMULATED = 2_000_000
NEGLIGIBLE_TAIL = 1e-12


class PopulationSize(Block):
    """A whole-number size with no free coordinate: one, or one a group. `first` and `second` hold the prior's numbers.

    kind                 first   second
    Flat, Reciprocal
    DiscreteUniform      low     high
    Poisson              mean
    NegativeBinomial2    mean    concentration

    `capacity` is the number of animals that a simulator must have room for, over all groups.
    """

    kind: str = static()
    first: np.ndarray
    second: np.ndarray
    has_floor: bool = static(default=False)
    capacity: int = static(default=0)

    @classmethod
    def of(cls, name: str, priors: Priors, quantity: Quantity = SCALAR, default: str = "Reciprocal") -> Self:
        each = [prior or as_prior(default, name) for prior in priors.by_element(name, quantity)]
        kinds, firsts, seconds = zip(*(_numbers(prior, name) for prior in each), strict=True)
        if len(set(kinds)) > 1:
            raise InputError(
                f"The priors on {name} mix {' and '.join(sorted(set(kinds)))}. Use one kind for every group."
            )
        return cls(
            name=name,
            reports={name: Quantity(quantity.axes, whole=True)},
            priors=spell(name, quantity, each),
            kind=kinds[0],
            first=np.reshape(firsts, quantity.shape),
            second=np.reshape(seconds, quantity.shape),
            has_floor=kinds[0] == "DiscreteUniform" and max(firsts) > 0,
        )

    @property
    def size(self) -> int:
        return 0

    @property
    def proper(self) -> bool:
        return self.kind not in ("Flat", "Reciprocal")

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        return {}, jnp.zeros(())

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        return {}

    def upper_bounds(self) -> dict[str, np.ndarray]:
        return {self.name: self.second} if self.kind == "DiscreteUniform" else {}

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        if not self.proper:
            return {self.name: jnp.full(self.first.shape, jnp.nan)}
        if self.kind == "DiscreteUniform":
            uniform = jax.random.uniform(key, self.first.shape)
            return {
                self.name: jnp.minimum(self.first + jnp.floor(uniform * (self.second - self.first + 1)), self.second)
            }
        return {self.name: self.draw_given(key, jnp.zeros(self.first.shape), jnp.full(self.first.shape, -jnp.inf))}

    def log_marginal(self, seen: Array, log_seen: Array) -> Array:
        """The logarithm of the sum over N, less `log_constant`. `log_seen` is log(s)."""
        if self.kind == "Poisson":
            return jnp.sum(-self.first * jnp.exp(log_seen))
        if self.kind == "NegativeBinomial2":
            return jnp.sum(-(self.second + seen) * jnp.log1p(self.first / self.second * jnp.exp(log_seen)))
        unbounded = -(seen + (self.kind != "Reciprocal")) * log_seen
        if self.kind != "DiscreteUniform":
            return jnp.sum(unbounded)
        log_seen = jnp.broadcast_to(log_seen, unbounded.shape)
        return jnp.sum(
            unbounded + log_within(self.has_floor, log_seen, seen + 1, self.first - seen, self.second - seen)
        )

    def log_constant(self, seen: Array) -> Array:
        """The part of the sum that depends on the data alone, which marginal likelihoods need."""
        if self.kind == "Poisson":
            return jnp.sum(seen * jnp.log(self.first))
        if self.kind == "NegativeBinomial2":
            return jnp.sum(
                log_gamma(self.second + seen) - log_gamma(self.second) + seen * jnp.log(self.first / self.second)
            )
        values = self.second - self.first + 1 if self.kind == "DiscreteUniform" else 1
        return jnp.sum(log_gamma(seen + (self.kind != "Reciprocal")) - jnp.log(values))

    def log_prior(self, total: Array) -> Array:
        """The log prior mass of each size, up to a constant."""
        if self.kind == "Poisson":
            return total * jnp.log(self.first) - log_gamma(total + 1)
        if self.kind == "NegativeBinomial2":
            return log_gamma(total + self.second) - log_gamma(total + 1) - total * jnp.log1p(self.second / self.first)
        if self.kind == "DiscreteUniform":
            return jnp.where((total >= self.first) & (total <= self.second), 0.0, -jnp.inf)
        return -jnp.log(total) if self.kind == "Reciprocal" else jnp.zeros_like(total, float)

    def draw_given(self, key: Array, seen: Array, log_seen: Array) -> Array:
        """N, given the number seen and the chance of being seen."""
        seen, log_seen, _ = jnp.broadcast_arrays(jnp.asarray(seen, float), jnp.minimum(log_seen, 0), self.first)
        if self.kind in ("Poisson", "NegativeBinomial2"):
            rate = jnp.asarray(self.first)
            if self.kind == "NegativeBinomial2":
                key, gamma_key = jax.random.split(key)
                rate = jax.random.gamma(gamma_key, self.second + seen) / (self.second / self.first + jnp.exp(log_seen))
            return seen + draw_poisson(key, -rate * jnp.expm1(log_seen))
        if self.kind == "DiscreteUniform":
            return seen + draw_failures(key, seen + 1, log_seen, jnp.maximum(self.first - seen, 0), self.second - seen)
        return seen + draw_failures(key, seen + (self.kind == "Flat"), log_seen)

    def estimate(self, seen: Array, log_seen: Array) -> tuple[Array, Array]:
        """The Horvitz-Thompson estimate n / s, and its variance were s known."""
        return seen * jnp.exp(-log_seen), -seen * jnp.expm1(log_seen) * jnp.exp(-2 * log_seen)

    def refuse_impossible(self, least: np.ndarray | float, source: str) -> None:
        """Refuse a prior that cannot be used with data that need `least` animals."""
        rows = self.reports[self.name].rows(self.name)
        for row, needed, bound in zip(rows, np.ravel(least), self.second.ravel(), strict=True):
            if self.kind == "DiscreteUniform" and bound < needed:
                raise InputError(
                    f"{source}: the prior on {row} stops at {bound:.0f}, but the data need at least {needed:.0f}. "
                    "Raise its upper bound."
                )
            if self.kind == "Reciprocal" and needed == 0:
                raise InputError(
                    f"{source}: nothing was seen, so the Reciprocal prior gives {row} no posterior. "
                    'Give it a proper prior, such as "DiscreteUniform(0, 500)".'
                )

    def with_room_for(self, fixed: np.ndarray | None) -> Self:
        """Set `capacity` from the `fixed` sizes, and from the prior where they are NaN."""
        sizes = np.full(self.first.shape, np.nan) if fixed is None else fixed
        if np.isnan(sizes).any():
            sizes = np.where(np.isnan(sizes), self._largest(), sizes)
        if not sizes.sum() <= MOST_SIMULATED:
            raise InputError(
                f"{self.name} can reach {sizes.sum():,.0f}, and at most {MOST_SIMULATED:,} animals can be simulated. "
                f"Narrow the prior on {self.name}, or lower its true value."
            )
        return self.replace(capacity=max(int(sizes.sum()), 1))

    def _largest(self) -> np.ndarray:
        from scipy import stats

        if not self.proper:
            raise InputError(
                f"{self.name} has the improper prior {self.kind}, which cannot be drawn from. Set a proper one under "
                f'[priors], such as {self.name} = "DiscreteUniform(0, 500)", or, to simulate or measure coverage, '
                f"fix {self.name} under [truth]."
            )
        if self.kind == "Poisson":
            return stats.poisson.isf(NEGLIGIBLE_TAIL, self.first)
        if self.kind == "NegativeBinomial2":
            return stats.nbinom.isf(NEGLIGIBLE_TAIL, self.second, self.second / (self.second + self.first))
        return self.second


def _numbers(prior: Prior, name: str) -> tuple[str, float, float]:
    given = dict(prior.arguments)
    if any(not isinstance(value, float) for value in given.values()):
        raise InputError(f"The prior on {name}, {prior}, must have one number for each argument.")
    match prior.name:
        case "Flat" | "Reciprocal":
            return prior.name, 0.0, 0.0
        case "DiscreteUniform":
            low, high = float(prior["low"]), float(prior["high"])
            if not (0 <= low <= high <= LARGEST_COUNT and low.is_integer() and high.is_integer()):
                raise InputError(f"The prior on {name}, {prior}, needs whole numbers with 0 <= low <= high <= 1e15.")
            return prior.name, low, high
        case "Poisson":
            mean, concentration = given["rate"], 1.0
        case "NegativeBinomial2":
            mean, concentration = given["mean"], given["concentration"]
        case "GammaPoisson":
            concentration = given["concentration"]
            mean = concentration / prior["rate"] if prior["rate"] > 0 else math.nan
        case "NegativeBinomial" | "NegativeBinomialProbs" | "NegativeBinomialLogits":
            concentration, probs = given["total_count"], given.get("probs", math.nan)
            odds = math.exp(min(given["logits"], 700)) if "logits" in given else probs / (1 - probs or math.nan)
            mean = concentration * odds
        case _:
            raise InputError(
                f"{name} is a population size, and {prior} is no prior for one. "
                "Use Reciprocal, Flat, DiscreteUniform(low, high), Poisson(mean) or "
                "NegativeBinomial2(mean, concentration)."
            )
    if not (0 < mean <= LARGEST_COUNT and concentration > 0):
        raise InputError(f"The prior on {name}, {prior}, is not valid: its mean and its shape must be positive.")
    return "Poisson" if prior.name == "Poisson" else "NegativeBinomial2", mean, concentration

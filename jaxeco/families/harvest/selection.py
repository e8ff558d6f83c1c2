"""Variable selection for the growth of the harvest model (Kuo and Mallick 1998, Sankhya B 60:65-81).

    included[k] ~ Bernoulli(1/2)
    b[k]        ~ Normal(0, precision = growth_precision (1 + number included))    if included, and 0 if not

The intercept is always included. b belongs to the standardised covariates, so their units do not count.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.formulas.coefficients import INTERCEPT
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import POSITIVE, Priors, checked, spell
from jaxeco.terms.priors.text import as_prior

PRECISION = "growth_precision"
IDLE_SPREAD = 1.5
"""Of the coordinate of a term that is left out. Any value is right; this one lets the term come back easily."""


class Selection(Block):
    """The coefficients and their indicators. A coefficient with a normal prior of its own keeps it when included."""

    precision: Parameter | None
    chance: np.ndarray  # [slope]
    means: np.ndarray  # [term]
    spreads: np.ndarray  # [term]
    own_mean: np.ndarray  # [term], standardised
    own_precision: np.ndarray  # [term], standardised, and 0 where the prior is the shared one
    centred: bool = static()

    @classmethod
    def of(cls, growth: Predictor, priors: Priors) -> Self:
        assert growth.matrix is not None
        name = growth.blocks[0].name
        quantity = growth.blocks[0].reports[name]
        terms, columns = list(quantity.axes["term"]), growth.matrix.reshape(len(growth.matrix), -1)
        if terms[0] != INTERCEPT or len(terms) < 2:
            raise InputError('select needs a formula for growth with an intercept and covariates, as "~ forest" is.')
        for term in np.array(terms[1:])[np.ptp(columns[1:], axis=1) == 0][:1]:
            raise InputError(
                f"{term} never varies, so select cannot tell it from the intercept. Take it out of growth."
            )
        spreads = np.array([1, *columns[1:].std(1, ddof=1)])

        given = priors.by_element(name, quantity)
        texts = {row: str(prior) for row, prior in zip(quantity.rows(name), given, strict=True) if prior}
        centred = given[0] is None or given[0].name == "Centred"
        given[0] = given[0]["prior"] if given[0] and centred else given[0]
        for prior in filter(None, given):
            if prior.name != "Normal" or checked(prior, name).shape():
                raise InputError(f"With select, a prior on {name} must be a Normal with two numbers, not {prior}.")
        own = np.array([(prior["loc"], prior["scale"]) if prior else (0, np.inf) for prior in given]).T * spreads

        slopes, even = Quantity({"term": terms[1:]}, whole=True), as_prior("Bernoulli(0.5)", "included")
        chances = [prior or even for prior in priors.by_element("included", slopes)]
        for prior in chances:
            if prior.name != "Bernoulli" or not isinstance(prior["probs"], float) or not 0 < prior["probs"] < 1:
                raise InputError(f"The prior on included must be such as Bernoulli(0.5), within 0 and 1, not {prior}.")
        precision = None if all(given) else Parameter.of(PRECISION, priors, "Gamma(0.001, 0.001)", allowed=POSITIVE)
        return cls(
            name=name,
            reports={name: quantity, "included": slopes} | (precision.reports if precision else {}),
            priors=texts | spell("included", slopes, chances) | (precision.priors if precision else {}),
            precision=precision,
            chance=np.array([prior["probs"] for prior in chances]),
            means=np.array([0, *columns[1:].mean(1)]),
            spreads=spreads,
            own_mean=own[0],
            own_precision=own[1] ** -2,
            centred=centred,
        )

    @property
    def size(self) -> int:
        return len(self.means) + (self.precision is not None)

    @property
    def pooled(self) -> bool:
        return True

    def _precisions(self, values: Arrays, count: Array | float) -> Array:
        return jnp.where(self.own_precision > 0, self.own_precision, values.get(PRECISION, 1) * count)

    def _in_units(self, standard: Array, centred: bool) -> Array:
        coefficients = standard / self.spreads
        return coefficients - centred * (np.arange(len(standard)) == 0) * jnp.sum(coefficients * self.means)

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        """Coordinates are scaled by the prior or by `_information` from the data, whichever is the narrower."""
        terms, included = len(self.means), earlier["included"]
        values, log_prior = self.precision.constrain(free[terms:], earlier) if self.precision else ({}, 0)
        used, free = jnp.concatenate([jnp.ones(1), included]), free[:terms]
        scale = jax.lax.rsqrt(self._precisions(values, (terms + 1) / 2) + earlier["_information"])
        coefficients = self._in_units(used * (self.own_mean + scale * free), centred=True)
        stated = self.own_mean + scale * free if self.centred else coefficients * self.spreads
        precisions = self._precisions(values, jnp.sum(used))
        if_used = jnp.log(precisions * (scale * IDLE_SPREAD) ** 2) - precisions * (stated - self.own_mean) ** 2
        log_prior += jnp.sum(jnp.where(used > 0, if_used, -((free / IDLE_SPREAD) ** 2))) / 2
        log_odds = jnp.log(self.chance / (1 - self.chance))
        return values | {self.name: coefficients}, log_prior + jnp.sum(included * log_odds)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        """`earlier` may hold a truth for this block's own values, with NaN where it is open."""
        precision_key, included_key, coefficient_key = jax.random.split(key, 3)
        values = self.precision.draw(precision_key, earlier) if self.precision else {}
        values["included"] = jax.random.bernoulli(included_key, self.chance).astype(float)
        if self.name in earlier:
            slopes = earlier[self.name][1:]
            values["included"] = jnp.where(jnp.isnan(slopes), values["included"], slopes != 0)
        values = with_truth(values, earlier)
        used = jnp.concatenate([jnp.ones(1), values["included"]])
        noise = jax.random.normal(coefficient_key, used.shape) * jax.lax.rsqrt(self._precisions(values, used.sum()))
        return values | {self.name: self._in_units(used * (self.own_mean + noise), self.centred)}


def with_truth(values: Arrays, truth: Arrays) -> Arrays:
    return {
        name: jnp.where(jnp.isnan(truth[name]), value, truth[name]) if name in truth else value
        for name, value in values.items()
    }

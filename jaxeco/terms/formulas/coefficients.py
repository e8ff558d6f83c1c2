"""Regression coefficients and random effects."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Normal

from jaxeco.terms.blocks import Block, Parameter, normal_log_density
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import POSITIVE, REAL, Priors, Range, spell
from jaxeco.terms.priors.text import Prior, as_prior

SLOPE_SCALE = 1.5
INTERCEPT = "Intercept"


def column_spreads(columns: np.ndarray) -> np.ndarray:
    """A typical change in each column: the step of a two-valued one, and otherwise the standard deviation."""
    low, high = columns.min(0), columns.max(0)
    two_valued = np.all((columns == low) | (columns == high), axis=0)
    spread = np.where(two_valued, high - low, columns.std(0))
    return np.where(spread > 0, spread, np.where(high != 0, np.abs(high), 1.0))


class Coefficients(Block):
    """Link-scale coefficients, reported in the units of the covariates.

    The priors belong to `stated` = coefficient * `unit`. A default prior has the covariate's spread as its unit, so
    that it means the same in metres as in kilometres, and a user's has 1. A Centred intercept is stated at the
    covariates' means. Whatever the priors, the sampler moves in centred and scaled coordinates where it can.
    """

    stated: Parameter
    unit: np.ndarray
    stated_means: np.ndarray | float = 0.0
    free_scale: np.ndarray | float = 1.0
    free_means: np.ndarray | float = 0.0
    centred: bool = static(default=False)

    @classmethod
    def of(cls, name: str, terms: Sequence[str], columns: np.ndarray, priors: Priors, intercept: str) -> Self:
        """`columns` holds the rows of the design matrix that are in use, and `intercept` is the default for one."""
        quantity = Quantity({"term": list(terms)})
        given = priors.or_fixed(name, quantity, REAL)
        spread, has_intercept = column_spreads(columns), terms[0] == INTERCEPT
        # With no intercept, the leading indicators of a factor stand in for it.
        totals_one = np.all(np.cumsum(columns, 1) == 1, axis=0)
        levels = int(np.argmax(totals_one)) + 1 if totals_one.any() else 0
        centred = has_intercept and len(terms) > 1 and given[0] is None
        if has_intercept and given[0] is not None and given[0].name == "Centred":
            centred, given[0] = True, given[0]["prior"]
        slope, level = as_prior(f"Normal(0, {SLOPE_SCALE})", name), as_prior(intercept, name)
        each = [prior or (level if index < levels else slope) for index, prior in enumerate(given)]
        unit = np.where([prior is None and index >= levels for index, prior in enumerate(given)], spread, 1.0)
        stated = Parameter.given(name, each, quantity, REAL)

        texts: list[object] = [
            prior if scale == 1 else f"Normal(0, {SLOPE_SCALE / scale:.6g})"
            for prior, scale in zip(each, unit, strict=True)
        ]
        texts[0] = Prior("Centred", (("prior", each[0]),)) if centred else texts[0]
        means = np.where(np.arange(len(terms)) > 0, columns.mean(0), 0.0) * has_intercept
        unbounded = stated.unbounded
        return cls(
            name=name,
            reports={name: quantity},
            priors=spell(name, quantity, texts),
            stated=stated,
            unit=unit,
            stated_means=means * centred,
            free_scale=stated.of_coordinates(np.where(unbounded, unit / spread, 1.0)),
            free_means=stated.of_coordinates(means / spread * (unbounded & unbounded[0] & (not centred))),
            centred=centred,
        )

    @classmethod
    def deviations(cls, name: str, quantity: Quantity, scales: np.ndarray, spread: np.ndarray, priors: Priors) -> Self:
        """Standard deviations. A default prior is half-normal, with its scale for a change of `spread`."""
        given = priors.or_fixed(name, quantity, POSITIVE)
        each = [prior or as_prior(f"HalfNormal({scale})", name) for prior, scale in zip(given, scales, strict=True)]
        unit = np.where([prior is None for prior in given], spread, 1.0)
        texts = [str(prior or f"HalfNormal({scale:.6g})") for prior, scale in zip(given, scales / unit, strict=True)]
        stated = Parameter.given(name, each, quantity, POSITIVE)
        return cls(name=name, reports={name: quantity}, priors=spell(name, quantity, texts), stated=stated, unit=unit)

    @property
    def size(self) -> int:
        return self.stated.size

    def of_coordinates(self, by_element: np.ndarray) -> np.ndarray:
        return self.stated.of_coordinates(by_element)

    def _from_stated(self, stated: Array) -> Arrays:
        coefficients = stated / self.unit
        return {self.name: _shift_first(coefficients, self.stated_means) if self.centred else coefficients}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        free = free if self.centred else _shift_first(free, self.free_means)
        values, log_prior = self.stated.constrain(free * self.free_scale, earlier)
        return self._from_stated(values[self.name]), log_prior + jnp.sum(jnp.log(self.free_scale))

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._from_stated(self.stated.draw(key, earlier)[self.name])

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        if not self.centred and np.all(self.unit == 1):
            return self.stated.as_numpyro(earlier)
        values = self._from_stated(self.stated.numpyro_site(f"{self.name}_standard"))
        return {self.name: numpyro.deterministic(self.name, values[self.name])}

    def upper_bounds(self) -> dict[str, np.ndarray]:
        return {} if self.centred else self.stated.upper_bounds()

    def ranges(self) -> dict[str, Range]:
        return self.stated.ranges()

    def fixed_values(self) -> dict[str, np.ndarray]:
        return self.stated.fixed_values()


def _shift_first(values: Array, means: np.ndarray | float) -> Array:
    return values - (np.arange(len(values)) == 0) * jnp.sum(values * means)


class Effects(Block):
    """Normal effects with mean zero, sampled as multiples of their standard deviation, element `which` of `sd`."""

    count: int = static()
    sd: str = static()
    which: int = static()

    @property
    def size(self) -> int:
        return self.count

    @property
    def pooled(self) -> bool:
        return True

    def _scaled(self, standard: Array, earlier: Arrays) -> Arrays:
        return {self.name: earlier[self.sd][self.which] * standard}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        return self._scaled(free, earlier), normal_log_density(free)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._scaled(jax.random.normal(key, (self.count,)), earlier)

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        standard = numpyro.sample(f"{self.name}_standard", Normal().expand([self.count]).to_event())
        return {self.name: numpyro.deterministic(self.name, self._scaled(jnp.asarray(standard), earlier)[self.name])}

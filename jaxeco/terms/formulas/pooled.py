"""Coefficients for each species, drawn from normal distributions that the community shares."""

from collections.abc import Iterator, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, normal_log_density
from jaxeco.terms.formulas.coefficients import Coefficients, column_spreads
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import LOGIT, MOST_TERMS_UNROLLED, Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, host
from jaxeco.terms.priors.given import Priors
from jaxeco.terms.values import stem_of

INTERCEPT_SD_SCALE, SLOPE_SD_SCALE = 2.5, 1.5


class Hyperparameters(Coefficients):
    """Means or standard deviations, which reach the likelihood only through the species' coefficients."""

    @property
    def checked(self) -> bool:
        return False


class SpeciesCoefficients(Block):
    """`name`[species, term] is normal about `name`_mean, with standard deviation `name`_sd.

    The terms are independent once the intercept is taken at `origin`, the covariates' means or else zero.

    Centred coordinates suit a species that the data pin down, and non-centred ones a species that they do not. Where
    `earlier` holds a guide, a rough estimate of each coefficient with its precision, the free coordinate is the
    distance from the conditional mean that the guide implies, in conditional standard deviations. That passes smoothly
    from the one to the other. A poor guide slows the sampler and leaves the posterior as it is.
    """

    origin: np.ndarray  # [term]
    spread: np.ndarray  # [species, term]

    @property
    def size(self) -> int:
        return self.spread.size

    @property
    def pooled(self) -> bool:
        return True

    @property
    def guide(self) -> str:
        return f"_{self.name}_guide"

    def shifted(self, values: Array, sign: int) -> Array:
        """The intercept moved to `origin` (+1) or back to zero (-1)."""
        return values + sign * (np.arange(len(self.origin)) == 0) * jnp.sum(values * self.origin, -1, keepdims=True)

    def _from_standard(self, standard: Array, earlier: Arrays) -> Arrays:
        return {self.name: earlier[f"{self.name}_mean"] + self.shifted(earlier[f"{self.name}_sd"] * standard, -1)}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        estimate, precision = earlier.get(self.guide, (0, jnp.zeros(self.spread.shape)))
        mean, sd = self.shifted(earlier[f"{self.name}_mean"], 1), earlier[f"{self.name}_sd"]
        width = jax.lax.rsqrt(1 + precision * sd**2)
        standard = width * (free.reshape(self.spread.shape) + width * precision * sd * (estimate - mean))
        return self._from_standard(standard, earlier), normal_log_density(standard) + jnp.log(width).sum()

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._from_standard(jax.random.normal(key, self.spread.shape), earlier)


class Pooled(Predictor):
    """A predictor whose first block is the community's mean. Its species go on the last axis but one."""

    sd: Hyperparameters
    species: SpeciesCoefficients
    is_redundant: bool = host()
    """Whether some term is a combination of the others."""

    @classmethod
    def over_species(cls, name: str, formula: str, grid: Grid, priors: Priors) -> Self:
        coefficients = f"{name}_coef"
        for wrong in filter(priors.mentions, (name, coefficients)):
            raise InputError(
                f"[priors] names {wrong}, but in a community each species' coefficients come from the community's "
                f"distribution. Put the prior on {coefficients}_mean or {coefficients}_sd."
            )
        single = Predictor.of(name, formula, grid, priors, coefficients=True, fixable=True)
        assert single.matrix is not None
        if any(stem_of(key) == coefficients for key in priors.fixed.given):
            raise InputError(f"[fixed] cannot hold a species' {coefficients}. Fix {coefficients}_mean or _sd instead.")
        quantity, in_use = (
            single.blocks[0].reports[coefficients],
            single.design.in_use & np.isnan(single.holding.on_grid()),
        )
        columns = single.matrix[:, in_use | ~in_use.any()].T
        terms, labels = quantity.axes["term"], grid.coords["species"]
        mean = Hyperparameters.of(f"{coefficients}_mean", terms, columns, priors, LOGIT.intercept_prior)
        spread, scales = column_spreads(columns), np.where((columns == 1).all(0), INTERCEPT_SD_SCALE, SLOPE_SD_SCALE)
        species = SpeciesCoefficients(
            name=coefficients,
            reports={coefficients: Quantity({"species": labels, "term": terms})},
            origin=np.asarray(mean.stated_means),
            spread=np.tile(spread, (len(labels), 1)),
        )
        return cls(
            **vars(single.replace(blocks=(mean, *single.blocks[1:]))),
            sd=Hyperparameters.deviations(f"{coefficients}_sd", quantity, scales, spread, priors),
            species=species,
            is_redundant=np.linalg.matrix_rank(columns / spread) < len(terms),
        )

    def _free_linear(self, params: Arrays) -> Array:
        assert self.matrix is not None
        coefficients = jnp.asarray(params[self.species.name])
        if len(self.matrix) <= MOST_TERMS_UNROLLED:
            total = jnp.asarray(sum(coefficients[:, at, None] * self.matrix[at] for at in range(len(self.matrix))))
        elif self.matrix.shape[-2] == 1:
            total = jnp.einsum("kt,t...n->...kn", coefficients, self.matrix[..., 0, :])
        else:
            total = jnp.einsum("kt,t...kn->...kn", coefficients, self.matrix)
        if self.offset is None and not self.groups:
            return total
        return total + super()._free_linear(params | {self.blocks[0].name: jnp.zeros(len(self.matrix))})

    def members(self, draws: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Predictor, Arrays]]:
        """Each species' label, this predictor, and the draws with that species' coefficients in the mean's place."""
        name = self.species.name
        for index, label in enumerate(self.species.reports[name].axes["species"]):
            yield label, self, {**draws, self.blocks[0].name: draws[name][:, index]}

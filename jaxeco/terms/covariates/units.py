"""Parameters that carry a covariate's units: their default priors, and the sampler's steps, scale with it."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.coefficients import INTERCEPT, SLOPE_SCALE, Coefficients
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import POSITIVE, Priors, spell
from jaxeco.terms.priors.text import FIXED

SD_LOG_SCALE = 0.75


class InUnits(Parameter):
    """Under a default prior the value is a standard one, shifted and scaled. Under a user's, the coordinate is."""

    shift: np.ndarray
    scale: np.ndarray
    free_shift: np.ndarray
    free_scale: np.ndarray

    @classmethod
    def around(cls, plain: Parameter, default: np.ndarray, centre: np.ndarray, spread: float) -> Self:
        moved = plain.of_coordinates(plain.unbounded & ~default)
        return cls(
            **vars(plain),
            shift=np.where(default, centre, 0.0).reshape(plain.shape),
            scale=np.where(default, spread, 1.0).reshape(plain.shape),
            free_shift=np.where(moved, plain.of_coordinates(centre), 0.0),
            free_scale=np.where(moved, spread, 1.0),
        )

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        values, log_prior = super().constrain(self.free_shift + self.free_scale * free, earlier)
        return {self.name: self.shift + self.scale * values[self.name]}, log_prior + jnp.log(self.free_scale).sum()

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return {self.name: self.shift + self.scale * super().draw(key, earlier)[self.name]}

    def numpyro_site(self, site: str) -> Any:
        return numpyro.deterministic(site, self.shift + self.scale * super().numpyro_site(f"{site}_unscaled"))


def mean_in_units(mean: Predictor, priors: Priors, centre: float, spread: float) -> Predictor:
    """An identity-link predictor for a covariate with this centre and spread."""
    block = mean.blocks[0]
    quantity = block.reports[block.name]
    is_free = np.isnan(block.fixed_values()[block.name]).ravel()
    default = is_free & [prior is None for prior in priors.by_element(block.name, quantity)]
    texts = [block.priors.get(row) or block.priors.get(block.name, FIXED) for row in quantity.rows(block.name)]
    level = f"Normal({centre:.6g}, {SLOPE_SCALE * spread:.6g})"
    if isinstance(block, Coefficients):
        if quantity.axes["term"][0] != INTERCEPT:
            raise InputError(f"The formula for {mean.name} under [covariates] needs its intercept. Put it back.")
        defaults = [f"Normal(0, {SLOPE_SCALE * spread / unit:.6g})" for unit in block.unit]
        defaults[0] = f"Centred({level})" if block.centred else level
        centres = centre * (np.arange(quantity.size) == 0)
        block = block.replace(stated=InUnits.around(block.stated, default, centres, spread))
    else:
        assert isinstance(block, Parameter)
        defaults = [level] * quantity.size
        block = InUnits.around(block, default, np.full(quantity.size, centre), spread)
    block = block.replace(priors=spell(block.name, quantity, np.where(default, defaults, texts).tolist()))
    return mean.replace(blocks=(block, *mean.blocks[1:]))


def sd_in_units(name: str, priors: Priors, spread: float) -> Parameter:
    plain = Parameter.of(name, priors, f"LogNormal(0, {SD_LOG_SCALE})", allowed=POSITIVE)
    if priors.mentions(name) or not plain.size:
        return plain
    scaled = InUnits.around(plain, np.ones(1, bool), np.zeros(1), spread)
    return scaled.replace(priors={name: f"LogNormal({math.log(spread):.6g}, {SD_LOG_SCALE})"})

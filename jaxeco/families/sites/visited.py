"""What every study of sites shares: the visits that were made, and the layout of its arrays.

A survey's arrays run (site, species, season, visit), without the axes that it lacks. A study's run the other way,
[visit, season, species, site], with length one for those, so that its long axis is last. Where a site has subunits,
they take the place of seasons.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, host, static

WHEN_NEEDED = {
    "first": ("psi", "R", "abundance", "concentration", "zero_inflation"),
    "change": ("gamma", "epsilon", "phi", "recruits"),
    "subunit": ("availability",),
    "visit": ("p", "false_positive", "certain", "delta"),
}
"""Each parameter describes the first season, the change from one season to the next, a subunit or a visit."""


def laid_out(array: Any, axes: Sequence[str]) -> Any:
    """An array on some of a survey's axes, as a study holds it."""
    absent = [at for at, names in ((1, {"species"}), (2, {"season", "subunit"})) if names.isdisjoint(axes)]
    return array.reshape(np.expand_dims(np.broadcast_to(0, array.shape), absent).shape).T


class VisitedStudy(Study):
    surveyed: np.ndarray  # [visit, season, species, site]
    placed: np.ndarray  # [season, species, site]: false where a state is past the last visit and lacks a covariate
    axes: tuple[str, ...] = static()
    coords: dict[str, list[str]] = host()

    total: ClassVar[str] = "occupied"
    """The name of the sum of the sites' states."""

    @classmethod
    def on(cls, survey: Survey, predictors: Mapping[str, Any], /, **fields: Any) -> Self:
        """The study with these `fields`. Its `predictors`, by site, say which states can be placed."""
        axes = tuple(survey.coords)
        surveyed = np.ascontiguousarray(laid_out(survey.observed["surveyed"].values, axes))
        known = np.ones((len(survey.coords.get("season", "1")), *surveyed.shape[2:]), bool)
        for when, seasons in (("first", slice(1)), ("change", slice(1, None))):
            for predictor in parts_of([predictors.get(name) for name in WHEN_NEEDED[when]], Predictor):
                known[seasons] &= predictor.known.reshape(-1, *predictor.known.shape[-3:]).all(0)
        placed = np.logical_and.accumulate(known, 0)
        for season in np.flatnonzero(~placed.any((1, 2)))[:1]:
            changes = " or ".join(name for name in WHEN_NEEDED["change"] if name in predictors)
            raise InputError(
                f"{survey.name}: no site was surveyed from season {survey.coords['season'][season]} on, and the "
                f"covariates of {changes} are missing there. Fill them in, or leave those seasons out."
            )
        observed = {name: values for name, values in survey.arrays().items() if name != "surveyed"}
        study = cls(surveyed=surveyed, placed=placed, axes=axes, coords=survey.coords, observed=observed, **fields)
        return study.replace(reports=study.labels())

    def labels(self) -> dict[str, Quantity]:
        raise NotImplementedError

    def over(self, *axes: str, **options: Any) -> Quantity:
        """A quantity on those of these axes that the survey has."""
        return Quantity({axis: self.coords[axis] for axis in axes if axis in self.axes}, **options)

    def reported(self, array: Array, *axes: str) -> Array:
        """An array in a study's layout, to go with `over(*axes)`."""
        return array.T.squeeze([at for at, axis in enumerate(axes) if axis not in self.axes])

    @property
    def visited(self) -> Array:
        return jnp.any(self.surveyed, (0, 1, 2)).astype(float)

    def in_seasons(self, array: Any, seasons: int) -> Any:
        """An array by season, whose last season stands for any that are projected."""
        return array[np.minimum(np.arange(seasons), len(array) - 1)]

    def counted(self, z: Array) -> Arrays:
        """Each site's state [season, species, site], and their sum."""
        placed = self.in_seasons(self.placed, len(z))
        return {
            "z": self.reported(jnp.where(placed, z, jnp.nan), "site", "species", "season"),
            self.total: self.reported(jnp.where(placed, z, 0).sum(-1, dtype=float), "species", "season"),
        }

    def expected(self, mean: Array, variance: Array) -> dict[str, tuple[Array, Array]]:
        """As `counted`, from each state's mean and variance. Given the parameters, sites are independent."""
        means, variances = VisitedStudy.counted(self, mean), VisitedStudy.counted(self, variance)
        return {name: (means[name], variances[name]) for name in means}

    def stands_for(self, simpler: Self) -> bool:
        return np.array_equal(self.placed, simpler.placed)

    def levels_of(self, *names: str) -> np.ndarray:
        """1 at the coordinates that raise these parameters everywhere: all their cells, or else their intercept."""
        is_level = [
            block.name in names or (block.name.removesuffix("_coef") in names and at == 0)
            for block in self.free_blocks
            for at in range(block.size)
        ]
        return np.array(is_level, float)

    def some_draws(self, draws: Mapping[str, np.ndarray], most: int) -> Arrays:
        """The parameters at draws that are evenly spread, on one axis whatever axes they came on."""
        flat = {name: np.reshape(draws[name], (-1, *each.shape)) for name, each in self.parameters.items()}
        return {name: values[:: -(-len(values) // most)] for name, values in flat.items()}

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        unplaced = np.array(self.coords["site"])[~self.placed.all((0, 1))]
        first, *changes = ("psi", "gamma", "epsilon") if self.total == "occupied" else ("abundance", "phi", "recruits")
        cause = (
            f"a covariate of {first}, {' or '.join(changes)} is missing, with no visit made after it"
            if "season" in self.axes
            else f"never surveyed, and a covariate of {first} is missing"
        )
        message = (
            f"Site {listing(unplaced)}: {cause}. The state is left blank, and `{self.total}` leaves it out. "
            "Fill in the covariate to have it counted."
        )
        return [("missing_covariate", message)] if len(unplaced) else []

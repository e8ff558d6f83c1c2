"""A community of species, each with its own occupancy model (Dorazio and Royle 2005, JASA 100:389-398).

    psi_coef[k, term] ~ Normal(psi_coef_mean[term], psi_coef_sd[term])    and likewise for p, gamma and epsilon
    logit psi[i, k]   = sum over terms of psi_coef[k, term] x[i, term]

Given its coefficients, species k follows `occupancy`, or `dynamic_occupancy` where there are seasons, independently
of the others. Richness counts the listed species that are present at a site.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.sites.dynamic_occupancy import PARAMETERS, DynamicStudy
from jaxeco.families.sites.occupancy import OccupancyStudy
from jaxeco.families.sites.predictions import NewSites, Predictions, presence, richness
from jaxeco.families.sites.seasons import check_projection, refuse_dynamics, with_skipped_seasons
from jaxeco.families.sites.study import SiteFamily, SiteStudy, grid_of, on_sites
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.pooled import Pooled, SpeciesCoefficients
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_RICHNESS_ROWS = 2000
NEWTON_STEPS = 12
GUIDE_PRIOR_PRECISION = 0.25
DIFFERENCE = 0.01


class Community(SiteFamily):
    """The formulas are those of `Occupancy` or, with seasons, of `DynamicOccupancy`. Every species gets each term."""

    name = "community"
    design_keys: ClassVar = ("species", "seasons")

    psi: str = formula()
    gamma: str | None = formula(None)
    epsilon: str | None = formula(None)
    p: str = formula()
    project: int = 0

    def validate(self) -> None:
        check_projection(self.project)

    def read(self, source: Source) -> Survey:
        return with_skipped_seasons(read_detections(source, seasons=None, species=True))

    def study(self, survey: Survey, priors: Priors) -> Study:
        if len(survey.coords.get("species", [])) < 2:
            raise InputError(f'{survey.name} has one species, and a community needs more. Use family = "occupancy".')
        refuse_dynamics(survey, gamma=self.gamma, epsilon=self.epsilon, project=self.project)
        predictors = {
            name: on_sites(name, getattr(self, name) or "~ 1", grid_of(name, survey), priors, Pooled.over_species)
            for name in (PARAMETERS if "season" in survey.coords else ("psi", "p"))
        }
        if "season" in survey.coords:
            return DynamicCommunityStudy.over_seasons(survey, predictors, int(self.project))
        return CommunityStudy.of(survey, predictors)

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        sites = NewSites(study, survey, draws, new, seed)
        expected = sites.expected(occupancy=presence, richness=richness)
        return Predictions(sites.by_species(*PARAMETERS) | expected | sites.projection())


class Pooling(SiteStudy):
    """What a community adds to a study of each species on its own."""

    target_accept: ClassVar[float] = 0.9

    def labels(self) -> dict[str, Quantity]:
        in_summary = self.placed.all() and self.over("site", "season").size <= MOST_RICHNESS_ROWS
        return super().labels() | {
            "mean_richness": self.over("season"),
            "richness": self.over("site", "season", whole=True, role="summary" if in_summary else "unit"),
        }

    def counted(self, z: Array) -> Arrays:
        placed = self.in_seasons(self.placed, len(z)).all(1)
        by_site = jnp.where(placed, z.sum(1), jnp.nan)
        return super().counted(z) | {
            "mean_richness": self.reported(jnp.nanmean(by_site, -1), "season"),
            "richness": self.reported(by_site, "site", "season"),
        }

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        # The general check moves one parameter at a time, which says nothing of those that pooling ties together.
        causes = [
            f"A term in the formula for {name} is a combination of the others, so the data cannot separate them. "
            "Remove one."
            for name, predictor in self.predictors.items()
            if isinstance(predictor, Pooled) and predictor.is_redundant
        ]
        if self.surveyed.sum(0).max() < 2:
            causes.append(
                "No site was visited twice in a season, so occupancy and detection are told apart only by the form "
                "of the model and by the priors. Do not report them on their own."
            )
        return super().cautions(draws) + [("not_identified", cause) for cause in causes]

    # The sampler's coordinates, which SpeciesCoefficients explains

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        blocks = [block for block in self.blocks if isinstance(block, SpeciesCoefficients)]
        others = super().constrain(jnp.zeros(self.size), {}, data)[0]
        spread = jnp.concatenate([block.spread for block in blocks], 1)
        cuts = np.cumsum([len(block.origin) for block in blocks])[:-1]

        def log_likelihood(scaled: Array) -> Array:
            parts = zip(blocks, jnp.split(scaled / spread, cuts, 1), strict=True)
            return self.log_likelihood(others | {block.name: block.shifted(own, -1) for block, own in parts}, data)

        estimate, precision = _rough_fits(log_likelihood, spread.shape)
        guides = jnp.split(jnp.stack([estimate / spread, precision * spread**2]), cuts, 2)
        return data | {"guides": {block.guide: guide for block, guide in zip(blocks, guides, strict=True)}}

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        params, log_prior = super().constrain(position, hidden | data["guides"], data)
        return {name: value for name, value in params.items() if name not in data["guides"]}, log_prior


class CommunityStudy(Pooling, OccupancyStudy):
    """One season."""


class DynamicCommunityStudy(Pooling, DynamicStudy):
    """Several seasons."""


def _rough_fits(log_likelihood: Callable[[Array], Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each species' coefficients under a weak prior, by Newton's method, and the precision that the data give each.

    Species are independent, so moving one term in all of them at once gives a column of every species' Hessian.
    """
    moves = DIFFERENCE * np.eye(shape[1] + 1, shape[1], -1)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        estimate = state[0]
        slopes = jax.lax.map(lambda move: jax.grad(log_likelihood)(estimate + move), moves)
        values, vectors = jnp.linalg.eigh(jnp.moveaxis(slopes[0] - slopes[1:], 0, 1) / DIFFERENCE)
        covariance = (vectors / (jnp.abs(values) + GUIDE_PRIOR_PRECISION)[:, None]) @ vectors.mT
        change = jnp.einsum("kab,kb->ka", covariance, slopes[0] - GUIDE_PRIOR_PRECISION * estimate)
        precision = 1 / jnp.diagonal(covariance, axis1=1, axis2=2) - GUIDE_PRIOR_PRECISION
        return estimate + change / jnp.maximum(jnp.abs(change).max(1, keepdims=True), 1), jnp.maximum(precision, 0)

    estimate, precision = jax.lax.fori_loop(0, NEWTON_STEPS, step, (jnp.zeros(shape), jnp.zeros(shape)))
    sound = jnp.isfinite(estimate + precision)
    return jnp.where(sound, estimate, 0), jnp.where(sound, precision, 0)

"""A community of species, each with its own occupancy model (Dorazio and Royle 2005, JASA 100:389-398).

    psi_coef[k, term] ~ Normal(psi_coef_mean[term], psi_coef_sd[term])    and likewise for p, gamma and epsilon
    logit psi[i, k]   = sum over terms of psi_coef[k, term] x[i, term]

Given its coefficients, species k follows `occupancy`, or `dynamic_occupancy` where there are seasons, independently
of the others. Richness counts the listed species that are present at a site.
"""

from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.sites.coordinates import Guided
from jaxeco.families.sites.dynamic_occupancy import DynamicStudy
from jaxeco.families.sites.occupancy.model import OccupancyStudy
from jaxeco.terms.formulas.pooled import Pooled
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

MOST_RICHNESS_ROWS = 2000


class Pooling(Guided):
    """What a community adds to a study of each species on its own."""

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

    def for_maximum(self) -> Self:
        raise InputError(
            "A community has no maximum likelihood fit: its species' coefficients are random effects. Fit its "
            'posterior, by leaving the method out, or fit each species alone with family = "occupancy".'
        )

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


class CommunityStudy(Pooling, OccupancyStudy):
    """One season."""


class DynamicCommunityStudy(Pooling, DynamicStudy):
    """Several seasons."""

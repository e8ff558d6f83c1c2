"""Occupancy over several seasons (MacKenzie and others 2003, Ecology 84:2200-2207).

    z[i, 1]     ~ Bernoulli(psi[i])                       site i is occupied in the first season
    z[i, t + 1] ~ Bernoulli(gamma[i, t])                  if it was empty in season t: colonisation
                ~ Bernoulli(1 - epsilon[i, t])            if it was occupied: no extinction
    y[i, t, j]  ~ Bernoulli(z[i, t] p[i, t, j])           the species is detected on visit j, if that visit was made

Each site is a hidden Markov chain with two states, which the forward filter sums out.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.sites.predictions import NewSites, Predictions, presence
from jaxeco.families.sites.seasons import SeasonalStudy, check_projection, with_skipped_seasons
from jaxeco.families.sites.study import SiteFamily, grid_of, on_sites
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.links import sigmoid
from jaxeco.terms.priors.given import Priors

PARAMETERS = ("psi", "gamma", "epsilon", "p")


class DynamicOccupancy(SiteFamily):
    """`gamma` and `epsilon` take covariates of sites and seasons, and `season`. `p` also takes those of visits.

    An interval has the label and covariates of the season that starts it. `project` adds that many future seasons.
    """

    name = "dynamic_occupancy"
    design_keys: ClassVar = ("seasons",)

    psi: str = formula()
    gamma: str = formula()
    epsilon: str = formula()
    p: str = formula()
    project: int = 0

    def validate(self) -> None:
        check_projection(self.project)

    def read(self, source: Source) -> Survey:
        return with_skipped_seasons(read_detections(source, seasons=True))

    def study(self, survey: Survey, priors: Priors) -> Study:
        if "season" not in survey.coords:
            raise InputError(f"This model needs two seasons or more, and {survey.name} has one. Set seasons = 4, say.")
        predictors = {name: on_sites(name, getattr(self, name), grid_of(name, survey), priors) for name in PARAMETERS}
        return DynamicStudy.over_seasons(survey, predictors, int(self.project))

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        sites = NewSites(study, survey, draws, new, seed)
        return Predictions(sites.expected(occupancy=presence) | sites.projection())


class DynamicStudy(SeasonalStudy):
    """State 0 is empty, and state 1 occupied."""

    def chain(self, psi: Array, gamma: Array, epsilon: Array) -> tuple[Array, Array]:
        def empty_or_occupied(logit: Array) -> Array:
            return jnp.stack([sigmoid(-logit), sigmoid(logit)], 1)

        rows = jnp.broadcast_arrays(empty_or_occupied(gamma), empty_or_occupied(-epsilon))
        return empty_or_occupied(psi)[0], jnp.stack(rows, 1)

    def emissions(self, if_present: Array, found: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(jnp.where(found, -jnp.inf, 0.0), if_present), 1)

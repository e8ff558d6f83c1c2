"""Occupancy over several seasons (MacKenzie and others 2003, Ecology 84:2200-2207).

    z[i, 1]     ~ Bernoulli(psi[i])                       site i is occupied in the first season
    z[i, t + 1] ~ Bernoulli(gamma[i, t])                  if it was empty in season t: colonisation
                ~ Bernoulli(1 - epsilon[i, t])            if it was occupied: no extinction
    y[i, t, j]  ~ Bernoulli(z[i, t] p[i, t, j])           the species is detected on visit j, if that visit was made

Each site is a hidden Markov chain with two states, which the forward filter sums out.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.sites.binding import predictors_of
from jaxeco.families.sites.dynamics import SeasonalStudy
from jaxeco.families.sites.family import SeasonalFamily
from jaxeco.families.sites.predictions import NewSites, Offers, presence
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.links import sigmoid
from jaxeco.terms.priors.given import Priors


class DynamicStudy(SeasonalStudy):
    """State 0 is empty, and state 1 occupied."""

    def chain(self, psi: Array, gamma: Array, epsilon: Array) -> tuple[Array, Array]:
        def empty_or_occupied(logit: Array) -> Array:
            return jnp.stack([sigmoid(-logit), sigmoid(logit)], 1)

        rows = jnp.broadcast_arrays(empty_or_occupied(gamma), empty_or_occupied(-epsilon))
        return empty_or_occupied(psi)[0], jnp.stack(rows, 1)

    def emissions(self, if_present: Array, found: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(jnp.where(found, -jnp.inf, 0.0), if_present), 1)


class DynamicOccupancy(SeasonalFamily):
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

    def study(self, survey: Survey, priors: Priors) -> Study:
        if "season" not in survey.coords:
            raise InputError(f"This model needs two seasons or more, and {survey.name} has one. Set seasons = 4, say.")
        predictors = predictors_of(self.formulas_for(survey), survey, priors)
        return DynamicStudy.over_seasons(survey, predictors, int(self.project))

    def offers(self, sites: NewSites) -> Offers:
        return sites.expected(occupancy=presence)

"""Occupancy in two states, such as present and breeding (Nichols and others 2007, Ecology 88:1395-1400).

    Pr(s[i] = 0, 1, 2) = 1 - psi,  psi (1 - R),  psi R        site i is empty, occupied, or in the higher state

    Pr(y[i, j] = ...)    0           1                   2
    s[i] = 0             1           0                   0
    s[i] = 1             1 - p[1]    p[1]                0
    s[i] = 2             1 - p[2]    p[2] (1 - delta)    p[2] delta

So a visit can miss the species, or see it and miss the evidence of its state, but never overstates it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.layouts.detections.planned import blank_detections
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.detections.responses import STATES
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.sites.binding import grid_of, on_sites, predictors_of, with_axis_after
from jaxeco.families.sites.family import SiteFamily
from jaxeco.families.sites.states import StatesStudy, over_visits, unless
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class MultistateOccupancyStudy(StatesStudy):
    psi: Predictor
    R: Predictor
    p: Predictor  # [state 1 or 2, visit, ...], with length one if it is the same in both
    delta: Predictor

    def log_joint(self, params: Arrays, data: Arrays) -> Array:
        occupied, empty = log_probabilities(self.psi.linear(params))
        higher, lower = log_probabilities(self.R.linear(params))
        log_p, log_q = log_probabilities(self.p.linear(params))
        told, untold = log_probabilities(self.delta.linear(params))
        lower += occupied + over_visits(data["hit"], log_p[0]) + over_visits(data["miss"], log_q[0])
        higher += occupied + over_visits(data["hit"], log_p[-1]) + over_visits(data["miss"], log_q[-1])
        higher += over_visits(data["two"], told) + over_visits(data["one"], untold)
        return jnp.stack([unless(data["hit"].any(0), empty), unless(data["two"].any(0), lower), higher])

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        keys, sites, visits = jax.random.split(key, 4), self.placed.shape, self.surveyed.shape
        z = jax.random.bernoulli(keys[0], self.psi(params), sites)
        is_higher = z & jax.random.bernoulli(keys[1], self.R(params), sites)
        p = self.p(params)
        detected = z & jax.random.bernoulli(keys[2], jnp.where(is_higher, p[-1], p[0]), visits)
        confirmed = detected & is_higher & jax.random.bernoulli(keys[3], self.delta(params), visits)
        return self.recorded(detected=detected, confirmed=confirmed), self.in_states(z.astype(int) + is_higher)

    def in_states(self, state: Array) -> Arrays:
        return self.counted(state > 0) | self._by_state(jax.nn.one_hot(state, 3, axis=0))

    def _by_state(self, shares: Array) -> Arrays:
        higher = jnp.where(self.placed, shares[2], jnp.nan).ravel()
        return {"in_state_2": higher, "sites_in_state": jnp.where(self.placed, shares, 0).sum((1, 2, 3))}

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        chances = jax.nn.softmax(self.log_joint(params, data), 0)
        means, variances = self._by_state(chances), self._by_state(chances * (1 - chances))
        return super().estimates(params, data) | {name: (means[name], variances[name]) for name in means}

    def number_seen(self, data: Arrays) -> Arrays:
        found, higher = (data[name].any(0).sum(dtype=float) for name in ("hit", "two"))
        return {"occupied": found, "sites_in_state": jnp.array([0, 0, higher])}

    def derived(self, params: Arrays) -> Arrays:
        psi, higher = self.psi(params), self.R(params)
        shares = [jnp.where(self.placed, share, 0).sum() for share in (1 - psi, psi * (1 - higher), psi * higher)]
        return {"share_in_state": jnp.stack(shares) / jnp.sum(self.placed)}

    @property
    def has_twos(self) -> bool:
        return True

    def labels(self) -> dict[str, Quantity]:
        states = {"true_state": ["0", "1", "2"]}
        return super().labels() | {
            "share_in_state": Quantity(states),
            "sites_in_state": Quantity(states, whole=True),
            "in_state_2": self.over("site", whole=True, role="unit"),
        }

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        message = (
            "No visit recorded a 2, so the data cannot tell a low R from a low delta. Do not report either, or use "
            'family = "occupancy".'
        )
        return super().cautions(draws) + [("not_identified", message)] * (not self.observed["confirmed"].any())


class MultistateOccupancy(SiteFamily):
    """`psi` and `R` take site covariates. `p` and `delta` also take those of visits, and `p` takes `state`."""

    name = "multistate_occupancy"
    meanings: ClassVar = {
        "R": "the share of occupied sites in state 2",
        "delta": "the chance that a detection in state 2 shows that state",
    }

    psi: str = formula()
    R: str = formula()
    p: str = formula()
    delta: str = formula()

    def read_all(self, source: Source) -> Survey:
        return read_detections(source, recorded=STATES)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_detections(design["sites"], design["visits"], recorded=STATES)

    def study(self, survey: Survey, priors: Priors) -> Study:
        if "confirmed" not in survey.observed:
            raise InputError(f'{survey.name} records no states. Use family = "occupancy".')
        if match_name("state", survey.covariates) and match_name("state", parse_formula(self.p, "p").all_columns):
            raise InputError(f"In p, state is the site's hidden state, and {survey.name} has such a column. Rename it.")
        grid = with_axis_after(grid_of("p", survey), "state", ["1", "2"]).with_axis("state", "state")
        predictors = predictors_of({"psi": self.psi, "R": self.R, "delta": self.delta}, survey, priors)
        return MultistateOccupancyStudy.on(survey, predictors, p=on_sites("p", self.p, grid, priors), **predictors)

"""Single-season occupancy (MacKenzie and others 2002, Ecology 83:2248-2255).

    z[i]    ~ Bernoulli(psi[i])          site i is occupied
    y[i, j] ~ Bernoulli(z[i] p[i, j])    the species is detected on visit j, if that visit was made

With z summed out, a site with a detection contributes psi prod_j p^y (1 - p)^(1 - y), and one with none
contributes 1 - psi + psi q, where q = prod_j (1 - p) is the chance of missing the species on every visit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.detections import blank_detections, detections_table, read_detections
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import listing
from jaxeco.families.family import Family, formula, with_observed
from jaxeco.families.study import Study
from jaxeco.terms.grid import Grid
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, host
from jaxeco.terms.numerics import log_none, sigmoid, softplus, tally
from jaxeco.terms.predictor import Predictor, group_units
from jaxeco.terms.priors import Priors


class Occupancy(Family):
    """`psi` takes site covariates. `p` takes site and visit covariates, and `time`, the visit."""

    name = "occupancy"
    layout = "detections"
    design_axes: ClassVar = {"sites": "site", "visits": "visit"}

    psi: str = formula()
    p: str = formula()

    def read(self, source: Source) -> Survey:
        return read_detections(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_detections(design["sites"], design["visits"])

    def table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return detections_table(with_observed(survey, simulated))

    def study(self, survey: Survey, priors: Priors) -> Study:
        surveyed = survey.observed["surveyed"].values
        visited = surveyed.any(1)
        psi = Predictor.of(
            "psi",
            self.psi,
            Grid.over(survey, "site").with_axis("site", "site").where(visited, optional=~visited),
            priors,
        )
        visits = Grid.over(survey, "site", "visit").with_axis("site", "site").with_axis("time", "visit")
        p = Predictor.of("p", self.p, visits.where(surveyed), priors)
        examples, kind = group_units(len(surveyed), psi, p, surveyed)
        sites = np.array(survey.coords["site"], object)
        placed = np.broadcast_to(psi.known, visited.shape)
        return OccupancyStudy(
            psi=psi.take(examples),
            p=p.take(examples).transposed(),
            surveyed=np.ascontiguousarray(surveyed[examples].T, float),
            kind=kind,
            placed=placed,
            unplaced=list(sites[~placed]),
            observed={"detected": survey.observed["detected"].values},
            reports={
                "occupied": Quantity(whole=True),
                "z": Quantity({"site": survey.coords["site"]}, whole=True, role="unit"),
                "sites by number of detections": Quantity({"detections": numbered(0, surveyed.shape[1])}, role="tally"),
                "detections by visit": Quantity({"visit": survey.coords["visit"]}, role="tally"),
            },
        )


class OccupancyStudy(Study):
    """Sites of one `kind` share their covariates and gaps, so the likelihood has a term a kind and not a site."""

    psi: Predictor  # [kind]
    p: Predictor  # [visit, kind]
    surveyed: np.ndarray  # [visit, kind]
    kind: np.ndarray  # [site]
    placed: np.ndarray  # [site]: false where a site was never surveyed and lacks a covariate of psi
    unplaced: list[str] = host()

    def reduce(self, observed: Arrays) -> Arrays:
        kinds = self.surveyed.shape[1]
        found = observed["detected"].any(1)
        return {
            "found": found,
            "hits": tally(self.kind, observed["detected"], kinds).T,
            "sites_found": tally(self.kind, found, kinds),
            "sites_blank": tally(self.kind, ~found, kinds),
        }

    def _log_odds(self, params: Arrays) -> tuple[Array, Array, Array]:
        """logit(psi), logit(p), and the log odds of occupancy at a site where nothing was detected."""
        psi, p = self.psi.linear(params), self.p.linear(params)
        return psi, p, psi + log_none(p, self.surveyed)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        # Each term is divided by 1 - psi: that leaves odds, times p / (1 - p) for each detection.
        psi, p, if_blank = self._log_odds(params)
        found, blank = data["sites_found"], data["sites_blank"]
        by_kind = found * if_blank + blank * softplus(if_blank) - (found + blank) * softplus(psi)
        return jnp.sum(by_kind) + jnp.sum(data["hits"] * p)

    def _by_site(self, by_kind: Array) -> Array:
        return jnp.broadcast_to(by_kind, self.surveyed.shape[-by_kind.ndim :]).T[self.kind]

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        psi, p, if_blank = map(self._by_site, self._log_odds(params))
        odds = jnp.where(data["found"], if_blank + (data["detected"] * p).sum(1), softplus(if_blank))
        return odds - softplus(psi), self._by_site(jnp.asarray(self.surveyed)).max(1)

    def _states(self, z: Array) -> Arrays:
        return {"z": jnp.where(self.placed, z, jnp.nan), "occupied": jnp.sum(z & self.placed, dtype=float)}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        state_key, visit_key = jax.random.split(key)
        z = jax.random.bernoulli(state_key, self._by_site(self.psi(params)))
        detected = z[:, None] & jax.random.bernoulli(visit_key, self._by_site(self.p(params) * self.surveyed))
        return {"detected": detected.astype(jnp.int8)}, self._states(z)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        missed = jax.random.bernoulli(key, self._by_site(sigmoid(self._log_odds(params)[2])))
        return self._states(data["found"] | missed)

    def tallies(self, data: Arrays) -> Arrays:
        detections = data["detected"].sum(1, dtype=int)
        visited = self._by_site(jnp.asarray(self.surveyed)).max(1)
        return {
            "sites by number of detections": tally(detections, visited, len(self.surveyed) + 1),
            "detections by visit": data["hits"].sum(1),
        }

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        message = (
            f"Site {listing(self.unplaced)}: never surveyed, and a covariate of psi is missing. The state is left "
            "blank, and `occupied` leaves it out. Fill in the covariate to have it counted."
        )
        return [("missing_covariate", message)] if self.unplaced else []

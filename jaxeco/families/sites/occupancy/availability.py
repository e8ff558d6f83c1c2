"""Occupancy at two scales (Nichols and others 2008, Journal of Applied Ecology 45:1321-1329).

    z[i]       ~ Bernoulli(psi[i])                      site i is occupied
    a[i, k]    ~ Bernoulli(z[i] availability[i, k])     its subunit k, a point or a sample, holds the species
    y[i, k, j] ~ Bernoulli(a[i, k] p[i, k, j])          the species is detected there on visit j, if that was made

Within an occupied site each subunit is an occupancy model of its own, which sums a out. Then z is summed out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.sites.states import StatesStudy, over_visits, unless
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays


class AvailabilityStudy(StatesStudy):
    psi: Predictor
    availability: Predictor
    p: Predictor

    def _subunits(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """In an occupied site, the log chance of a subunit's record, and the chance that it then holds the species."""
        log_p, log_q = log_probabilities(self.p.linear(params))
        held, bare = log_probabilities(self.availability.linear(params))
        held += over_visits(data["hit"], log_p) + over_visits(data["miss"], log_q)
        either = jnp.where(data["hit"].any(0), held, jnp.logaddexp(held, bare))
        return either, jnp.exp(held - either)

    def log_joint(self, params: Arrays, data: Arrays) -> Array:
        occupied, empty = log_probabilities(self.psi.linear(params))
        occupied += self._subunits(params, data)[0].sum(0)
        return jnp.stack([unless(data["hit"].any((0, 1))[None], empty), occupied])

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        site_key, subunit_key, visit_key = jax.random.split(key, 3)
        z = jax.random.bernoulli(site_key, self.psi(params), self.placed.shape)
        a = z & jax.random.bernoulli(subunit_key, self.availability(params), self.surveyed.shape[1:])
        y = a & jax.random.bernoulli(visit_key, self.p(params), self.surveyed.shape)
        return self.recorded(detected=y), self.counted(z) | self._held(a)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        site_key, subunit_key = jax.random.split(key)
        z = jax.random.categorical(site_key, self.log_joint(params, data), 0) > 0
        return self.counted(z) | self._held(z & jax.random.bernoulli(subunit_key, self._subunits(params, data)[1]))

    def _held(self, a: Array) -> Arrays:
        """A subunit with no visit may not exist, so it has no state."""
        exists = jnp.any(self.surveyed, 0)
        return {"a": jnp.where(exists, a, jnp.nan)[:, 0].T, "available": jnp.where(exists, a, 0).sum(dtype=float)}

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        z = jax.nn.softmax(self.log_joint(params, data), 0)[1]
        given_z = jnp.where(jnp.any(self.surveyed, 0), self._subunits(params, data)[1], 0)
        a = z * given_z
        variance = (a * (1 - given_z)).sum() + (z * (1 - z) * given_z.sum(0) ** 2).sum()
        means, variances = self._held(a), self._held(a * (1 - a)) | {"available": variance}
        return super().estimates(params, data) | {name: (means[name], variances[name]) for name in means}

    def number_seen(self, data: Arrays) -> Arrays:
        found = data["hit"].any(0)
        return {"occupied": found.any(0).sum(dtype=float), "available": found.sum(dtype=float)}

    def labels(self) -> dict[str, Quantity]:
        visits, subunits = np.shape(self.surveyed)[:2]
        return super().labels() | {
            "available": Quantity(whole=True),
            "a": self.over("site", "subunit", whole=True, role="unit"),
            "subunits by number of detections": Quantity({"hits": numbered(0, visits)}, role="tally"),
            "sites by number of subunits with a detection": Quantity({"subunits": numbered(0, subunits)}, role="tally"),
        }

    def tallies(self, data: Arrays) -> Arrays:
        (visits, subunits), hits = self.surveyed.shape[:2], data["hit"].sum(0, dtype=int)
        return super().tallies(data) | {
            "subunits by number of detections": tally(hits.ravel(), jnp.any(self.surveyed, 0).ravel(), visits + 1),
            "sites by number of subunits with a detection": tally((hits > 0).sum((0, 1)), self.visited, subunits + 1),
        }

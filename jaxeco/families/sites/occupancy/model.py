"""Single-season occupancy (MacKenzie and others 2002, Ecology 83:2248-2255).

    z[i]    ~ Bernoulli(psi[i])          site i is occupied
    y[i, j] ~ Bernoulli(z[i] p[i, j])    the species is detected on visit j, if that visit was made

With z summed out, a site with a detection contributes psi prod_j p^y (1 - p)^(1 - y), and one with none
contributes 1 - psi + psi q, where q = prod_j (1 - p) is the chance of missing the species on every visit.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.families.sites.study import SiteStudy
from jaxeco.terms.links import sigmoid, softplus
from jaxeco.terms.node import Arrays


class OccupancyStudy(SiteStudy):
    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        return data | {"sites_found": self.by_kind(data["found"]), "sites_blank": self.by_kind(~data["found"])}

    def _log_odds(self, params: Arrays) -> tuple[Array, Array, Array]:
        """logit(psi), logit(p), and the log odds of occupancy at a site where nothing was detected."""
        psi, p = self.psi.linear(params), self.detection.logit(params)
        return psi, p, psi + self.detection.log_missed(p)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        # Each term is divided by 1 - psi: that leaves odds, times p / (1 - p) for each detection.
        psi, p, if_blank = self._log_odds(params)
        found, blank = data["sites_found"], data["sites_blank"]
        by_kind = found * if_blank + blank * softplus(if_blank) - (found + blank) * softplus(psi)
        return jnp.sum(by_kind) + jnp.sum(data["hits"] * p)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        psi, _, if_blank = self._log_odds(params)
        psi, if_blank = self.by_site(psi), self.by_site(if_blank)
        odds = jnp.where(data["found"], if_blank + self.log_odds_of_hits(params, data), softplus(if_blank))
        return (odds - softplus(psi)).sum((0, 1)), self.visited

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        state_key, visit_key = jax.random.split(key)
        z = jax.random.bernoulli(state_key, self.by_site(self.psi(params)), self.placed.shape)
        return self.detect(visit_key, z, self.by_site(self.detection.p(params))), self.counted(z)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return self.counted(jax.random.bernoulli(key, self.presence(params, data)))

    def presence(self, params: Arrays, data: Arrays) -> Array:
        return jnp.where(data["found"], 1, self.by_site(sigmoid(self._log_odds(params)[2])))

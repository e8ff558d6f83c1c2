"""Abundance from counts of unmarked animals (Royle 2004, Biometrics 60:108-115).

    N[i, 1]     ~ Poisson(abundance[i]), or negative binomial, or zero-inflated           distributions.py
    N[i, t + 1] ~ Binomial(N[i, t], phi[i, t]) + Poisson(recruits[i, t])                  if there are seasons
    y[i, t, j]  ~ Binomial(N[i, t], p[i, t, j]), or another way of counting               protocols.py

The model with seasons is Dail and Madsen's (2011, Biometrics 67:577-587). This file tells the story forwards.
exact.py sums N out of one season's counts with no bound, and bounded.py serves seasons and records of presence.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.sites.n_mixture import cautions, tallies
from jaxeco.families.sites.n_mixture.distributions import Abundance
from jaxeco.families.sites.n_mixture.protocols import Counting
from jaxeco.families.sites.visited import VisitedStudy, laid_out
from jaxeco.protocol.compiled import compiled
from jaxeco.sums.thinning import binomial
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

COUNTS_REPLICATED, MOST_REPLICATES = 50_000, 200


class MixtureStudy(VisitedStudy):
    """A subclass gives `by_site`, `latents` and `estimates`."""

    abundance: Abundance
    phi: Predictor | None = None  # [interval, 1, site]
    recruits: Predictor | None = None
    counting: Counting

    total: ClassVar[str] = "N_total"

    def draw_abundance(self, key: Array, params: Arrays) -> Array:
        """N [season, 1, site]"""
        first_key, change_key = jax.random.split(key)
        first = self.abundance.draw(first_key, params, self.placed.shape[1:])
        if self.phi is None or self.recruits is None:
            return first[None]
        shape, (survival_key, recruit_key) = self.placed[1:].shape, jax.random.split(change_key)
        recruits = draw_poisson(recruit_key, jnp.broadcast_to(self.recruits(params), shape))

        def step(now: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            later = binomial(inputs[0], now, inputs[1]) + inputs[2]
            return later, later

        inputs = jax.random.uniform(survival_key, shape), jnp.broadcast_to(self.phi(params), shape), recruits
        return jnp.concatenate([first[None], jax.lax.scan(step, first, inputs)[1]])

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        abundance_key, count_key = jax.random.split(key)
        present = self.draw_abundance(abundance_key, params)
        y = self.counting.simulate(count_key, params, present, self.surveyed)
        return {"y": self.reported(y, "site", "species", "season", "visit")}, self.counted(present)

    def by_site(self, params: Arrays, data: Arrays) -> Array:
        """The log chance of each site's counts, with every constant."""
        raise NotImplementedError

    def reduce(self, observed: Arrays) -> Arrays:
        return self.counting.reduce(laid_out(observed["y"], self.axes).astype(float))

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return self.by_site(params, data).ravel(), self.visited

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return jnp.dot(*self.pointwise(params, data))

    def means(self, params: Arrays) -> Array:
        """E N [season, 1, site]"""
        changes = [part(params) for part in (self.phi, self.recruits) if part is not None]
        return expected_by_season(self.abundance.mean(params), changes, len(self.placed))

    def derived(self, params: Arrays) -> Arrays:
        by_season = jnp.where(self.placed, self.means(params), 0).sum(-1) / jnp.sum(self.placed, -1)
        return {"mean_abundance": self.reported(by_season, "species", "season")}

    # What is reported

    def counted(self, z: Array) -> Arrays:
        return _named_n(super().counted(z))

    def expected(self, mean: Array, variance: Array) -> dict[str, tuple[Array, Array]]:
        return _named_n(super().expected(mean, variance))

    def number_seen(self, data: Arrays) -> Arrays:
        return {"N_total": self.counted(data["seen"])["N_total"]}

    def labels(self) -> dict[str, Quantity]:
        return {
            "mean_abundance": self.over("season"),
            "N_total": self.over("season", whole=True),
            "N": self.over("site", "season", whole=True, role="unit"),
        } | tallies.labels(self.counting.protocol, self.coords)

    def tallies(self, data: Arrays) -> Arrays:
        return tallies.of_counts(self.counting.protocol, data["counts"], self.surveyed)

    @property
    def formulas(self) -> dict[str, Predictor]:
        return self.predictors

    @property
    def response(self) -> Arrays:
        # The same numbers are other data under another protocol.
        return {self.counting.protocol: self.observed["y"]}

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        totals = draws["N_total"].reshape(-1, len(self.placed))
        return super().cautions(draws) + cautions.of_separation(totals) + self._scatter_cautions(draws)

    def _scatter_cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        if self.counting.protocol == "presence":
            return []
        some = self.some_draws(draws, int(np.clip(COUNTS_REPLICATED // self.surveyed.size, 1, MOST_REPLICATES)))
        count = max(len(next(iter(some.values()))), cautions.FEWEST_REPLICATES)
        some = {name: np.resize(values, (count, *values.shape[1:])).astype(float) for name, values in some.items()}
        with jax.enable_x64(True):
            real, simulated = _scatters(self, laid_out(self.observed["y"], self.axes), some)
        return cautions.of_scatter(real, simulated, is_poisson=self.abundance.concentration is None)

    def maximum_cautions(self, estimates: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        y = self.observed["y"]
        seen = y.max(-1) if self.counting.protocol == "repeated" else y.sum(-1)
        share = np.mean(self.surveyed.max(0)[self.placed])
        found = cautions.of_unseen(float(seen.sum()), share * np.sum(estimates["N_total"]))
        return super().maximum_cautions(estimates) + found * (self.counting.protocol != "presence")

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Rates start near the counts, since far below them the chance of the data is too small to hold."""
        level = jnp.log1p(data["seen"].sum() / jnp.maximum(jnp.any(self.surveyed, 0).sum(), 1))
        return super().first_position(key, data) / 2 + level * self.levels_of("abundance", "recruits")


@compiled
def _scatters(study: MixtureStudy, y: Array, draws: Arrays) -> tuple[Array, Array]:
    """At each draw, Pearson's statistic for the counts and for a replicate. Its floor keeps rare cells from ruling."""

    def at(one: tuple[Array, Arrays]) -> tuple[Array, Array]:
        keys, params = one
        mean = jnp.where(study.surveyed, study.means(params) * study.counting.shares(params, study.surveyed), 0)
        replicate = study.counting.simulate(keys[0], params, study.draw_abundance(keys[1], params), study.surveyed)
        real, simulated = (jnp.sum((counts - mean) ** 2 / (mean + 0.5)) for counts in (y, replicate))
        return real, simulated

    return jax.lax.map(at, (jax.random.split(jax.random.key(0), (len(jax.tree.leaves(draws)[0]), 2)), draws))


def expected_by_season(first: Any, changes: list[Any], seasons: int) -> Array:
    """E N [..., season, 1, site], from its first value and, with seasons, phi and recruits."""
    means = [first]
    for interval in range(seasons - 1):
        phi, recruits = (own[..., [min(interval, own.shape[-3] - 1)], :, :] for own in changes)
        means.append(means[-1] * phi + recruits)
    return jnp.concatenate(jnp.broadcast_arrays(*means), -3)


def _named_n(values: Mapping[str, Any]) -> dict[str, Any]:
    return {"N" if name == "z" else name: value for name, value in values.items()}

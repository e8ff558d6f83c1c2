"""Distance sampling from lines and points (Buckland and others 2001; Link and Barker 2010, section 8.4).

    M[t]    ~ Poisson(density[t] a[t])    objects in the strip or ring of transect t, whose area is a[t]
    x[i]    ~ uniform over that area      an object's distance
    z[i]    ~ [covariates]                its covariates, such as the size of its group
    seen[i] ~ Bernoulli(g(x[i]))          with a scale sigma that depends on z[i] and on the transect

Unseen objects are summed out. With p[t] the mean of g over x and z, those seen contribute

    prod_i density[t_i] f(z_i) g(x_i) exp(-sum_t density[t] a[t] p[t]).

Where density is one constant, a total takes its place: N_covered objects share the strips by area, or N share the
whole region. The likelihood is then N! / (N - n)! (1 - s)^(N - n) prod_i f(z_i) g(x_i), where s is the chance of
being both in a strip and seen. The Reciprocal prior on either total is the prior 1 / density.
"""

import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from jaxeco.errors import InputError
from jaxeco.families.distance.cautions import count_cautions
from jaxeco.families.distance.detection import Sighting, bin_of
from jaxeco.families.distance.regions import Regions, share_out
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import MOST_SIMULATED, PopulationSize
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, static

PRIOR_DRAWS = 20_000
MOST_TRANSECTS_SHOWN = 60
MOST_OBJECTS_SHOWN = 20


class DistanceStudy(Study):
    """It has either a `total`, which is N_covered or N, or a `density`.

    Transects of one `kind` share their region and the covariates of both formulas.
    """

    total: PopulationSize | None
    density: Predictor | None  # [kind]
    detection: Sighting
    regions: Regions
    kind: np.ndarray  # [transect]
    strips: np.ndarray  # [kind]: the area covered
    region: np.ndarray  # [kind]
    shown_edges: np.ndarray
    starts: np.ndarray | None = None  # [2, coordinate]: which are the logarithm of sigma, and which that of density
    local_effects: tuple[int, ...] = static(default=())
    """The random effects of density that vary within a region, and so are new outside its strips."""
    derives: tuple[str, ...] = static(default=())
    capacity: int = static(default=0)

    def reduce(self, observed: Arrays) -> Arrays:
        data = self.detection.reduce(observed, jnp.asarray(self.kind)[observed["on_transect"]])
        by_transect = tally(observed["on_transect"], data["weight"], len(self.kind))
        return data | {
            "seen": data["weight"].sum(),
            "by_transect": by_transect,
            "by_kind": tally(self.kind, by_transect, len(self.strips)),
            "by_region": self.regions.count(observed | data, observed["on_transect"], data["weight"]),
        }

    def _in_strips(self, params: Arrays) -> Array:
        """For each kind, the objects expected in its strips or, with a total, the chance that one is there."""
        if self.total is None:
            assert self.density is not None
            return self.density(params) * self.strips
        return jnp.asarray(self.strips) / jnp.sum(self.regions.whole if self.total.name == "N" else self.strips)

    def log_seen(self, params: Arrays, log_bins: Array) -> Array:
        """The objects expected to be seen or, with a total, the chance that one is."""
        return logsumexp(log_bins + self.detection.log_weights(params), b=self._in_strips(params))

    def _p(self, params: Arrays, log_bins: Array) -> Array:
        """The mean chance of detection in each kind of strip."""
        return (jnp.exp(log_bins).sum(0) * jnp.exp(self.detection.log_weights(params))).sum(0)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        log_bins = self.detection.log_bins(params)
        objects = self.detection.log_all_objects(params, data, log_bins)
        if self.total is not None:
            return objects + self.total.log_marginal(data["seen"], self.log_seen(params, log_bins))
        assert self.density is not None
        expected = self._in_strips(params) * self._p(params, log_bins)
        return objects + jnp.sum(data["by_kind"] * self.density.linear(params) - expected)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """Each object given that it was seen on its transect, and then each transect's count given the others'."""
        p = self._p_by_transect(params)
        objects = self.detection.log_objects(params, data) - jnp.log(p)[data["on_transect"]]
        count, rate = data["by_transect"], self._by_transect(params) * p
        counts, informs = count * jnp.log(rate) - gammaln(count + 1), jnp.ones(len(count))
        if (total := self.total) is None:
            counts = counts - rate
        else:

            def log_sum(seen: Array, chance: Array) -> Array:
                return total.log_marginal(seen, jnp.log(chance)) + total.log_constant(seen)

            informs = informs * (count < data["seen"])
            others = jax.vmap(log_sum)(data["seen"] - informs * count, rate.sum() - informs * rate)
            counts = informs * (counts + log_sum(data["seen"], rate.sum()) - others)
        return jnp.concatenate([objects, counts]), jnp.concatenate([data["weight"], informs])

    @property
    def response(self) -> Arrays:
        return {name: self.observed[name] for name in ("on_transect", "distance", "freq")}

    def _by_transect(self, params: Arrays) -> Array:
        return (self._in_strips(params) / self.strips)[self.kind] * self.regions.strips

    def _p_by_transect(self, params: Arrays) -> Array:
        return jnp.broadcast_to(self._p(params, self.detection.log_bins(params)), self.strips.shape)[self.kind]

    def _without_local_effects(self, params: Arrays) -> Arrays:
        effects = [] if self.density is None else [self.density.blocks[2 + which] for which in self.local_effects]
        return params | {block.name: jnp.zeros(block.size) for block in effects}

    def _by_region(self, by_kind: Array) -> Array:
        return tally(self.region, by_kind, len(self.regions.covered))

    def _density_by_region(self, params: Arrays) -> Array:
        """The mean over a region's strips, with the local effects averaged over their whole distribution."""
        assert self.density is not None
        spread = sum(params[self.density.blocks[1].name][which] ** 2 for which in self.local_effects)
        typical = self.density(self._without_local_effects(params))
        return self._by_region(typical * self.strips) / self.regions.covered * jnp.exp(spread / 2)

    def _size_shares(self, params: Arrays) -> Array:
        return self.regions.by_size(jnp.exp(self.detection.covariates.log_weights(params)))

    def derived(self, params: Arrays) -> Arrays:
        there, mean_size = self._in_strips(params), self.regions.sizes[-1] @ self._size_shares(params)
        p = jnp.sum(there * self._p(params, self.detection.log_bins(params))) / there.sum()
        values = {"p": jnp.minimum(p, 1) if self.detection.sigma else jnp.ones(()), "size_mean": mean_size}
        if self.density is not None:
            by_region = self._density_by_region(params)
            overall = self.regions.mean(by_region)
            values |= {"density": overall, "density_overall": overall, "density_individuals": overall * mean_size}
            values["density_region"] = by_region
        return {name: values[name] for name in self.derives}

    def _missed(self, params: Arrays) -> Array:
        """`_in_strips` for the objects that go unseen [region, size]."""
        unseen = jnp.maximum(1 - jnp.exp(self.detection.log_bins(params)).sum(0), 0) * bool(self.detection.sigma)
        shares = jnp.exp(self.detection.covariates.log_weights(params))[:, None]
        return self._by_region(self.regions.by_size(shares * unseen * self._in_strips(params)).T)

    def _abundance(self, key: Array, params: Arrays, covered: Array, outside: Array | None) -> Arrays:
        """All that is reported, from the counts in the strips and, if the total is N, the number `outside` them."""
        regions, shares = self.regions, self._size_shares(params)
        density_key, key = jax.random.split(key)
        if self.density is not None:
            return regions.totals(covered, regions.around(key, covered, self._density_by_region(params), shares))
        # The number in the strips is itself a Poisson draw from the density that the rest of the region has.
        count = covered[0].sum()
        density = (count > 0) * jax.random.gamma(density_key, jnp.maximum(count, 1)) / regions.covered.sum()
        if outside is None:
            whole = regions.around(key, covered, density, shares)
        else:
            whole = covered + regions.counted(share_out(key, outside, regions.uncovered[:, None] * shares))
        return regions.totals(covered, whole) | regions.densities(whole, density * regions.sizes @ shares)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        count_key, transect_key, object_key, region_key = jax.random.split(key, 4)
        there, outside = jnp.asarray(self.regions.strips), None
        if self.density is not None:
            there = there * jnp.broadcast_to(self.density(params), self.strips.shape)[self.kind]
            count = draw_poisson(count_key, there.sum())
        elif self.total is not None and self.total.name == "N":
            count, outside = share_out(count_key, params["N"], jnp.stack([there.sum(), self.regions.uncovered.sum()]))
        else:
            count = params["N_covered"]
        on = jax.random.choice(transect_key, len(there), (self.capacity,), p=there / there.sum()).astype(jnp.int32)
        objects, seen = self.detection.simulate(object_key, params, jnp.asarray(self.kind)[on])
        # A survey that outgrows the room is spoilt, so that its fit counts as failed.
        present = jnp.where(count <= self.capacity, jnp.arange(self.capacity) < count, jnp.nan)
        truth = self._abundance(region_key, params, self.regions.count(objects, on, present), outside)
        return objects | {"on_transect": on, "freq": present * seen}, truth

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        total_key, side_key, missed_key, region_key = jax.random.split(key, 4)
        rates, outside = self._missed(params), None
        if self.total is None:
            missed = draw_poisson(missed_key, rates)
        else:
            log_seen = self.log_seen(params, self.detection.log_bins(params))
            unseen = self.total.draw_given(total_key, data["seen"], log_seen) - data["seen"]
            if self.total.name == "N":
                sides = jnp.stack([rates.sum(), self.regions.uncovered.sum() / self.regions.whole.sum()])
                unseen, outside = share_out(side_key, unseen, sides)
            missed = share_out(missed_key, unseen, rates)
        return self._abundance(region_key, params, data["by_region"] + self.regions.counted(missed), outside)

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        regions = self.regions
        if self.total is None:
            missed = self._missed(params).sum(1)
            covered, density = data["by_region"][0] + missed, self._density_by_region(params)
            return {"N_covered": (covered.sum(), missed.sum())} | regions.poisson_estimates(covered, missed, density)
        there = self._in_strips(params).sum()
        log_p = self.log_seen(params, self.detection.log_bins(params)) - jnp.log(there)
        covered, variance = self.total.estimate(data["seen"], log_p)
        return {"N_covered": (covered, variance)} | regions.scaled_estimates(covered, variance)

    def tallies(self, data: Arrays) -> Arrays:
        counts, edges = data["by_transect"], self.shown_edges
        tallies = {"objects by distance": tally(bin_of(data["within"], edges), data["weight"], len(edges) - 1)}
        if len(counts) > MOST_TRANSECTS_SHOWN:
            capped = jnp.minimum(counts, MOST_OBJECTS_SHOWN).astype(int)
            return tallies | {"transects by number of objects": tally(capped, 1, MOST_OBJECTS_SHOWN + 1)}
        return tallies | ({"objects by transect": counts} if len(counts) > 1 else {})

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Near half the truncation distance and twice the density seen, whatever their units."""
        assert self.starts is not None
        guesses = jnp.stack([self.detection.edges[-1] / 2, 2 * (data["seen"] + 1) / self.strips.sum()])
        return super().first_position(key, data) / 2 + jnp.log(guesses) @ self.starts

    def refuse_impossible(self, source: str) -> None:
        if self.total is not None:
            self.total.refuse_impossible(self.observed["freq"].sum(), source)

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        ready = super().ready_to_simulate(truth)
        if ready.total is not None:
            most = ready.total.capacity
            return ready.replace(capacity=min(most, _room(most * float(np.sum(self._in_strips({}))))))
        return ready._with_room(np.asarray(_expected_under_prior(ready, dict(truth))))

    def ready_to_replicate(self, draws: Mapping[str, np.ndarray]) -> Self:
        if self.total is not None:
            return self.ready_to_simulate({self.total.name: draws[self.total.name].max(0)})
        return self._with_room(np.asarray(_expected_at(self, dict(draws))))

    def _with_room(self, expected: np.ndarray) -> Self:
        # The margin grows with the length of the prior's tail.
        most = 2 * expected.max() - np.quantile(expected, 0.999) if np.isfinite(expected).all() else math.inf
        if not most <= MOST_SIMULATED:
            raise InputError(
                f"The strips can hold {most:.3g} objects, and at most {MOST_SIMULATED:,} can be simulated. Narrow the "
                f"priors on {' and '.join(block.name for block in self.predictors['density'].blocks[:2])}, or give "
                "true values under [truth]."
            )
        return self.replace(capacity=_room(most))

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        counts = np.bincount(self.observed["on_transect"], self.observed["freq"], len(self.kind))
        regions, sigma = self.regions, self.detection.sigma
        if len(counts) == 1:
            return []
        rates = regions.strips
        if any(each is not None and each.shape[-1] > 1 for each in (self.density, sigma)):
            means = {name: draws[name].mean((0, 1), float) for name in self.parameters}
            with jax.enable_x64(True):
                rates = np.asarray(_typical_counts(self, means))
        return count_cautions(counts, rates, regions.of_transect, bool(self.local_effects), "N_region" in self.reports)


@jax.jit
def _typical_counts(study: DistanceStudy, params: Arrays) -> Array:
    params = study._without_local_effects(params)
    return study._by_transect(params) * study._p_by_transect(params)


@jax.jit
def _expected_at(study: DistanceStudy, draws: Arrays) -> Array:
    return jax.lax.map(lambda params: study._in_strips(params).sum(), draws)


@jax.jit
def _expected_under_prior(study: DistanceStudy, truth: Arrays) -> Array:
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    return jax.lax.map(lambda key: study._in_strips(study.draw_prior(key, truth)).sum(), keys)


def _room(mean: float) -> int:
    """A Poisson count passes this less than once in 1e9."""
    return int(mean + 6.5 * math.sqrt(mean) + 12)

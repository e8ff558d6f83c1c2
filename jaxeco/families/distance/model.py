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

clumping.py makes M negative binomial, placement.py spreads x unevenly, and detection.py puts g together.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from jaxeco.families.distance.clumping import Clumping
from jaxeco.families.distance.detection import Detection
from jaxeco.families.distance.regions import Regions, share_out
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, static


class DistanceSampling(Study):
    """It has either a `total`, which is N_covered or N, or a `density`.

    Transects of one `kind` share their region and the covariates of every formula.
    """

    total: PopulationSize | None
    density: Predictor | None  # [kind]
    detection: Detection
    clumping: Clumping | None = None
    regions: Regions
    kind: np.ndarray  # [transect]
    strips: np.ndarray  # [kind]: the area covered
    region: np.ndarray  # [kind]
    local_effects: tuple[int, ...] = static(default=())
    """The random effects of density that vary within a region, and so are new outside its strips."""
    derives: tuple[str, ...] = static(default=())
    capacity: int = static(default=0)

    # The likelihood

    def reduce(self, observed: Arrays) -> Arrays:
        on = observed["on_transect"]
        data = self.detection.reduce(observed, jnp.asarray(self.kind)[on])
        by_transect = tally(on, data["weight"], len(self.kind))
        return data | {
            "seen": data["weight"].sum(),
            "by_transect": by_transect,
            "by_kind": tally(self.kind, by_transect, len(self.strips)),
            "by_region": self.regions.count(observed | data, on, data["weight"]),
            "recorded_by_region": self.regions.count(observed, on, data["recorded"]),
        }

    def in_strips(self, params: Arrays) -> Array:
        """For each kind, the objects expected in its strips or, with a total, the chance that one is there."""
        if self.total is None:
            assert self.density is not None
            return self.density(params) * self.strips
        return jnp.asarray(self.strips) / jnp.sum(self.regions.whole if self.total.name == "N" else self.strips)

    def log_seen(self, params: Arrays, log_bins: Array) -> Array:
        """The objects expected to be seen or, with a total, the chance that one is."""
        return logsumexp(log_bins + self.detection.log_weights(params), b=self.in_strips(params))

    def p(self, params: Arrays, log_bins: Array) -> Array:
        """The mean chance of detection in each kind of strip."""
        return (jnp.exp(log_bins).sum(0) * jnp.exp(self.detection.log_weights(params))).sum(0)

    def expected(self, params: Arrays, log_bins: Array) -> Array:
        """`log_seen` for each transect, without the logarithm."""
        return (self.in_strips(params) * self.p(params, log_bins) / self.strips)[self.kind] * self.regions.strips

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        log_bins = self.detection.log_bins(params)
        objects = self.detection.log_all_objects(params, data, log_bins)
        if self.total is not None:
            return objects + self.total.log_marginal(data["seen"], self.log_seen(params, log_bins))
        assert self.density is not None
        placed = data["by_kind"] * self.density.linear(params)
        if self.clumping is None:
            return objects + jnp.sum(placed - self.in_strips(params) * self.p(params, log_bins))
        clumped = self.clumping.log_marginal(params, data["by_transect"], self.expected(params, log_bins))
        return objects + placed.sum() + clumped

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """Each object given its covariates and that it was seen, and then each transect's count given the others'."""
        count, rate = data["by_transect"], self.expected(params, self.detection.log_bins(params))
        counts, informs = count * jnp.log(rate) - gammaln(count + 1), jnp.ones(len(count))
        if (total := self.total) is not None:

            def log_sum(seen: Array, chance: Array) -> Array:
                return total.log_marginal(seen, jnp.log(chance)) + total.log_constant(seen)

            informs = informs * (count < data["seen"])
            others = jax.vmap(log_sum)(data["seen"] - informs * count, rate.sum() - informs * rate)
            counts = informs * (counts + log_sum(data["seen"], rate.sum()) - others)
        else:
            counts = counts - rate if self.clumping is None else self.clumping.log_counts(params, count, rate)
        objects = jnp.broadcast_to(self.detection.log_objects(params, data), data["recorded"].shape)
        return jnp.concatenate([objects, counts]), jnp.concatenate([data["recorded"], informs])

    # The simulator

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        count_key, transect_key, object_key, region_key = jax.random.split(key, 4)
        there, outside = jnp.asarray(self.regions.strips), None
        if self.density is not None:
            there = there * jnp.broadcast_to(self.density(params), self.strips.shape)[self.kind]
            if self.clumping is not None:
                k = params["concentration"]
                there = jnp.maximum(there * self.clumping.draw(jax.random.fold_in(key, 4), k, k), 1e-30)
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

    # The latents

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        total_key, side_key, missed_key, region_key = jax.random.split(key, 4)
        log_bins, factors, outside = self.detection.log_bins(params), None, None
        if self.clumping is not None:
            given = self.clumping.posterior(params, data["by_transect"], self.expected(params, log_bins))
            factors = self.clumping.draw(total_key, *given)
        rates = self._missed(params, factors)
        if self.total is None:
            missed = draw_poisson(missed_key, rates)
        else:
            unseen = self.total.draw_given(total_key, data["seen"], self.log_seen(params, log_bins)) - data["seen"]
            if self.total.name == "N":
                sides = jnp.stack([rates.sum(), self.regions.uncovered.sum() / self.regions.whole.sum()])
                unseen, outside = share_out(side_key, unseen, sides)
            missed = share_out(missed_key, unseen, rates)
        # In trials, what only observer 2 saw is among the missed.
        covered = jnp.maximum(data["by_region"] + self.regions.counted(missed), data["recorded_by_region"])
        return self._abundance(region_key, params, covered, outside)

    def _missed(self, params: Arrays, factors: Array | None = None) -> Array:
        """`in_strips` for the objects that go unseen [region, size], with any factors on the transects' densities."""
        there, detection = self.in_strips(params), self.detection
        if factors is not None:
            there = there * tally(self.kind, factors * self.regions.strips, len(self.strips)) / self.strips
        unseen = jnp.maximum(1 - jnp.exp(detection.log_bins(params)).sum(0), 0) * (not detection.is_certain)
        shares = jnp.exp(detection.covariates.log_weights(params))[:, None]
        return self._by_region(self.regions.by_size(shares * unseen * there).T)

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

    # What follows from the parameters

    def derived(self, params: Arrays) -> Arrays:
        there, mean_size = self.in_strips(params), self.regions.sizes[-1] @ self._size_shares(params)
        detection = self.detection

        def mean(log_chances: Array) -> Array:
            return jnp.minimum(jnp.sum(there * self.p(params, log_chances)) / there.sum(), 1)

        values = {"p": jnp.ones(()) if detection.is_certain else mean(detection.log_bins(params))}
        values["size_mean"] = mean_size
        if detection.observers is not None:
            values["p_at_zero"] = mean(detection.log_chance(params, jnp.zeros((1, 1, 1)), detection.everywhere))
        if self.density is not None:
            by_region = self._density_by_region(params)
            overall = self.regions.mean(by_region)
            values |= {"density": overall, "density_overall": overall, "density_individuals": overall * mean_size}
            values["density_region"] = by_region
        return {name: values[name] for name in self.derives}

    @property
    def _local_blocks(self) -> list[Any]:
        return [] if self.density is None else [self.density.blocks[2 + which] for which in self.local_effects]

    def without_local_effects(self, params: Arrays) -> Arrays:
        return params | {block.name: jnp.zeros(block.size) for block in self._local_blocks}

    def local_variance(self, params: Arrays) -> Any:
        """Of the logarithm of density."""
        return sum(params[block.sd][block.which] ** 2 for block in self._local_blocks)

    def _density_by_region(self, params: Arrays) -> Array:
        """The mean over a region's strips, with the local effects averaged over their whole distribution."""
        typical = self.in_strips(self.without_local_effects(params))
        return self._by_region(typical) / self.regions.covered * jnp.exp(self.local_variance(params) / 2)

    def _by_region(self, by_kind: Array) -> Array:
        return tally(self.region, by_kind, len(self.regions.covered))

    def _size_shares(self, params: Arrays) -> Array:
        return self.regions.by_size(jnp.exp(self.detection.covariates.log_weights(params)))

"""One season's counts, with N summed out and no bound on it (after Dennis, Morgan and Ridout 2015, Biometrics 71:237).

Write (N)_k for N! / (N - k)!. Since (N)_k (N - a) = (N)_(k + 1) + (k - a) (N)_k, the product ways(N) is a sum of
c_k (N)_k, where k, the number of distinct animals seen, runs from the largest count to the sum of the counts. The c_k
depend on the data alone, and each distribution gives E[(N)_k Q ** N] in closed form.

A site with more than MOST_OVERLAP such terms has a bell-shaped posterior for N. There N itself is summed, on NODES
points about its mode and at most two thirds of a standard deviation apart, so the cost does not grow with the counts.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxeco.families.sites.n_mixture.distributions import Thinned
from jaxeco.families.sites.n_mixture.model import MixtureStudy
from jaxeco.families.sites.visited import laid_out
from jaxeco.terms.draws import draw_log_concave
from jaxeco.terms.node import Arrays

MOST_OVERLAP = 32
NODES, NODES_BELOW = 40, 17
HALVINGS = 18


class ExactStudy(MixtureStudy):
    """Arrays end in [1, 1, site]. The `overlap` of a site is the sum of its counts less the largest."""

    def fitted_to_data(self) -> Self:
        """A scarce species has an overlap at few sites. The shape of `overlaps` then says how many need a sum. It has
        one size for a survey's shape, so that a loop of fits compiles two programs at most."""
        y = laid_out(self.observed["y"], self.axes)
        overlap = y.sum(0) - y.max(0)
        few = -(-overlap.size // 8)
        if self.counting.protocol != "repeated" or overlap.max() > MOST_OVERLAP or np.count_nonzero(overlap) > few:
            return self
        return self.replace(observed=self.observed | {"overlaps": np.zeros((0, few))})

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        if self.counting.protocol != "repeated":
            return data
        y = data["taken"][:, 0, 0]
        overlap = y.sum(0) - y.max(0)
        if "overlaps" not in observed:
            return data | {"log_c": _log_coefficients(y), "wide": overlap > MOST_OVERLAP}
        sites = jnp.argsort(-overlap)[: observed["overlaps"].shape[1]]
        return data | {"log_c": _log_coefficients(y[:, sites]), "sites": sites}

    def _terms(self, thinned: Thinned, data: Arrays) -> Array:
        """The log of each term over the first term's moment [k - largest count, site of `log_c`]."""
        more = np.arange(len(data["log_c"]))[:, None]
        ratio, seen = (self._picked(own, data) for own in (thinned.log_ratio, data["seen"]))
        terms = data["log_c"] + more * ratio
        if thinned.shape is None:
            return terms
        rising = jnp.log(self._picked(thinned.shape, data) + seen + more)
        return terms + jnp.matmul(np.tri(len(more), k=-1), rising, precision="highest")

    def _picked(self, values: Array, data: Arrays) -> Array:
        return values.ravel()[data["sites"]] if "sites" in data and values.size > 1 else values.ravel()

    def _spread(self, values: Array, data: Arrays) -> Array:
        return jnp.zeros(self.placed.size).at[data["sites"]].set(values) if "sites" in data else values

    def _summed(self, params: Arrays, data: Arrays) -> tuple[Array, Array, Thinned, Array]:
        """The log chance of the counts, the chance that the site is no extra zero, and what they were made from."""
        log_cells, log_missed = self.counting.log_terms(params, data, self.surveyed)
        thinned = self.abundance.thinned(params, log_missed)
        total = thinned.log_moment(data["seen"])
        if "log_c" in data:
            total += self._spread(logsumexp(self._terms(thinned, data), 0), data)
        total = self._if_wide(data, lambda: logsumexp(self._nodes(params, data, log_missed)[1], 0), total)
        return *self.abundance.inflated(params, log_cells + total, data["seen"] == 0), thinned, log_missed

    def by_site(self, params: Arrays, data: Arrays) -> Array:
        return self._summed(params, data)[0]

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        keys, seen = jax.random.split(key, 4), data["seen"]
        _, is_usual, thinned, log_missed = self._summed(params, data)
        if "log_c" in data:
            seen += self._spread(jax.random.categorical(keys[0], self._terms(thinned, data), 0).astype(float), data)
        present = (seen + thinned.draw_unseen(keys[1], seen)) * jax.random.bernoulli(keys[2], is_usual, seen.shape)

        def drawn_whole() -> Array:
            mode, spread = self._peak(params, data, log_missed)

            def log_weight(count: Array) -> Array:
                return self._log_weight(params, data, log_missed, count.reshape(-1, *mode.shape)).reshape(count.shape)

            around = jnp.stack([jnp.maximum(mode - 1, data["seen"]), mode, mode + 1])
            mode = jnp.take_along_axis(around, log_weight(around).argmax(0)[None], 0)[0]
            high = jnp.where(data["wide"], jnp.inf, mode)
            return draw_log_concave(keys[3], log_weight, mode, jnp.maximum(1.4 * spread, 2), data["seen"], high)

        return self.counted(self._if_wide(data, drawn_whole, present))

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        _, is_usual, thinned, log_missed = self._summed(params, data)
        seen, spread = data["seen"], jnp.zeros(())
        if "log_c" in data:
            more, spread = _moments(np.arange(len(data["log_c"]))[:, None], self._terms(thinned, data))
            seen, spread = seen + self._spread(more, data), self._spread(spread, data)
        unseen, variance = thinned.unseen(seen)
        slope = 1 if thinned.shape is None else 1 + jnp.exp(thinned.log_ratio)
        mean, variance = seen + unseen, variance + slope**2 * spread
        both = jnp.stack([is_usual * mean, is_usual * (variance + (1 - is_usual) * mean**2)])
        return self.expected(
            *self._if_wide(data, lambda: jnp.stack(_moments(*self._nodes(params, data, log_missed))), both)
        )

    # Sites with large counts

    def _if_wide(self, data: Arrays, wide: Any, narrow: Array) -> Array:
        if "wide" not in data:
            return narrow
        return jax.lax.cond(data["wide"].any(), lambda: jnp.where(data["wide"], wide(), narrow), lambda: narrow)

    def _log_weight(self, params: Arrays, data: Arrays, log_missed: Array, count: Array) -> Array:
        return self.abundance.log_mass(params, count) + count * log_missed + self.counting.log_ways(data, count)

    def _peak(self, params: Arrays, data: Arrays, log_missed: Array) -> tuple[Array, Array]:
        """The mode of N, by halving on the log of its excess, and the standard deviation that its curvature implies."""
        params, log_missed = jax.lax.stop_gradient((params, log_missed))

        def log_step(excess: Array) -> Array:
            count = data["seen"] + excess
            ways = jnp.log((count + 1) / (count + 1 - data["taken"])).sum(0)
            return self.abundance.log_step(params, count) + log_missed + ways

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = state[0] + state[1]
            return jnp.where(log_step(jnp.expm1(middle)) > 0, middle, state[0]), state[1] / 2

        excess = jnp.expm1(jax.lax.fori_loop(0, HALVINGS, halve, (jnp.zeros_like(data["seen"]), jnp.full((), 12.0)))[0])
        curvature = -jax.jvp(log_step, (excess,), (jnp.ones_like(excess),))[1]
        return data["seen"] + jnp.ceil(excess), jnp.where(data["wide"], jnp.maximum(curvature, 1e-24), 1) ** -0.5

    def _nodes(self, params: Arrays, data: Arrays, log_missed: Array) -> tuple[Array, Array]:
        """Values of N [node, 1, 1, site], and the log of the part of the sum that each stands for."""
        mode, spread = self._peak(params, data, log_missed)
        stride = jnp.maximum(jnp.floor(spread / 1.5), 1)
        count = jnp.maximum(mode - NODES_BELOW * stride, data["seen"]) + stride * np.arange(NODES).reshape(-1, 1, 1, 1)
        return count, self._log_weight(params, data, log_missed, count) + jnp.log(stride)


def _log_coefficients(y: Array) -> Array:
    """log c_k [k - largest count, site], from counts [visit, site], by one factor (N - a) at a time.

    Each factor is divided by the largest count, which keeps the coefficients within the range of a float.
    """
    ordered = jnp.sort(y, 0)
    largest, others = jnp.maximum(ordered[-1], 1), ordered[:-1]
    ends, more = jnp.cumsum(others, 0), np.arange(MOST_OVERLAP + 1)[:, None]
    overlap = jnp.minimum(others.sum(0), MOST_OVERLAP)

    def multiply(factor: Array, c: Array) -> Array:
        a = factor - jnp.where(ends <= factor, others, 0).sum(0)
        raised = jnp.concatenate([jnp.zeros_like(c[:1]), c[:-1]])
        return jnp.where(factor < overlap, raised + c * (largest + more - a) / largest, c)

    c = jax.lax.fori_loop(0, MOST_OVERLAP, multiply, (more == 0) * jnp.ones_like(largest))
    return jnp.log(c) + (overlap - more) * jnp.log(largest)


def _moments(values: Any, log_weights: Array) -> tuple[Array, Array]:
    weights = jax.nn.softmax(log_weights, 0)
    mean = (weights * values).sum(0)
    return mean, (weights * (values - mean) ** 2).sum(0)

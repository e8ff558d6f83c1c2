"""The chance of seeing an object, at its own distance and covariates or averaged over the strip and the unseen."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.distance.keys import CHANCES, LARGEST_LOG_SIGMA, NEAREST, Key
from jaxeco.sums.numerics import tally
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node, static


class Sighting(Node):
    """A node is a value of the objects' covariates, and a kind is a set of transects that share theirs.

    An axis along which sigma does not vary has length 1.
    """

    key: Key
    sigma: Predictor | None  # [node, kind]
    shape: Parameter | None
    covariates: CovariateModel
    edges: np.ndarray  # The limits and any cutpoints, in the user's units.
    binned: bool = static()

    @property
    def _cells(self) -> tuple[int, ...]:
        return (1, 1) if self.sigma is None else self.sigma.shape

    @property
    def _is_tallied(self) -> bool:
        """Whether sums over the objects of each node and kind say all that the distances do."""
        return (self.covariates.is_discrete or self._cells[0] == 1) and bool(self.binned or self.key.power)

    def _arguments(self, params: Arrays, sigma: Predictor | None) -> tuple[Array, Array]:
        log_sigma = jnp.zeros((1, 1)) if sigma is None else sigma.linear(params) - jnp.log(self.edges[-1])
        shape = jnp.ones(()) if self.shape is None else params[self.shape.name]
        return jnp.clip(log_sigma, -LARGEST_LOG_SIGMA, LARGEST_LOG_SIGMA), shape

    @property
    def _inner(self) -> Array:
        """The part of the width, or of the disc, that left truncation removes."""
        return (jnp.asarray(self.edges[0]) / self.edges[-1]) ** self.key.dimensions

    def _log_between(self, params: Arrays, low: Array, high: Array, sigma: Predictor | None) -> Array:
        ends = low / self.edges[-1], high / self.edges[-1]
        return self.key.log_integral(*ends, *self._arguments(params, sigma)) - jnp.log1p(-self._inner)

    def log_bins(self, params: Arrays) -> Array:
        """That an object of the strip is in each bin and is seen [bin, node, kind]. Exact distances have one bin."""
        edges = jnp.asarray(self.edges)[:, None, None]
        return self._log_between(params, edges[:-1], edges[1:], self.sigma)

    def log_weights(self, params: Arrays) -> Array:
        """The share of each node [node, 1], as far as sigma tells nodes apart."""
        return self.covariates.log_weights(params)[:, None] if self._cells[0] > 1 else jnp.zeros((1, 1))

    def log_chance(self, params: Arrays, distance: Array, sigma: Predictor | None) -> Array:
        return self.key.log_chance(distance / self.edges[-1], *self._arguments(params, sigma))

    def log_spread(self, distance: Array) -> Array:
        """The density of the distances of all objects, seen or not."""
        ring = jnp.log(2 * jnp.maximum(distance / self.edges[-1], NEAREST)) if self.key.point else 0
        return ring - jnp.log(self.edges[-1] * (1 - self._inner))

    def _own_sigma(self, objects: Arrays, kind: Array) -> Predictor | None:
        """The predictor [1, object]."""
        if self.sigma is None or self._cells == (1, 1):
            return self.sigma

        def own(array: Array | np.ndarray) -> Array:
            if array.ndim == 1:  # The real objects' exact rows already hold their transects' covariates.
                return jnp.asarray(array)[None]
            return jnp.asarray(array)[np.arange(len(kind)) % max(len(array), 1), kind % array.shape[1]][None]

        return self.covariates.at(self.sigma, objects).moved(own)

    def reduce(self, observed: Arrays, kind: Array) -> Arrays:
        """`kind` is each object's. Truncating and binning here lets one simulation be fitted in several ways."""
        edges = jnp.asarray(self.edges)
        distance = jnp.clip(observed["distance"], edges[0], edges[-1])
        weight = observed["freq"] * (distance == observed["distance"])
        data = self.covariates.reduce(observed, weight)
        data |= {"within": distance, "bin": bin_of(distance, edges)}
        data["sigma"] = self._own_sigma(observed | data, kind)
        node = jnp.broadcast_to(self.covariates.node_of(data), kind.shape)
        if self._is_tallied:
            (nodes, kinds), bins = self._cells, len(edges) - 1
            cell = (data["bin"] * nodes + node % nodes) * kinds + kind % kinds
            each = 1 if self.binned else (distance / edges[-1]) ** (self.key.power or 0)
            data["by_cell"] = tally(cell, weight * each, bins * nodes * kinds).reshape(bins, nodes, kinds)
        return data

    def _log_sightings(self, params: Arrays, data: Arrays) -> Array:
        if not self.binned:
            return self.log_chance(params, data["within"], data["sigma"])[0]
        low, high = (jnp.asarray(self.edges)[data["bin"] + side][None] for side in (0, 1))
        return self._log_between(params, low, high, data["sigma"])[0]

    def log_objects(self, params: Arrays, data: Arrays) -> Array:
        """For each object, the density of its covariates, its distance and its being seen."""
        spread = 0 if self.binned else self.log_spread(data["within"])
        return self.covariates.log_density(params, data) + spread + self._log_sightings(params, data)

    def log_all_objects(self, params: Arrays, data: Arrays, log_bins: Array) -> Array:
        """The sum of `log_objects`, up to a constant."""
        covariates = self.covariates.log_total(params, data)
        if not self._is_tallied:
            return covariates + jnp.sum(data["weight"] * self._log_sightings(params, data))
        per_unit = log_bins if self.binned else self.log_chance(params, jnp.asarray(self.edges[-1]), self.sigma)
        return covariates + jnp.sum(data["by_cell"] * per_unit)

    def simulate(self, key: Array, params: Arrays, kind: Array) -> tuple[Arrays, Array]:
        """Objects spread evenly over strips of these kinds, and which of them are seen."""
        covariate_key, place_key, sight_key = jax.random.split(key, 3)
        objects = self.covariates.draw(covariate_key, params, len(kind))
        left, right, power = self.edges[0], self.edges[-1], 2 if self.key.point else 1
        distance = jax.random.uniform(place_key, kind.shape, minval=left**power, maxval=right**power) ** (1 / power)
        distance, sigma = jnp.clip(distance, left, right), self._own_sigma(objects, kind)
        chance = CHANCES[self.key.name](distance / sigma(params)[0], params.get("shape")) if sigma else 1
        return objects | {"distance": distance}, jax.random.uniform(sight_key, kind.shape) < chance


def bin_of(distance: Array, edges: Array | np.ndarray) -> Array:
    return jnp.searchsorted(jnp.asarray(edges[1:]), distance, side="left").clip(0, len(edges) - 2)

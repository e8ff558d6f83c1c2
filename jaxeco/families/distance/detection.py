"""The chance of seeing an object, at its own distance and covariates or averaged over the strip and the unseen.

It is the key, times any adjustment, times any chance that the observers have where the key is 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.data.layouts.distances.pairs import SECOND
from jaxeco.errors import InputError
from jaxeco.families.distance.adjustments import Adjustment
from jaxeco.families.distance.keys import CHANCES, NEAREST, Key, scaled
from jaxeco.families.distance.observers import Observers, Where
from jaxeco.families.distance.placement import Placement
from jaxeco.sums.numerics import tally
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node, static

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Detection(Node):
    """A node is a value of the objects' covariates, and a kind is a set of transects that share theirs.

    An axis along which detection does not vary has length 1.
    """

    key: Key
    sigma: Predictor | None  # [node, kind]
    shape: Parameter | None
    adjustment: Adjustment | None = None
    observers: Observers | None = None
    placement: Placement | None = None
    covariates: CovariateModel
    edges: np.ndarray  # The limits and any cutpoints, in the user's units.
    binned: bool = static()

    # At any distance, for the cells of the unseen or for the objects themselves

    def log_chance(self, params: Arrays, distance: Array, where: Where) -> Array:
        u = distance / self.edges[-1]
        log_key = self.key.log_chance(u, *scaled(params, where.sigma, self.edges[-1]))
        return log_key + self._log_factor(params, u, where)

    def _log_factor(self, params: Arrays, u: Array, where: Where) -> Array:
        factor = jnp.zeros(()) if self.adjustment is None else jnp.log(self.adjustment(params, u))
        if self.observers is None:
            return factor
        return factor + self.observers.log_counted(params, u if self.observers.is_full else jnp.zeros(()), where)

    def log_spread(self, distance: Array) -> Array:
        """The density of the distances of all objects, seen or not."""
        ring = jnp.log(2 * jnp.maximum(distance / self.edges[-1], NEAREST)) if self.key.point else 0
        uneven = 0 if self.placement is None else self.placement.log_at(distance)
        return ring + uneven - jnp.log(self.edges[-1] * (1 - self._inner))

    def log_between(self, params: Arrays, low: Array, high: Array, where: Where) -> Array:
        """That an object of the strip lies between these distances and is seen."""
        arguments = scaled(params, where.sigma, self.edges[-1])

        def evenly(low: Array, high: Array) -> Array:
            low, high = low / self.edges[-1], high / self.edges[-1]
            exact = self.key.log_integral(low, high, *arguments) - jnp.log1p(-self._inner)
            if not self._bends_the_key:
                return exact + self._log_factor(params, low, where)
            # The key's own integral is exact, so quadrature need only average the factor under it.
            nodes, weights = (each.reshape(-1, *(1,) * low.ndim) for each in ((_NODES + 1) / 2, _WEIGHTS))
            u = low + (high - low) * nodes
            log_weights = jnp.log(weights * u**self.key.point) + self.key.log_chance(u, *arguments)
            return exact + logsumexp(log_weights + self._log_factor(params, u, where), 0) - logsumexp(log_weights, 0)

        return evenly(low, high) if self.placement is None else self.placement.log_integral(evenly, low, high)

    @property
    def _inner(self) -> Array:
        """The part of the width, or of the disc, that left truncation removes."""
        return (jnp.asarray(self.edges[0]) / self.edges[-1]) ** self.key.dimensions

    @property
    def _bends_the_key(self) -> bool:
        return self.adjustment is not None or (self.observers is not None and self.observers.is_full)

    @property
    def is_certain(self) -> bool:
        return self.sigma is None and self.adjustment is None and self.observers is None

    # For the unseen

    @property
    def cells(self) -> tuple[int, ...]:
        own = (1, 1) if self.observers is None else self.observers.sighting.shape[::3]
        return np.broadcast_shapes(own, (1, 1) if self.sigma is None else self.sigma.shape)

    @property
    def everywhere(self) -> Where:
        nodes, kinds = self.cells
        return Where(self.sigma, [(jnp.arange(nodes)[:, None], jnp.ones(()))], jnp.arange(kinds)[None])

    def log_bins(self, params: Arrays) -> Array:
        """That an object of the strip is in each bin and is seen [bin, node, kind]. Exact distances have one bin."""
        edges = jnp.asarray(self.edges)[:, None, None]
        return self.log_between(params, edges[:-1], edges[1:], self.everywhere)

    def log_weights(self, params: Arrays) -> Array:
        """The share of each node [node, 1], as far as detection tells nodes apart."""
        return self.covariates.log_weights(params)[:, None] if self.cells[0] > 1 else jnp.zeros((1, 1))

    # For the objects

    def _where(self, objects: Arrays, kind: Array) -> Where:
        """With the axes [1, object]."""

        def own(array: Array | np.ndarray) -> Array:
            if array.ndim == 1:  # The real objects' exact rows already hold their transects' covariates.
                return jnp.asarray(array)[None]
            return jnp.asarray(array)[np.arange(len(kind)) % max(len(array), 1), kind % array.shape[1]][None]

        sigma = self.sigma
        if sigma is not None and sigma.shape != (1, 1):
            sigma = self.covariates.at(sigma, objects).moved(own)
        stencil = [] if self.observers is None else self.covariates.stencil(objects)
        return Where(sigma, [(node, jnp.asarray(weight)) for node, weight in stencil], kind[None])

    def _as_recorded(self, distance: Array) -> Array:
        """The share of the truncation distance at which the observers' chances are read: in a bin, at its middle."""
        edges = jnp.asarray(self.edges)
        return (((edges[:-1] + edges[1:]) / 2)[bin_of(distance, edges)] if self.binned else distance) / edges[-1]

    @property
    def _is_tallied(self) -> bool:
        """Whether sums over the objects of each node and kind say all that the distances do."""
        is_power = bool(self.key.power) and self.adjustment is None and self.observers is None
        return (self.covariates.is_discrete or self.cells[0] == 1) and (self.binned or is_power)

    def reduce(self, observed: Arrays, kind: Array) -> Arrays:
        """`kind` is each object's. Truncating and binning here lets one simulation be fitted in several ways.

        `recorded` counts the objects within the strip, and `weight` those of them whose distances count.
        """
        edges = jnp.asarray(self.edges)
        distance = jnp.clip(observed["distance"], edges[0], edges[-1])
        weight = recorded = observed["freq"] * (distance == observed["distance"])
        if self.observers is not None and "seen_by" not in observed:
            raise InputError("The model that is fitted has two observers, and the one that simulates has one.")
        padded = self.covariates.reduce(observed, recorded)
        if self.observers is not None and self.observers.is_trial:
            weight = recorded * (observed["seen_by"] != SECOND)
        data = padded if weight is recorded else self.covariates.reduce(observed, weight)
        data |= {"within": distance, "bin": bin_of(distance, edges), "recorded": recorded}
        data["where"] = self._where(observed | padded, kind)
        if self.observers is not None:
            data["sighting"] = self.observers.at(self._as_recorded(distance)[None], data["where"])
        node = jnp.broadcast_to(self.covariates.node_of(data), kind.shape)
        if self._is_tallied:
            (nodes, kinds), bins = self.cells, len(edges) - 1
            cell = (data["bin"] * nodes + node % nodes) * kinds + kind % kinds
            each = 1 if self.binned else (distance / edges[-1]) ** (self.key.power or 0)
            data["by_cell"] = tally(cell, weight * each, bins * nodes * kinds).reshape(bins, nodes, kinds)
        return data

    def _log_sightings(self, params: Arrays, data: Arrays) -> Array:
        if not self.binned:
            return self.log_chance(params, data["within"][None], data["where"])[0]
        low, high = (jnp.asarray(self.edges)[data["bin"] + side][None] for side in (0, 1))
        return self.log_between(params, low, high, data["where"])[0]

    def _log_histories(self, params: Arrays, data: Arrays) -> Array:
        return jnp.zeros(()) if self.observers is None else self.observers.log_histories(params, data)[0]

    def log_objects(self, params: Arrays, data: Arrays) -> Array:
        """For each object, the density of its distance and of who saw it, given its covariates and that it was seen."""
        low, high = (jnp.full((1, 1), self.edges[end]) for end in (0, -1))
        distances = self._log_sightings(params, data) - self.log_between(params, low, high, data["where"])[0]
        distances = distances + (0 if self.binned else self.log_spread(data["within"]))
        return jnp.where(data["weight"] > 0, distances, 0) + self._log_histories(params, data)

    def log_all_objects(self, params: Arrays, data: Arrays, log_bins: Array) -> Array:
        """The density of all the objects' covariates, distances and detections, up to a constant."""
        total = self.covariates.log_total(params, data)
        if self.observers is not None:
            total = total + jnp.sum(data["recorded"] * self._log_histories(params, data))
        if not self._is_tallied:
            return total + jnp.sum(data["weight"] * self._log_sightings(params, data))
        per_unit = log_bins if self.binned else self.log_chance(params, jnp.asarray(self.edges[-1]), self.everywhere)
        return total + jnp.sum(data["by_cell"] * per_unit)

    def simulate(self, key: Array, params: Arrays, kind: Array) -> tuple[Arrays, Array]:
        """Objects in strips of these kinds, and which of them are seen."""
        covariate_key, place_key, sight_key = jax.random.split(key, 3)
        band_key, history_key = jax.random.split(jax.random.fold_in(key, 3))
        objects, power = self.covariates.draw(covariate_key, params, len(kind)), 2 if self.key.point else 1
        near, far = jnp.asarray(self.edges[0]), jnp.asarray(self.edges[-1])
        if self.placement is not None:
            near, far = self.placement.draw_bands(band_key, len(kind), power)
        distance = jax.random.uniform(place_key, kind.shape, minval=near**power, maxval=far**power) ** (1 / power)
        objects["distance"] = distance = jnp.clip(distance, near, far)

        where, u, observers = self._where(objects, kind), distance / self.edges[-1], self.observers
        z = distance / (where.sigma(params)[0] if where.sigma else 1)
        chance = CHANCES[self.key.name](z, params.get("shape"))
        if self.adjustment is not None:
            chance = chance * self.adjustment(params, u)
        if observers is not None:
            chance = chance * observers.chance(params, u * observers.is_full, where)
        seen = jax.random.uniform(sight_key, kind.shape) < chance
        if observers is None:
            return objects, seen
        seen_by = observers.simulate(history_key, params, self._as_recorded(distance), where, chance, seen)
        return objects | {"seen_by": seen_by.astype(float)}, seen_by > 0


def bin_of(distance: Array, edges: Array | np.ndarray) -> Array:
    return jnp.searchsorted(jnp.asarray(edges[1:]), distance, side="left").clip(0, len(edges) - 2)

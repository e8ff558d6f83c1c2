"""Spatial capture-recapture (Efford 2004, Oikos 106:598-610; Borchers and Efford 2008, Biometrics 64:377-385).

    centres  ~ a Poisson process, with density[m] area animals expected in cell m of a mask
    g[k, m]  = g0 exp(-(d / sigma)^2 / 2), or g0 exp(-d / sigma)    at the distance d from cell m to detector k
    h[k, m]  = -log(1 - g[k, m])                                    the hazard, for each unit of effort T

    count      y[k] ~ Poisson(T[k] h[k])
    proximity  y[k] ~ Bernoulli(1 - exp(-T[k] h[k]))
    multi      caught in trap k with the chance (1 - exp(-H)) T[k] h[k] / H, where H = sum_k T[k] h[k]

With the centres and the number of unseen animals summed out,

    L = prod_i sum_m density[m] area Pr(history i | m)  exp(-sum_m density[m] area Pr(ever detected | m))

A stratum is a session and a group. Each has its own population, and an animal that is lost is at risk no more.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.families.spatial.hazards import Field, Levels, Slots
from jaxeco.families.spatial.mask_sum import Uses, by_animal, summed_over_cells
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays, static


class SpatialStudy(Study):
    density: Predictor  # [session, group, cell]
    g0: Predictor  # [session, group, behaviour, occasion, detector]
    sigma: Predictor  # the same
    share: Parameter | None  # of the groups, where the formula for density leaves them out
    slots: Slots
    usage: np.ndarray  # [session, occasion, detector]
    origin: np.ndarray  # [2]: places are measured from here, so that single precision can hold them
    detectors: np.ndarray  # [2, detector]
    cells: np.ndarray  # [2, cell]
    area: np.ndarray  # of a cell
    loss: np.ndarray  # the chance that a simulated capture is a loss
    detector: str = static()
    key: str = static()
    strata: tuple[int, int] = static()
    capacity: int = static(default=0)  # the animals that a simulation has room for
    most_seen: int = static(default=0)

    unit_draws: ClassVar[int | None] = 100

    def log_expected(self, params: Arrays) -> Array:
        """The log of the number of centres expected [stratum, cell]."""
        log_share = 0.0 if self.share is None else jnp.log(params["share"])[:, None]
        values = self.density.linear(params) + log_share + jnp.log(self.area)
        return jnp.broadcast_to(values, (*self.strata, self.cells.shape[1])).reshape(-1, self.cells.shape[1])

    def reduce(self, observed: Arrays) -> Arrays:
        stratum = observed["session"] * self.strata[1] + observed["group"]
        usage = jnp.asarray(self.usage)[observed["session"]]
        data = self.slots.tally(observed["counts"].astype(float), observed["lost"], stratum, usage)
        hits, others = data.pop("hits"), [data["in_stratum"], data.pop("at_risk"), data.pop("caught")]
        others = others if self.detector == "multi" else others[:2]
        return data | {"uses": (Uses.of(hits), Uses.of(jnp.concatenate(others, 1)))}

    def _levels(self, params: Arrays) -> Levels:
        log_g0, sigma = -softplus(-self.slots.g0(self.g0.linear(params))), self.slots.sigma(self.sigma(params))
        fall = -0.5 / sigma**2 if self.key == "half-normal" else -1 / sigma
        by_slot = (jnp.broadcast_to(each, self.slots.detector.shape) for each in (log_g0, fall))
        return Levels._make([*by_slot, self.log_expected(params)])

    @property
    def _field(self) -> Field:
        of_slots = {name: getattr(self.slots, name) for name in ("efforts", "rounds", "unmarked")}
        places = jnp.asarray(self.detectors)[:, self.slots.detector]
        return Field(places=places, cells=self.cells, detector=self.detector, key=self.key, **of_slots)

    def _sums(self, params: Arrays, data: Arrays) -> tuple[Array, Array, Array]:
        return by_animal(self._field, data["uses"], self._levels(params))

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return summed_over_cells(self._field, data["uses"], self._levels(params))

    def beside_units(self, params: Arrays, data: Arrays) -> Array:
        return jnp.log(self._sums(params, data)[1].sum(1))

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        size_key, place_key, capture_key = jax.random.split(key, 3)
        expected, cells = jnp.exp(self.log_expected(params)).ravel(), self.cells.shape[1]
        total = draw_poisson(size_key, expected.sum())
        exists = jnp.arange(self.capacity) < total
        stratum, cell = jnp.divmod(jax.random.choice(place_key, len(expected), (self.capacity,), p=expected), cells)
        session, group = jnp.divmod(stratum, self.strata[1])
        shape = (*self.strata, 2, *self.usage.shape[1:])
        g0, sigma = (jnp.broadcast_to(each(params), shape) for each in (self.g0, self.sigma))
        distance = jnp.linalg.norm(jnp.asarray(self.cells)[:, cell, None] - self.detectors[:, None], axis=0)

        def occasion(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
            (marked, present), (own_key, loss_key) = state, jax.random.split(jax.random.fold_in(capture_key, time))
            own = session, group, marked.astype(int), time
            z = distance / sigma[own]
            rate = -jnp.log1p(-g0[own] * jnp.exp(-(z**2) / 2 if self.key == "half-normal" else -z))
            rate *= jnp.asarray(self.usage)[session, time] * present[:, None]
            if self.detector == "count":
                counts = jax.random.poisson(own_key, rate)
            else:
                wait = jax.random.exponential(own_key, rate.shape) / rate
                counts = (wait < 1) & ((wait == wait.min(1, keepdims=True)) | (self.detector == "proximity"))
            caught = counts.any(1)
            lost = caught & jax.random.bernoulli(loss_key, self.loss, caught.shape)
            return (marked | caught, present & ~lost), counts.astype(jnp.int16)

        (marked, present), counts = jax.lax.scan(occasion, (jnp.zeros_like(exists), exists), jnp.arange(shape[3]))
        rows = jnp.argsort(~marked, stable=True)[: self.most_seen]
        observed = {"counts": counts.swapaxes(0, 1), "lost": marked & ~present, "session": session, "group": group}
        sizes = jax.ops.segment_sum(exists.astype(float), stratum, self.strata[0] * self.strata[1])
        # A population that had no room is marked as failed, and never passes for a smaller one.
        sizes = jnp.where((total <= self.capacity) & (marked.sum() <= self.most_seen), sizes, jnp.nan)
        return {name: values[rows] for name, values in observed.items()}, self._sizes(sizes)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        size_key, place_key = jax.random.split(key)
        terms, _, missed = self._sums(params, data)
        below = jnp.cumsum(jax.nn.softmax(terms, 1), 1) < jax.random.uniform(place_key, (len(terms), 1))
        x, y = jnp.asarray(self.cells)[:, jnp.minimum(below.sum(1), terms.shape[1] - 1)] + self.origin[:, None]
        return self._sizes(data["in_stratum"].sum(0) + draw_poisson(size_key, missed.sum(1))) | {
            "centre_x": x,
            "centre_y": y,
        }

    def _sizes(self, by_stratum: Array) -> Arrays:
        """N by session and group, without an axis of length one."""
        sizes = by_stratum.reshape(self.strata)
        return {"N": sizes.squeeze()} | ({"N_total": sizes.sum(1).squeeze()} if self.strata[1] > 1 else {})

    @property
    def has_mean_density(self) -> bool:
        return self.density.cells is None or self.density.shape[1:] != (1, 1)

    def derived(self, params: Arrays) -> Arrays:
        if not self.has_mean_density:
            return {}
        expected = jnp.exp(self.log_expected(params)).mean(1).reshape(self.strata)
        return {"mean_density": expected.sum(1).squeeze() / self.area}

    def centres(self, params: Arrays, data: Arrays) -> Array:
        """The density of activity centres in each cell, given the captures, as a mean over the sessions."""
        terms, _, missed = self._sums(params, data)
        return (data["is_seen"] @ jax.nn.softmax(terms, 1) + missed.sum(0)) / self.area / self.strata[0]

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        """Each animal, given that it was seen in its session. Of several sessions, each one's count is a unit."""
        terms, seen, _ = self._sums(params, data)
        means, counts = (each.reshape(self.strata).sum(1) for each in (seen.sum(1), data["in_stratum"].sum(0)))
        animals = logsumexp(terms, 1) + data["constant"] - jnp.log(means)[data["session"]]
        if self.strata[0] == 1:
            return animals, data["is_seen"]
        sessions = jax.scipy.stats.poisson.logpmf(counts, means)
        return jnp.concatenate([animals, sessions]), jnp.concatenate([data["is_seen"], jnp.ones(len(means))])

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        terms, _, missed = self._sums(params, data)
        sizes, unseen = self._sizes(data["in_stratum"].sum(0) + missed.sum(1)), self._sizes(missed.sum(1))
        means = jax.nn.softmax(terms, 1) @ self.cells.T + self.origin
        centres = {f"centre_{axis}": (own, jnp.zeros_like(own)) for axis, own in zip("xy", means.T, strict=True)}
        return {name: (sizes[name], unseen[name]) for name in sizes} | centres

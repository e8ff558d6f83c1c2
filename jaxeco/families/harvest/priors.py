"""The harvest model's prior on the first populations: one for each site, and a smoothing term that ties them."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import Lookup
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors, checked, spell, support_of
from jaxeco.terms.priors.text import Prior, as_prior

FEWEST, MOST = 1e-9, 1e15
"""Stand-ins for the bounds of a prior that has none."""
_AS_REAL = {"Flat": "Uniform(1, 1e9)", "Reciprocal": "LogUniform(1, 1e9)"}


class Populations(Block):
    """N_initial and the years after it. `harvest_paths` gives their coordinates, so this block has no `constrain`."""

    years: int = static()
    kinds: tuple[Prior, ...] = static()
    kind: np.ndarray  # [site]: which of `kinds` is its prior
    low: np.ndarray  # [site]
    high: np.ndarray  # [site]
    bounded: bool = static()

    @classmethod
    def of(cls, sites: list[str], years: int, priors: Priors, default: str) -> Self:
        name, quantity = "N_initial", Quantity({"site": sites})
        fallback = as_prior(default, name)
        each = [_as_real(prior or fallback) for prior in priors.by_element(name, quantity)]
        kinds, bounds = tuple(dict.fromkeys(each)), []
        for prior in kinds:
            built = checked(prior, name)
            if support_of(built)[0] < 0 or built.shape():
                raise InputError(
                    f"The prior on {name}, {prior}, must give one positive number. Use one such as Uniform(1, 10000) "
                    f"or LogNormal(6, 1), and give a site its own as {quantity.rows(name)[0]}."
                )
            bounds.append(support_of(built))
        kind = np.array([kinds.index(prior) for prior in each])
        low, high = np.clip(bounds, FEWEST, MOST)[kind].T
        labels = {"name": name, "reports": {name: quantity}, "priors": spell(name, quantity, each)}
        bounded = bool((low > FEWEST).any() or (high < MOST).any())
        return cls(**labels, years=years, kinds=kinds, kind=kind, low=low, high=high, bounded=bounded)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.kind) * (self.years + 1)

    @property
    def pooled(self) -> bool:
        return True

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        return (jnp.asarray(self.low), jnp.asarray(self.high)) if self.bounded else None

    def log_density(self, sizes: Array) -> Array:
        """Each site's own prior, for sizes within its bounds."""
        total = jnp.zeros(sizes.shape)
        for index, prior in enumerate(self.kinds):
            own = self.kind == index
            # Other sites' sizes could lie outside this prior, where its gradient is not a number.
            inside = sizes if len(self.kinds) == 1 else jnp.where(own, sizes, jnp.max(own * self.low) + 1e-6)
            total += jnp.where(own, _log_density(prior, inside), 0)
        return total

    @jax.jit
    def log_peak(self) -> Array:
        """An upper limit on each site's `log_density`: a little above its largest value at the bounds or many draws."""
        draws = jax.vmap(lambda key: self.draw(key, {})[self.name])(jax.random.split(jax.random.key(0), 1000))
        heights = self.log_density(jnp.concatenate([draws, jnp.stack([self.low, self.high])]))
        is_flat = jnp.array([prior.name == "Uniform" for prior in self.kinds])[self.kind]
        return jnp.nanmax(heights, axis=0) + jnp.where(is_flat, 0, 0.01)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        sizes = jnp.zeros(len(self.kind))
        for index, prior in enumerate(self.kinds):
            sizes = jnp.where(
                self.kind == index, prior.build().sample(jax.random.fold_in(key, index), sizes.shape), sizes
            )
        return {self.name: sizes}

    def upper_bounds(self) -> dict[str, np.ndarray]:
        return {self.name: np.where(self.high < MOST, self.high, np.inf)}


def _as_real(prior: Prior) -> Prior:
    if prior.name == "DiscreteUniform":
        return Prior("Uniform", (("low", float(prior["low"])), ("high", float(prior["high"]))))
    return as_prior(_AS_REAL.get(prior.name, prior), "N_initial")


def _log_density(prior: Prior, sizes: Array) -> Array:
    """The two bounded priors are written out, so that a size that rounds onto a bound stays inside it."""
    if prior.name == "Uniform":
        return jnp.zeros(sizes.shape)
    return -jnp.log(sizes) if prior.name == "LogUniform" else prior.build().log_prob(sizes)


class Smoothing(Block):
    """A normal density for each site's gap: its neighbours' mean initial density, weighted by border, less its own.

    Its gamma precision is summed out, and drawn afterwards. A site with no neighbours has weights of 0 and no term.
    """

    concentration: float = static()
    rate: float = static()
    neighbours: Lookup  # [slot, site]
    weights: np.ndarray  # [slot, site]
    area: np.ndarray  # [site]
    anchor: np.ndarray | None = None
    spread: np.ndarray | None = None
    log_peak: np.ndarray | None = None

    @classmethod
    def of(cls, borders: list[list[float]], area: np.ndarray, priors: Priors) -> Self:
        name = "smoothing_precision"
        # The default lets the gaps shrink to about one animal in a site of average area, whatever its unit.
        prior = priors.get(name, f"Gamma(0.001, {area.mean() ** -2:.6g})")
        assert prior is not None
        if prior.name != "Gamma" or checked(prior, name).shape():
            raise InputError(f"The prior on {name} must be a Gamma with two numbers, as Gamma(3, 20) is, not {prior}.")
        one, two, length = np.array([*borders, *([b, a, length] for a, b, length in borders)]).T
        order = np.argsort(one, kind="stable")
        one, two, length = one[order].astype(int), two[order].astype(int), length[order]
        slot = np.arange(len(one)) - np.searchsorted(one, one)
        index, weights = np.zeros((2, slot.max() + 1, len(area)))
        index[slot, one], weights[slot, one] = two, length / np.bincount(one, length)[one]
        return cls(
            name=name,
            reports={name: Quantity()},
            priors={name: str(prior)},
            concentration=prior["concentration"],
            rate=prior["rate"],
            neighbours=Lookup.of(index, len(area)),
            weights=weights,
            area=area,
        )

    @property
    def size(self) -> int:
        return 0

    @property
    def smoothed(self) -> np.ndarray:
        return self.weights[0] > 0

    def _given(self, sizes: Array) -> tuple[Array, Array]:
        """The shape and rate of the precision, given the initial sizes."""
        density = sizes / self.area
        gaps = (self.weights * (self.neighbours(density) - density)).sum(0)
        return self.concentration + jnp.sum(self.smoothed) / 2, self.rate + jnp.sum(gaps**2) / 2

    def log_density(self, sizes: Array) -> Array:
        shape, rate = self._given(sizes)
        return -shape * jnp.log(rate)

    def draw_precision(self, key: Array, sizes: Array) -> Array:
        shape, rate = self._given(sizes)
        return jax.random.gamma(key, shape) / rate

    def ready_to_simulate(self, populations: Populations) -> Self:
        """Given one `anchor` in each connected group, the term makes the other densities normal, with this `spread`."""
        from scipy.sparse.csgraph import connected_components

        sites = len(self.area)
        gaps = -np.diag(self.smoothed.astype(float))
        np.add.at(gaps, (np.arange(sites), self.neighbours.index), self.weights)
        group = connected_components(gaps != 0, directed=False)[1]
        anchor = np.unique(group, return_index=True)[1][group]
        rest = np.flatnonzero(anchor != np.arange(sites))
        spread = np.zeros((sites, sites))
        spread[np.ix_(rest, rest)] = np.linalg.inv(np.linalg.qr(gaps[:, rest], mode="r"))
        return self.replace(anchor=anchor, spread=spread, log_peak=np.asarray(populations.log_peak()))

    def propose(self, key: Array, populations: Populations, truth: Arrays) -> tuple[Arrays, Array]:
        """Sizes and a precision, and whether to accept them. Those accepted are exact draws from the smoothed prior."""
        assert self.anchor is not None and self.spread is not None and self.log_peak is not None
        own_key, precision_key, field_key, accept_key = jax.random.split(key, 4)
        is_anchor = self.anchor == np.arange(len(self.area))
        # Each group has one term more than it has free differences, which leaves a factor of precision^(1/2).
        precision = jax.random.gamma(precision_key, self.concentration + jnp.sum(is_anchor & self.smoothed) / 2)
        fixed = truth.get(self.name, jnp.nan)
        precision = jnp.where(jnp.isnan(fixed), precision / self.rate, fixed)
        level = (populations.draw(own_key, {})[populations.name] / self.area)[self.anchor]
        sizes = (level + self.spread @ jax.random.normal(field_key, level.shape) / jnp.sqrt(precision)) * self.area
        inside = (sizes >= populations.low) & (sizes <= populations.high)
        log_chance = jnp.where(inside, populations.log_density(sizes) - self.log_peak, -jnp.inf)
        accepted = jnp.log(jax.random.uniform(accept_key)) < jnp.sum(jnp.where(is_anchor, 0, log_chance))
        if populations.name in truth:
            given = truth[populations.name]
            is_given = ~jnp.isnan(given).any()
            sizes, accepted = jnp.where(is_given, given, sizes), accepted | is_given
            precision = jnp.where(is_given & jnp.isnan(fixed), self.draw_precision(precision_key, sizes), precision)
        return {populations.name: sizes, self.name: precision}, accepted

"""From the objects in the covered strips to the number and density in the regions that they sample.

Counts have the axes [measure, region]. The first measure counts objects; with groups, a second counts their members.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.layouts.distances.transects import AREA, EFFORT, REGION, SAMPLE, SIZE
from jaxeco.data.survey import Survey
from jaxeco.data.tables.units import area_factor
from jaxeco.errors import InputError
from jaxeco.sums.numerics import tally
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, host, static

MEASURES = ("", "_individuals")


class Regions(Node):
    """Areas are in the user's unit if `has_units`, and otherwise only in proportion."""

    of_transect: np.ndarray  # [transect]
    strips: np.ndarray  # [transect]: the area covered
    covered: np.ndarray  # [region]
    area: np.ndarray | None  # [region]
    sizes: np.ndarray  # [measure, size]: what a group of each size adds to each measure
    size_of_node: np.ndarray  # [node]
    size_key: str | None = static(default=None)
    has_units: bool = static()
    labels: list[str] = host()

    @classmethod
    def of(cls, survey: Survey, strip: Strip, share: float | None, needs_density: bool) -> Self:
        """`share` is the part of each region that is covered, if it is given and not to be worked out."""
        own = {name: survey.covariates[name].values for name in (REGION, EFFORT, AREA) if name in survey.covariates}
        units, count = survey.facts["units"], survey.size("transect")
        names = own.get(REGION, np.full(count, "1", object))
        labels = sorted(set(names), key=natural_order)
        of_transect = pd.Index(labels).get_indexer(pd.Index(names)).astype(np.int32)
        has_area = share is None and AREA in own and bool(own[AREA].all())
        has_effort = EFFORT in own or (strip.point and SAMPLE in survey.covariates)
        if (needs_density or has_area) and not has_effort:
            raise InputError(
                f"{survey.name} gives no effort, so the covered area is unknown, and with it the density. Add Effort, "
                "the length of each line or the visits to each point (effort in [design]), or name its column in "
                '[data], as columns = { effort = "length" }.'
            )
        has_units = has_effort and (needs_density or has_area or bool(units) or (EFFORT in own and share is None))
        strips = own.get(EFFORT, np.ones(count)) * strip.cover
        strips = strips * area_factor(units, strip.point, survey.name) if has_units else strips / strips.sum()
        covered = np.bincount(of_transect, strips)
        area = None if share is None else covered / share
        if has_area:
            area = own[AREA][np.unique(of_transect, return_index=True)[1]]
            area = np.where(np.isclose(area, covered, rtol=1e-9, atol=0), covered, area)
        return cls(
            of_transect=of_transect,
            strips=strips,
            covered=covered,
            area=area,
            sizes=np.ones((1, 1)),
            size_of_node=np.zeros(1, np.int32),
            has_units=has_units,
            labels=labels,
        )

    def thinned(self, mean: float) -> Self:
        """Strips whose density is this multiple of their region's hold the objects of that much more ground."""
        return self.replace(strips=self.strips * mean, covered=self.covered * mean)

    def with_sizes(self, covariates: CovariateModel) -> Self:
        key = next((part.key for part in covariates.parts if part.name == SIZE), None)
        if key is None:
            return self.replace(size_of_node=np.zeros(covariates.size, np.int32))
        sizes, of_node = np.unique(covariates.nodes[SIZE], return_inverse=True)
        return self.replace(sizes=np.stack([np.ones(len(sizes)), sizes]), size_of_node=of_node, size_key=key)

    @property
    def measures(self) -> tuple[str, ...]:
        return MEASURES[: len(self.sizes)]

    @property
    def whole(self) -> np.ndarray:
        """The area or, where that is unknown, the covered area."""
        return self.covered if self.area is None else self.area

    @property
    def uncovered(self) -> Array:
        return jnp.maximum(self.whole - self.covered, 0)

    @property
    def reports(self) -> dict[str, Quantity]:
        """The labels of what `totals` returns."""
        stems = {"N_covered{}": Quantity(whole=True)}
        if self.area is not None:
            stems["N{}"] = Quantity(whole=True)
        if self.area is not None and len(self.labels) > 1:
            stems["N{}_region"] = Quantity({"region": self.labels}, whole=True)
        return {stem.format(measure): each for measure in self.measures for stem, each in stems.items()}

    def mean(self, by_region: Array) -> Array:
        return by_region @ self.whole / self.whole.sum()

    def by_size(self, by_node: Array) -> Array:
        return tally(self.size_of_node, by_node, self.sizes.shape[1])

    def count(self, objects: Arrays, on: Array, weight: Array) -> Array:
        """Counts from a list of objects, each `on` a transect."""
        measures = [weight] if self.size_key is None else [weight, weight * objects[self.size_key]]
        return tally(jnp.asarray(self.of_transect)[on], jnp.stack(measures, 1), len(self.covered)).T

    def counted(self, groups: Array) -> Array:
        """Counts from numbers of groups [region, size]."""
        return self.sizes @ groups.T

    def around(self, key: Array, covered: Array, density: Array, size_shares: Array) -> Array | None:
        """The counts in the regions, where objects outside the strips are Poisson with this density.

        Strips that add up to more than their region count the same ground again, and only sample its density.
        """
        if self.area is None:
            return None
        outside = self.counted(draw_poisson(key, (density * self.uncovered)[:, None] * size_shares))
        expected = self.counted((density * self.area)[:, None] * size_shares)
        return jnp.where(self.covered > self.area, jnp.round(expected), covered + outside)

    def _named(self, covered: Array, whole: Array | None) -> Arrays:
        totals = {}
        for at, measure in enumerate(self.measures):
            totals[f"N_covered{measure}"] = covered[at].sum()
            if whole is not None and self.area is not None:
                totals[f"N{measure}"] = whole[at].sum()
                totals |= {f"N{measure}_region": whole[at]} if len(self.covered) > 1 else {}
        return totals

    def totals(self, covered: Array, whole: Array | None) -> Arrays:
        return {name: jnp.round(total) for name, total in self._named(covered, whole).items()}

    def densities(self, whole: Array | None, sampled: Array) -> Arrays:
        """N over the area where N counts real objects, and otherwise the density that the strips have `sampled`."""
        if whole is not None and self.area is not None:
            sampled = jnp.where(jnp.any(self.covered > self.area), sampled, whole.sum(1) / self.area.sum())
        return {f"density{measure}": sampled[at] for at, measure in enumerate(self.measures) if self.has_units}

    def estimates(
        self, seen: Array, missed: Array, density: Array, shares: Array, scatter: Array, with_density: bool
    ) -> dict[str, tuple[Array, Array]]:
        """Each total's mean and variance, from the counts `seen` and the groups expected to be `missed` [region, size].

        `scatter` is the squared CV with which the density is known at given parameters.
        """
        again = self.covered > self.whole
        rest = (density * jnp.where(again, self.whole, self.uncovered))[:, None] * shares
        unseen = jnp.where(again[:, None], 0, missed) + rest
        means = self.counted(missed), self.counted(unseen)
        counted = seen + means[0], jnp.where(again, 0, seen) + means[1]
        poisson = self.sizes**2 @ missed.T, self.sizes**2 @ (unseen * ~again[:, None]).T
        totals, mean, own = (self._named(*each) for each in (counted, means, poisson))
        found = {name: (totals[name], own[name] + scatter * mean[name] ** 2) for name in totals}
        for measure, each in zip(self.measures, density * (self.sizes @ shares) if with_density else (), strict=False):
            total, variance = found.get(f"N{measure}", (each, scatter * each**2))
            found |= {f"density{measure}": (each, variance * (each / total) ** 2)} if self.has_units else {}
        return found


def share_out(key: Array, count: Array, weights: Array) -> Array:
    """A multinomial draw of the shape of `weights`, which need not sum to one."""
    if weights.size == 1:
        return jnp.reshape(count, weights.shape)
    flat = jnp.maximum(weights.ravel(), 1e-30)
    return jax.random.multinomial(key, count, flat / flat.sum(), dtype=flat.dtype).reshape(weights.shape)

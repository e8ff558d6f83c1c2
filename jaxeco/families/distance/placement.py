"""Objects that are not spread evenly about the line or point (Link and Barker 2010, section 8.4).

Distances alone cannot tell few objects from few detections, so the spread is given: a step function of distance.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.data.layouts.distances.strip import Strip, increasing
from jaxeco.data.source import as_list
from jaxeco.errors import InputError
from jaxeco.terms.node import Node, host

MOST_BANDS = 50
_EXAMPLE = "placement = { edges = [0, 20, 50, 100], density = [0.4, 0.8, 1] }"


class Placement(Node):
    """`relative` is the density in each band over the strip's mean, and `mean` is the strip's over the region's."""

    edges: np.ndarray
    relative: np.ndarray
    mean: float = host()

    @classmethod
    def of(cls, given: Any, strip: Strip) -> Self:
        keys = set(given) if isinstance(given, Mapping) else set()
        if keys not in ({"edges", "density"}, {"edges", "shares"}):
            raise InputError(f"placement takes edges, and density or shares for each band, as in {_EXAMPLE}.")
        (name,), edges = keys - {"edges"}, np.array(increasing(given["edges"]))
        values = as_list(given[name])
        is_positive = all(type(value) in (int, float) and 0 < value < 1e100 for value in values)
        if not (is_positive and 0 < len(values) == len(edges) - 1 <= MOST_BANDS):
            raise InputError(
                f"placement needs increasing edges, and a positive number under {name} for each of up to {MOST_BANDS} "
                f"bands between them, as in {_EXAMPLE}."
            )
        if edges[0] > strip.left or edges[-1] < strip.right:
            raise InputError(
                f"The edges of placement run from {edges[0]:g} to {edges[-1]:g}, and the strip from {strip.left:g} to "
                f"{strip.right:g}. Give bands that cover the strip."
            )
        power, density = 2 if strip.point else 1, np.array(values, float)
        if name == "shares":
            density = density / density.sum() * np.ptp(edges**power) / np.diff(edges**power)
        edges = np.clip(edges, strip.left, strip.right)
        inside, mean = np.diff(edges) > 0, float(np.average(density, weights=np.diff(edges**power)))
        return cls(edges=np.unique(edges), relative=density[inside] / mean, mean=mean)

    def log_at(self, distance: Array) -> Array:
        return jnp.log(jnp.asarray(self.relative))[jnp.searchsorted(jnp.asarray(self.edges[1:-1]), distance)]

    def log_integral(self, even: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
        """The sum over the bands of what `even` gives for their parts between `low` and `high`."""
        edges, relative = (jnp.reshape(each, (-1, *(1,) * low.ndim)) for each in (self.edges, self.relative))
        start, stop = jnp.maximum(low, edges[:-1]), jnp.minimum(high, edges[1:])
        meets = start < stop
        parts = even(jnp.where(meets, start, low), jnp.where(meets, stop, high)) + jnp.log(relative)
        return logsumexp(parts, 0, where=meets)

    def draw_bands(self, key: Array, count: int, power: int) -> tuple[Array, Array]:
        """The ends of each object's band."""
        edges = jnp.asarray(self.edges)
        band = jax.random.categorical(key, jnp.log(self.relative * jnp.diff(edges**power)), shape=(count,))
        return edges[band], edges[band + 1]

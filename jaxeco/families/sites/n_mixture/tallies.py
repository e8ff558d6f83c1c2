"""Tables of counts in which overdispersion would show: between sites, and between the visits to one."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.sums.numerics import tally
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays

SIZES = (0, 1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900, 1300, 1800, 2600)
SCATTERS = (0, 0.1, 0.3, 0.6, 1.01, 1.5, 2.01, 3.01, 5, 10, 20)
"""A variance over a mean. Whole numbers are common among them, so the edges lie just past those."""
BY_SIZE, BY_SCATTER = "sites by their largest count", "sites by the variance of their counts over the mean"
BY_DETECTIONS, BY_VISIT, BY_SEASON = "sites by number of detections", "counts by visit", "counts by season"


def labels(protocol: str, coords: Mapping[str, list[str]]) -> dict[str, Quantity]:
    sizes = [str(low) if high == low + 1 else f"{low}-{high - 1}" for low, high in itertools.pairwise(SIZES)]
    tables = {BY_VISIT: {"visit": coords["visit"]}}
    if protocol == "presence":
        tables[BY_DETECTIONS] = {"detections": numbered(0, len(coords["visit"]))}
    else:
        tables[BY_SIZE] = {"largest": [*sizes, f"{SIZES[-1]}+"]}
        tables[BY_SCATTER] = {"scatter": [f"{edge:.1f}+" for edge in SCATTERS]}
    tables |= {BY_SEASON: {"season": coords["season"]}} if "season" in coords else {}
    return {name: Quantity(axes, role="tally") for name, axes in tables.items()}


def of_counts(protocol: str, y: Array, surveyed: Any) -> Arrays:
    """Each season of a site counts as a site."""
    made, total = jnp.sum(surveyed, 0), y.sum(0)

    def binned(values: Array, edges: Any, counts: Array) -> Array:
        return tally((values[..., None] >= np.array(edges[1:])).sum(-1).ravel(), counts.ravel(), len(edges))

    tables = {BY_VISIT: y.sum((1, 2, 3))} | ({BY_SEASON: total.sum((1, 2))} if len(total) > 1 else {})
    if protocol == "presence":
        return tables | {BY_DETECTIONS: binned(total, range(len(y) + 1), made > 0)}
    # A site's total is shared among its visits as the survey's is, so a trend over them is no scatter.
    shares = surveyed * (y.sum((1, 2, 3)) / jnp.maximum(jnp.sum(surveyed, (1, 2, 3)), 1)).reshape(-1, 1, 1, 1)
    expected = total * shares / jnp.maximum(shares.sum(0), 1e-12)
    scatter = ((y - expected) ** 2 / jnp.maximum(expected, 1e-12)).sum(0) / jnp.maximum(made - 1, 1)
    return tables | {
        BY_SIZE: binned(y.max(0), SIZES, made > 0),
        BY_SCATTER: binned(scatter, SCATTERS, (made > 1) & (total > 1)),
    }

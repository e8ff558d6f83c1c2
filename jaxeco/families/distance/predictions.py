"""The fitted curve over the histogram of the distances, in objects seen for each unit of distance."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.families.distance.study import DistanceStudy
from jaxeco.protocol.compiled import compiled
from jaxeco.terms.node import Arrays

CURVE_POINTS = 101


def detection_curve(study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    edges, label = study.shown_edges, f"objects seen per {survey.facts['units'].get('distance', 'unit of distance')}"
    distances = np.linspace(edges[0], edges[-1], CURVE_POINTS)
    with jax.enable_x64(True):
        params = {name: np.asarray(values, float) for name, values in draws.items()}
        densities = np.asarray(_densities(study, params, distances))
    bins = np.searchsorted(edges[1:-1], study.observed["distance"])
    counts = np.bincount(bins, study.weights, len(edges) - 1)
    heights, curves = counts / np.diff(edges), counts.sum() * densities
    return {"edges": edges, "heights": heights, "distances": distances, "curves": curves, "label": label}


@compiled
def _densities(study: DistanceStudy, draws: Arrays, distances: Array) -> Array:
    """Of the distance of an object that is seen [draw, distance]."""
    detection = study.detection

    def density_of_distances(params: Arrays) -> Array:
        log_chance = detection.log_chance(params, distances[:, None, None], detection.everywhere)
        at_each = jax.vmap(lambda each: study.log_seen(params, each))(log_chance) + detection.log_spread(distances)
        return jnp.exp(at_each - study.log_seen(params, detection.log_bins(params)))

    return jax.lax.map(density_of_distances, draws)

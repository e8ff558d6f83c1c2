"""The fitted curve over the histogram of the distances, in objects seen for each unit of distance."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.families.distance.study import DistanceStudy
from jaxeco.terms.node import Arrays

CURVE_POINTS = 101


def detection_curve(study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    edges, label = study.shown_edges, f"objects seen per {survey.facts['units'].get('distance', 'unit of distance')}"
    distances = np.linspace(edges[0], edges[-1], CURVE_POINTS)
    with jax.enable_x64(True):
        params = {name: np.asarray(values, float) for name, values in draws.items()}
        counts, curves = jax.device_get(_curves(study, study.observed, params, distances))
    heights = counts / np.diff(edges)
    return {"edges": edges, "heights": heights, "distances": distances, "curves": curves, "label": label}


@jax.jit
def _curves(study: DistanceStudy, observed: Arrays, draws: Arrays, distances: Array) -> tuple[Array, Array]:
    detection, counts = study.detection, study.tallies(study.prepare(observed))["objects by distance"]

    def density_of_distances(params: Arrays) -> Array:
        log_chance = detection.log_chance(params, distances[:, None, None], detection.everywhere)
        at_each = jax.vmap(lambda each: study.log_seen(params, each))(log_chance) + detection.log_spread(distances)
        return jnp.exp(at_each - study.log_seen(params, detection.log_bins(params)))

    return counts, counts.sum() * jax.lax.map(density_of_distances, draws)

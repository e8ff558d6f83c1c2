"""Whether the mask was wide and fine enough for the sigma that the fit found."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxeco.families.spatial.mask import Mask, distance_to_nearest, own_mask
from jaxeco.families.spatial.model import SpatialStudy
from jaxeco.protocol.compiled import compiled

WIDENED_AT, WARNED_AT = 0.002, 0.01
"""The share of the animals that could be detected whose centres lie beyond the buffer."""
SIGMAS_ENOUGH = {"half-normal": 4.5, "exponential": 10.0}
SPREAD_OF_SIGMA = {"half-normal": 1.0, "exponential": 1.5}
DRAWS_ASKED = 200


class Verdict(NamedTuple):
    beyond: float
    buffer_needed: float
    widest_spacing: float


def judged(study: SpatialStudy, mask: Mask, most_detectors: int, draws: Mapping[str, np.ndarray]) -> Verdict:
    """The buffer is judged at the upper quartile of sigma, and the spacing at its median. `draws` are flat."""
    slots, detectors = study.slots, study.detectors.T
    some = {name: np.asarray(draws[name][:: len(draws[name]) // DRAWS_ASKED + 1], float) for name in study.parameters}
    with jax.enable_x64(True):
        g0, sigma = _at_slots(study, some)
    g0, wide = np.median(g0, 0)[:, None], np.quantile(sigma, 0.75, 0)[:, None]
    needed = SIGMAS_ENOUGH[study.key] * wide.max()
    points = own_mask(detectors, 1.5 * needed, needed / 16, may_coarsen=True).points
    z = np.hypot(*(points.T[:, None] - detectors[slots.detector].T[..., None])) / wide
    g = np.minimum(g0 * np.exp(-(z**2) / 2 if study.key == "half-normal" else -z), 1 - 1e-12)
    detected = -np.expm1(slots.unmarked @ slots.rounds @ np.log1p(-g)).sum(0)
    beyond = detected[distance_to_nearest(points, detectors) > mask.buffer].sum() / detected.sum()
    widest = np.median(sigma, 0).min() * SPREAD_OF_SIGMA[study.key] * min(0.75, 2 / np.sqrt(most_detectors))
    return Verdict(float(beyond), float(f"{needed:.3g}"), float(widest))


@compiled
def _at_slots(study: SpatialStudy, draws: Mapping[str, np.ndarray]) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda one: (study.slots.g0(study.g0(one)), study.slots.sigma(study.sigma(one))))(draws)


def mask_cautions(mask: Mask, verdict: Verdict) -> list[tuple[str, str]]:
    found = []
    if verdict.beyond > WARNED_AT:
        mend = "Set buffer =" if mask.rows is None else "Unless all beyond it is no habitat, extend the mask to"
        message = (
            f"The mask ends {mask.buffer:.4g} from the detectors, and about {verdict.beyond:.0%} of the animals that "
            f"could be detected would live beyond it, so density comes out too high. {mend} {verdict.buffer_needed:g}."
        )
        found.append(("narrow_mask", message))
    if mask.spacing > verdict.widest_spacing:
        mend = "Set spacing =" if mask.rows is None else "Give the mask a spacing of"
        message = (
            f"The cells of the mask, {mask.spacing:.4g} across, are coarse for this sigma, which can move density "
            f"either way. {mend} {float(f'{0.7 * verdict.widest_spacing:.2g}'):g}."
        )
        found.append(("coarse_mask", message))
    return found

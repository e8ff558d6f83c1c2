"""Warnings of the multistate family."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import listing
from jaxeco.protocol.compiled import compiled
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

APART = 1.5
"""In standard deviations within a chain. Chains whose means differ by more than this are at different modes."""
DRAWS_JUDGED = 20
RAREST, AMONG = 2, 200


def rare_states(survey: Survey) -> list[tuple[str, str]]:
    """Where the states were not listed, a slip of the pen makes a new one."""
    states, observed = survey.coords["state"], survey.arrays()
    counts = np.array([observed["freq"] @ (observed["captures"] == code + 1).sum(1) for code in range(len(states))])
    rare = [state for state, count in zip(states, counts, strict=True) if 0 < count <= RAREST]
    if not rare or counts.sum() < AMONG:
        return []
    message = (
        f"Of {counts.sum():,} sightings, {RAREST} at most are in state {listing(rare)}. If that is a slip, correct it "
        "in the data. If it is a state, list them all in the model, under states."
    )
    return [("rare_state", message)]


def several_modes(study: Study, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    apart = []
    for name, quantity in study.parameters.items():
        values = draws[name].reshape(*draws[name].shape[:2], -1)
        if len(values) > 1 and values.shape[1] >= 5 * DRAWS_JUDGED:
            is_apart = np.ptp(values.mean(1), axis=0) > APART * values.std(1).max(0) + 1e-9
            apart += [row for row, differs in zip(quantity.rows(name), is_apart, strict=True) if differs]
    if not apart:
        return []
    some = {name: draws[name][:, -DRAWS_JUDGED:] for name in study.parameters}
    with jax.enable_x64(True):
        heights = np.asarray(_mean_log_likelihoods(study, study.observed, some))
    message = (
        f"The chains settled at different modes, which differ in {listing(apart, 6)}, so the summary mixes them in "
        f"arbitrary shares. Their mean log-likelihoods are {listing(f'{height:.1f}' for height in heights)}. "
        'Find the highest with method = "ml", and rule the others out by a prior, by [fixed] or by a simpler formula.'
    )
    return [("several_modes", message)]


@compiled
def _mean_log_likelihoods(study: Study, observed: Arrays, draws: Arrays) -> Array:
    data = study.prepare(observed)
    return jax.lax.map(lambda chain: jax.lax.map(lambda one: study.log_likelihood(one, data), chain).mean(), draws)

"""Exact draws of the parameters from the joint distribution that the harvest model assumes.

The constraints reweight the prior: parameters under which a population would often fall below its removals are less
likely than their priors say. So parameters and populations are drawn together, and all are thrown away unless every
site passes. Only when the truth fixes all that the sites share may a site that has passed be kept.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.harvest.model import MOST_TRIES, HarvestStudy
from jaxeco.families.harvest.selection import with_truth
from jaxeco.protocol.compiled import compiled
from jaxeco.terms.node import Arrays

MOST_SMOOTHED = 3000


def draw_parameters(study: HarvestStudy, key: Array, truth: Arrays, most_tries: int = MOST_TRIES) -> Arrays:
    """From the prior as the constraints and the smoothing reweight it, or NaN if no try passed."""
    populations, smoothing = study.populations, study.smoothing

    def propose(key: Array) -> tuple[Arrays, Array]:
        params: Arrays = {}
        for index, block in enumerate(study.free_blocks):
            if block is not smoothing:
                params |= with_truth(block.draw(jax.random.fold_in(key, index + 1), truth | params), truth)
        if smoothing is None:
            return params, jnp.bool_(True)
        sizes, accepted = smoothing.propose(jax.random.fold_in(key, 0), populations, truth)
        return params | sizes, accepted

    def is_fixed(name: str) -> Array:
        return ~jnp.isnan(truth[name]).any() if name in truth else jnp.bool_(False)

    by_site = {populations.name: jnp.arange(len(populations.kind))} | study.site_effect_order
    shared = [block.name for block in study.blocks if block.name not in by_site and block is not smoothing]
    shared += [] if smoothing is None else [populations.name]
    independent = jnp.stack([is_fixed(name) for name in shared]).all()

    def attempt(state: tuple[Array, Arrays, Array]) -> tuple[Array, Arrays, Array]:
        tries, kept, done = state
        params_key, history_key = jax.random.split(jax.random.fold_in(key, tries))
        params, accepted = propose(params_key)
        passed = jax.lax.cond(accepted, lambda: study.history(history_key, params)[1], lambda: jnp.zeros_like(done))
        done &= independent
        params |= {name: jnp.where(done[sites], kept[name], params[name]) for name, sites in by_site.items()}
        return tries + 1, params, done | passed

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(propose, key)[0])
    start = jnp.int32(0), blank, jnp.zeros(len(populations.kind), bool)
    _, params, done = jax.lax.while_loop(lambda state: (state[0] < most_tries) & ~state[2].all(), attempt, start)
    return {name: jnp.where(done.all(), value, jnp.nan) for name, value in params.items()}


@compiled
def _can_be_drawn(study: HarvestStudy, truth: Arrays) -> Array:
    """Whether a draw takes so few tries that those of an experiment will all but surely succeed."""
    return jnp.isfinite(draw_parameters(study, jax.random.key(0), truth, MOST_TRIES // 20)["N_initial"]).all()


def ready_to_simulate(study: Any, truth: Mapping[str, np.ndarray]) -> Any:
    if study.smoothing and len(study.area) > MOST_SMOOTHED:
        raise InputError(f"Neighbours can be simulated for {MOST_SMOOTHED:,} sites at most.")
    if study.smoothing and len(np.unique(np.isnan(truth.get("N_initial", 0.0)))) > 1:
        raise InputError("With neighbours, [truth] must give N_initial for every site or for none.")
    ready = study.replace(smoothing=study.smoothing and study.smoothing.ready_to_simulate(study.populations))
    if not _can_be_drawn(ready, dict(truth)):
        raise InputError(
            "Hardly any draw from these priors keeps every population above its removals, every growth below "
            f"max_growth and N_initial within its bounds. Set realistic priors, or a [truth], for "
            f"{', '.join(dict.fromkeys(name.partition('[')[0] for name in study.priors))}; or remove fewer animals."
        )
    return ready

"""Exact draws, in whole numbers, from the joint distribution that the harvest model assumes.

The constraints reweight the prior: parameters under which a population would often fall below its removals are less
likely than their priors say. So parameters and populations are drawn together, and all are thrown away unless every
site passes. Only when the truth fixes all that the sites share may a site that has passed be kept.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.families.harvest.selection import with_truth
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.node import Arrays

if TYPE_CHECKING:
    from jaxeco.families.harvest.model import HarvestStudy

MOST_TRIES = 100_000


def _history(study: "HarvestStudy", key: Array, params: Arrays) -> tuple[Arrays, Array]:
    """The story of each site [year, site], and whether it kept to the constraints."""

    # Growing and catching take turns in one loop, since each Poisson sampler in a program takes seconds to compile.
    def grow_or_catch(animals: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        key, is_catch, per_animal, quota = inputs
        count = draw_poisson(key, per_animal * animals)
        removed = quota + jnp.round(study.removed_per_catch * count)
        return jnp.where(is_catch, jnp.maximum(animals - removed, 0), count), (count, removed)

    growth, steps = jnp.broadcast_to(study.growth(params), study.quota.shape), 2 * len(study.quota)
    per_animal = jnp.stack([growth, study.share_caught(params)], 1).reshape(steps, -1)
    inputs = jax.random.split(key, steps), jnp.arange(steps) % 2 == 1, per_animal, jnp.repeat(study.quota, 2, 0)
    counts, removed = jax.lax.scan(grow_or_catch, jnp.asarray(params["N_initial"], float), inputs)[1]
    history = {"N": counts[::2], "catch": counts[1::2], "removed": removed[1::2]}
    return history, ((history["N"] >= history["removed"]) & (growth > 0) & (growth < study.max_growth)).all(0)


def draw_history(study: "HarvestStudy", key: Array, params: Arrays) -> Arrays:
    """Given the parameters the sites are independent, so each is drawn again until it passes."""

    def attempt(state: tuple[Array, Arrays, Array]) -> tuple[Array, Arrays, Array]:
        tries, kept, done = state
        history, passed = _history(study, jax.random.fold_in(key, tries), params)
        return tries + 1, {name: jnp.where(passed & ~done, history[name], kept[name]) for name in kept}, done | passed

    blank = {name: jnp.full(study.quota.shape, jnp.nan, float) for name in ("N", "catch", "removed")}
    start = jnp.int32(0), blank, jnp.isnan(params["N_initial"])
    return jax.lax.while_loop(lambda state: (state[0] < MOST_TRIES) & ~state[2].all(), attempt, start)[1]


def draw_parameters(study: "HarvestStudy", key: Array, truth: Arrays, most_tries: int = MOST_TRIES) -> Arrays:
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
        passed = jax.lax.cond(accepted, lambda: _history(study, history_key, params)[1], lambda: jnp.zeros_like(done))
        done &= independent
        params |= {name: jnp.where(done[sites], kept[name], params[name]) for name, sites in by_site.items()}
        return tries + 1, params, done | passed

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(propose, key)[0])
    start = jnp.int32(0), blank, jnp.zeros(len(populations.kind), bool)
    _, params, done = jax.lax.while_loop(lambda state: (state[0] < most_tries) & ~state[2].all(), attempt, start)
    return {name: jnp.where(done.all(), value, jnp.nan) for name, value in params.items()}


@jax.jit
def can_be_drawn(study: "HarvestStudy", truth: Arrays) -> Array:
    """Whether a draw takes so few tries that those of an experiment will all but surely succeed."""
    return jnp.isfinite(draw_parameters(study, jax.random.key(0), truth, MOST_TRIES // 20)["N_initial"]).all()

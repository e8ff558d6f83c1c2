"""Many chains at once under `vmap`, for accelerators.

Every lane takes one leapfrog a step, wherever it is in its tree, its warm-up or its run. Every few steps the lanes are
served: one at the end of a warm-up window gets its new metric, and a finished one takes the next data set.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.inference import chain as chains
from jaxeco.inference.chain import Chain, Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.nuts import select
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

STEPS_BETWEEN_SERVICE = 8


class Lanes(NamedTuple):
    dataset: Array
    data: Arrays
    chain: Chain
    kept: Draw
    gradients: Array
    steps: Array


def _rows(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[jnp.minimum(index, len(leaf) - 1)], tree)


def sample_lanes(
    study: Study, data: Arrays, keys: Array, count: Array, effort: Effort, draws: int, lanes: int
) -> tuple[Draw, Array, Array]:
    """Fit the first `count` of the stacked data sets.

    Returns their draws, the gradients that each needed, and the gradients evaluated in all, idle lanes included.
    """
    datasets = len(keys)
    starts = jax.vmap(partial(chains.start, study))(data, keys)

    def advance(data: Arrays, chain: Chain, dataset: Array) -> tuple[Chain, Array, Draw]:
        working = (dataset < count) & ~chains.paused(chain) & ~chains.finished(chain, effort, draws)
        stepped = chain._replace(tree=chains.step(study, data, chain))
        turned, row, draw = chains.turn(study, data, stepped, effort, draws)
        done = stepped.tree.done
        return select(working, select(done, turned, stepped), chain), jnp.where(working & done, row, draws), draw

    def step(_: Array, state: Lanes) -> Lanes:
        chain, row, draw = jax.vmap(advance)(state.data, state.chain, state.dataset)
        kept = jax.tree.map(lambda rows, one: rows.at[state.dataset, row].set(one, mode="drop"), state.kept, draw)
        return state._replace(chain=chain, kept=kept, steps=state.steps + 1)

    def refill(state: Lanes, finished: Array) -> Lanes:
        gradients = state.gradients.at[jnp.where(finished, state.dataset, datasets)].set(
            state.chain.gradients, mode="drop"
        )
        dataset = jnp.where(finished, state.dataset.max() + jnp.cumsum(finished, dtype=jnp.int32), state.dataset)
        fresh, chain = jax.vmap(select)(finished, _rows((data, starts), dataset), (state.data, state.chain))
        return state._replace(dataset=dataset, data=fresh, chain=chain, gradients=gradients)

    def retune(chain: Chain) -> Chain:
        return select(chains.paused(chain), chains.retune(chain, effort), chain)

    def serve_and_run(state: Lanes) -> Lanes:
        due = (chains.paused(state.chain) & (state.dataset < count)).any()
        state = state._replace(chain=jax.lax.cond(due, jax.vmap(retune), lambda chain: chain, state.chain))
        state = jax.lax.fori_loop(0, STEPS_BETWEEN_SERVICE, step, state)
        finished = chains.finished(state.chain, effort, draws) & (state.dataset < count)
        return jax.lax.cond(finished.any(), refill, lambda state, _: state, state, finished)

    first = jnp.arange(lanes, dtype=jnp.int32)
    kept = chains.empty_draws(study, _rows(starts, first[0]), (datasets, draws))
    state = Lanes(first, _rows(data, first), _rows(starts, first), kept, jnp.zeros(datasets, jnp.int32), jnp.int32(0))
    state = jax.lax.while_loop(lambda state: (state.dataset < count).any(), serve_and_run, state)
    gradients_a_step = (study.size > 0) + bool(starts.hidden)
    return state.kept, state.gradients, state.steps.astype(float) * lanes * gradients_a_step

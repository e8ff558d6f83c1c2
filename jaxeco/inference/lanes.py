"""Many chains at once under `vmap`, for accelerators.

Every lane takes one leapfrog a step, wherever it is in its tree, its warm-up or its run. Every few steps the lanes are
served: one at the end of a warm-up window gets its new metric, and a finished one takes the next data set. Until then
such a lane treads water, finding the density at its point again and again.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.inference import chain as chains
from jaxeco.inference import nuts
from jaxeco.inference.adaptation import Metric, StepSize, Window, is_dense, last_leaf, next_window_end
from jaxeco.inference.chain import Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.nuts import select
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

STEPS_BETWEEN_SERVICE = 12


class Chain(NamedTuple):
    """What a step changes."""

    iteration: Array
    window: Window
    step_size: StepSize
    tree: nuts.Tree
    hidden: Arrays
    gradients: Array
    divergences: Array


class Setting(NamedTuple):
    """What only service changes. `stop` is the iteration at which the lane next needs it."""

    dataset: Array
    data: Arrays
    key: Array
    metric: Metric
    stop: Array


class Results(NamedTuple):
    """For each data set."""

    rows: Array
    hidden: Arrays
    metric: Metric
    gradients: Array


class Noise(NamedTuple):
    momentum: Array
    kinetic_energy: Array
    words: Array


def _rows(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[jnp.minimum(index, len(leaf) - 1)], tree)


def _start(study: Study, data: Arrays, key: Array) -> tuple[Array, Metric, Arrays]:
    """At a point where the density and its gradient are finite, if one can be found."""
    key, hidden_key, position_key = jax.random.split(key, 3)
    hidden = study.first_hidden(hidden_key, data)

    def attempt(state: tuple[Array, nuts.Point]) -> tuple[Array, nuts.Point]:
        position = study.first_position(jax.random.fold_in(position_key, state[0]), data)
        return state[0] + 1, chains.density(study, data, hidden, position)

    def unusable(state: tuple[Array, nuts.Point]) -> Array:
        tries, point = state
        return (tries == 0) | ((tries < chains.MOST_STARTS) & ~jnp.isfinite(point.log_density + point.gradient.sum()))

    point = chains.unknown(jnp.zeros(study.size))
    if study.size:
        _, point = lax.while_loop(unusable, attempt, (jnp.int32(0), point))
    return jax.random.key_data(key), Metric.first(point.position, point.gradient), hidden


def _noise(key: Array, size: int) -> tuple[Array, Noise]:
    """A lane's next key, and what it may need in each step of a round."""
    bits = jax.random.bits(
        jax.random.wrap_key_data(key, impl="threefry2x32"), (STEPS_BETWEEN_SERVICE + 1, size + 3), jnp.uint32
    )
    momentum = jnp.sqrt(2.0) * lax.erf_inv(((bits[1:, 3:] >> 9).astype(float) + 0.5) / 2**22 - 1)
    return bits[0, :2], Noise(momentum, 0.5 * (momentum * momentum).sum(1), bits[1:, :3])


def _at_rest(size: int, iteration: Array, step_size: StepSize, hidden: Arrays, gradients: Array) -> Chain:
    """A chain at its metric's origin, with an empty window. Its tree ends at once, with no transition."""
    zeros, count = jnp.zeros(size), jnp.int32(0)
    tree = nuts.plant(chains.unknown(zeros), jnp.bool_(False), zeros, jnp.uint32(0), jnp.zeros((), float), count)
    return Chain(iteration, Window.of(jnp.zeros((2, 0, size))), step_size, tree, hidden, gradients, count)


def _advance(study: Study, effort: Effort, setting: Setting, chain: Chain, noise: Noise) -> tuple[Chain, Any]:
    """One step. Also the draw, with its row among those kept, which is negative if there is none."""
    tree = chains.step(study, setting.data, chain.hidden, setting.metric, chain.tree, at_once=True)
    ends = tree.done & (chain.iteration < setting.stop) & ((tree.last_leaf > 0) | (study.size == 0))
    iteration, point = chain.iteration + ends, tree.chosen
    after, warming = iteration - effort.warmup, iteration <= effort.warmup
    divergences = chain.divergences + (ends & tree.diverged & ~warming)
    kept = ends & ~warming & (lax.rem(after, effort.thin) == 0)
    draw = (
        jnp.where(kept, lax.div(after, effort.thin) - 1, -1),
        chains.as_row(tree, divergences),
        chains.stored(chain.hidden),
    )

    pair = jnp.where(ends, jnp.stack([point.position, point.gradient]), 0)
    products = pair[:, :, None] * pair[:, None, :] if is_dense(study.size) else pair * pair
    step_size = select(
        ends & warming, chain.step_size.update(chains.acceptance(tree), effort.target_accept), chain.step_size
    )
    swept = chains.sweep(study, setting.data, chain.hidden, setting.metric, point.position, noise.words[1:])
    goes_on = iteration < setting.stop
    known = goes_on & ~(ends & bool(chain.hidden))
    limit = jnp.where(goes_on, last_leaf(iteration, effort.warmup), 0)
    planted = nuts.plant(point, known, noise.momentum, noise.words[0], step_size.step(iteration < effort.warmup), limit)
    planted = planted._replace(energy=noise.kinetic_energy - point.log_density, marks=tree.marks)
    chain = Chain(
        iteration=iteration,
        window=chain.window.joined(Window(ends, pair, products)),
        step_size=step_size,
        tree=select(tree.done, planted, tree)._replace(marks=tree.marks),
        hidden=select(ends, swept, chain.hidden),
        gradients=chain.gradients + (chain.iteration < setting.stop),
        divergences=jnp.where(kept, 0, divergences),
    )
    return chain, draw


def sample_lanes(
    study: Study, data: Arrays, keys: Array, count: Array, effort: Effort, draws: int, lanes: int
) -> tuple[Draw, Array, Array]:
    """Fit the first `count` of the stacked data sets.

    Returns their draws, the gradients that each needed, and the gradients evaluated in all, idle lanes included.
    """
    datasets, size, end = len(keys), study.size, effort.warmup + draws * effort.thin
    starts = jax.vmap(partial(_start, study))(data, keys)

    def next_stop(iteration: Array) -> Array:
        window_end = next_window_end(iteration, effort.warmup)
        return jnp.where((window_end > 0) & (size > 0), window_end, end)

    def fresh(dataset: Array) -> tuple[Setting, Chain]:
        (key, metric, hidden), zero = _rows(starts, dataset), jnp.int32(0)
        setting = Setting(dataset, _rows(data, dataset), key, metric, jnp.where(dataset < count, next_stop(zero), 0))
        step_size = StepSize.start(jnp.full((), chains.FIRST_STEP, float), size, 0)
        return setting, _at_rest(size, zero, step_size, hidden, zero)

    def retuned(setting: Setting, chain: Chain) -> tuple[Setting, Chain]:
        window = chain.window._replace(seen=jnp.maximum(chain.window.seen, 1))
        metric = setting.metric.retuned(window, chain.tree.chosen.position)
        step_size = StepSize.start(jnp.exp(chain.step_size.average), size, chain.iteration.astype(float))
        setting = setting._replace(metric=metric, stop=next_stop(chain.iteration))
        return setting, _at_rest(size, chain.iteration, step_size, chain.hidden, chain.gradients)

    def retune(due: Array, lane: tuple[Setting, Chain]) -> tuple[Setting, Chain]:
        return jax.vmap(select)(due, jax.vmap(retuned)(*lane), lane)

    def refill(finished: Array, lane: tuple[Setting, Chain], totals: tuple[Metric, Array]) -> tuple[Any, ...]:
        setting, chain = lane
        place = jnp.where(finished, setting.dataset, datasets)
        totals = jax.tree.map(
            lambda rows, own: rows.at[place].set(own, mode="drop"), totals, (setting.metric, chain.gradients)
        )
        following = setting.dataset.max() + jnp.cumsum(finished, dtype=jnp.int32)
        return jax.vmap(select)(finished, jax.vmap(fresh)(following), lane), totals

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        (setting, chain), results, rounds = state
        key, noise = jax.vmap(partial(_noise, size=size), out_axes=(0, 1))(setting.key)
        setting = setting._replace(key=key)

        def step(carried: tuple[Chain, Any], noise: Noise) -> tuple[tuple[Chain, Any], None]:
            chain, (row, *draw) = jax.vmap(partial(_advance, study, effort))(setting, carried[0], noise)
            row = jnp.where(row < 0, draws, row)
            kept = jax.tree.map(lambda rows, one: rows.at[setting.dataset, row].set(one, mode="drop"), carried[1], draw)
            return (chain, kept), None

        (chain, kept), _ = lax.scan(step, (chain, [results.rows, results.hidden]), noise)
        stopped = (chain.iteration == setting.stop) & (setting.dataset < count)
        lane, due, finished = (setting, chain), stopped & (chain.iteration < end), stopped & (chain.iteration == end)
        if size:
            lane = lax.cond(due.any(), retune, lambda _, lane: lane, due, lane)
        totals = results.metric, results.gradients
        lane, totals = lax.cond(finished.any(), refill, lambda _, *same: same, finished, lane, totals)
        return lane, Results(*kept, *totals), rounds + 1

    hidden = {
        name: jnp.zeros((datasets, draws, *each.shape[1:]), each.dtype)
        for name, each in chains.stored(starts[2]).items()
    }
    results = Results(
        jnp.zeros((datasets, draws, size + chains.STATISTICS)), hidden, starts[1], jnp.zeros(datasets, jnp.int32)
    )
    state = jax.vmap(fresh)(jnp.arange(lanes, dtype=jnp.int32)), results, jnp.int32(0)
    _, results, rounds = lax.while_loop(lambda state: (state[0][0].dataset < count).any(), one_round, state)
    evaluated = rounds.astype(float) * lanes * STEPS_BETWEEN_SERVICE
    return Draw.of(results.rows, results.hidden, results.metric), results.gradients, evaluated

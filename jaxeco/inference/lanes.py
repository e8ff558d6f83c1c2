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
from jaxeco.inference.adaptation import Metric, StepSize, Window, last_leaf, next_window_end
from jaxeco.inference.chain import STATISTICS, Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.nuts import select
from jaxeco.inference.packing import packer
from jaxeco.inference.unrolling import unrolled_on_accelerators
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

STEPS_BETWEEN_SERVICE = 12


class Chain(NamedTuple):
    """What a step changes."""

    iteration: Array
    step_size: StepSize
    tree: nuts.Tree
    hidden: Arrays


class Setting(NamedTuple):
    """What changes only between rounds. `stop` is the iteration at which the lane next needs service."""

    dataset: Array
    data: Arrays
    key: Array
    metric: Metric
    stop: Array
    window: Window
    gradients: Array
    divergences: Array


class Step(NamedTuple):
    """What a step leaves behind. It is a draw if the step `ends` a transition."""

    ends: Array
    row: Array
    gradient: Array
    hidden: Arrays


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


def _at_rest(size: int, iteration: Array, step_size: StepSize, hidden: Arrays) -> Chain:
    """A chain at its metric's origin. Its tree ends at once, with no transition."""
    zeros = jnp.zeros(size)
    tree = nuts.plant(chains.unknown(zeros), jnp.bool_(False), zeros, jnp.uint32(0), jnp.zeros(()), jnp.int32(0))
    return Chain(iteration, step_size, tree, hidden)


def _advance(study: Study, effort: Effort, setting: Setting, chain: Chain, noise: Noise) -> tuple[Chain, Step]:
    tree = chains.step(study, setting.data, chain.hidden, setting.metric, chain.tree, at_once=True)
    ends = tree.done & (chain.iteration < setting.stop) & ((tree.last_leaf > 0) | (study.size == 0))
    iteration, point = chain.iteration + ends, tree.chosen
    tuned = chain.step_size.update(chains.acceptance(tree), effort.target_accept)
    step_size = select(ends & (iteration <= effort.warmup), tuned, chain.step_size)
    swept = chains.sweep(study, setting.data, chain.hidden, setting.metric, point.position, noise.words[1:])

    goes_on = iteration < setting.stop
    known, limit = goes_on & ~(ends & bool(chain.hidden)), jnp.where(goes_on, last_leaf(iteration, effort.warmup), 0)
    planted = nuts.plant(point, known, noise.momentum, noise.words[0], step_size.step(iteration < effort.warmup), limit)
    planted = planted._replace(energy=noise.kinetic_energy - point.log_density)
    following = select(tree.done, planted, tree)._replace(marks=tree.marks)
    step = Step(ends, chains.as_row(tree), point.gradient, chains.stored(chain.hidden))
    return Chain(iteration, step_size, following, select(ends, swept, chain.hidden)), step


def _steps(study: Study, effort: Effort, setting: Setting, chain: Chain, noise: Noise) -> tuple[Chain, Step]:
    """A round's steps of every lane, and what they leave, [lane, step, ...]. This is the loop that sets the pace."""

    def bare(chain: Chain, marks: Any = None) -> Chain:
        return chain._replace(tree=chain.tree._replace(marks=marks))

    pack, unpack = packer(bare(chain))
    point, lanes = chain.tree.chosen, len(chain.iteration)
    one = Step(
        chain.tree.done, jnp.zeros((lanes, study.size + STATISTICS)), point.gradient, chains.stored(chain.hidden)
    )
    pack_step, unpack_step = packer(one)

    def step(carried: tuple[Array, Array], noise: Noise) -> tuple[tuple[Array, Array], Array]:
        before = bare(unpack(carried[0]), carried[1])
        moved, left = unrolled_on_accelerators(jax.vmap(partial(_advance, study, effort)), setting, before, noise)
        return (pack(bare(moved)), moved.tree.marks), pack_step(left)

    (packed, marks), left = lax.scan(step, (pack(bare(chain)), chain.tree.marks), noise)
    return bare(unpack(packed), marks), jax.vmap(unpack_step, out_axes=1)(left)


def _booked(effort: Effort, draws: int, setting: Setting, first: Array, left: Step) -> tuple[Setting, Array, Array]:
    """One lane's round, which began at the iteration `first`. Also each step's draw, with its place or else `draws`."""
    iteration = first + jnp.cumsum(left.ends, dtype=jnp.int32)
    after = iteration - effort.warmup
    sampled = left.ends & (after > 0)
    place = jnp.where(sampled & (lax.rem(after, effort.thin) == 0), lax.div(after, effort.thin) - 1, draws)
    divergences = setting.divergences + jnp.cumsum(sampled & (left.row[:, -1] > 0), dtype=jnp.int32)
    pairs = jnp.where(left.ends[:, None], jnp.stack([left.row[:, :-STATISTICS], left.gradient]), 0)
    setting = setting._replace(
        window=setting.window.joined(Window.of(pairs)._replace(seen=left.ends.sum(dtype=float))),
        gradients=setting.gradients + jnp.sum(iteration - left.ends < setting.stop, dtype=jnp.int32),
        divergences=divergences[-1],
    )
    return setting, place, jnp.column_stack([left.row[:, :-1], divergences])


def sample_lanes(
    study: Study, data: Arrays, keys: Array, count: Array, effort: Effort, draws: int, lanes: int
) -> tuple[Draw, Array, Array]:
    """Fit the first `count` of the stacked data sets.

    Returns their draws, the gradients that each needed, and the gradients evaluated in all, idle lanes included.
    """
    datasets, size, end = len(keys), study.size, effort.warmup + draws * effort.thin
    starts, empty = jax.vmap(partial(_start, study))(data, keys), Window.of(jnp.zeros((2, 0, size)))

    def next_stop(iteration: Array) -> Array:
        window_end = next_window_end(iteration, effort.warmup)
        return jnp.where((window_end > 0) & (size > 0), window_end, end)

    def fresh(dataset: Array) -> tuple[Setting, Chain]:
        (key, metric, hidden), zero = _rows(starts, dataset), jnp.int32(0)
        stop = jnp.where(dataset < count, next_stop(zero), 0)
        setting = Setting(dataset, _rows(data, dataset), key, metric, stop, empty, zero, zero)
        step_size = StepSize.start(jnp.full((), chains.FIRST_STEP, float), size, 0)
        return setting, _at_rest(size, zero, step_size, hidden)

    def retuned(setting: Setting, chain: Chain) -> tuple[Setting, Chain]:
        window = setting.window._replace(seen=jnp.maximum(setting.window.seen, 1))
        metric = setting.metric.retuned(window, chain.tree.chosen.position)
        step_size = StepSize.start(jnp.exp(chain.step_size.average), size, chain.iteration.astype(float))
        setting = setting._replace(metric=metric, stop=next_stop(chain.iteration), window=empty)
        return setting, _at_rest(size, chain.iteration, step_size, chain.hidden)

    def retune(due: Array, lane: tuple[Setting, Chain]) -> tuple[Setting, Chain]:
        return jax.vmap(select)(due, jax.vmap(retuned)(*lane), lane)

    def refill(finished: Array, lane: tuple[Setting, Chain], totals: tuple[Metric, Array]) -> tuple[Any, ...]:
        setting = lane[0]
        place = jnp.where(finished, setting.dataset, datasets)
        totals = jax.tree.map(
            lambda rows, own: rows.at[place].set(own, mode="drop"), totals, (setting.metric, setting.gradients)
        )
        following = setting.dataset.max() + jnp.cumsum(finished, dtype=jnp.int32)
        return jax.vmap(select)(finished, jax.vmap(fresh)(following), lane), totals

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        (setting, chain), results, rounds = state
        key, noise = jax.vmap(partial(_noise, size=size), out_axes=(0, 1))(setting.key)
        first, (chain, left) = chain.iteration, _steps(study, effort, setting, chain, noise)
        setting, place, rows = jax.vmap(partial(_booked, effort, draws))(setting._replace(key=key), first, left)
        kept = jax.tree.map(
            lambda all_rows, new: all_rows.at[setting.dataset[:, None], place].set(new, mode="drop"),
            (results.rows, results.hidden),
            (rows, left.hidden),
        )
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
        jnp.zeros((datasets, draws, size + STATISTICS)), hidden, starts[1], jnp.zeros(datasets, jnp.int32)
    )
    state = jax.vmap(fresh)(jnp.arange(lanes, dtype=jnp.int32)), results, jnp.int32(0)
    _, results, rounds = lax.while_loop(lambda state: (state[0][0].dataset < count).any(), one_round, state)
    evaluated = rounds.astype(float) * lanes * STEPS_BETWEEN_SERVICE
    found = Draw.of(results.rows, results.hidden, results.metric)
    return found._replace(divergences=jnp.diff(found.divergences, prepend=0)), results.gradients, evaluated

"""One Markov chain, warm-up included, as a few pure steps that either strategy can drive.

`step` takes one leapfrog. When the tree is done, `turn` ends the transition and begins the next, with a Gibbs sweep
between them if the study has one. At the end of a warm-up window the chain pauses until `retune` renews its metric.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.inference import nuts
from jaxeco.inference.adaptation import Metric, StepSize, Window, first_metric, next_window_end, pulled_back, whitening
from jaxeco.inference.effort import Effort, first_effort
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_STARTS = 100


class Chain(NamedTuple):
    key: Array
    sweep_key: Array
    iteration: Array
    window_end: Array
    metric: Metric
    window: Window
    step_size: StepSize
    tree: nuts.Tree
    hidden: Arrays
    gradients: Array
    divergences: Array
    """Divergences since the last kept draw, so that thinning hides none."""


class Draw(NamedTuple):
    position: Array
    hidden: Arrays
    log_likelihood: Array
    log_density: Array
    energy: Array
    acceptance: Array
    step_size: Array
    leapfrogs: Array
    divergences: Array


def default_warmup(study: Study) -> int:
    return first_effort(study).warmup


@jax.jit
def _density(study: Study, data: Arrays, hidden: Arrays, position: Array) -> nuts.Point:
    def log_density(position: Array) -> tuple[Array, Array]:
        params, log_prior = study.constrain(position, hidden, data)
        log_likelihood = study.log_likelihood(params, data)
        return log_prior + log_likelihood, log_likelihood

    (value, log_likelihood), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
    return nuts.Point(position, gradient, value, log_likelihood)


def _evaluate(study: Study, data: Arrays, hidden: Arrays, metric: Metric, whitened: Array) -> nuts.Point:
    point = _density(study, data, hidden, metric.position(whitened))
    return point._replace(position=whitened, gradient=pulled_back(metric.factor, point.gradient))


def start(study: Study, data: Arrays, key: Array) -> Chain:
    key, sweep_key, hidden_key, position_key = jax.random.split(key, 4)
    hidden = study.first_hidden(hidden_key, data)

    def attempt(state: tuple[Array, nuts.Point]) -> tuple[Array, nuts.Point]:
        position = study.first_position(jax.random.fold_in(position_key, state[0]), data)
        return state[0] + 1, _density(study, data, hidden, position)

    def unusable(state: tuple[Array, nuts.Point]) -> Array:
        return (state[0] < MOST_STARTS) & ~jnp.isfinite(state[1].log_density + state[1].gradient.sum())

    zeros, nothing, count = jnp.zeros(study.size), jnp.full((), jnp.nan, float), jnp.int32(0)
    _, point = jax.lax.while_loop(unusable, attempt, (count, nuts.Point(zeros, zeros, nothing, nothing)))
    metric, gradient = first_metric(point.position, point.gradient)
    tree = nuts.plant(key, point._replace(position=zeros, gradient=gradient), jnp.ones(()), count)
    # It starts paused, at the end of an empty window, so that `retune` plants its first tree.
    return Chain(
        key,
        sweep_key,
        count,
        count,
        metric,
        Window.empty(metric),
        StepSize.start(jnp.full((), 0.25, float)),
        tree,
        hidden,
        count,
        count,
    )


def paused(chain: Chain) -> Array:
    return chain.iteration == chain.window_end


def finished(chain: Chain, effort: Effort, draws: int) -> Array:
    return chain.iteration >= effort.warmup + draws * effort.thin


def step(study: Study, data: Arrays, chain: Chain) -> nuts.Tree:
    if study.size == 0:
        return chain.tree._replace(done=jnp.bool_(True))
    evaluate = partial(_evaluate, study, data, chain.hidden, chain.metric)
    return nuts.grow(chain.tree, evaluate)


def turn(study: Study, data: Arrays, chain: Chain, effort: Effort, draws: int) -> tuple[Chain, Array, Draw]:
    """The chain at its next transition, this draw, and its row among the kept draws or else `draws`."""
    tree, point, iteration = chain.tree, chain.tree.chosen, chain.iteration + 1
    warming = iteration <= effort.warmup
    acceptance = tree.acceptance / jnp.maximum(tree.leaves, 1)
    divergences = chain.divergences + (tree.diverged & ~warming)
    position = chain.metric.position(point.position)
    draw = Draw(
        position,
        _stored(chain.hidden),
        point.log_likelihood,
        point.log_density,
        tree.energy,
        acceptance,
        jnp.abs(tree.step),
        tree.leaves,
        divergences,
    )
    kept = ~warming & (jax.lax.rem(iteration - effort.warmup, effort.thin) == 0)
    row = jnp.where(kept, jax.lax.div(iteration - effort.warmup, effort.thin) - 1, draws)

    hidden = chain.hidden
    if hidden:
        params, _ = study.constrain(position, hidden, data)
        hidden = study.sweep(jax.random.fold_in(chain.sweep_key, iteration), params, data)
    chain = chain._replace(
        iteration=iteration,
        window=chain.window.add(point.position, point.gradient),
        step_size=nuts.select(warming, chain.step_size.update(acceptance, effort.target_accept), chain.step_size),
        hidden=hidden,
        gradients=chain.gradients + tree.leaves + bool(hidden),
        divergences=jnp.where(kept, 0, divergences),
    )
    if hidden:
        point = _evaluate(study, data, hidden, chain.metric, point.position)
    return _planted(chain, point, effort), row, draw


def _stored(hidden: Arrays) -> Arrays:
    return {name: value for name, value in hidden.items() if name[0] != "_"}


def _planted(chain: Chain, point: nuts.Point, effort: Effort) -> Chain:
    log_step = jnp.where(chain.iteration < effort.warmup, chain.step_size.log_step, chain.step_size.average)
    # Until the metric is any good, deep trees cost much and teach little.
    depth_limit = jnp.minimum(
        4 + chain.iteration // 16 + nuts.MAX_DEPTH * (chain.iteration >= effort.warmup), nuts.MAX_DEPTH
    )
    tree = nuts.plant(
        jax.random.fold_in(chain.key, chain.iteration), point, jnp.exp(log_step), depth_limit.astype(jnp.int32)
    )
    return chain._replace(tree=tree)


def retune(chain: Chain, effort: Effort) -> Chain:
    point, metric, step_size = chain.tree.chosen, chain.metric, chain.step_size
    if len(point.position):
        factor = whitening(chain.window._replace(seen=jnp.maximum(chain.window.seen, 1)))
        product = metric.factor * factor if factor.ndim == 1 else metric.factor @ factor
        metric = Metric(metric.position(point.position), product)
        point = point._replace(position=jnp.zeros_like(point.position), gradient=pulled_back(factor, point.gradient))
        # The early metrics change much, and with them the step. By the last, the step that was found is a good guess.
        guess = jnp.maximum(jnp.exp(step_size.average), 0.7 * len(point.position) ** -0.25 / (1 + chain.iteration / 30))
        step_size = StepSize.start(guess)
    window_end = next_window_end(chain.iteration, jnp.asarray(effort.warmup)).astype(jnp.int32)
    chain = chain._replace(metric=metric, window=Window.empty(metric), step_size=step_size, window_end=window_end)
    return _planted(chain, point, effort)


def empty_draws(study: Study, chain: Chain, shape: tuple[int, ...]) -> Draw:
    zero, count = jnp.zeros(()), jnp.int32(0)
    one = Draw(jnp.zeros(study.size), _stored(chain.hidden), zero, zero, zero, zero, zero, count, count)
    return jax.tree.map(lambda leaf: jnp.zeros((*shape, *leaf.shape), leaf.dtype), one)


def sample(study: Study, data: Arrays, key: Array, effort: Effort, draws: int) -> tuple[Draw, Array]:
    """Run one chain as nested loops. Returns its draws, and the number of gradients that it took."""

    def transition(state: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        chain, kept = state
        tree = jax.lax.while_loop(
            lambda tree: ~tree.done, lambda tree: step(study, data, chain._replace(tree=tree)), chain.tree
        )
        chain, row, draw = turn(study, data, chain._replace(tree=tree), effort, draws)
        return chain, jax.tree.map(lambda rows, one: jax.lax.dynamic_update_index_in_dim(rows, one, row, 0), kept, draw)

    def window(state: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        # The metric needs LAPACK, which XLA cannot fuse, so it stays outside the loop that does the work.
        state = retune(state[0], effort), state[1]
        return jax.lax.while_loop(
            lambda state: ~(paused(state[0]) | finished(state[0], effort, draws)), transition, state
        )

    chain = start(study, data, key)
    state = chain, empty_draws(study, chain, (draws + 1,))
    chain, kept = jax.lax.while_loop(lambda state: ~finished(state[0], effort, draws), window, state)
    return jax.tree.map(lambda rows: rows[:draws], kept), chain.gradients

"""One forward filter, smoother and backward sampler for every hidden Markov model here.

They see only these arrays. Units (animals or sites) come last, on axes that broadcast:

    initial        [state, *units]
    transitions    [time - 1, from, to, *units]
    log_emissions  [time, state, *units]

An impossible history has a log-likelihood of minus infinity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.sums.products import matmul

MOST_STATES_UNROLLED = 8


def forward(initial: Array, transitions: Array, log_emissions: Array) -> tuple[Array, Array]:
    """The log-likelihood [*units], and each state's probability given the data so far [time, state, *units]."""
    shift = jax.lax.stop_gradient(log_emissions.max(1, keepdims=True))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    log_likelihood, filtered = filter_states(initial, transitions, jnp.exp(log_emissions - shift))
    return log_likelihood + shift.sum((0, 1)), filtered


def filter_states(
    initial: Array, transitions: Array, emissions: Array, start: Array | None = None
) -> tuple[Array, Array]:
    """`forward` for emissions that are probabilities. One transition may stand for all.

    A unit's chain may `start` at a time of its own, before which its emissions must be 1.
    """

    def observe(predicted: Array, emission: Array) -> tuple[Array, Array]:
        joint = predicted * emission
        evidence = joint.sum(0)
        return joint / jnp.where(evidence > 0, evidence, 1), evidence

    def step(filtered: Array, inputs: tuple[Array | None, Array, Array]) -> tuple[Array, Any]:
        transition, emission, time = inputs
        predicted = _advance(filtered, transitions[0] if transition is None else transition)
        filtered, evidence = observe(
            predicted if start is None else jnp.where(time > start, predicted, initial), emission
        )
        return filtered, (filtered, evidence)

    shape = jnp.broadcast_shapes(initial.shape, transitions.shape[2:], emissions.shape[1:])
    first, first_evidence = observe(jnp.broadcast_to(initial, shape), emissions[0])
    steps = None if len(transitions) == 1 else transitions, emissions[1:], jnp.arange(1, len(emissions))
    _, (later, evidence) = jax.lax.scan(step, first, steps)
    return jnp.log(first_evidence) + jnp.log(evidence).sum(0), jnp.concatenate([first[None], later])


def _advance(states: Array, transition: Array) -> Array:
    if len(states) > MOST_STATES_UNROLLED and transition.size == len(states) ** 2:
        return matmul(transition.reshape(transition.shape[:2]).T, states.reshape(len(states), -1)).reshape(states.shape)
    return (states[:, None] * transition).sum(0)


def next_sighting(joining: Array, transitions: Array, seen: Array, missed: Array) -> tuple[Array, Array]:
    """The cells of an m-array: the filter of units that are never seen, read off at each step.

    `joining` [step, state, *units] puts each unit in its state as its wait starts. The results are the chances that
    it is next seen at the end of each step in each state, and that it has not been seen by then [step, *units].
    `seen` may leave out the last states, if they are never seen.
    """

    def step(hidden: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        joins, transition, is_seen, is_missed = inputs
        arrived = _advance(hidden + joins, transition)
        hidden = arrived * is_missed
        return hidden, (arrived[: len(is_seen)] * is_seen, hidden.sum(0))

    steps = tuple(jnp.broadcast_to(each, (len(joining), *each.shape[1:])) for each in (transitions, seen, missed))
    shape = jnp.broadcast_shapes(joining.shape[1:], transitions.shape[2:], missed.shape[1:])
    return jax.lax.scan(step, jnp.zeros(shape), (joining, *steps))[1]


def smooth(filtered: Array, transitions: Array) -> Array:
    """Each state's probability given all the data [time, state, *units]."""

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        now, transition = inputs
        predicted = _advance(now, transition)
        smoothed = now * _advance(later / jnp.where(predicted > 0, predicted, 1), transition.swapaxes(0, 1))
        return smoothed, smoothed

    _, earlier = jax.lax.scan(step, filtered[-1], (filtered[:-1], transitions), reverse=True)
    return jnp.concatenate([earlier, filtered[-1:]])


def draw_state(uniform: Array, weights: Array) -> Array:
    """A state for each unit, from unnormalised `weights` [state, *units]. One with no weight is never drawn."""
    total = jnp.cumsum(weights, 0)
    return (total[:-1] <= uniform * total[-1]).sum(0, dtype=jnp.int32)


def sample_backward(key: Array, filtered: Array, transitions: Array) -> Array:
    """A path of states given all the data [time, *units]."""
    times, states, *units = filtered.shape
    uniforms = jax.random.uniform(key, (times, *units))
    each_state = jnp.arange(states).reshape(states, *(1,) * len(units))

    def step(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        now, transition, uniform = inputs
        state = draw_state(uniform, now * jnp.where(each_state == later, transition, 0).sum(1))
        return state, state

    last = draw_state(uniforms[-1], filtered[-1])
    _, earlier = jax.lax.scan(step, last, (filtered[:-1], transitions, uniforms[:-1]), reverse=True)
    return jnp.concatenate([earlier, last[None]])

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


def forward(initial: Array, transitions: Array, log_emissions: Array) -> tuple[Array, Array]:
    """The log-likelihood [*units], and each state's probability given the data so far [time, state, *units]."""
    shift = jax.lax.stop_gradient(log_emissions.max(1, keepdims=True))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    emissions = jnp.exp(log_emissions - shift)

    def observe(predicted: Array, emission: Array) -> tuple[Array, Array]:
        joint = predicted * emission
        evidence = joint.sum(0)
        return joint / jnp.where(evidence > 0, evidence, 1), evidence

    def step(filtered: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        transition, emission = inputs
        filtered, evidence = observe((filtered[:, None] * transition).sum(0), emission)
        return filtered, (filtered, evidence)

    shape = jnp.broadcast_shapes(initial.shape, transitions.shape[2:], emissions.shape[1:])
    first, first_evidence = observe(jnp.broadcast_to(initial, shape), emissions[0])
    _, (later, evidence) = jax.lax.scan(step, first, (transitions, emissions[1:]))
    log_likelihood = jnp.log(first_evidence) + jnp.log(evidence).sum(0) + shift.sum((0, 1))
    return log_likelihood, jnp.concatenate([first[None], later])


def smooth(filtered: Array, transitions: Array) -> Array:
    """Each state's probability given all the data [time, state, *units]."""

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = inputs[0][:, None] * inputs[1]
        predicted = joint.sum(0)
        smoothed = (joint * (later / jnp.where(predicted > 0, predicted, 1))).sum(1)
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

"""Maximum likelihood within compiled code, from one start, to set beside each posterior of an experiment."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_STEPS = 200
LONGEST_STEP = 1.0
SETTLED = 1e-10
FLAT = 1e-4
"""A curvature below this means that the maximum is on a boundary, or on a ridge."""


def maximise(objective: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Damped Newton steps. Returns the maximum, and the observed information there."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, position, damping, _, _ = state

        def gradient_twice(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(objective)(point)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(position)
        curvatures, directions = jnp.linalg.eigh(-hessian)
        move = directions @ (directions.T @ gradient / (jnp.abs(curvatures) + damping))
        move = move / jnp.maximum(jnp.abs(move).max() / LONGEST_STEP, 1)
        settled = ~(gradient @ move > SETTLED)
        better = (objective(position + move) >= value) & ~settled
        damping = jnp.where(better, damping / 4, jnp.maximum(8 * damping, 1e-3))
        return steps + 1, jnp.where(better, position + move, position), damping, settled, -hessian

    first: tuple[Array, ...] = (
        jnp.int32(0),
        start,
        jnp.full((), 1e-3, float),
        jnp.bool_(False),
        jnp.zeros((len(start),) * 2),
    )
    _, position, _, _, information = jax.lax.while_loop(
        lambda state: (state[0] < MOST_STEPS) & ~state[3], improve, first
    )
    return position, information


def wald(study: Study, data: Arrays, start: Array, flatten: Callable[[Arrays], Array]) -> tuple[Array, Array, Array]:
    """For each row that `flatten` gives: the estimate, its delta-method error, and whether it is on a boundary.

    Summing a population size out under 1/N leaves the likelihood conditional on the number seen, which is maximised.
    """
    study = study.with_sizes(lambda size: size.replace(kind="Reciprocal"))

    def params_at(position: Array) -> Arrays:
        return study.constrain(position, {}, data)[0]

    def estimates(position: Array) -> tuple[Array, tuple[Array, Array]]:
        params = params_at(position)
        known, latents = params | study.derived(params), study.estimates(params, data)
        values = flatten(known | {name: estimate for name, (estimate, _) in latents.items()})
        variances = jax.tree.map(jnp.zeros_like, known) | {name: variance for name, (_, variance) in latents.items()}
        return values, (values, flatten(variances))

    position, information = maximise(lambda position: study.log_likelihood(params_at(position), data), start)
    slopes, (values, own_variance) = jax.jacfwd(estimates, has_aux=True)(position)
    curvatures, directions = jnp.linalg.eigh(information)
    loadings, flat = (slopes @ directions) ** 2, curvatures < FLAT
    variance = own_variance + jnp.where(flat, 0, loadings / curvatures).sum(1)
    on_boundary = jnp.where(flat, loadings, 0).sum(1) >= 0.01 * loadings.sum(1)
    return values, jnp.sqrt(variance), on_boundary & jnp.isfinite(values)

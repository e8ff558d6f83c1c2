"""The parts of a Markov chain that both strategies share: a leapfrog of a study, its Gibbs sweep, and a draw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.inference import nuts, runtime
from jaxeco.inference.adaptation import Metric
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_STARTS = 100
FIRST_STEP = 0.25


class Draw(NamedTuple):
    position: Any
    hidden: Arrays
    log_likelihood: Any
    log_density: Any
    energy: Any
    acceptance: Any
    step_size: Any
    leapfrogs: Any
    divergences: Any
    """Since the last kept draw, so that thinning hides none."""

    @classmethod
    def of(cls, rows: Any, hidden: Arrays, metric: Metric) -> "Draw":
        """From what `as_row` gave, [..., draw, column]."""
        *reals, leapfrogs, divergences = (rows[..., column] for column in range(-STATISTICS, 0))
        position = metric.positions(rows[..., :-STATISTICS])
        return cls._make([position, hidden, *reals, leapfrogs.astype("int32"), divergences.astype("int32")])


STATISTICS = len(Draw._fields) - 2


def as_row(tree: nuts.Tree) -> Array:
    """A finished tree's whitened position and statistics. One array is one write, where nine would be nine."""
    point = tree.chosen
    reals = point.log_likelihood, point.log_density, tree.energy, acceptance(tree), jnp.abs(tree.step)
    return jnp.concatenate([point.position, jnp.stack([*reals, tree.leaf, tree.diverged], dtype=float)])


def acceptance(tree: nuts.Tree) -> Array:
    return tree.acceptance / jnp.maximum(tree.leaf, 1)


def density(study: Study, data: Arrays, hidden: Arrays, position: Array) -> nuts.Point:
    def log_density(position: Array) -> tuple[Array, Array]:
        params, log_prior = study.constrain(position, hidden, data)
        log_likelihood = study.log_likelihood(params, data)
        return log_prior + log_likelihood, log_likelihood

    (value, log_likelihood), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
    return nuts.Point(position, gradient, value.astype(float), jnp.asarray(log_likelihood).astype(float))


def unknown(whitened: Array) -> nuts.Point:
    """A point whose density the next tree must find."""
    return nuts.Point(whitened, jnp.zeros_like(whitened), jnp.zeros((), float), jnp.zeros((), float))


def step(study: Study, data: Arrays, hidden: Arrays, metric: Metric, tree: nuts.Tree, at_once: bool) -> nuts.Tree:
    def evaluate(whitened: Array) -> nuts.Point:
        point = density(study, data, hidden, metric.position(whitened))
        return point._replace(position=whitened, gradient=metric.pulled_back(point.gradient))

    if study.size == 0:
        return tree._replace(chosen=evaluate(tree.tip.position), leaf=jnp.int32(0), done=jnp.bool_(True))
    return nuts.grow(tree, evaluate, at_once)


def sweep(study: Study, data: Arrays, hidden: Arrays, metric: Metric, whitened: Array, key: Array) -> Arrays:
    if not hidden:
        return hidden
    swept = study.sweep(runtime.as_key(key), study.constrain(metric.position(whitened), hidden, data)[0], data)
    return {name: jnp.asarray(value).astype(hidden[name].dtype) for name, value in swept.items()}


def stored(hidden: Arrays) -> Arrays:
    return {name: value for name, value in hidden.items() if name[0] != "_"}

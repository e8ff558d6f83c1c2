"""The No-U-Turn sampler as a state machine that takes one leapfrog a step.

It is multinomial NUTS with the generalised U-turn criterion, checked across each pair of merged subtrees too
(Hoffman and Gelman 2014; Betancourt 2017). One step is one gradient, so lanes under `vmap` never wait for the deepest
tree (Dance, Glaser, Orbanz and Adams 2025). The metric is the identity: the caller whitens the coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

State = TypeVar("State")

MAX_DEPTH = 10
DIVERGENT_ENERGY = 1000.0


class Point(NamedTuple):
    position: Array
    gradient: Array
    log_density: Array
    log_likelihood: Array


class Edge(NamedTuple):
    position: Array
    momentum: Array
    gradient: Array


class Tree(NamedTuple):
    """A trajectory under construction, which grows at `tip`.

    Its `leaves`, in binary, say which subtrees still wait for their sibling. `pending[level]` holds such a subtree's
    first momentum, last momentum and summed momentum.
    """

    key: Array
    tip: Edge
    tail: Edge
    step: Array
    energy: Array
    leaves: Array
    depth: Array
    depth_limit: Array
    pending: Array
    chosen: Point
    weight: Array
    candidate: Point
    candidate_weight: Array
    acceptance: Array
    diverged: Array
    done: Array


def select(condition: Array, if_true: State, if_false: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def plant(key: Array, point: Point, step: Array, depth_limit: Array) -> Tree:
    key, momentum_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, point.position.shape, jnp.float32).astype(step.dtype)
    edge = Edge(point.position, momentum, point.gradient)
    zero, no = jnp.zeros_like(step), jnp.bool_(False)
    return Tree(
        key=key,
        tip=edge,
        tail=edge,
        step=step,
        energy=0.5 * jnp.sum(momentum**2) - point.log_density,
        leaves=jnp.int32(0),
        depth=jnp.int32(0),
        depth_limit=depth_limit,
        pending=jnp.broadcast_to(momentum, (MAX_DEPTH + 1, 3, len(momentum))),
        chosen=point,
        weight=zero + 1,
        candidate=point,
        candidate_weight=zero,
        acceptance=zero,
        diverged=no,
        done=no,
    )


def grow(tree: Tree, evaluate: Callable[[Array], Point]) -> Tree:
    """Add one leaf."""
    half_kicked = tree.tip.momentum + 0.5 * tree.step * tree.tip.gradient
    point = evaluate(tree.tip.position + tree.step * half_kicked)
    tip = Edge(point.position, half_kicked + 0.5 * tree.step * point.gradient, point.gradient)
    energy_error = 0.5 * jnp.sum(tip.momentum**2) - point.log_density - tree.energy
    diverged = ~(jnp.abs(energy_error) < jnp.inf) | (energy_error > DIVERGENT_ENERGY)
    # The cap keeps weights finite. Only a chain that is still falling towards the posterior gains that much.
    weight = jnp.where(diverged, 0, jnp.exp(jnp.minimum(-energy_error, 60)))

    leaves = tree.leaves + 1
    within, across, coin = _luck(tree.key, leaves)
    candidate_weight = tree.candidate_weight + weight
    candidate = select(within * candidate_weight < weight, point, tree.candidate)

    level, (first, last, total), turned = _merge(tree.pending, leaves, tip.momentum)
    doubled = (level > tree.depth) & ~diverged
    reverse = doubled & coin
    subtree = jnp.stack([jnp.where(reverse, last, first), jnp.where(reverse, first, last), total])
    depth = tree.depth + doubled
    return tree._replace(
        tip=select(reverse, tree.tail, tip),
        tail=select(reverse, tip, tree.tail),
        step=jnp.where(reverse, -tree.step, tree.step),
        leaves=leaves,
        depth=depth,
        pending=jax.lax.dynamic_update_index_in_dim(tree.pending, subtree, level, 0),
        chosen=select(doubled & (across * tree.weight < candidate_weight), candidate, tree.chosen),
        weight=tree.weight + doubled * candidate_weight,
        candidate=candidate,
        candidate_weight=jnp.where(doubled, 0, candidate_weight),
        acceptance=tree.acceptance + jnp.minimum(weight, 1),
        diverged=diverged,
        done=diverged | turned | (depth >= tree.depth_limit),
    )


def _luck(key: Array, leaf: Array) -> tuple[Array, Array, Array]:
    """Two uniforms and a coin from one hash, which on a small model costs as much as a good part of a gradient."""
    bits = jax.random.key_data(jax.random.fold_in(key, leaf))
    uniform = (bits >> 8).astype(float) / 2**24
    return uniform[0], uniform[1], bits[0] & 1 == 1


def _merge(pending: Array, leaves: Array, momentum: Array) -> tuple[Array, tuple[Array, Array, Array], Array]:
    """Join the new leaf to each subtree that it completes, until one of them makes a U-turn."""

    def waiting(state: tuple[Array, Array, Array, Array]) -> Array:
        return ((leaves >> state[0]) & 1 == 1) & ~state[3]

    def join(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        level, first, total, _ = state
        sibling = jax.lax.dynamic_index_in_dim(pending, level, keepdims=False)
        old_first, old_last, old_total = sibling[0], sibling[1], sibling[2]
        spans = (
            (old_total + total, old_first, momentum),
            (old_total + first, old_first, first),
            (total + old_last, old_last, momentum),
        )
        progress = jnp.stack([span * end for span, *ends in spans for end in ends]).sum(1)
        return level + 1, old_first, old_total + total, jnp.min(progress) <= 0

    level, first, total, turned = jax.lax.while_loop(
        waiting, join, (jnp.int32(0), momentum, momentum, jnp.bool_(False))
    )
    return level, (first, momentum, total), turned

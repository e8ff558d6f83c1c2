"""The No-U-Turn sampler as a state machine that takes one leapfrog a step.

It is multinomial NUTS with the generalised U-turn criterion, checked across each pair of merged subtrees too
(Hoffman and Gelman 2014; Betancourt 2017). One step is one gradient, so lanes under `vmap` never wait for the deepest
tree (Dance, Glaser, Orbanz and Adams 2025). The metric is the identity: the caller whitens the coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.sums.hashing import split_mix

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
    """A trajectory under construction, which grows at `tip`. Its root is leaf 0, and `leaf` is the last one added.

    The ones in a leaf's binary number stand for the subtrees that still wait for their sibling, and `marks` is a stack
    with a row for each: the first momentum after that subtree, the last within it, and the sum of all up to its end.
    """

    luck: Array
    tip: Edge
    tail: Edge
    step: Array
    energy: Array
    leaf: Array
    last_leaf: Array
    total: Array
    marks: Array
    chosen: Point
    weight: Array
    candidate: Point
    candidate_weight: Array
    acceptance: Array
    diverged: Array
    done: Array


def select(condition: Array, if_true: State, if_false: State) -> State:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_true, if_false)


def plant(point: Point, known: Array, momentum: Array, luck: Array, step: Array, last_leaf: Array) -> Tree:
    """Unless the density at the point is `known`, the first step finds it. So a program holds the gradient once."""
    edge, zero, no = Edge(point.position, momentum, point.gradient), jnp.zeros_like(step), jnp.bool_(False)
    return Tree(
        luck=luck,
        tip=edge,
        tail=edge,
        step=step,
        energy=0.5 * jnp.sum(momentum * momentum) - point.log_density,
        leaf=known.astype(jnp.int32) - 1,
        last_leaf=last_leaf,
        total=momentum,
        marks=jnp.zeros((MAX_DEPTH + 1, 3, len(momentum))),
        chosen=point,
        weight=zero + 1,
        candidate=point,
        candidate_weight=zero,
        acceptance=zero,
        diverged=no,
        done=no,
    )


def grow(tree: Tree, evaluate: Callable[[Array], Point], at_once: bool) -> Tree:
    """Add one leaf. With `at_once` there is no loop of unknown length, on which an accelerator would stall."""
    leaf = tree.leaf + 1
    is_root = leaf == 0
    step = jnp.where(is_root, 0, tree.step)
    half_kicked = tree.tip.momentum + 0.5 * step * tree.tip.gradient
    point = evaluate(tree.tip.position + step * half_kicked)
    tip = Edge(point.position, half_kicked + 0.5 * step * point.gradient, point.gradient)
    energy = 0.5 * jnp.sum(tip.momentum * tip.momentum) - point.log_density
    root_energy = jnp.where(is_root, energy, tree.energy)
    diverged = ~(energy - root_energy < DIVERGENT_ENERGY) | (energy == -jnp.inf)
    # The cap keeps weights finite. Only a chain that is still falling towards the posterior gains that much.
    weight = jnp.where(diverged | is_root, 0, jnp.exp(jnp.minimum(root_energy - energy, 60)))

    within, across, coin = _luck(tree.luck, leaf)
    candidate_weight = tree.candidate_weight + weight
    candidate = select(is_root | (within * candidate_weight < weight), point, tree.candidate)

    total = jnp.where(is_root, tree.total, tree.total + tip.momentum)
    mark = jnp.stack([tip.momentum, tree.tip.momentum, tree.total])
    marks, turned_at = (_merge_at_once if at_once else _merge_in_turn)(tree, leaf, mark, total)
    doubled = (leaf & (leaf + 1) == 0) & (turned_at <= 1) & ~diverged
    reverse = doubled & coin & ~is_root
    return tree._replace(
        tip=select(reverse, tree.tail, tip),
        tail=select(reverse | is_root, tip, tree.tail),
        step=jnp.where(reverse, -tree.step, tree.step),
        energy=root_energy,
        leaf=leaf,
        total=total,
        marks=marks,
        chosen=select(is_root | (doubled & (across * tree.weight < candidate_weight)), candidate, tree.chosen),
        weight=jnp.where(doubled, tree.weight + candidate_weight, tree.weight),
        candidate=candidate,
        candidate_weight=jnp.where(doubled, 0, candidate_weight),
        acceptance=tree.acceptance + jnp.minimum(weight, 1),
        diverged=diverged,
        done=diverged | (turned_at > 0) | (leaf >= tree.last_leaf),
    )


def _luck(word: Array, leaf: Array) -> tuple[Array, Array, Array]:
    """Two uniforms and a coin from a tree's random word. They only choose among leaves."""
    first, second = split_mix(word, 2 * leaf), split_mix(word, 2 * leaf + 1)
    return (first >> 8).astype(float) / 2**24, (second >> 8).astype(float) / 2**24, second & 1 == 1


def _rows_to_merge(leaf: Array) -> tuple[Array, Array]:
    """The top of the stack, and the row below the last subtree that this leaf completes."""
    return lax.population_count(leaf), lax.population_count(leaf & (leaf + 1))


def _progress(below: Array, mark: Array, is_whole: Array, tree: Tree, momentum: Array, total: Array) -> Array:
    """The least progress at either end of two siblings joined, or of one with the other's nearest leaf."""
    start, before = jnp.where(is_whole, tree.tail.momentum, below[..., 0, :]), jnp.where(is_whole, 0, below[..., 2, :])
    right, left, middle = mark[..., 0, :], mark[..., 1, :], mark[..., 2, :]
    spans = (
        (total - before, start, momentum),
        (middle + right - before, start, right),
        (total - middle + left, left, momentum),
    )
    return jnp.stack([span * end for span, *ends in spans for end in ends]).sum(-1).min(0)


def _merge_in_turn(tree: Tree, leaf: Array, mark: Array, total: Array) -> tuple[Array, Array]:
    """The stack with this leaf's mark, and the highest row at which a merge makes a U-turn, or 0."""
    top, floor = _rows_to_merge(leaf)
    marks = lax.dynamic_update_index_in_dim(tree.marks, mark, top, 0, allow_negative_indices=False)

    def join(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row = state[0]
        pair = lax.dynamic_slice_in_dim(marks, row - 1, 2, allow_negative_indices=False)
        return row - 1, jnp.where(_progress(pair[0], pair[1], row == 1, tree, mark[0], total) <= 0, row, 0)

    return marks, lax.while_loop(lambda state: (state[0] > floor) & (state[1] == 0), join, (top, jnp.int32(0)))[1]


def _merge_at_once(tree: Tree, leaf: Array, mark: Array, total: Array) -> tuple[Array, Array]:
    top, floor = _rows_to_merge(leaf)
    rows = jnp.arange(MAX_DEPTH + 1, dtype=jnp.int32)
    marks = jnp.where(rows[:, None, None] == top, mark, tree.marks)
    progress = _progress(marks[:-1], marks[1:], rows[1:, None] == 1, tree, mark[0], total)
    return marks, jnp.where((rows[1:] > floor) & (rows[1:] <= top) & (progress <= 0), rows[1:], 0).max()

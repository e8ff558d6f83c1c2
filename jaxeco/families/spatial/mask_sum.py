"""The sum of each animal's likelihood over the cells of the mask, and its gradient: the dearest step of a fit.

An accelerator takes whole matrices. A CPU takes an animal and then a slot at a time, so that what it works on stays in
its nearest cache, and an animal costs only the few terms that it uses.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.families.spatial import series
from jaxeco.families.spatial.hazards import Field, Levels
from jaxeco.sums.products import matmul

Part = TypeVar("Part")
Pair = tuple[Part, Part]
"""For the terms of the slots, and for the others."""
FOLDS = 8


class Uses(NamedTuple):
    """How often [animal, term] each animal uses each term. `order` lists first those that it does, `used` in all."""

    times: Array
    order: Array
    used: Array

    @classmethod
    def of(cls, times: Array) -> Self:
        return cls(times, jnp.argsort(times == 0, 1, stable=True), jnp.sum(times != 0, 1))

    def each(self, animal: Array, step: Callable[[Array, Array, Array], Array], first: Array) -> Array:
        """What `step(term, times, carried)` makes of the terms that this animal uses."""

        def at(place: Array, carried: Array) -> Array:
            term = self.order[animal, place]
            return step(term, self.times[animal, term], carried)

        return lax.fori_loop(0, self.used[animal], at, first)


def by_animal(field: Field, uses: Pair[Uses], levels: Levels) -> tuple[Array, Array, Array]:
    """The log of density area Pr(history | cell) [animal, cell], and the centres [stratum, cell] that are expected to
    be seen and to be missed."""
    _, h, of_slots = field.by_slot(levels)
    shared, seen, missed = field.by_cell(levels.log_expected, matmul(field.rounds, h))
    return matmul(uses[0].times, of_slots) + matmul(uses[1].times, shared), seen, missed


@jax.custom_jvp
def summed_over_cells(field: Field, uses: Pair[Uses], levels: Levels) -> Array:
    """sum_i log sum_m exp(times[i] @ terms[:, m]), less the number expected to be seen, as a function of `levels`."""
    return lax.platform_dependent(field, uses, levels, cpu=_row_by_row, default=_all_at_once)[0]


@summed_over_cells.defjvp
def _summed_jvp(
    primals: tuple[Field, Pair[Uses], Levels], tangents: tuple[Field, Pair[Uses], Levels]
) -> tuple[Array, Array]:
    value, gradient = lax.platform_dependent(*primals, cpu=_row_by_row, default=_all_at_once)
    return value, sum((jnp.sum(own * change) for own, change in zip(gradient, tangents[2], strict=True)), 0 * value)


def _all_at_once(field: Field, uses: Pair[Uses], levels: Levels) -> tuple[Array, Levels]:
    def value(levels: Levels) -> Array:
        logs, seen, _ = by_animal(field, uses, levels)
        return jnp.sum(jnp.where(uses[0].used > 0, jax.nn.logsumexp(logs, 1), 0)) - seen.sum()

    return jax.value_and_grad(value)(levels)


def _row_by_row(field: Field, uses: Pair[Uses], levels: Levels) -> tuple[Array, Levels]:
    g, h, of_slots = field.by_slot(levels)
    (shared, seen), pull_back = jax.vjp(
        lambda *given: field.by_cell(*given)[:2], levels.log_expected, matmul(field.rounds, h)
    )
    value, (by_slot, by_shared) = _over_animals(uses, (of_slots, shared))
    by_expected, by_total = pull_back((by_shared, -jnp.ones_like(seen)))

    def of_slot(slot: Array) -> Array:
        own, weights = series.below_one(_row(g, slot)), jnp.asarray(field.rounds)[:, slot]
        odds, through_total = own / (1 - own), weights[0] * by_total[0] if len(weights) == 1 else weights @ by_total
        by_log_g = odds * through_total + field.slope(slot, odds, _row(h, slot)) * _row(by_slot, slot)
        return jnp.stack([jnp.ones_like(own), field.spans(slot)]) @ by_log_g

    return value - seen.sum(), Levels._make([*lax.map(of_slot, jnp.arange(len(g))).T, by_expected])


def _over_animals(uses: Pair[Uses], terms: Pair[Array]) -> tuple[Array, Pair[Array]]:
    """The sum of the animals' logarithms, and its gradient in the terms."""

    def with_animal(animal: Array, totals: tuple[Array, Pair[Array]]) -> tuple[Array, Pair[Array]]:
        logs = jnp.zeros_like(terms[0][0])
        for own, rows in zip(uses, terms, strict=True):
            logs = own.each(animal, partial(_added, rows), logs)
        shares = series.chance(logs - (top := _folded(logs, jnp.maximum).max()))
        total = _folded(shares, jnp.add).sum()

        def spread(term: Array, times: Array, sums: Array) -> Array:
            return _with_row(sums, term, _row(sums, term) + times / total * shares)

        first, second = (own.each(animal, spread, sums) for own, sums in zip(uses, totals[1], strict=True))
        return totals[0] + jnp.where(is_seen[animal], top + jnp.log(total), 0), (first, second)

    is_seen = uses[0].used > 0
    last = jnp.max(jnp.where(is_seen, jnp.arange(len(is_seen)) + 1, 0))
    return lax.fori_loop(0, last, with_animal, jax.tree.map(jnp.zeros_like, (terms[0][0, 0], terms)))


def _added(rows: Array, term: Array, times: Array, logs: Array) -> Array:
    return logs + times * _row(rows, term)


def _folded(values: Array, join: Callable[[Array, Array], Array]) -> Array:
    """Shorter, with the same sum or maximum. XLA joins arrays several numbers at a time, and reduces them by ones."""
    length = len(values) // FOLDS
    if length < FOLDS:
        return values
    whole = reduce(join, (values[at * length : (at + 1) * length] for at in range(FOLDS)))
    return jnp.concatenate([whole, values[FOLDS * length :]])


def _row(rows: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, place, 0, False, allow_negative_indices=False)


def _with_row(rows: Array, place: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, place, 0, allow_negative_indices=False)

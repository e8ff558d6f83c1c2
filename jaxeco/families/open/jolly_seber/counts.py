"""The population at each occasion, given the data. Arrays are on [occasion, group] or [interval, group].

What is unknown are four chains of counts, each thinned from one occasion to the next:

    early    animals that are alive before their first capture, traced back from it
    late     animals that are alive after their last capture
    waiting  animals that are never caught and have yet to enter
    hidden   animals that are never caught and are alive

So the cost is that of a few binomials an occasion, and not of the animals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.jolly_seber.growth import present
from jaxeco.families.open.survival import Chance
from jaxeco.sums.thinning import binomial
from jaxeco.terms.node import Arrays

Split = Callable[[Array, Array, Array], tuple[Array, Array]]
"""(uniform, count, chance) -> those that stay and those that leave."""


class Rates(NamedTuple):
    entry: Array
    phi: Chance
    p: Chance

    @property
    def unmarked(self) -> Array:
        """The chance that an animal is alive and not yet marked."""
        return present(self.entry, self.phi.yes * self.p.no[:-1])

    @property
    def first_capture(self) -> Array:
        return self.unmarked * self.p.yes


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _chain(split: Split, uniforms: Array, joining: Array, chance: Array) -> tuple[Array, Array]:
    def step(count: Array, now: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        stay, leave = split(now[0], count + now[1], now[2])
        return stay, (stay, leave)

    return jax.lax.scan(step, jnp.zeros_like(joining[0]), (uniforms, joining, chance))[1]


def _counts(split: Split, uniforms: Array, rates: Rates, data: Arrays, unseen: Array) -> Arrays:
    entry, phi, p = rates
    unmarked, new, stays = rates.unmarked, data["new"], survival.survival_if_unseen(phi, p.later())
    was_there = _ratio(unmarked[:-1] * p.no[:-1] * phi.yes, unmarked[1:])
    enters_unseen = entry * p.no * jnp.pad(survival.never_again(phi, p.later()), ((0, 1), (0, 0)), constant_values=1)
    from_now = survival.recur(enters_unseen, jnp.ones(()), 0.0, reverse=True)

    joining = jnp.stack([new[:0:-1], data["never_again"], jnp.zeros_like(stays).at[0].set(unseen)], 1)
    chances = jnp.stack([was_there[::-1], stays, _ratio(from_now[1:], from_now[:-1])], 1)
    stayed, left = _chain(split, uniforms[:, :3], joining, chances)
    early, late, waiting = stayed[::-1, 0], stayed[:, 1], stayed[:, 2]
    entered = jnp.concatenate([left[:, 2], waiting[-1:]])
    hidden = _chain(split, uniforms[:, 3], entered[:-1], stays)[0]

    total_unmarked = new + entered + jnp.pad(early, ((0, 1), (0, 0))) + jnp.pad(hidden, ((1, 0), (0, 0)))
    marked = jnp.pad(data["caught"] + data["missed"] + late, ((1, 0), (0, 0)))
    return {"N": total_unmarked + marked, "B": left[::-1, 0] + entered[1:], "U": total_unmarked}


def _at_random(uniform: Array, count: Array, chance: Array) -> tuple[Array, Array]:
    stay = binomial(uniform, count, chance)
    return stay, count - stay


def draw_counts(key: Array, rates: Rates, data: Arrays, unseen: Array) -> Arrays:
    return _counts(_at_random, jax.random.uniform(key, (len(rates.phi.yes), 4, len(unseen))), rates, data, unseen)


def draw_marked(key: Array, phi: Chance, p: Chance, data: Arrays) -> Array:
    """The animals that were marked before each occasion and are alive at it."""
    stays = survival.survival_if_unseen(phi, p.later())
    late = _chain(_at_random, jax.random.uniform(key, stays.shape), data["never_again"], stays)[0]
    return jnp.pad(data["caught"] + data["missed"] + late, ((1, 0), (0, 0)))


def estimate_counts(rates: Rates, data: Arrays, unseen: Array, variance: Array) -> dict[str, tuple[Array, Array]]:
    """Means and variances, where the number never caught has the mean `unseen` and this `variance`.

    A count is a sum of indicators, one an animal. The chains add up their chances, or the squares of their chances.
    """

    def summed(power: Array, seen: Array) -> Arrays:
        def split(_: Array, count: Array, chance: Array) -> tuple[Array, Array]:
            return count * chance**power, count * (1 - chance) ** power

        some = {name: seen * data[name] for name in ("new", "never_again", "caught", "missed")}
        return _counts(split, jnp.zeros((len(rates.phi.yes), 4)), rates, some, (1 - seen) * jnp.ones_like(unseen))

    sums = jax.vmap(summed)(jnp.array([1.0, 2.0, 1.0]), jnp.array([1.0, 1.0, 0.0]))
    return {
        name: (chances + unseen * each, chances - squares + unseen * each * (1 - each) + variance * each**2)
        for name, (chances, squares, each) in sums.items()
    }

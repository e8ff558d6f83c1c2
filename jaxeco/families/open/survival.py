"""Animals that survive, die and are caught between occasions: the pieces that the open-population families share.

Time runs along the first axis, and animals, or kinds of animal, along the last. Interval t starts at occasion t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxeco.protocol.tallies import capture_counts, capture_labels
from jaxeco.sums import markov
from jaxeco.sums.numerics import count_log, tally
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.links import log_probabilities, sigmoid
from jaxeco.terms.node import Arrays

BY_WAIT = "recaptures by occasions since release"


class Chance(NamedTuple):
    """A probability, its complement and their logarithms, each computed without cancellation."""

    yes: Array
    no: Array
    log_yes: Array
    log_no: Array

    def spread(self, shape: tuple[int, int], index: ArrayLike | slice = slice(None)) -> "Chance":
        """Broadcast to [time, kind], and then given to the animals whose kinds are `index`."""
        return Chance(*(jnp.broadcast_to(part, shape)[:, index] for part in self))

    def later(self) -> "Chance":
        """From the second occasion on, which is at the end of each interval."""
        return Chance(*(part[1:] for part in self))


def chance(logit: Array, tried: np.ndarray | None = None) -> Chance:
    """Where there is no trial, it fails for certain. `log_yes` stays finite there, since nothing multiplies it."""
    yes, no, (log_yes, log_no) = sigmoid(logit), sigmoid(-logit), log_probabilities(logit)
    if tried is None:
        return Chance(yes, no, log_yes, log_no)
    return Chance(yes * tried, jnp.where(tried, no, 1), log_yes, log_no * tried)


def survival(logit: Array, intervals: np.ndarray | None) -> Chance:
    """Survival over whole intervals, from its logit for one unit of time."""
    if intervals is None:
        return chance(logit)
    return from_log(log_probabilities(logit)[0] * intervals)


def from_log(log_yes: Array) -> Chance:
    no = -jnp.expm1(log_yes)
    return Chance(jnp.exp(log_yes), no, log_yes, jnp.log(no))


def factors(log_product: Array, split: Chance, length: ArrayLike) -> tuple[Chance, Chance, Array]:
    """The last phi and p, from phi p ^ (1 / length) and phi's share of its logarithm, with the log Jacobian."""
    phi, p = from_log(split.yes * log_product), from_log(split.no * log_product * length)
    return phi, p, phi.log_yes + p.log_yes + jnp.log(-log_product * length) - log_product


def of_kinds(values: Array, kind: Array | np.ndarray | slice) -> Array:
    return values if values.shape[-1] == 1 else values[..., kind]


def recur(add: Array, multiply: Array, start: ArrayLike, reverse: bool = False) -> Array:
    """The values of x <- add[t] + multiply[t] x, without `start`."""

    def step(value: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        value = terms[0] + terms[1] * value
        return value, value

    add, multiply = jnp.broadcast_arrays(add, multiply)
    return jax.lax.scan(step, jnp.zeros_like(add[0]) + start, (add, multiply), reverse=reverse)[1]


def never_again(phi: Chance, p: Chance) -> Array:
    """chi: the chance that an animal alive at the start of an interval is not caught after it. `p` is at its end."""
    return recur(phi.no, phi.yes * p.no, 1.0, reverse=True)


def survival_if_unseen(phi: Chance, p: Chance) -> Array:
    """The chance of surviving each interval, for an animal that is not caught after its start."""
    chi = never_again(phi, p)
    hidden = phi.yes * p.no * jnp.concatenate([chi[1:], jnp.ones_like(chi[:1])])
    return hidden / jnp.where(chi > 0, chi, 1)


def margins(captures: Array, lost: Array, weight: Array, kind: Array | np.ndarray, kinds: int) -> Arrays:
    """The margins of each kind's m-array [interval, kind], and each animal's `first` and `last` capture.

    caught, missed  Marked animals known to be alive at the interval's end: m and z in Jolly's notation.
    never_again     Animals released at its start and not caught again: R - r.
    """
    start = jnp.arange(captures.shape[1] - 1)
    first, last = captures.argmax(1), len(start) - captures[:, ::-1].argmax(1)
    known_alive = (start >= first[:, None]) & (start < last[:, None])
    by_animal = {
        "caught": known_alive & (captures[:, 1:] > 0),
        "missed": known_alive & (captures[:, 1:] == 0),
        "never_again": (start == last[:, None]) & ~lost[:, None],
    }
    totals = {name: tally(kind, counted * weight[:, None], kinds).T for name, counted in by_animal.items()}
    return totals | {"first": first, "last": last}


def log_recaptures(phi: Chance, p: Chance, data: Arrays) -> Array:
    """The log-probability of all that follows the first captures, from the `margins` in `data`."""
    return jnp.sum(
        data["caught"] * (phi.log_yes + p.log_yes)
        + data["missed"] * (phi.log_yes + p.log_no)
        + count_log(data["never_again"], never_again(phi, p))
    )


def filter_histories(phi: Chance, p: Chance, data: Arrays) -> Array:
    """The same for each animal, by the forward filter on the states alive and dead."""
    caught = data["captures"][:, 1:].T > 0
    start = jnp.arange(len(caught))[:, None]
    followed = (start >= data["first"]) & ((start < data["last"]) | ~data["lost"])
    from_alive = jnp.stack([jnp.where(followed, phi.yes, 1), jnp.where(followed, phi.no, 0)], 1)
    transitions = jnp.stack([from_alive, jnp.broadcast_to(jnp.array([[0.0], [1.0]]), from_alive.shape)], 1)
    emissions = jnp.stack([jnp.where(caught, p.log_yes, p.log_no), jnp.where(caught, -jnp.inf, 0)], 1)
    emissions = jnp.pad(jnp.where(followed[:, None], emissions, 0), ((1, 0), (0, 0), (0, 0)))
    return markov.forward(jnp.array([[1.0], [0.0]]), transitions, emissions)[0]


def live(key: Array, start: ArrayLike, phi: Array, p: Array, fatal: Array) -> tuple[Array, Array, Array]:
    """Animals that arrive at `start`: when each is alive and when it is caught [occasion, animal], and if it was lost.

    `p` is for every occasion. A capture where `fatal` is true removes the animal.
    """
    survival_key, capture_key = jax.random.split(key)
    arrived = jnp.arange(len(p))[:, None] >= start
    caught = arrived & jax.random.bernoulli(capture_key, p)
    leaves = (arrived[:-1] & ~jax.random.bernoulli(survival_key, phi)) | (caught & fatal)[:-1]
    alive = arrived & jnp.pad(jnp.cumsum(leaves, 0) == 0, ((1, 0), (0, 0)), constant_values=True)
    return alive, alive & caught, (alive & caught & fatal).any(0)


def tally_labels(occasions: list[str]) -> dict[str, Quantity]:
    return capture_labels(occasions) | {BY_WAIT: Quantity({"wait": numbered(1, len(occasions) - 1)}, role="tally")}


def capture_tallies(captures: Array, weight: Array) -> Arrays:
    """Transients show in the number of captures, and trap dependence in the wait for the next one."""
    occasions = captures.shape[1]
    time = jnp.arange(occasions)
    latest = jax.lax.cummax(jnp.where(captures > 0, time, -1), 1)[:, :-1]
    recaptures = (latest >= 0) * captures[:, 1:] * weight[:, None]
    waits = time[:-1] - jnp.maximum(latest, 0)
    return capture_counts(captures, weight) | {BY_WAIT: tally(waits.ravel(), recaptures.ravel(), occasions - 1)}

"""The latent table of model Mt,alpha, reduced to N and the ghosts on each occasion, and the moves between tables.

Only a record with a single capture can be a ghost. On occasion t let n[t] be the captures, u[t] the records with no
other capture, and g[t] the ghosts among those. If m animals were never identified, the number of ways is

    N! / m! * prod_t (N - n[t] + g[t])! / ((N - n[t])! g[t]! (u[t] - g[t])!),    m = N - records + sum_t g[t].

The moves connect all (N, g) that the data and the prior allow. Turning one more record into a ghost at the same N
never breaks a constraint, so every state leads to g = u, where N moves alone; and every move can be undone.
"""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxeco.families.latent.counts import any_scale, rescaled
from jaxeco.families.latent.gammas import Gammas
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.node import Arrays

GHOSTS = "ghosts_by_time"
RIDGE_STEPS, SIZE_STEPS, EXCHANGES = 12, 4, 3


def never_identified(size: Array, ghosts: Array, data: Arrays) -> Array:
    return size - data["records"] + ghosts.sum()


def _log_placements(size: Array, ghosts: Array, data: Arrays) -> Array:
    """The factors of each occasion that depend on its ghosts."""
    terms = log_factorial(jnp.stack([jnp.maximum(size - data["captured"] + ghosts, 0), ghosts, data["lone"] - ghosts]))
    return terms[0] - terms[1] - terms[2]


def _log_orderings(size: Array, unidentified: Array, data: Arrays) -> Array:
    """The other factors."""
    return log_factorial(size) - log_factorial(unidentified) - log_factorial(size - data["captured"]).sum()


def ways(size: Array, ghosts: Array, data: Arrays) -> Gammas:
    missed = size - data["captured"]
    return Gammas.of_factorials(
        [size, missed + ghosts], [never_identified(size, ghosts, data), missed, ghosts, data["lone"] - ghosts]
    )


def ridge_noise(key: Array, data: Arrays) -> Arrays:
    """The random parts of one sweep's proposals. One step in four leaves the ghosts alone and moves only N."""
    steps, lone = RIDGE_STEPS + SIZE_STEPS, data["lone"]
    luck = jax.random.uniform(key, (4 + len(lone), steps))
    on_ridge = np.arange(steps) % (steps // SIZE_STEPS) > 0
    distance = any_scale(luck[0], jnp.sqrt(luck[1]), 1.0, lone.sum() + 2) * on_ridge
    return {
        # Rounding at random keeps the steps symmetric, and makes the shortest ones a single ghost.
        "ghosts": jnp.floor(distance[:, None] * lone / jnp.maximum(lone.sum(), 1) + luck[4:].T),
        "same_size": on_ridge & (luck[2] < 0.25),
        "power": 3 * luck[2] - 0.75,
        "log_factor": any_scale(luck[0], luck[1], 0.05, 4.0) * ~on_ridge,
        "fraction": luck[3],
    }


def along_ridge(counts: Arrays, noise: Arrays, data: Arrays) -> tuple[Arrays, Array]:
    """Make or absorb ghosts on all occasions at once, and take N along.

    The animals never identified go with a power of those identified once, the square in Chao's estimator.
    """
    size, ghosts = counts["N"], counts[GHOSTS]
    moved = ghosts + noise["ghosts"]
    once, once_moved = (jnp.maximum(jnp.sum(data["lone"] - each), 0) + 2 for each in (ghosts, moved))
    log_factor = noise["power"] * jnp.log(once_moved / once) + noise["log_factor"]
    unidentified = rescaled(never_identified(size, ghosts, data), noise["fraction"], log_factor)
    resized = jnp.where(noise["same_size"], size, unidentified + data["records"] - moved.sum())
    return {"N": resized, GHOSTS: moved}, jnp.where(noise["same_size"], 0, log_factor)


def exchange(key: Array, size: Array, ghosts: Array, log_odds: Array, data: Arrays) -> Array:
    """Pair the occasions off and pass ghosts within each pair, at a given log odds of a wrong identification.

    The total stays, so the pairs are independent and each has a Metropolis step of its own.
    """
    occasions = np.arange(len(ghosts))

    def log_weights(ghosts: Array) -> Array:
        return _log_placements(size, ghosts, data) + ghosts * log_odds

    def step(ghosts: Array, luck: Array) -> tuple[Array, None]:
        partner = ((luck[2, 0] * len(ghosts)).astype(int) - occasions) % len(ghosts)
        reach = 1.5 + 2 * jnp.sqrt(jnp.minimum(data["lone"], data["lone"][partner]))
        moved = ghosts + jnp.round(reach * (luck[0] - luck[0, partner]))
        gain = log_weights(moved) - log_weights(ghosts)
        accept = jnp.log(luck[1, jnp.minimum(occasions, partner)]) < gain + gain[partner]
        return jnp.where(accept, moved, ghosts), None

    return jax.lax.scan(step, ghosts, jax.random.uniform(key, (EXCHANGES, 3, len(ghosts))))[0]


def log_ways_by_total(size: Array, log_odds: Array, data: Arrays, lone: np.ndarray) -> Array:
    """For 0, 1, ... ghosts in all: the ways, each times the odds of its ghosts, summed by a convolution.

    `lone` is that of `data`, known on the host. An impossible total gets a low finite value, to keep a gradient.
    """
    impossible, each, totals = -1e30, np.arange(int(lone.max()) + 1), np.arange(int(lone.sum()) + 1)
    before = totals[:, None] - each
    terms = _log_placements(size, jnp.broadcast_to(1.0 * each[:, None], (len(each), len(lone))), data)
    terms = jnp.maximum(terms, impossible) + each[:, None] * log_odds

    def add_occasion(so_far: Array, term: Array) -> tuple[Array, None]:
        return logsumexp(jnp.where(before >= 0, so_far[before], impossible) + term, 1), None

    summed = jax.lax.scan(add_occasion, jnp.where(totals == 0, jnp.zeros(()), impossible), terms.T)[0]
    return summed + jnp.maximum(_log_orderings(size, size - data["records"] + totals, data), impossible)


def draw_latent_table(
    generator: np.random.Generator, records: np.ndarray, size: int, ghosts: np.ndarray
) -> Counter[str]:
    """The frequency of each latent history, given N and the ghosts. `records` has a row of 0 and 1 for each record.

    On each occasion, the misidentified animals are a simple random sample of those not rightly identified then.
    """
    lone = records.sum(1) == 1
    singles = np.repeat(np.eye(len(ghosts), dtype=np.int8), records[lone].sum(0) - ghosts, 0)
    identified = np.concatenate([records[~lone], singles])
    # Animals get a row when they are first caught, so the memory does not grow with N.
    table = np.concatenate([identified, np.zeros((ghosts.sum(), len(ghosts)), np.int8)])
    caught = len(identified)
    for occasion, count in enumerate(ghosts):
        free = np.flatnonzero(table[:caught, occasion] == 0)
        picks = generator.choice(len(free) + size - caught, count, replace=False)
        table[free[picks[picks < len(free)]], occasion] = 2
        new = int(np.sum(picks >= len(free)))
        table[caught : caught + new, occasion] = 2
        caught += new
    histories = Counter(row.tobytes().decode() for row in (table[:caught] + ord("0")).astype(np.uint8))
    return histories + Counter({"0" * len(ghosts): size - caught})

"""The latent table of two-sided marks, as a matching of left records with right records, and the moves between them.

Think of the animals that are not linked as a row of slots. Slot i below `lefts` is the animal of left record i. The
slots from there to `filled` are the animals with a right record alone, and the rest were never seen. `held[slot]` is
the slot's right record, or the last row of `right`, which is blank.

Every move swaps the right records of two slots: it matches a pair, splits one, or changes partners. Any two matchings
differ by paths and cycles, which these swaps undo one edge at a time. So the moves connect all tables, unless sides
that share an occasion cannot be matched and the bound on N is also the very least that the data allow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.latent_counts import log_size_prior
from jaxeco.terms.node import Arrays
from jaxeco.terms.population import PopulationSize

MOVES_AT_A_TIME = 16
FORBIDDEN = -1e7
"""The log weight of an overlap that cannot happen."""


class Matching(NamedTuple):
    held: Array  # [slot]
    filled: Array
    size: Array
    overlaps: Array  # [occasion]: the matched pairs that were both photographed then


def unmatched(size: Array, data: Arrays) -> Matching:
    slots, filled = jnp.arange(len(data["right"]), dtype=jnp.int32), data["lefts"] + data["rights"]
    held = jnp.where((slots >= data["lefts"]) & (slots < filled), slots - data["lefts"], len(slots) - 1)
    return Matching(held, filled, size, jnp.zeros(data["right"].shape[1]))


def swap(
    matching: Matching, luck: Array, log_overlap: Array, log_unseen: Array, total: PopulationSize, data: Arrays
) -> Matching:
    """One Metropolis step from four uniforms.

    Half the steps swap with any of the N animals, which is symmetric. The others match or split a pair and change N
    with it, for where nearly all are seen there is no spare animal to split a pair with.
    """
    held, filled, size, overlaps = matching
    lefts, blank = data["lefts"], len(held) - 1
    slot = jnp.minimum((luck[0] * lefts).astype(jnp.int32), lefts - 1)
    own, alone = held[slot], filled - lefts
    resizes, has_partner = luck[1] < 0.5, own != blank
    any_animal = jnp.minimum(luck[2] * (size - data["linked"]), filled).astype(jnp.int32)
    lone_right = lefts + (luck[2] * alone).astype(jnp.int32)
    other = jnp.where(resizes, jnp.where(has_partner, filled, lone_right), any_animal)
    theirs = held[other]
    splits = has_partner & (other == filled)
    matches = ~has_partner & (other >= lefts) & (other < filled)
    growth = splits.astype(jnp.int32) - matches

    change = (data["left"][slot] - data["left"][other]) * (data["right"][theirs] - data["right"][own])
    resized = size + resizes * growth
    one_more = jnp.log(jnp.maximum(size, resized) / jnp.maximum(alone + splits, 1)) + log_unseen
    log_ratio = jnp.sum(change * log_overlap) + resizes * growth * one_more
    accept = jnp.log(luck[3]) < log_ratio + log_size_prior(total, resized) - log_size_prior(total, size)

    # A match empties a slot, and the last filled one takes its place.
    last = jnp.where(matches, filled - 1, other)
    writes = (slot, theirs), (other, jnp.where(matches, held[last], own)), (last, own)
    for at, record in writes:
        held = jax.lax.dynamic_update_index_in_dim(
            held, jnp.where(accept, record, blank), jnp.where(accept, at, blank), 0
        )
    return Matching(held, filled + accept * growth, jnp.where(accept, resized, size), overlaps + accept * change)


def rematch(
    key: Array, matching: Matching, log_overlap: Array, log_unseen: Array, total: PopulationSize, data: Arrays
) -> Matching:
    """About two steps for each left record."""

    def step(matching: Matching, luck: Array) -> tuple[Matching, None]:
        return swap(matching, luck, log_overlap, log_unseen, total, data), None

    def batch(index: Array, matching: Matching) -> Matching:
        return jax.lax.scan(step, matching, jax.random.uniform(jax.random.fold_in(key, index), (MOVES_AT_A_TIME, 4)))[0]

    return jax.lax.fori_loop(0, (2 * data["lefts"] + MOVES_AT_A_TIME - 1) // MOVES_AT_A_TIME, batch, matching)


def most_matches(left: np.ndarray, right: np.ndarray) -> int:
    """The size of the largest matching in which no pair shares an occasion, as a flow between distinct records."""
    from scipy.sparse import block_array, csr_array
    from scipy.sparse.csgraph import maximum_flow

    if not (len(left) and len(right)):
        return 0
    (left, supply), (right, demand) = (np.unique(side, axis=0, return_counts=True) for side in (left, right))
    apart = csr_array(left.astype(np.float32) @ right.T.astype(np.float32) == 0) * int(supply.sum())
    nothing = csr_array((1, 1), dtype=int)
    network = block_array(
        [
            [nothing, csr_array(supply[None]), None, None],
            [None, None, apart, None],
            [None, None, None, csr_array(demand[:, None])],
            [nothing, None, None, None],
        ],
        format="csr",
        dtype=np.int32,
    )
    return int(maximum_flow(network, 0, network.shape[0] - 1).flow_value)


def log_matchings_by_size(log_weights: Array, noise: Array) -> Array:
    """For 0, 1, ... pairs, the log of an unbiased and smooth estimate of the total weight of the matchings.

    With standard normal `noise`, the squared minors of noise * sqrt(weights) have the weights' permanents as their
    means (Godsil and Gutman 1981). Their sums by size are the symmetric polynomials of the squared singular values.
    """
    if not log_weights.size:
        return jnp.zeros(1)
    values = jnp.linalg.svd(noise * jnp.exp(log_weights / 2), compute_uv=False)
    # Where forbidden pairs lower the rank, a singular value is only rounding error.
    real = values > values[0] * jnp.finfo(values.dtype).eps
    logs = jnp.where(real, 2 * jnp.log(jnp.where(real, values, 1)), FORBIDDEN)

    def include(sums: Array, log_value: Array) -> tuple[Array, None]:
        return sums.at[1:].set(jnp.logaddexp(sums[1:], sums[:-1] + log_value)), None

    return jax.lax.scan(include, jnp.full(len(logs) + 1, FORBIDDEN, logs.dtype).at[0].set(0), logs)[0]

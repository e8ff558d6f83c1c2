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

from jaxeco.families.latent.counts import log_size_prior
from jaxeco.sums.hashing import split_mix
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.node import Arrays

MOVES_AT_A_TIME = 32
RESIZING_SHARE = 0.25
FORBIDDEN = -1e7
"""The log weight of an overlap that cannot happen."""


class Matching(NamedTuple):
    held: Array  # [slot]
    filled: Array
    size: Array
    overlaps: Array  # [occasion]: the matched pairs that were both photographed then


class Writes(NamedTuple):
    slots: tuple[Array, ...]
    records: tuple[Array, ...]

    def to(self, matching: Matching) -> Matching:
        held = matching.held
        for slot, record in zip(self.slots, self.records, strict=True):
            held = jax.lax.dynamic_update_index_in_dim(held, record, slot, 0)
        return matching._replace(held=held)


def unmatched(size: Array, data: Arrays) -> Matching:
    slots, filled = jnp.arange(len(data["right"]), dtype=jnp.int32), data["lefts"] + data["rights"]
    held = jnp.where((slots >= data["lefts"]) & (slots < filled), slots - data["lefts"], len(slots) - 1)
    return Matching(held, filled, size, jnp.zeros(data["right"].shape[1]))


def swap(
    matching: Matching, luck: Array, log_overlap: Array, log_unseen: Array, total: PopulationSize, data: Arrays
) -> tuple[Matching, Writes]:
    """One Metropolis step from four uniforms, but for its writes to `held`.

    Most steps swap with any of the N animals, which is symmetric. The others match or split a pair and change N
    with it, for where nearly all are seen there is no spare animal to split a pair with.
    """
    held, filled, size, overlaps = matching
    lefts, blank = data["lefts"], len(held) - 1
    slot = jnp.minimum((luck[0] * lefts).astype(jnp.int32), lefts - 1)
    own, alone = held[slot], filled - lefts
    resizes, has_partner = luck[1] < RESIZING_SHARE, own != blank
    any_animal = jnp.minimum(luck[2] * (size - data["linked"]), filled).astype(jnp.int32)
    lone_right = lefts + (luck[2] * alone).astype(jnp.int32)
    other = jnp.where(resizes, jnp.where(has_partner, filled, lone_right), any_animal)
    theirs = held[other]
    splits = has_partner & (other == filled)
    matches = ~has_partner & (other >= lefts) & (other < filled)
    growth = splits.astype(jnp.int32) - matches

    change = (data["left"][slot] - data["left"][other]) * (data["right"][theirs] - data["right"][own])
    resized = size + resizes * growth
    one_more = jnp.maximum(size, resized) / jnp.maximum(alone + splits, 1)
    hastings = jnp.where(resizes & splits, one_more, jnp.where(resizes & matches, 1 / one_more, 1))
    log_ratio = jnp.sum(change * log_overlap) + resizes * growth * log_unseen
    accept = jnp.log(luck[3] / hastings) < log_ratio + log_size_prior(total, resized) - log_size_prior(total, size)

    # A match empties a slot, and the last filled one takes its place.
    last = jnp.where(matches, filled - 1, other)
    writes = Writes((slot, other, last), (theirs, jnp.where(matches, held[last], own), own))
    moved = Matching(held, filled + accept * growth, jnp.where(accept, resized, size), overlaps + accept * change)
    return moved, jax.tree.map(lambda value: jnp.where(accept, value, blank), writes)


def rematch(
    key: Array, matching: Matching, log_overlap: Array, log_unseen: Array, total: PopulationSize, data: Arrays
) -> Matching:
    """About two steps for each left record."""

    def step(state: tuple[Matching, Writes], luck: Array) -> tuple[tuple[Matching, Writes], None]:
        # Were a step to write after it has read, XLA would copy all of `held` each time.
        return swap(state[1].to(state[0]), luck, log_overlap, log_unseen, total, data), None

    def batch(index: Array, state: tuple[Matching, Writes]) -> tuple[Matching, Writes]:
        words = split_mix(seed[0], 4 * MOVES_AT_A_TIME * index + jnp.arange(4 * MOVES_AT_A_TIME))
        words = split_mix(seed[1], words)
        luck = jnp.minimum((words.astype(float) + 0.5) / 2.0**32, 1 - jnp.finfo(log_unseen.dtype).epsneg)
        return jax.lax.scan(step, state, luck.reshape(-1, 4))[0]

    seed = jax.random.key_data(key)
    blanks = (jnp.int32(len(matching.held) - 1),) * 3
    batches = (2 * data["lefts"] + MOVES_AT_A_TIME - 1) // MOVES_AT_A_TIME
    matching, writes = jax.lax.fori_loop(0, batches, batch, (matching, Writes(blanks, blanks)))
    return writes.to(matching)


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

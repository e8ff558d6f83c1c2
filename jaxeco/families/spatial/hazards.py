"""Hazards from every detector to every cell, each worked out once.

A slot is a detector with one value of g0 and of sigma. A round is the effort made at each slot on one occasion. Most
occasions, sessions and groups share theirs, so the cost follows the distinct ones.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.terms.formulas.predictor import Lookup, Predictor, group_units
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.links import log1p_of_fraction
from jaxeco.terms.node import Arrays, Node

LEAST_LOG = -60.0
"""A hazard is never held as less than the exponential of this. Its logarithm stays exact."""


def log_key(key: str, detectors: Array, cells: Array | np.ndarray, sigma: Array) -> Array:
    """[slot, cell]."""
    squared = (detectors[0][:, None] - cells[0]) ** 2 + (detectors[1][:, None] - cells[1]) ** 2
    return squared * (-0.5 / sigma[:, None] ** 2) if key == "half-normal" else jnp.sqrt(squared) * (-1 / sigma[:, None])


@jax.custom_jvp
def hazard(log_g: Array) -> tuple[Array, Array]:
    """h = -log(1 - g), and its logarithm. Up to g = 1/2, both come from ratios of polynomials, which XLA vectorises."""

    def by_fractions(log_g: Array) -> tuple[Array, Array]:
        g = jnp.exp(jnp.maximum(log_g, LEAST_LOG))
        h = log1p_of_fraction(g / (1 - g))
        return h, log_g + log1p_of_fraction(h / g - 1)

    def by_logarithms(log_g: Array) -> tuple[Array, Array]:
        g = _below_one(log_g)
        h = -jnp.log1p(-g)
        return h, log_g + jnp.log(h / g)

    return jax.lax.cond(log_g.max() <= -np.log(2), by_fractions, by_logarithms, log_g)


def _below_one(log_g: Array) -> Array:
    return jnp.minimum(jnp.exp(jnp.maximum(log_g, LEAST_LOG)), 1 - jnp.finfo(log_g.dtype).eps)


@hazard.defjvp
def _hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (h, log_h), g = hazard(*primals), _below_one(*primals)
    odds = g / (1 - g)
    return (h, log_h), (odds * tangents[0], odds / h * tangents[0])


class Slots(Node):
    """`slot_of` [stratum, behaviour, occasion, detector] and `round_of`, by occasion, are -1 with no effort."""

    g0: Lookup
    sigma: Lookup
    detector: np.ndarray  # [slot]
    efforts: np.ndarray | None  # [slot], for proximity detectors whose efforts are not all 1
    rounds: np.ndarray  # [round, slot]
    unmarked: np.ndarray  # [stratum, round]: how often an animal that is never caught meets each
    slot_of: np.ndarray
    round_of: np.ndarray

    @classmethod
    def of(cls, g0: Predictor, sigma: Predictor, usage: np.ndarray, groups: int, by_effort: bool) -> Self:
        """`by_effort` gives each effort a slot of its own."""
        shape = (len(usage), groups, max(g0.shape[2], sigma.shape[2]), *usage.shape[1:])
        effort = np.broadcast_to(usage[:, None, None], shape)
        active = np.nonzero(effort)
        by_effort = by_effort and bool((effort[active] != 1).any())
        parts: list[Any] = [g0.at(active), sigma.at(active), active[-1], effort[active] * by_effort]
        examples, slot = group_units(len(active[0]), *parts)
        slot_of, at = np.full(shape, -1, np.int32), tuple(own[examples] for own in active)
        slot_of[active] = slot
        rows = np.concatenate([slot_of, effort], -1).reshape(-1, 2 * shape[-1])
        is_made = effort.any(-1).ravel()
        distinct, made = np.unique(rows[is_made], axis=0, return_inverse=True)
        round_of = np.full(len(rows), -1, np.int32)
        round_of[is_made] = made.ravel()
        rounds = np.zeros((len(distinct), len(examples) + 1))
        np.put_along_axis(rounds, distinct[:, : shape[-1]].astype(int), distinct[:, shape[-1] :], 1)
        round_of = round_of.reshape(-1, *shape[2:-1])

        def lookup(predictor: Predictor) -> Lookup:
            places = np.broadcast_to(np.arange(np.prod(predictor.shape)).reshape(predictor.shape), shape)[at]
            return Lookup.of(places[:1] if not places.any() else places, int(np.prod(predictor.shape)))

        return cls(
            g0=lookup(g0),
            sigma=lookup(sigma),
            detector=at[-1].astype(np.int32),
            efforts=effort[at] if by_effort else None,
            rounds=np.ascontiguousarray(rounds[:, :-1]),
            unmarked=(round_of[:, 0, :, None] == np.arange(len(distinct))).sum(1).astype(float),
            slot_of=slot_of.reshape(-1, *shape[2:]),
            round_of=round_of,
        )

    def tally(self, counts: Array, lost: Array, stratum: Array, usage: Array) -> Arrays:
        """For each animal: its detections by slot, and the rounds in which it was at risk and was caught."""
        caught, animal, time = counts.any(2), jnp.arange(len(counts))[:, None], jnp.arange(counts.shape[1])
        earlier, later = jnp.cumsum(caught, 1) - caught > 0, jnp.cumsum(caught[:, ::-1], 1)[:, ::-1] > 0
        own = stratum[:, None], jnp.minimum(earlier, self.slot_of.shape[1] - 1), time
        is_seen = caught.any(1)

        def by_round(weights: Array) -> Array:
            totals = jnp.zeros((len(counts), len(self.rounds) + 1))
            return totals.at[animal, jnp.asarray(self.round_of)[own]].add(weights)[:, :-1]

        hits = jnp.zeros((len(counts), len(self.detector) + 1))
        return {
            "hits": hits.at[animal[..., None], jnp.asarray(self.slot_of)[own]].add(counts)[:, :-1],
            "at_risk": by_round(is_seen[:, None] & (later | ~lost[:, None])),
            "caught": by_round(caught),
            "is_seen": is_seen.astype(float),
            "in_stratum": jax.nn.one_hot(stratum, len(self.unmarked), dtype=float) * is_seen[:, None],
            "constant": jnp.sum(counts * jnp.log(jnp.where(usage > 0, usage, 1)) - log_factorial(counts), (1, 2)),
        }

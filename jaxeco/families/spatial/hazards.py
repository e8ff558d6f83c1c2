"""Hazards from every detector to every cell, each worked out once.

A slot is a detector with one value of g0 and of sigma. A round is the effort made at each slot on one occasion. Most
occasions, sessions and groups share theirs, so the cost follows the distinct ones.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.spatial import series
from jaxeco.sums.products import matmul
from jaxeco.terms.formulas.predictor import Lookup, Predictor, group_units
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.node import Arrays, Node, static


class Levels(NamedTuple):
    """What the parameters come to. log g = log_g0 + fall * span, where a span is a distance or its square."""

    log_g0: Array  # [slot]
    fall: Array  # [slot]
    log_expected: Array  # [stratum, cell]: of the number of centres


class Field(Node):
    """The slots and the cells. An animal's log-likelihood in a cell is a sum of their terms.

    An occasion at risk first counts as a miss. A detection then multiplies by its odds against that.
    """

    places: Array  # [2, slot]
    cells: np.ndarray  # [2, cell]
    efforts: np.ndarray | None
    rounds: np.ndarray
    unmarked: np.ndarray
    detector: str = static()
    key: str = static()

    def spans(self, slot: Any) -> Array:
        x, y = (self.places[axis, slot] - self.cells[axis] for axis in (0, 1))
        return x**2 + y**2 if self.key == "half-normal" else jnp.sqrt(x**2 + y**2)

    def _log_odds(self, slot: Any, log_g: Array, h: Array, log_h: Array) -> Array:
        """The term of a detection at a slot."""
        if self.detector != "proximity":
            return log_h
        return log_g + h if self.efforts is None else log_h + _log_expm1_ratio(jnp.asarray(self.efforts)[slot] * h)

    def slope(self, slot: Any, odds: Array, h: Array) -> Array:
        """That term's derivative in log g. `odds` are those of g, and are h's derivative."""
        if self.detector != "proximity":
            return odds / h
        if self.efforts is None:
            return 1 + odds
        return -odds * (effort := jnp.asarray(self.efforts)[slot]) / jnp.expm1(-effort * h)

    def by_cell(self, log_expected: Array, total: Array) -> tuple[Array, Array, Array]:
        """From H [round, cell]: the other terms, and the centres [stratum, cell] expected to be seen and missed."""
        terms = [log_expected, -total] + ([_log_expm1_ratio(total)] if self.detector == "multi" else [])
        never = -matmul(self.unmarked, total)
        return jnp.concatenate(terms), -jnp.exp(log_expected) * jnp.expm1(never), jnp.exp(log_expected + never)

    def by_slot(self, levels: Levels) -> tuple[Array, Array, Array]:
        """g, h and the term of a detection [slot, cell]."""
        every = np.arange(len(levels.log_g0))[:, None]

        def log_g() -> Array:  # It is quicker to work out twice than to store.
            return levels.log_g0[:, None] + levels.fall[:, None] * self.spans(every)

        def by(ratios: series.Ratios, g: Array) -> tuple[Array, Array]:
            ratio, log_ratio = ratios(g)
            return g * ratio, self._log_odds(every, log_g(), g * ratio, log_g() + log_ratio)

        g = series.chance(log_g())
        h, term = jax.lax.switch(series.quickest_for(levels.log_g0), [partial(by, each) for each in series.RATIOS], g)
        return g, h, term


def _log_expm1_ratio(rate: Array) -> Array:
    """log((exp(rate) - 1) / rate)."""
    return rate + jnp.log(-jnp.expm1(-rate)) - jnp.log(rate)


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
    def of(cls, g0: Predictor, sigma: Predictor, usage: np.ndarray, groups: int, by_effort: bool, pooled: bool) -> Self:
        """`by_effort` gives each effort a slot of its own. If `pooled`, a stratum's occasions make one round."""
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
        round_of, rounds = round_of.reshape(-1, *shape[2:-1]), rounds[:, :-1]
        unmarked = (round_of[:, 0, :, None] == np.arange(len(distinct))).sum(1).astype(float)
        if pooled and len(unmarked) < len(rounds):
            rounds, unmarked, round_of = unmarked @ rounds, np.eye(len(unmarked)), np.full_like(round_of, -1)
            round_of[:, 0, 0] = np.arange(len(unmarked))

        def lookup(predictor: Predictor) -> Lookup:
            places = np.broadcast_to(np.arange(np.prod(predictor.shape)).reshape(predictor.shape), shape)[at]
            return Lookup.of(places[:1] if not places.any() else places, int(np.prod(predictor.shape)))

        return cls(
            g0=lookup(g0),
            sigma=lookup(sigma),
            detector=at[-1].astype(np.int32),
            efforts=effort[at] if by_effort else None,
            rounds=np.ascontiguousarray(rounds),
            unmarked=unmarked,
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

"""Marks on two sides that cannot be matched (McClintock, Conn, Alonso and Crooks 2013, Ecology 94:1464-1471).

On occasion t each of N animals is photographed with probability p[t], and then, in the shares `side`,

    1   from the left     2   from the right     3   from both, in separate pictures     4   from both at once.

A 4 links the sides, and the animal's record is its whole history. Any other animal leaves a left record, a right
record, or one of each. A Gibbs sampler draws N and which left records go with which right ones.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import Normal

from jaxeco.data.layouts.sided import APART, AT_ONCE, LEFT, RIGHT
from jaxeco.families.latent.chances import ByOccasion, draw_shares
from jaxeco.families.latent.counts import (
    LatentCountsStudy,
    any_scale,
    rescaled,
    size_limits,
)
from jaxeco.families.latent.gammas import Gammas
from jaxeco.families.latent.two_sided import moves as side_moves
from jaxeco.families.latent.two_sided.moves import FORBIDDEN, Matching
from jaxeco.protocol.tallies import BY_OCCASION
from jaxeco.sums.numerics import log1mexp, tally
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.node import Arrays, static

SIDES = {LEFT: "left", RIGHT: "right", APART: "both", AT_ONCE: "simultaneous"}
CODES = {"never": (LEFT, RIGHT, APART), "sometimes": tuple(SIDES), "always": (LEFT, RIGHT, AT_ONCE)}
SIZE_STEPS, MOST_ROUNDS, MOST_TRIES_TO_START = 4, 32, 10_000


class TwoSidedStudy(LatentCountsStudy):
    """The counts are N, the animals `seen`, and the `overlaps`: matched pairs whose records share an occasion."""

    p: ByOccasion
    side: Parameter
    codes: tuple[int, ...] = static()
    occasions: int = static()

    @property
    def chances(self) -> tuple[ByOccasion, ...]:
        return (self.p,)

    @property
    def gibbs_blocks(self) -> tuple[str, ...]:
        return (*super().gibbs_blocks, "side")

    def reduce(self, observed: Arrays) -> Arrays:
        """A row is one record, or none where `freq` is 0. `left` and `right` have theirs first, and end in a blank."""
        captures = observed["captures"] * (observed["freq"] > 0)[:, None]
        is_left, is_right, is_linked = _kinds(captures)

        def records(chosen: Array) -> Array:
            rows = ((captures > 0) & chosen[:, None])[jnp.argsort(~chosen)]
            return jnp.concatenate([rows, jnp.zeros((1, self.occasions), bool)]).astype(float)

        return {
            "left": records(is_left),
            "right": records(is_right),
            "lefts": is_left.sum(dtype=jnp.int32),
            "rights": is_right.sum(dtype=jnp.int32),
            "linked": is_linked.sum(dtype=float),
            "captured": (captures > 0).sum(0, dtype=float),
            "by_side": jnp.stack([jnp.sum(captures == code, dtype=float) for code in self.codes]),
        }

    def trials(self, counts: Arrays, data: Arrays) -> tuple[Array, ...]:
        photographed = data["captured"] - counts.get("overlaps", 0)
        return (jnp.stack([photographed, counts["N"] - photographed]),)

    def ways(self, counts: Arrays, data: Arrays) -> Gammas:
        return Gammas.of_factorials([counts["N"]], [counts["N"] - counts["seen"]])

    @property
    def _per_overlap(self) -> np.ndarray:
        """An overlap turns a left and a right capture into one from both sides."""
        return np.array([{LEFT: -1.0, RIGHT: -1.0, APART: 1.0, AT_ONCE: 0.0}[code] for code in self.codes])

    def _by_side(self, counts: Arrays, data: Arrays) -> Array:
        return data["by_side"] + self._per_overlap * jnp.sum(counts.get("overlaps", 0))

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return super().log_likelihood(params, data) + jnp.sum(self._by_side(params, data) * jnp.log(params["side"]))

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        luck = jax.random.uniform(key, (2, self.total.capacity, self.occasions))
        exists = jnp.arange(self.total.capacity) < params["N"]
        photographed = exists[:, None] & (luck[0] < self.p.predictor(params))
        view = jnp.sum(luck[1][..., None] >= jnp.cumsum(params["side"])[:-1], -1)
        history = photographed * jnp.array(self.codes)[view]
        linked = (history == AT_ONCE).any(1, keepdims=True)
        left, right = (side * ((history == side) | (history == APART)) * ~linked for side in (LEFT, RIGHT))
        captures = jnp.concatenate([jnp.where(linked, history, left), right]).astype(jnp.int8)
        latents = {"seen": photographed.any(1).sum(dtype=float), "overlaps": ((left > 0) & (right > 0)).sum(0, float)}
        return {"captures": captures, "freq": captures.any(1).astype(int)}, latents

    def _match_weights(self, params: Arrays) -> tuple[Array, Array]:
        """The log of the factor that an overlap brings, by occasion, and of the chance of never being seen."""
        log_p, log_q = jnp.broadcast_to(self.p.logs(params), (2, self.occasions))
        overlap = log_q - log_p + jnp.sum(self._per_overlap * jnp.log(params["side"]))
        return overlap if APART in self.codes else jnp.full_like(overlap, FORBIDDEN), log_q.sum()

    def _hidden(self, matching: Matching, data: Arrays) -> Arrays:
        return {"N": matching.size, "seen": data["linked"] + matching.filled, "overlaps": matching.overlaps}

    def _with_side(self, key: Array | None, hidden: Arrays, data: Arrays) -> Arrays:
        prior = np.array(self.side.runs[0][0]["concentration"])
        return hidden | {"side": draw_shares(key, prior + self._by_side(hidden, data))}

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        """From no pair matched, with random weights so that chains start apart, until N is within its bound."""
        weight_key, move_key = jax.random.split(key)
        low, high = size_limits(self.total)
        log_overlap = jax.random.normal(weight_key) if APART in self.codes else jnp.array(FORBIDDEN)

        def attempt(state: tuple[Array, Matching]) -> tuple[Array, Matching]:
            key = jax.random.fold_in(move_key, state[0])
            return state[0] + 1, side_moves.rematch(key, state[1], log_overlap, jnp.array(-1.0), self.total, data)

        def unfinished(state: tuple[Array, Matching]) -> Array:
            return (state[0] == 0) | ((state[1].size > high) & (state[0] < MOST_TRIES_TO_START))

        start = side_moves.unmatched(jnp.maximum(data["linked"] + data["lefts"] + data["rights"], low), data)
        _, matching = jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), start))
        hidden = self.with_chances(None, self._hidden(matching, data), data)
        hidden |= {"N": jnp.where(matching.size > high, jnp.nan, matching.size), "_held": matching.held}
        return self._with_side(None, hidden, data)

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """The overlaps are barely identified and move by small steps, so larger data get more rounds, up to a limit."""

        def resize(counts: Arrays, luck: Array) -> tuple[Arrays, Array]:
            log_factor = any_scale(luck[0], luck[1], 0.05, 4.0)
            return {"N": counts["seen"] + rescaled(counts["N"] - counts["seen"], luck[2], log_factor)}, log_factor

        def one_round(index: Array, hidden: Arrays) -> Arrays:
            match_key, noise_key, size_key, side_key = jax.random.split(jax.random.fold_in(key, index), 4)
            now = self.current(params, hidden, data)
            filled = (hidden["seen"] - data["linked"]).astype(jnp.int32)
            matching = Matching(hidden["_held"], filled, hidden["N"], hidden["overlaps"])
            matching = side_moves.rematch(match_key, matching, *self._match_weights(now), self.total, data)
            noise = jax.random.uniform(noise_key, (SIZE_STEPS, 3))
            hidden = self.wander(size_key, now, self._hidden(matching, data), data, resize, noise)
            return self._with_side(side_key, hidden | {"_held": matching.held}, data)

        names = (*self.gibbs_blocks, "seen", "overlaps", "_held", *(["lifts"] if self.size else []))
        rounds = jnp.clip(jnp.minimum(data["lefts"], data["rights"]) // 2, 2, MOST_ROUNDS if APART in self.codes else 4)
        return jax.lax.fori_loop(0, rounds, one_round, {name: params[name] for name in names})

    def tallies(self, data: Arrays) -> Arrays:
        times, kinds = (data["captures"] > 0).sum(1), jnp.stack(_kinds(data["captures"]), 1) * data["freq"][:, None]
        return {
            "records by number of captures": tally(times, kinds, self.occasions + 1)[1:].T,
            BY_OCCASION: data["captured"],
        }

    def _records(self) -> list[np.ndarray]:
        """The left, right and linked records of a real file, as 0 and 1."""
        return [1 * (self.observed["captures"][kind] > 0) for kind in _kinds(self.observed["captures"])]

    def _least_size(self) -> int:
        left, right, _ = self._records()
        pairs = min(len(left), len(right)) if APART in self.codes else side_moves.most_matches(left, right)
        return len(self.observed["captures"]) - pairs

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self._least_size(), source)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        cautions = super().cautions(draws)
        if self.occasions == 1 and APART in self.codes:
            cautions += [("not_identified", "One occasion cannot separate N from p. Survey on more occasions.")]
        if APART not in self.codes and self.total.kind == "DiscreteUniform" and self.total.second == self._least_size():
            message = (
                "N is held at the least that the data allow, where some matchings may be out of the sampler's reach."
            )
            cautions += [("not_connected", f"{message} Raise the upper bound of its prior.")]
        return cautions

    def numpyro_model(self) -> Callable[..., Any]:
        """N is summed out, and the matchings are too, on average over the normal site `matching_noise`."""
        left, right, _ = self._records()
        seen = len(self.observed["captures"]) - np.arange(min(len(left), len(right)) + 1.0)
        possible = seen <= size_limits(self.total)[1]

        def model(latents: bool = False) -> None:
            """With `latents=True`, as under `Predictive`, it also draws N and the number seen."""
            data = self.prepare(self.observed)
            params: Arrays = {}
            for block in self.blocks:
                params |= block.as_numpyro(params)
            noise = numpyro.sample("matching_noise", Normal().expand([len(left), len(right)]).to_event())
            log_overlap, log_unseen = self._match_weights(params)
            log_seen, animals = log1mexp(log_unseen), jnp.asarray(seen[possible])

            def given_seen(count: Array) -> Array:
                sizes = self.total.log_marginal(count, log_seen) + self.total.log_constant(count)
                return self.log_likelihood(params | {"N": count, "seen": count}, data) - log_factorial(count) + sizes

            matchings = side_moves.log_matchings_by_size((left * log_overlap) @ right.T, jnp.asarray(noise))
            joint = matchings[possible] + jax.vmap(given_seen)(animals)
            numpyro.factor("log_likelihood", logsumexp(joint))
            if latents:
                seen_key, size_key = jax.random.split(jnp.asarray(numpyro.prng_key()))
                drawn = numpyro.deterministic("seen", animals[jax.random.categorical(seen_key, joint)])
                numpyro.deterministic("N", self.total.draw_given(size_key, jnp.asarray(drawn), log_seen))

        return model


def _kinds(captures: Any) -> tuple[Any, Any, Any]:
    """Which rows are left, right and linked records. For NumPy or JAX arrays."""
    linked = (captures >= APART).any(1)
    return (captures == LEFT).any(1) & ~linked, (captures == RIGHT).any(1) & ~linked, linked

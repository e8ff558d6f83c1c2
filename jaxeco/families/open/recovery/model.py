"""Band recoveries (Seber 1970; Brownie and others 1985; Link and Barker 2010, section 11.2).

An animal that is alive at the start of year t survives it with chance S[t] ^ interval[t]. Its band comes back in that
year with chance

    f[t]                     in Brownie's form, or
    (1 - S[t]) r[t]          in Seber's, where r is the chance that a dead animal is reported.

So the recoveries from each release are multinomial, with the cells S[i] ... S[t - 1] f[t]. Brownie's form has no S for
the last year, and its parameters are confined to the values at which no release's cells add up to more than 1.
"""

from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.confined import Confined
from jaxeco.families.open.recovery.coordinates import Room
from jaxeco.families.open.survival import Chance
from jaxeco.sums.numerics import count_log, tally
from jaxeco.sums.thinning import binomial
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, static

VAGUE_SD, MANY_VAGUE, HIGH_SURVIVAL = 0.15, 4, 0.9


class RecoveryStudy(Confined):
    """What the two forms share. Releases of one `kind` have the same parameters."""

    reported: Predictor  # [year, kind]: r or f
    S: Predictor  # [year, kind]
    intervals: np.ndarray | None  # [year, 1]
    shape: tuple[int, int] = static()
    kind: np.ndarray  # [release]
    first: np.ndarray  # [release]
    banded: np.ndarray  # [release]
    cell: np.ndarray  # [year, release]: where the other of r and f is reported
    share: np.ndarray  # [year, release]: its weight there
    cells: tuple[int, ...] = static()

    def _chances(self, params: Arrays) -> tuple[Chance, Chance]:
        """S, and r or f."""
        raise NotImplementedError

    def _terms(self, params: Arrays) -> tuple[Array, Array, Array]:
        """log(S), log(f), and the chance that an animal alive at the start of a year is never recovered."""
        raise NotImplementedError

    @property
    def _year(self) -> Array:
        return jnp.arange(self.shape[0])[:, None]

    def _by_kind(self, counts: Array) -> Array:
        return tally(self.kind, counts.T, self.shape[1]).T

    def _by_cell(self, values: Array) -> Array:
        weighted = jnp.where(self.share > 0, self.share * values[:, self.kind], 0)
        return tally(self.cell.ravel(), weighted.ravel(), int(np.prod(self.cells))).reshape(self.cells)

    def reduce(self, observed: Arrays) -> Arrays:
        recovered = observed["recovered"].T
        never = self.banded - recovered.sum(0)
        return {
            "died": self._by_kind(recovered),
            "survived": self._by_kind((self._year >= self.first) * (recovered.sum(0) - jnp.cumsum(recovered, 0))),
            "never": self._by_kind((self._year == self.first) * never),
            "released": self._by_kind(self._year == self.first) > 0,
            "counts": jnp.concatenate([recovered, never[None]]),
        }

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        log_s, log_f, never = self._terms(params)
        is_possible = never > 0
        unrecovered = count_log(data["never"], jnp.where(is_possible, never, 1))
        total = jnp.sum(data["survived"] * log_s + data["died"] * log_f + unrecovered)
        return jnp.where(jnp.any(data["released"] & ~is_possible), -jnp.inf, total)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        log_s, log_f, never = (part[:, self.kind] for part in self._terms(params))
        log_s = jnp.where(self._year >= self.first, log_s, 0)
        never = jnp.where(self._year == self.first, never, 0).sum(0)
        cells = jnp.concatenate([jnp.cumsum(log_s, 0) - log_s + log_f, jnp.log(never)[None]])
        return cells.T.ravel(), data["counts"].T.ravel()

    def tallies(self, data: Arrays) -> Arrays:
        recovered, age = data["recovered"].T, jnp.maximum(self._year - self.first, 0)
        return {
            "recoveries by year": recovered.sum(1),
            "recoveries by years since banding": tally(age.ravel(), recovered.ravel(), self.shape[0]),
        }

    def _follow(self, key: Array, leaves: Array, reported: Array) -> tuple[Arrays, Arrays]:
        """Each year some of those that remain from a release leave, and some of these are reported."""

        def year(remaining: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            uniforms, joining, leaves, reported = now
            gone = binomial(uniforms[0], remaining + joining, leaves)
            return remaining + joining - gone, binomial(uniforms[1], gone, reported)

        uniforms = jax.random.uniform(key, (self.shape[0], 2, len(self.kind)))
        years = uniforms, (self._year == self.first) * self.banded, leaves, reported
        return {"recovered": jax.lax.scan(year, jnp.zeros(len(self.kind)), years)[1].T}, {}


class SeberStudy(RecoveryStudy):
    def _chances(self, params: Arrays) -> tuple[Chance, Chance]:
        survives = survival.survival(self.S.linear(params), self.intervals)
        return survives.spread(self.shape), survival.chance(self.reported.linear(params)).spread(self.shape)

    def _terms(self, params: Arrays) -> tuple[Array, Array, Array]:
        s, r = self._chances(params)
        return s.log_yes, s.log_no + r.log_yes, survival.recur(s.no * r.no, s.yes, 1.0, reverse=True)

    def derived(self, params: Arrays) -> Arrays:
        s, r = self._chances(params)
        return {"f": self._by_cell(s.no * r.yes)}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        s, r = self._chances(params)
        return self._follow(key, s.no[:, self.kind], r.yes[:, self.kind])

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """Where the data fix only (1 - S) r, each flat prior on an r gives S the weight 1 / (1 - S)."""
        if "S" not in draws or "r" not in draws:
            return []
        vague = int(np.sum(draws["r"].std((0, 1)) > VAGUE_SD))
        if vague < MANY_VAGUE or np.median(draws["S"], (0, 1)).max() < HIGH_SURVIVAL:
            return []
        message = (
            f"S is near 1, and {vague} values of r are poorly known. The data then fix little but (1 - S) r, and the "
            'priors on so many r push S up. Compare with method = "ml", or give r one level, as r = "~ 1 + (1 | time)".'
        )
        return [("prior_sensitive", message)]


class BrownieStudy(RecoveryStudy):
    room: Room | None = None

    def _chances(self, params: Arrays) -> tuple[Chance, Chance]:
        survives = survival.survival(self.S.linear(params), self.intervals).spread((self.shape[0] - 1, self.shape[1]))
        return survives, survival.chance(self.reported.linear(params)).spread(self.shape)

    def _terms(self, params: Arrays) -> tuple[Array, Array, Array]:
        s, f = self._chances(params)
        never = survival.recur(s.no - f.yes[:-1], s.yes, f.no[-1], reverse=True)
        return jnp.pad(s.log_yes, ((0, 1), (0, 0))), f.log_yes, jnp.concatenate([never, f.no[-1:]])

    def derived(self, params: Arrays) -> Arrays:
        s, f = self._chances(params)
        return {"r": self._by_cell(f.yes[:-1] / s.no)}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """This form does not say when the others die. Each year, a band that is still out comes back or stays out."""
        s, f = self._chances(params)
        alive = jnp.cumprod(jnp.where(self._year[:-1] >= self.first, s.yes[:, self.kind], 1), 0)
        returns = jnp.pad(alive, ((1, 0), (0, 0)), constant_values=1) * f.yes[:, self.kind] * (self._year >= self.first)
        still_out = 1 - jnp.cumsum(returns, 0) + returns
        return self._follow(key, returns / still_out, jnp.ones_like(returns))

    def is_possible(self, params: Arrays) -> Array:
        return jnp.all((self._terms(params)[2][:, self.kind] > 0) | (self._year != self.first))

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        self.refuse_impossible_truth(
            truth,
            "With these values or priors of S and f, more bands would come back than were put on. "
            "Keep f below 1 - S, in [truth] and in [priors].",
        )
        return self

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        params, log_prior = super().constrain(position, hidden, data)
        params, change = (
            self.room.confined(params, self.reported, self._chances(params)[0].yes) if self.room else (params, 0)
        )
        return params, log_prior + change

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Near a small f, since most values of f and S together are impossible. The coordinates of f come first."""
        lowered = self.reported.blocks[0].size if self.reported.cells is not None else 1
        return super().first_position(key, data) / 3 - 2.0 * (np.arange(self.size) < lowered)

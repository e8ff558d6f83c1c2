"""The robust design with temporary emigration (Kendall, Nichols and Hines 1997, Ecology 78:563-578).

    alive[i, s + 1] ~ Bernoulli(alive[i, s] phi[i, s] ^ interval[s])              between seasons
    away[i, s + 1]  ~ Bernoulli(stay_away[i, s] if away[i, s] else leave[i, s])   MARK's gamma' and gamma''
    y[i, s, j]      ~ Bernoulli(alive[i, s] (1 - away[i, s]) p[i, s, j])          on occasion j of a closed season

The seasons are a hidden Markov chain in which a present animal is seen with the chance p* = 1 - prod_j (1 - p). Each
season with a capture adds the chance of its captures, given that there was one. So the likelihood is conditional on
capture (Huggins 1989), and N[s], the number present, is the number that it took for so many to be caught.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.chains import Chain, ChainStudy, happens, matrix
from jaxeco.families.open.survival import Chance, of_kinds
from jaxeco.families.open.tails import vanishing_orders
from jaxeco.sums.numerics import count_log, tally
from jaxeco.terms.draws import draw_failures
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, host, static

PRESENT, AWAY, DEAD = range(3)


class RobustStudy(ChainStudy):
    """`removal` counts the occasions of all seasons in a row, as if each season had as many as the longest."""

    phi: Predictor  # [interval, kind]
    p: Predictor  # [occasion, behaviour, season, kind]
    leave: Predictor | None = None  # [interval, kind]; None for no emigration
    stay_away: Predictor | None = None  # None where emigration is random
    intervals: np.ndarray | None  # [interval, 1]
    watched: np.ndarray  # [occasion, 1, season, kind], false past a season's last occasion
    group: np.ndarray  # [kind]: where its animals count towards N
    groups: tuple[int, ...] = static()
    doubts: list[tuple[str, str]] = host(default_factory=list)

    def _capture(self, params: Arrays) -> Chance:
        p = survival.chance(self.p.linear(params), self.watched)
        shape = (len(self.watched), 2, self.shape[0] + 1, p.yes.shape[-1])
        return Chance(*(jnp.broadcast_to(part, shape) for part in p))

    def _log_missed(self, params: Arrays) -> Array:
        """log(1 - p*) [season, kind]"""
        return jnp.broadcast_to(self._capture(params).log_no[:, 0].sum(0), (self.shape[0] + 1, self.shape[2]))

    def rates(self, params: Arrays) -> Arrays:
        phi, log_missed = survival.survival(self.phi.linear(params), self.intervals), self._log_missed(params)[1:]
        rates = {"phi": phi.yes, "dies": phi.no, "seen": -jnp.expm1(log_missed), "missed": jnp.exp(log_missed)}
        for name, other, predictor in (
            ("leave", "stay", self.leave),
            ("stay_away", "return", self.stay_away or self.leave),
        ):
            away = survival.chance(predictor.linear(params) if predictor else jnp.full((1, 1), -jnp.inf))
            rates |= {name: away.yes, other: away.no}
        return rates

    def chain(self, rates: Arrays) -> Chain:
        phi = rates["phi"]
        transitions = matrix(
            [phi * rates["stay"], phi * rates["leave"], rates["dies"]],
            [phi * rates["return"], phi * rates["stay_away"], rates["dies"]],
            [0, 0, 1],
        )
        return Chain(transitions, rates["seen"][:, None], rates["missed"][:, None])

    def events(self, data: Arrays) -> Array:
        return data["captures"].any(2)

    def _trials(self, data: Arrays) -> Array:
        """[row, caught or missed, occasion, behaviour, season], in the seasons with a capture, and up to any loss."""
        caught = data["captures"] > 0
        before = jnp.cumsum(caught, 2) - caught
        is_gone = (data["lost"][:, None] & (data["stop"][:, None] == jnp.arange(caught.shape[1])))[..., None]
        made = caught.any(2, keepdims=True) & ~(is_gone & (before == caught.sum(2, keepdims=True)))
        by_behaviour = jnp.stack([made & (before == 0), made & (before > 0)], 2)
        return jnp.stack([by_behaviour & caught[:, :, None], by_behaviour & ~caught[:, :, None]], 1).swapaxes(2, 4)

    def reduce(self, observed: Arrays) -> Arrays:
        data, freq = super().reduce(observed), observed["freq"]
        kind = data["kind"]
        trials = tally(kind, self._trials(observed | data) * freq[:, None, None, None, None], self.shape[2])
        caught = tally(kind, data["events"] * freq[:, None], self.shape[2]).T
        return data | {"trials": jnp.moveaxis(trials, 0, -1), "caught": caught}

    def _log_within(self, params: Arrays, trials: Array, caught: Array, kind: Array | slice = slice(None)) -> Array:
        """The captures within the seasons, given that each had one, for each kind or row."""
        p, seen = self._capture(params), -jnp.expm1(self._log_missed(params))
        log_yes, log_no, seen = (of_kinds(each, kind) for each in (p.log_yes, p.log_no, seen))
        return (trials[0] * log_yes + trials[1] * log_no).sum((0, 1, 2)) - count_log(caught, seen).sum(0)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return super().log_likelihood(params, data) + self._log_within(params, data["trials"], data["caught"]).sum()

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        trials, kind = jnp.moveaxis(self._trials(data), 0, -1), data["kind"]
        return super().pointwise(params, data)[0] + self._log_within(
            params, trials, data["events"].T, kind
        ), 1.0 * data["freq"]

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The number of captures, as in MARK."""
        return jnp.sum(1.0 * data["freq"] * data["captures"].sum((1, 2)))

    def step(self, key: Array, rates: Arrays, state: Array) -> tuple[Array, Array]:
        """Its event says only that it is present. The captures come after."""
        survives, is_away = happens(
            key, state, rates["phi"], jnp.where(state == AWAY, rates["stay_away"], rates["leave"])
        )
        state = jnp.where(survives & (state != DEAD), jnp.where(is_away, AWAY, PRESENT), DEAD)
        return state, 1 * (state == PRESENT)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        life_key, first_key, again_key, others_key = jax.random.split(key, 4)
        kind, state = self.kind[self.animals], jnp.full(len(self.animals), PRESENT)
        present = self.follow(life_key, self.rates(params), state, state + 1) > 0
        first_p, again_p = jnp.moveaxis(of_kinds(self._capture(params).yes, kind), 1, 0)

        # The occasion of each season's first capture, or one past them all. In the season of marking there is one.
        unmarked = jnp.concatenate([jnp.ones_like(first_p[:1]), jnp.cumprod(1 - first_p, 0)])
        is_marking = jnp.arange(len(present))[:, None] == self.first[self.animals]
        first_here = jnp.broadcast_to(unmarked[:-1] * first_p, (len(first_p), *present.shape))
        chances = jnp.concatenate([first_here, jnp.where(is_marking, 0, unmarked[-1])[None]])
        first, occasion = (
            jax.random.categorical(first_key, jnp.log(chances), axis=0),
            jnp.arange(len(first_p))[:, None, None],
        )
        again = jax.random.bernoulli(again_key, again_p, first_here.shape)
        caught = (present & ((occasion == first) | ((occasion > first) & again))).swapaxes(0, 1).reshape(-1, len(state))
        captures, rest = self.with_losses(caught, caught)
        captures = captures.reshape(len(state), len(present), -1)

        # Animals like one that was caught were present in a geometric number, of which it was the last.
        is_caught = captures.any(2).T
        took = jax.random.geometric(others_key, jnp.where(is_caught, jnp.minimum(first_here.sum(0), 1), 1))
        return {"captures": captures} | rest, {"N": self._by_group(is_caught * jnp.maximum(took, 1), self.group[kind])}

    def _by_group(self, values: Array, group: np.ndarray) -> Array:
        return tally(group, values.T, int(np.prod(self.groups))).reshape(*self.groups, -1)

    def _log_seen(self, params: Arrays, data: Arrays) -> Array:
        return jnp.log(jnp.where(data["caught"] > 0, -jnp.expm1(self._log_missed(params)), 1))

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        (path_key, count_key), caught = jax.random.split(key), data["caught"]
        missed = draw_failures(count_key, jnp.maximum(caught, 1), self._log_seen(params, data))
        return super().latents(path_key, params, data) | {
            "N": self._by_group(caught + (caught > 0) * missed, self.group)
        }

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        """Horvitz and Thompson's."""
        each = jnp.exp(-self._log_seen(params, data))
        total, variance = (self._by_group(data["caught"] * one, self.group) for one in (each, each * (each - 1)))
        return {"N": (total, variance)}

    def number_seen(self, data: Arrays) -> Arrays:
        return {"N": self._by_group(data["caught"], self.group)}

    def moment_limits(self) -> dict[str, np.ndarray]:
        caught, shape = self.observed["captures"] > 0, (len(self.watched), 2, self.shape[0] + 1, self.shape[2])
        row, season, occasion = again = np.nonzero(
            caught & (caught.reshape(len(caught), -1).cumsum(1) > 1).reshape(caught.shape)
        )
        recaptures, behaviour = np.zeros(shape), 1 * (caught.cumsum(2)[again] > 1)
        np.add.at(recaptures, (occasion, behaviour, season, self.kind[row]), self.observed["freq"][row])
        is_first, seasons = self.watched & (np.arange(2) == 0)[:, None, None], np.arange(shape[2])[:, None]
        groups = range(int(np.prod(self.groups)))
        places = [is_first & (self.group == group) & (seasons == season) for group in groups for season in seasons]
        return {"N": vanishing_orders(self.p, recaptures, places)}

    def tallies(self, data: Arrays) -> Arrays:
        """Heterogeneity shows in the number of captures within a season."""
        freq, times = 1.0 * data["freq"], data["captures"].sum(2)
        return survival.capture_tallies(data["events"], freq) | {
            "captures within a season": tally(times.ravel(), jnp.repeat(freq, times.shape[1]), len(self.watched) + 1)[
                1:
            ],
            "captures by season and occasion": jnp.einsum("i,isj->sj", freq, 1.0 * data["captures"]),
        }

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return self.doubts

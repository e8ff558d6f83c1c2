"""The Cormack-Jolly-Seber model (Lebreton and others 1992; Link and Barker 2010, section 11.3).

    alive[i, t + 1] ~ Bernoulli(alive[i, t] phi[i, t] ^ interval[t])    from animal i's first release on
    y[i, t]         ~ Bernoulli(alive[i, t] p[i, t])                    if it was looked for

An animal that is lost on capture is followed no further. With `release`, each capture is a trial of that too. The
forward filter gives each history's probability. The sampler uses the same likelihood through the margins of the
m-array, kept for each kind of animal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.families.open.cjs.coordinates import Ridges
from jaxeco.families.open.survival import Chance, of_kinds
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, static


class CJSStudy(Study):
    """Animals of one `kind` share their parameters and gaps, so the likelihood has terms for kinds and not animals."""

    phi: Predictor  # [interval, kind]
    p: Predictor  # [interval, kind], at the interval's end
    intervals: np.ndarray | None  # [interval, 1]
    watched: np.ndarray | None  # [interval, kind], at the interval's end
    shape: tuple[int, int] = static()
    kind: np.ndarray  # [animal]
    first: np.ndarray  # [animal]
    removal: np.ndarray  # [animal]: in a simulation, a capture from this occasion on is a loss
    end: np.ndarray  # [animal]: the last occasion on which it is looked for
    release: Predictor | None = None  # [occasion, kind]
    shares: np.ndarray | None = None  # [*group, interval, kind]: the weights with which lambda and tau are reported
    ridges: Ridges | None = None

    def looked_for(self, watched: np.ndarray) -> np.ndarray:
        return watched & (np.arange(watched.shape[1]) <= self.end[:, None])

    def _chances(self, params: Arrays, kinds: np.ndarray | slice = slice(None)) -> tuple[Chance, Chance]:
        phi = survival.survival(self.phi.linear(params), self.intervals)
        p = survival.chance(self.p.linear(params), self.watched)
        return phi.spread(self.shape, kinds), p.spread(self.shape, kinds)

    def reduce(self, observed: Arrays) -> Arrays:
        weight = jnp.ones(len(self.kind))
        data = survival.margins(observed["captures"], observed["lost"], weight, self.kind, self.shape[1])
        if self.release is not None:
            data["releases"] = jnp.moveaxis(tally(self.kind, self._releases(observed | data), self.shape[1]), 0, -1)
        return data

    def _releases(self, data: Arrays) -> Array:
        """[animal, released or lost, occasion]"""
        is_loss = data["lost"][:, None] & (jnp.arange(self.shape[0] + 1) == data["last"][:, None])
        return jnp.stack([(data["captures"] > 0) & ~is_loss, is_loss], 1)

    def _log_release(self, params: Arrays, kinds: np.ndarray | slice = slice(None)) -> Array:
        assert self.release is not None
        logit = jnp.broadcast_to(self.release.linear(params), (self.shape[0] + 1, self.shape[1]))
        return jnp.stack(log_probabilities(logit))[..., kinds]

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        total = survival.log_recaptures(*self._chances(params), data)
        return total + jnp.sum(data["releases"] * self._log_release(params)) if self.release else total

    def _counted(self, data: Arrays) -> Array:
        return jnp.where(self.first < jnp.where(data["lost"], data["last"], self.end), 1.0, 0)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        each = survival.filter_histories(*self._chances(params, self.kind), data)
        if self.release is None:
            return each, self._counted(data)
        releases = jnp.moveaxis(self._releases(data), 0, -1) * self._log_release(params, self.kind)
        return each + releases.sum((0, 1)), jnp.ones_like(each)

    @property
    def pointwise_of(self) -> list[str] | None:
        return ["lost"] if self.release else None

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The number of releases before the last occasion, as in MARK."""
        return jnp.sum(1.0 * self._releases(data)[:, 0, :-1])

    def derived(self, params: Arrays) -> Arrays:
        """lambda: caught again, if released now. tau: caught now, if marked earlier and caught now or later."""
        if self.shares is None:
            return {}
        phi, p = self._chances(params)
        again = survival.recur(phi.yes * p.yes, phi.yes * p.no, 0.0, reverse=True)
        total = (self.shares * again).sum(-1)
        return {"lambda": total, "tau": (self.shares * phi.yes * p.yes).sum(-1) / jnp.where(total > 0, total, 1)}

    def _lives(self, last_alive: Array) -> Arrays:
        last_alive = jnp.minimum(last_alive, self.end)
        start = jnp.arange(self.shape[0], dtype=jnp.int32)[:, None]
        marked = (start >= self.first) & (start < last_alive)
        return {"marked_alive": marked.sum(1, dtype=jnp.int32).astype(float), "last_alive": last_alive + 1}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        phi, p = self._chances(params, self.kind)
        time = jnp.arange(self.shape[0] + 1)[:, None]
        caught = jnp.where(time == self.first, 1, jnp.pad(p.yes, ((1, 0), (0, 0))))
        fatal = time >= self.removal
        if self.release is not None:
            key, loss_key = jax.random.split(key)
            fatal = ~jax.random.bernoulli(loss_key, of_kinds(self.release(params), self.kind), caught.shape)
        alive, captures, lost = survival.live(key, self.first, phi.yes, caught, fatal)
        last_alive = self.first + alive.sum(0, dtype=jnp.int32) - 1
        return {"captures": captures.T.astype(jnp.int8), "lost": lost}, self._lives(last_alive)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return self._deaths(key, survival.survival_if_unseen(*self._chances(params)), self.kind, data)

    def _deaths(self, key: Array, lasts: Array, kind: Array | np.ndarray, data: Arrays) -> Arrays:
        """An animal lives on after its last capture while the chance of that, given its history, exceeds a uniform."""
        last, uniform = data["last"].astype(jnp.int32), jax.random.uniform(key, self.kind.shape, jnp.float32)

        def onward(state: tuple[Array, Array], interval: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (alive, last_alive), (start, by_kind) = state, interval
            alive = jnp.where(start >= last, alive * by_kind[kind], alive)
            return (alive, last_alive + ((start >= last) & (uniform < alive))), None

        state = jnp.where(data["lost"], 0.0, 1.0).astype(lasts.dtype), last
        (_, last_alive), _ = jax.lax.scan(onward, state, (jnp.arange(len(lasts), dtype=jnp.int32), lasts))
        return self._lives(last_alive)

    def tallies(self, data: Arrays) -> Arrays:
        return survival.capture_tallies(data["captures"], jnp.ones(len(self.kind)))

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        params, log_prior = super().constrain(position, hidden, data)
        params, change = self.ridges.straightened(params) if self.ridges else (params, 0)
        return params, log_prior + change

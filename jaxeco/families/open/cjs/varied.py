"""The CJS model where detection depends on the last occasion, or differs among animals in a way that nothing measures.

    logit(p[i, t]) = formula[i, t, y[i, t - 1]] + effect[i]

Trap dependence (Pradel 1993) needs no hidden state, since the capture before is known. Only chi, the chance of never
being seen again, has two forms: just after a capture, and later. The effects (Pledger, Pollock and Norris 2003; Gimenez
and Choquet 2010) are distributed as in the closed family, among the animals as they are marked, and are summed out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.families.open import survival
from jaxeco.families.open.cjs.model import CJSStudy
from jaxeco.families.open.survival import Chance
from jaxeco.sums.heterogeneity import Alike
from jaxeco.sums.products import matmul
from jaxeco.terms.gamma import log_rising
from jaxeco.terms.links import sigmoid
from jaxeco.terms.node import Arrays

MISSED, CAUGHT = 0, -1
"""Places on the axis `previous` of p, which has length 1 without trap dependence."""
MOST_KINDS_MULTIPLIED = 8


class VariedStudy(CJSStudy):
    """p is on [interval, previous, kind]."""

    heterogeneity: Alike

    @property
    def response(self) -> Arrays:
        return {name: self.observed[name] for name in ("captures", "lost")}

    def _phi(self, params: Arrays) -> Chance:
        return survival.survival(self.phi.linear(params), self.intervals).spread(self.shape)

    def _p(self, logit: Array, kinds: np.ndarray | slice = slice(None)) -> Chance:
        """From [interval, previous, kind or animal, effect]."""
        logit = jnp.broadcast_to(logit, (self.shape[0], *logit.shape[1:]))
        return survival.chance(logit, None if self.watched is None else self.watched[:, None, kinds, None])

    def _logit(self, params: Arrays) -> Array:
        logit = self.p.linear(params)
        return jnp.broadcast_to(logit, (*logit.shape[:2], self.shape[1]))[..., None]

    def _steps(self, data: Arrays, rows: Array | slice = slice(None)) -> Arrays:
        """What each animal is known to have done, on [interval, animal] or [interval, previous, animal]."""
        caught, first, last = data["captures"][rows].T > 0, data["first"][rows], data["last"][rows]
        start = jnp.arange(self.shape[0])[:, None]
        alive = (start >= first) & (start < last)
        after = jnp.stack([~caught[:-1], caught[:-1]], 1) & alive[:, None] if self.p.shape[1] > 1 else alive[:, None]
        steps = {"hits": after & caught[1:, None], "misses": after & ~caught[1:, None], "survived": alive}
        steps["released"] = (start == last) & ~data["lost"][rows]
        return {name: 1.0 * each for name, each in steps.items()} | {"kind": jnp.asarray(self.kind)[rows]}

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        return data | {"steps": self._steps(observed | data, observed.get("distinct", slice(None)))}

    def _summed(self, counts: Array, logs: Array, kind: Array) -> Array:
        """[animal, effect], from counts on [..., animal] and logarithms on [..., kind, effect]."""
        counts, logs = counts.reshape(-1, len(kind)), logs.reshape(-1, *logs.shape[-2:])
        if self.shape[1] > MOST_KINDS_MULTIPLIED:
            return (counts[..., None] * logs[:, kind]).sum(0)
        by_kind = counts[:, None] * (kind == jnp.arange(self.shape[1])[:, None])
        return matmul(by_kind.reshape(-1, len(kind)).T, logs.reshape(-1, logs.shape[-1]))

    def _log_joint(self, params: Arrays, steps: Arrays) -> Array:
        """The log-probability of each animal's history together with each of its possible effects."""
        effects, log_shares = self.heterogeneity.effects(params)
        phi, p = Chance(*(part[..., None] for part in self._phi(params))), self._p(self._logit(params) + effects)
        later = survival.recur(phi.no, phi.yes * p.no[:, MISSED], 1.0, reverse=True)
        chi = phi.no + phi.yes * p.no[:, CAUGHT] * jnp.concatenate([later[1:], jnp.ones_like(later[:1])])
        logs = {"hits": p.log_yes, "misses": p.log_no, "survived": phi.log_yes, "released": jnp.log(chi)}
        return sum((self._summed(steps[name], each, steps["kind"]) for name, each in logs.items()), log_shares)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return jnp.sum(data.get("copies", 1) * logsumexp(self._log_joint(params, data["steps"]), 1))

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return logsumexp(self._log_joint(params, self._steps(data)), 1), self._counted(data)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        own_key, life_key = jax.random.split(key)
        p = self.heterogeneity.draw(own_key, params, self._logit(params)[:, :, self.kind, 0].T, len(self.kind)).T
        p = p * (jnp.ones((self.shape[0], 1, 1)) if self.watched is None else self.watched[:, None, self.kind])
        start = jnp.arange(self.shape[0])

        def interval(
            state: tuple[Array, Array], now: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (alive, caught), (time, uniforms, phi, p) = state, now
            alive = alive & ~(caught & (time >= self.removal)) & (uniforms[0] < phi)
            caught = alive & (uniforms[1] < jnp.where(caught, p[CAUGHT], p[MISSED]))
            state = alive | (time + 1 == self.first), caught | (time + 1 == self.first)
            return state, state

        uniforms = jax.random.uniform(life_key, (len(start), 2, len(self.kind)))
        marked = jnp.asarray(self.first == 0)
        later = jax.lax.scan(interval, (marked, marked), (start, uniforms, self._phi(params).yes[:, self.kind], p))[1]
        alive, captures = (jnp.concatenate([marked[None], each]) for each in later)
        lost = (captures & (jnp.arange(len(captures))[:, None] >= self.removal)).any(0)
        last_alive = self.first + alive.sum(0, dtype=jnp.int32) - 1
        return {"captures": captures.T.astype(jnp.int8), "lost": lost}, self._lives(last_alive)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """Each animal's effect given its history, and then its death given both."""
        effect_key, death_key = jax.random.split(key)
        drawn = jax.random.categorical(effect_key, self._log_joint(params, self._steps(data)))
        own = self._logit(params)[:, :, self.kind] + self.heterogeneity.effects(params)[0][drawn, None]
        is_next = jnp.arange(self.shape[0])[:, None] == data["last"]
        p = Chance(
            *(jnp.where(is_next, part[:, CAUGHT, :, 0], part[:, MISSED, :, 0]) for part in self._p(own, self.kind))
        )
        lasts = survival.survival_if_unseen(self._phi(params).spread(self.shape, self.kind), p)
        return self._deaths(death_key, lasts, jnp.arange(len(self.kind)), data)

    def derived(self, params: Arrays) -> Arrays:
        return self.heterogeneity.derived(params)


class BetaStudy(VariedStudy):
    """An animal keeps one p, from Beta(p theta, (1 - p) theta). Given its death, its captures are beta-binomial."""

    def _log_joint(self, params: Arrays, steps: Arrays) -> Array:
        """Here the sum is over the last occasion at which the animal was alive."""
        kind, theta = steps["kind"], params["heterogeneity_theta"]
        phi, logit = self._phi(params).spread(self.shape, kind), self._logit(params)[0, 0, kind, 0]
        is_open = jnp.cumsum(steps["released"], 0)
        tried = 1.0 if self.watched is None else self.watched[:, kind]

        def by_occasion(values: Array) -> Array:
            return jnp.pad(jnp.cumsum(is_open * values, 0), ((1, 0), (0, 0)))

        hits = steps["hits"].sum((0, 1))
        misses = (steps["misses"][:, 0] * tried).sum(0) + by_occasion(tried * jnp.ones_like(is_open))
        log_captures = log_rising(theta * sigmoid(logit), hits) + log_rising(theta * sigmoid(-logit), misses)
        log_life = (steps["survived"] * phi.log_yes).sum(0) + by_occasion(phi.log_yes)
        log_death = jnp.pad(jnp.where(is_open > 0, phi.log_no, -jnp.inf), ((0, 1), (0, 0)))
        return (log_life + log_death + log_captures - log_rising(theta, hits + misses)).T

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        drawn = jax.random.categorical(key, self._log_joint(params, self._steps(data)))
        return self._lives(jnp.where(data["lost"], data["last"], drawn).astype(jnp.int32))

    def moment_limits(self) -> dict[str, float]:
        return self.heterogeneity.moment_limits()

"""Survival of animals or nests whose fates are known (Pollock and others 1989; Dinsmore, White and Knopf 2002).

    alive[i, t + 1] ~ Bernoulli(alive[i, t] S[i, t] ^ interval[t])    while i is followed

A check tells whether i is still alive. So it gives the product of S over the intervals that it is known to have
survived and, if it died, 1 minus the product over those between its last two checks. With a check at the end of every
interval, that is the known-fate model. With days for intervals and a check every few, it is that of nest survival.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import log1mexp, tally
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, static


class FateStudy(Study):
    """The data are `survived` and `died` on [row, interval]. The second marks all the intervals between two checks."""

    S: Predictor  # [cell]: the distinct values that S takes
    cell: np.ndarray  # [row, interval]
    lengths: np.ndarray  # [interval]
    entry: np.ndarray  # [row]
    since: np.ndarray  # [row, interval], for simulations: the first interval after the last check before this one
    until: np.ndarray  # the interval at whose end the next check comes, or -1 where it is not followed
    animals: np.ndarray  # [animal]: its row
    longest: int = static()  # The most intervals between two checks
    bins: tuple[int, int] = static()  # Those of the tallies: their number, and the intervals in each
    typical: Predictor | None  # [interval, group]: S over the span for which overall survival is reported
    spanned: np.ndarray  # [interval, 1]: the lengths of those intervals
    overall: tuple[str, tuple[int, ...]] = static()  # Its name and shape

    def _log_s(self, params: Arrays) -> Array:
        return log_probabilities(self.S.linear(params))[0]

    def _window(self, data: Arrays, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The cells and lengths [interval, row] of the intervals in one of which each died. Others have no length."""
        died, row = data["died"][rows], data["row"][rows]
        step = jnp.arange(self.longest)[:, None]
        time = jnp.minimum(died.argmax(1) + step, len(self.lengths) - 1)
        return jnp.asarray(self.cell)[row, time], (step < died.sum(1)) * jnp.asarray(self.lengths)[time]

    def _log_deaths(self, params: Arrays, cells: Array, lengths: Array) -> Array:
        died = lengths.any(0)
        return jnp.where(died, log1mexp(jnp.where(died, (self._log_s(params)[cells] * lengths).sum(0), -1)), 0)

    @property
    def response(self) -> Arrays:
        return {name: self.observed[name] for name in ("survived", "died", "freq")}

    def reduce(self, observed: Arrays) -> Arrays:
        lived = observed["survived"] * observed["freq"][:, None] * self.lengths
        exposure = tally(jnp.asarray(self.cell)[observed["row"]].ravel(), lived.ravel(), self.S.shape[0])
        return {"exposure": exposure, "window": self._window(observed, observed.get("distinct", slice(None)))}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        deaths = data["copies" if "copies" in data else "freq"] * self._log_deaths(params, *data["window"])
        return jnp.sum(data["exposure"] * self._log_s(params)) + deaths.sum()

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        lived = self._log_s(params)[jnp.asarray(self.cell)[data["row"]]] * data["survived"] * self.lengths
        return lived.sum(1) + self._log_deaths(params, *self._window(data)), 1.0 * data["freq"]

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The intervals survived, and one for each death, as in MARK."""
        return jnp.sum(1.0 * data["freq"] * (data["survived"].sum(1) + data["died"].any(1)))

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        since, until = self.since[self.animals], self.until[self.animals]
        chance = self.S(params)[self.cell[self.animals]] ** self.lengths
        dies = (until >= 0) & ~jax.random.bernoulli(key, chance)
        death = jnp.where(dies.any(1), dies.argmax(1), len(self.lengths))[:, None]
        fates = {"survived": (until >= 0) & (until < death), "died": (since <= death) & (death <= until)}
        return fates | {"freq": jnp.ones(len(death), int), "row": self.animals}, {}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """The last occasion at which each was alive while it was followed, counted from 1."""
        cells, lengths = self._window(data)
        dead_by = -jnp.expm1(jnp.cumsum(self._log_s(params)[cells] * lengths, 0))
        outlived = (dead_by < jax.random.uniform(key, dead_by.shape[1:]) * dead_by[-1]).sum(0)
        last = len(self.lengths) - data["survived"][:, ::-1].argmax(1)
        return {"last_alive": 1 + jnp.where(data["died"].any(1), data["died"].argmax(1) + outlived, last)}

    def derived(self, params: Arrays) -> Arrays:
        if self.typical is None:
            return {}
        log_s = log_probabilities(self.typical.linear(params))[0]
        return {self.overall[0]: jnp.exp((log_s * self.spanned).sum(0)).reshape(self.overall[1])}

    def tallies(self, data: Arrays) -> Arrays:
        """Each death counts at the middle of its window."""
        died, (count, width) = data["died"], self.bins
        time, deaths = died.argmax(1) + died.sum(1) // 2, data["freq"] * died.any(1)
        waited = jnp.maximum(time - self.entry[data["row"]], 0)
        return {
            "deaths by time": tally(time // width, deaths, count),
            "deaths by time since entry": tally(waited // width, deaths, count),
        }

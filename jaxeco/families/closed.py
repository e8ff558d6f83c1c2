"""Closed populations (Otis and others 1978; Link and Barker 2010, chapter 9).

    y[i, t] ~ Bernoulli(p[i, t])    for each of N animals; those never caught are unknown

p may change with `time` (Mt) and after the first capture (`behaviour`, Mb). Under beta heterogeneity (Mh) each animal
has its own p ~ Beta(p theta, (1 - p) theta). N is summed out, and drawn afterwards.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from xarray import Variable

from jaxeco.data.histories import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.family import Family, formula, option
from jaxeco.families.study import Study
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.grid import Grid
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.numerics import log1mexp, log_probabilities, tally
from jaxeco.terms.population import PopulationSize
from jaxeco.terms.predictor import Predictor
from jaxeco.terms.priors import POSITIVE, Priors


class Closed(Family):
    name = "closed"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}

    p: str = formula()
    heterogeneity: str | None = option(None, "beta")

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_histories(design["occasions"])

    def table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        caught = simulated["captures"][(simulated["freq"] > 0) & simulated["captures"].any(1)]
        return pd.DataFrame(caught, columns=[f"y{label}" for label in survey.coords["occasion"]])

    def study(self, survey: Survey, priors: Priors) -> Study:
        occasions = survey.size("occasion")
        states = Survey(
            survey.layout, survey.name, survey.coords | {"state": ["first", "again"]}, {}, survey.covariates
        )
        grid = Grid.over(states, "state", "occasion").with_axis("time", "occasion")
        grid = grid.with_factor("behaviour", Variable("state", [0, 1]), ["first", "again"])
        p = Predictor.of("p", self.p, grid.where(np.arange(occasions) >= np.array([[0], [1]])), priors)
        theta = None
        if self.heterogeneity == "beta":
            if p.shape != (1, 1):
                raise InputError('Beta heterogeneity needs p = "~ 1".')
            theta = Parameter.of("heterogeneity_theta", priors, "HalfStudentT(2, 5)", allowed=POSITIVE)
        return ClosedStudy(
            total=PopulationSize.of("N", priors),
            p=p,
            theta=theta,
            occasions=occasions,
            observed={name: survey.observed[name].values for name in ("captures", "freq")},
            reports={"animals by number of captures": Quantity({"captures": numbered(1, occasions)}, role="tally")},
        )


class ClosedStudy(Study):
    total: PopulationSize
    p: Predictor  # [state, occasion]
    theta: Parameter | None
    occasions: int = static()

    def _trials(self, captures: Array) -> tuple[Array, Array]:
        """Captures and misses [animal, state, occasion]."""
        marked = jnp.cumsum(captures, 1) > captures
        state = jnp.stack([~marked, marked], 1)
        return state * captures[:, None], state * (1 - captures[:, None])

    def reduce(self, observed: Arrays) -> Arrays:
        times = observed["captures"].sum(1, dtype=int)
        weight = observed["freq"] * (times > 0).astype(float)
        hits, misses = (jnp.tensordot(weight, trials.astype(float), 1) for trials in self._trials(observed["captures"]))
        by_times = tally(times, weight, self.occasions + 1)
        return {"weight": weight, "seen": weight.sum(), "hits": hits, "misses": misses, "by_times": by_times}

    def _log_by_times(self, params: Arrays) -> Array:
        """Under beta heterogeneity, the log-probability of one history with 0, 1, ... captures."""
        p, theta = self.p(params)[0, 0], params["heterogeneity_theta"]
        steps = np.arange(self.occasions)
        before = (steps < np.arange(self.occasions + 1)[:, None]).astype(float)
        rising = before @ jnp.log(p * theta + steps) + before[::-1] @ jnp.log((1 - p) * theta + steps)
        return rising - jnp.log(theta + steps).sum()

    def _log_seen(self, params: Arrays) -> Array:
        if self.theta is not None:
            p, theta = self.p(params)[0, 0], params["heterogeneity_theta"]
            return log1mexp(jnp.log1p(-p * theta / (theta + np.arange(self.occasions))).sum())
        return log1mexp(jnp.broadcast_to(log_probabilities(self.p.linear(params))[1][0], (self.occasions,)).sum())

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        if self.theta is not None:
            histories = data["by_times"] @ self._log_by_times(params)
        else:
            log_p, log_q = log_probabilities(self.p.linear(params))
            histories = jnp.sum(data["hits"] * log_p + data["misses"] * log_q)
        return histories + self.total.log_marginal(data["seen"], self._log_seen(params))

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        if self.theta is not None:
            histories = self._log_by_times(params)[data["captures"].sum(1)]
        else:
            (hits, misses), (log_p, log_q) = self._trials(data["captures"]), log_probabilities(self.p.linear(params))
            histories = jnp.sum(hits * log_p + misses * log_q, (1, 2))
        return histories - self._log_seen(params), data["weight"]

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        animals = self.total.capacity
        own_key, capture_key = jax.random.split(key)
        first, again = jnp.broadcast_to(self.p(params), (2, self.occasions))
        if self.theta is not None:
            theta = params["heterogeneity_theta"]
            first = again = jax.random.beta(own_key, first[0] * theta, (1 - first[0]) * theta, (animals, 1))
        luck = jax.random.uniform(capture_key, (animals, self.occasions))
        marked = jnp.cumsum(luck < first, 1) > (luck < first)
        captures = luck < jnp.where(marked, again, first)
        return {"captures": captures.astype(jnp.int8), "freq": (jnp.arange(animals) < params["N"]).astype(int)}, {}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return {"N": self.total.draw_given(key, data["seen"], self._log_seen(params))}

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        return {"N": self.total.estimate(data["seen"], self._log_seen(params))}

    def tallies(self, data: Arrays) -> Arrays:
        return {"animals by number of captures": data["by_times"][1:]}

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.observed["freq"].sum(), source)

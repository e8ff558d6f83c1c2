"""The Cormack-Jolly-Seber model (Lebreton and others 1992; Link and Barker 2010, section 11.3).

    alive[i, t + 1] ~ Bernoulli(alive[i, t] phi[i, t] ^ interval[t])    from animal i's first release on
    y[i, t]         ~ Bernoulli(alive[i, t] p[i, t])

An animal that is lost on capture is followed no further. The forward filter gives each history's probability. The
sampler uses the same likelihood through the margins of the m-array, kept for each kind of animal.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from xarray import Variable

from jaxeco.data.histories import blank_histories, histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.family import Family, formula, with_observed
from jaxeco.families.study import Study
from jaxeco.terms import markov
from jaxeco.terms.grid import Grid
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.numerics import count_log, log_probabilities, sigmoid, tally
from jaxeco.terms.predictor import Predictor, group_units
from jaxeco.terms.priors import Priors


class CJS(Family):
    name = "cjs"
    layout = "releases"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = ("releases",)

    phi: str = formula()
    p: str = formula()

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        occasions = design["occasions"]
        first = np.repeat(np.arange(occasions - 1), whole_number(design.get("releases"), "releases in [design]", 1))
        return with_observed(
            blank_histories(occasions, len(first)), {"captures": np.eye(occasions)[first], "freq": np.ones(len(first))}
        )

    def table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return histories_table(with_observed(_one_row_an_animal(survey), simulated))

    def study(self, survey: Survey, priors: Priors) -> Study:
        survey = _one_row_an_animal(survey)
        captures, lost = survey.observed["captures"].values, survey.observed["lost"].values
        animals, occasions = captures.shape
        if occasions < 2:
            raise InputError(f"{survey.name}: survival needs two occasions or more.")
        first = captures.argmax(1)
        removal = np.where(lost, occasions - 1 - captures[:, ::-1].argmax(1), occasions)
        time = np.arange(occasions)
        grid = Grid.over(survey, "animal", "occasion").with_axis("time", "occasion")
        grid = grid.with_factor("cohort", Variable("animal", first), survey.coords["occasion"])
        age = np.maximum(time - first[:, None], 0)
        grid = grid.with_factor("age", Variable(("animal", "occasion"), age), numbered(0, occasions - 1))
        followed = (time[:-1] >= first[:, None]) & (time[:-1] < removal[:, None])
        phi = Predictor.of("phi", self.phi, grid.cut("occasion", slice(None, -1)).where(followed), priors)
        p = Predictor.of("p", self.p, grid.cut("occasion", slice(1, None)).where(followed), priors)
        examples, kind = group_units(animals, phi, p)
        intervals = np.array(survey.facts["intervals"], float)[:, None]
        return CJSStudy(
            phi=phi.take(examples).transposed(),
            p=p.take(examples).transposed(),
            intervals=None if np.all(intervals == 1) else intervals,
            occasions=occasions,
            kind=kind,
            first=first,
            removal=removal,
            observed={"captures": captures, "lost": lost},
            reports={"animals by number of captures": Quantity({"captures": numbered(1, occasions)}, role="tally")},
        )


def _one_row_an_animal(survey: Survey) -> Survey:
    rows = np.repeat(np.arange(survey.size("animal")), survey.observed["freq"].values)

    def expanded(variables: dict[str, Variable]) -> dict[str, Variable]:
        return {name: values.isel(animal=rows, missing_dims="ignore") for name, values in variables.items()}

    return Survey(
        survey.layout,
        survey.name,
        survey.coords | {"animal": [survey.coords["animal"][row] for row in rows]},
        expanded(survey.observed) | {"freq": Variable("animal", np.ones(len(rows), int))},
        expanded(survey.covariates),
        survey.facts,
        None if survey.lines is None else survey.lines[rows],
    )


class CJSStudy(Study):
    phi: Predictor  # [interval, kind]
    p: Predictor  # [interval, kind], at the interval's end
    intervals: np.ndarray | None  # [interval, 1]
    occasions: int = static()
    kind: np.ndarray  # [animal]
    first: np.ndarray  # [animal]
    removal: np.ndarray  # [animal]: from this occasion on, a capture is a loss

    @property
    def kinds(self) -> int:
        return max(self.phi.shape[1], self.p.shape[1])

    def reduce(self, observed: Arrays) -> Arrays:
        captures = observed["captures"]
        occasions = captures.shape[1]
        start = jnp.arange(occasions - 1)
        last = occasions - 1 - captures[:, ::-1].argmax(1)
        known_alive = (start >= self.first[:, None]) & (start < last[:, None])
        by_animal = {
            "caught": known_alive * captures[:, 1:],
            "missed": known_alive * (1 - captures[:, 1:]),
            "never_again": (start == last[:, None]) & ~observed["lost"][:, None],
        }
        return {"last": last} | {name: tally(self.kind, counts, self.kinds).T for name, counts in by_animal.items()}

    def _survival(self, params: Arrays) -> tuple[Array, Array, Array]:
        """Over each whole interval: log(phi), phi and 1 - phi."""
        logit = self.phi.linear(params)
        log_phi = log_probabilities(logit)[0]
        if self.intervals is None:
            return log_phi, sigmoid(logit), sigmoid(-logit)
        log_phi = log_phi * self.intervals
        return log_phi, jnp.exp(log_phi), -jnp.expm1(log_phi)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        (log_phi, phi, dies), logit_p = self._survival(params), self.p.linear(params)
        log_p, log_q = log_probabilities(logit_p)
        shape = data["caught"].shape

        def earlier(chi: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            chi = interval[0] + interval[1] * chi
            return chi, chi

        steps = jnp.broadcast_to(dies, shape), jnp.broadcast_to(phi * sigmoid(-logit_p), shape)
        chi = jax.lax.scan(earlier, jnp.ones(shape[1]), steps, reverse=True)[1]
        return jnp.sum(
            data["caught"] * (log_phi + log_p)
            + data["missed"] * (log_phi + log_q)
            + count_log(data["never_again"], chi)
        )

    def _by_animal(self, by_kind: Array) -> Array:
        return jnp.broadcast_to(by_kind, (self.occasions - 1, self.kinds))[:, self.kind]

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        caught = data["captures"][:, 1:].T > 0
        start = jnp.arange(len(caught))[:, None]
        followed = (start >= self.first) & ((start < data["last"]) | ~data["lost"])
        _, phi, dies = (self._by_animal(part) for part in self._survival(params))
        log_p, log_q = (self._by_animal(part) for part in log_probabilities(self.p.linear(params)))
        phi, dies = jnp.where(followed, phi, 1), jnp.where(followed, dies, 0)
        transitions = jnp.stack([jnp.stack([phi, dies], 1), jnp.stack([0 * phi, 0 * phi + 1], 1)], 1)
        emissions = followed[:, None] & jnp.ones((2, 1), bool)
        emissions = jnp.where(
            emissions, jnp.stack([jnp.where(caught, log_p, log_q), jnp.where(caught, -jnp.inf, 0)], 1), 0
        )
        log_likelihood, _ = markov.forward(
            jnp.array([[1.0], [0.0]]), transitions, jnp.concatenate([jnp.zeros_like(emissions[:1]), emissions])
        )
        return log_likelihood, followed.any(0).astype(float)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        survival_key, capture_key = jax.random.split(key)
        time = jnp.arange(self.occasions)[:, None]
        survives = jax.random.bernoulli(survival_key, self._by_animal(self._survival(params)[1]))
        alive = jnp.cumsum(~survives & (time[:-1] >= self.first), 0) == 0
        again = alive & (time[:-1] >= self.first) & jax.random.bernoulli(capture_key, self._by_animal(self.p(params)))
        captures = jnp.pad(again, ((1, 0), (0, 0))) | (time == self.first)
        losses = captures & (time >= self.removal)
        captures &= jnp.cumsum(losses, 0) == losses
        return {"captures": captures.T.astype(jnp.int8), "lost": losses.any(0)}, {}

    def tallies(self, data: Arrays) -> Arrays:
        return {"animals by number of captures": tally(data["captures"].sum(1, dtype=int) - 1, 1, self.occasions)}

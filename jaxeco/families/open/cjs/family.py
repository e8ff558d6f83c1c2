"""The Cormack-Jolly-Seber model (Lebreton and others 1992; Link and Barker 2010, section 11.3).

    alive[i, t + 1] ~ Bernoulli(alive[i, t] phi[i, t] ^ interval[t])    from animal i's first release on
    y[i, t]         ~ Bernoulli(alive[i, t] p[i, t])                    if it was looked for

An animal that is lost on capture is followed no further. The forward filter gives each history's probability. The
sampler uses the same likelihood through the margins of the m-array, kept for each kind of animal.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from xarray import Variable

from jaxeco.data.layouts.histories.reader import blank_histories, histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.open import surveys as open_surveys
from jaxeco.families.open import survival
from jaxeco.families.open.cjs.coordinates import Ridges
from jaxeco.families.open.survival import Chance
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.lending import lend, with_units
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.predictor import Predictor, group_units
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors

MOST_ANIMALS = 1_000_000
MOST_CELLS = 20_000_000


class CJS(Family):
    """`phi` and `p` take covariates of animals and of occasions, and the terms `time`, `cohort` and `age`."""

    name = "cjs"
    layout = "releases"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = ("releases", "intervals")

    phi: str = formula()
    p: str = formula()

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        occasions = design["occasions"]
        releases = open_surveys.planned_releases(design, occasions - 1)
        _check_size("The design", releases.sum(), occasions)
        first = np.repeat(np.arange(len(releases)), releases)
        survey = open_surveys.with_planned_intervals(blank_histories(occasions, len(first)), design, self.data)
        return with_observed(survey, {"captures": first[:, None] == np.arange(occasions)})

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        """On the same occasions, each cohort is made of the real one's animals, with their gaps and losses."""
        design, animals = open_surveys.beside(design, real), _one_row_an_animal(real)
        is_same = design["occasions"] == real.size("occasion")
        if is_same and "releases" not in design:
            return open_surveys.retimed(animals, design)
        planned = self.plan(design)
        first, wanted = (each.observed["captures"].values.argmax(1) for each in (animals, planned))
        if not (is_same and np.isin(wanted, first).all()):
            return lend(planned, real, ())
        shuffled = np.random.default_rng(0).permutation(len(first))
        cohorts = zip(*np.unique(wanted, return_counts=True), strict=True)
        rows = np.concatenate([np.resize(shuffled[first[shuffled] == at], count) for at, count in cohorts])
        return open_surveys.retimed(with_units(animals, rows), design)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        animals = with_observed(_one_row_an_animal(survey), simulated)
        if survey.observed["lost"].values.any():
            study = self.study(survey, Priors(self.priors))
            animals.observed["watched"] = Variable(("animal", "occasion"), study.looked_for(_watched(animals)))
        return histories_table(animals)

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        return open_surveys.tables_by_group(survey, {"phi": self.phi, "p": self.p})

    def study(self, survey: Survey, priors: Priors) -> "CJSStudy":
        intervals, survey = open_surveys.intervals_of(survey), _one_row_an_animal(survey)
        captures, lost, watched = survey.observed["captures"].values, survey.observed["lost"].values, _watched(survey)
        animals, occasions = captures.shape
        first, removal, end = captures.argmax(1), np.where(lost, _last(captures), occasions), _last(watched)
        start = np.arange(occasions - 1)
        followed = (start >= first[:, None]) & (start < np.minimum(removal, end)[:, None])
        if not followed.any():
            raise InputError(
                f"{survey.name}: no animal was released and then looked for, so nothing tells of survival. "
                "Check the histories, and the column lost."
            )
        grid = open_surveys.cohort_grid(survey, "animal", first)
        phi = Predictor.of("phi", self.phi, grid.cut("occasion", slice(None, -1)).where(followed), priors)
        p = Predictor.of("p", self.p, grid.cut("occasion", slice(1, None)).where(followed & watched[:, 1:]), priors)

        # In a simulation, an animal may escape the capture that removed it. It is followed while it has parameters.
        stranded = (start >= removal[:, None]) & ~(_has_value(phi) & (_has_value(p) | ~watched[:, 1:]))
        end = np.where(stranded.any(1), np.minimum(stranded.argmax(1), end), end)
        tried = (watched[:, 1:] & (start < end[:, None])) | (start < first[:, None])
        examples, kind = group_units(animals, phi, p, tried)
        return CJSStudy(
            phi=phi.take(examples).transposed(),
            p=p.take(examples).transposed(),
            intervals=intervals,
            watched=None if tried.all() else np.ascontiguousarray(tried[examples].T),
            shape=(occasions - 1, len(examples)),
            kind=kind,
            first=first.astype(np.int32),
            removal=removal.astype(np.int32),
            end=end.astype(np.int32),
            ridges=Ridges.of(phi, p, followed & watched[:, 1:], 1 if intervals is None else intervals[-1, 0]),
            observed={"captures": captures, "lost": lost},
            reports={
                "marked_alive": Quantity({"time": survey.coords["occasion"][1:]}, whole=True),
                "last_alive": Quantity({"animal": survey.coords["animal"]}, whole=True, role="unit"),
                **survival.tally_labels(survey.coords["occasion"]),
            },
        )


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
    ridges: Ridges | None

    def looked_for(self, watched: np.ndarray) -> np.ndarray:
        return watched & (np.arange(watched.shape[1]) <= self.end[:, None])

    def _chances(self, params: Arrays, kinds: np.ndarray | slice = slice(None)) -> tuple[Chance, Chance]:
        phi = survival.survival(self.phi.linear(params), self.intervals)
        p = survival.chance(self.p.linear(params), self.watched)
        return phi.spread(self.shape, kinds), p.spread(self.shape, kinds)

    def reduce(self, observed: Arrays) -> Arrays:
        weight = jnp.ones(len(self.kind))
        return survival.margins(observed["captures"], observed["lost"], weight, self.kind, self.shape[1])

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return survival.log_recaptures(*self._chances(params), data)

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        is_followed = self.first < jnp.where(data["lost"], data["last"], self.end)
        return survival.filter_histories(*self._chances(params, self.kind), data)[0], jnp.where(is_followed, 1.0, 0)

    def _lives(self, last_alive: Array) -> Arrays:
        last_alive = jnp.minimum(last_alive, self.end)
        start = jnp.arange(self.shape[0], dtype=jnp.int32)[:, None]
        marked = (start >= self.first) & (start < last_alive)
        return {"marked_alive": marked.sum(1, dtype=jnp.int32).astype(float), "last_alive": last_alive + 1}

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        phi, p = self._chances(params, self.kind)
        time = jnp.arange(self.shape[0] + 1)[:, None]
        caught = jnp.where(time == self.first, 1, jnp.pad(p.yes, ((1, 0), (0, 0))))
        alive, captures, lost = survival.live(key, self.first, phi.yes, caught, time >= self.removal)
        last_alive = self.first + alive.sum(0, dtype=jnp.int32) - 1
        return {"captures": captures.T.astype(jnp.int8), "lost": lost}, self._lives(last_alive)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """An animal lives on after its last capture while the chance of that, given its history, exceeds a uniform."""
        lasts = survival.survival_if_unseen(*self._chances(params))
        last, uniform = data["last"].astype(jnp.int32), jax.random.uniform(key, self.kind.shape, jnp.float32)

        def onward(state: tuple[Array, Array], interval: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (alive, last_alive), (start, by_kind) = state, interval
            alive = jnp.where(start >= last, alive * by_kind[self.kind], alive)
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


def _last(cells: np.ndarray) -> np.ndarray:
    return cells.shape[1] - 1 - cells[:, ::-1].argmax(1)


def _watched(survey: Survey) -> np.ndarray:
    return survey.arrays().get("watched", np.ones(survey.observed["captures"].shape, bool))


def _has_value(predictor: Predictor) -> np.ndarray:
    return predictor.known if predictor.groups else predictor.design.index >= 0


def _check_size(name: str, animals: int, occasions: int) -> None:
    if animals > min(MOST_ANIMALS, MOST_CELLS // occasions):
        raise InputError(
            f"{name} comes to {animals:,} animals on {occasions:,} occasions. The cjs family follows each animal, and "
            f"takes {MOST_ANIMALS:,} at most, or {MOST_CELLS:,} animals times occasions. Check the counts."
        )


def _one_row_an_animal(survey: Survey) -> Survey:
    """The animals of row 7, if it stands for several, are labelled 7#1, 7#2, ..."""
    freq = survey.observed["freq"].values
    _check_size(survey.name, int(freq.sum()), survey.size("occasion"))
    rows = np.repeat(np.arange(len(freq)), freq)
    labels = [
        label if count == 1 else f"{label}#{number + 1}"
        for label, count in zip(survey.coords["animal"], freq.tolist(), strict=True)
        for number in range(count)
    ]

    def expanded(variables: dict[str, Variable]) -> dict[str, Variable]:
        return {name: values.isel(animal=rows, missing_dims="ignore") for name, values in variables.items()}

    return dataclasses.replace(
        survey,
        coords=survey.coords | {"animal": labels},
        observed=expanded(survey.observed) | {"freq": Variable("animal", np.ones(len(rows), int))},
        covariates=expanded(survey.covariates),
        lines=None if survey.lines is None else survey.lines[rows],
    )

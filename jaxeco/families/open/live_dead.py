"""Live recaptures and dead recoveries together (Burnham 1993, in Marked Individuals in the Study of Bird Population).

    alive[i, t + 1]   ~ Bernoulli(alive[i, t] S[i, t] ^ interval[t])         wherever the animal is
    present[i, t + 1] ~ Bernoulli(present[i, t] F[i, t] ^ interval[t])       if it survives; none returns
    seen[i, t]        ~ Bernoulli(alive[i, t] present[i, t] p[i, t])
    found[i, t]       ~ Bernoulli(r[i, t])                                   if it dies in interval t, wherever it is

The recoveries tell death from emigration, which the CJS model cannot. Each occasion starts an interval, the last too.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layouts.histories.pairs import blank_pairs, pairs_table, read_live_dead
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.open import binding, planning, surveys, survival
from jaxeco.families.open.binding import Following, Kinds, MarkedFamily
from jaxeco.families.open.chains import Chain, ChainStudy, chain_fields, happens, matrix
from jaxeco.protocol.family import formula
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

PRESENT, JUST_DEAD, AWAY, LONG_DEAD = range(4)
SEEN, FOUND = PRESENT + 1, JUST_DEAD + 1


class LiveDeadStudy(ChainStudy):
    """The chain has one occasion more than the survey, at which only the last interval's deaths are reported."""

    S: Predictor  # [interval, kind], as are the others
    p: Predictor  # at the interval's end, without the last
    r: Predictor
    F: Predictor  # without the last interval
    intervals: np.ndarray | None  # [interval, 1]
    watched: np.ndarray | None  # at the interval's end
    searched: np.ndarray | None  # for the dead

    def rates(self, params: Arrays) -> Arrays:
        def to_the_end(logit: Array) -> Array:
            return logit if len(logit) == 1 else jnp.pad(logit, ((0, 1), (0, 0)))

        chances = {
            "S": survival.survival(self.S.linear(params), self.intervals),
            "F": survival.survival(to_the_end(self.F.linear(params)), self.intervals),
            "p": survival.chance(to_the_end(self.p.linear(params)), self.watched),
            "r": survival.chance(self.r.linear(params), self.searched),
        }
        return {name: each.yes for name, each in chances.items()} | {
            f"not {name}": each.no for name, each in chances.items()
        }

    def chain(self, rates: Arrays) -> Chain:
        s, dies = rates["S"], rates["not S"]
        transitions = matrix(
            [s * rates["F"], dies, s * rates["not F"], 0],
            [0, 0, 0, 1],
            [0, dies, s, 0],
            [0, 0, 0, 1],
        )
        seen, missed = (jnp.stack(jnp.broadcast_arrays(rates[f"{no}p"], rates[f"{no}r"]), 1) for no in ("", "not "))
        return Chain(transitions, seen, missed)

    def step(self, key: Array, rates: Arrays, state: Array) -> tuple[Array, Array]:
        survives, stays, is_seen, is_found = happens(key, state, *(rates[name] for name in ("S", "F", "p", "r")))
        was_alive = (state == PRESENT) | (state == AWAY)
        dies, is_present = was_alive & ~survives, (state == PRESENT) & survives & stays
        state = jnp.select([dies, is_present, was_alive], [JUST_DEAD, PRESENT, AWAY], LONG_DEAD)
        return state, SEEN * (is_present & is_seen) + FOUND * (dies & is_found)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        state = jnp.full(len(self.animals), PRESENT)
        events = self.follow(key, self.rates(params), state, state + SEEN)
        events, rest = self.with_losses(events, events == SEEN)
        return {"captures": (events[:, :-1] == SEEN).astype(jnp.int8), "recovered": events[:, 1:] == FOUND} | rest, {}

    def events(self, data: Arrays) -> Array:
        return SEEN * jnp.pad(data["captures"], ((0, 0), (0, 1))) + FOUND * jnp.pad(data["recovered"], ((0, 0), (1, 0)))

    def shown(self, in_state: Array) -> Array:
        present, just_dead, away, long_dead = jnp.moveaxis(in_state[:, :-1], -1, 0)
        return jnp.stack([present, away, just_dead | long_dead], -1)

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The number of live releases, as in MARK."""
        return jnp.sum(data["freq"] * (data["captures"].sum(1) - 1.0 * data["lost"]))

    def tallies(self, data: Arrays) -> Arrays:
        freq, recovered = 1.0 * data["freq"], data["recovered"]
        age = jnp.maximum(recovered.argmax(1) - data["first"], 0)
        return survival.capture_tallies(data["captures"], freq) | {
            "recoveries by interval": freq @ recovered,
            "recoveries by age": tally(age, freq * recovered.any(1), self.shape[0]),
        }


class LiveDead(MarkedFamily):
    """The formulas take covariates and the terms `time`, `cohort` and `age`. For no emigration, fix F at 1."""

    name = "live_dead"
    layout = "live and dead encounters"

    S: str = formula()
    p: str = formula()
    r: str = formula()
    F: str = formula()

    def read(self, source: Source) -> Survey:
        return read_live_dead(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        first = planning.planned_first(design, design["occasions"])
        return planning.with_planned_intervals(blank_pairs(design["occasions"], first), design, self.data)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return pairs_table(binding.simulated_animals(_followed(survey)[0], simulated))

    def study(self, survey: Survey, priors: Priors) -> LiveDeadStudy:
        intervals, (survey, following) = surveys.intervals_of(survey), _followed(survey)
        occasions, observed = survey.coords["occasion"], survey.arrays()
        if len(occasions) < 2:
            raise InputError(f"{survey.name} has one occasion, and recaptures need two or more. Add the later ones.")
        grid = surveys.cohort_grid(survey, following.first, "animal", "occasion").weighted(observed["freq"])
        followed, marked = following.followed, following.marked
        watched, searched = (
            following.watched[:, 1:] & (np.arange(len(occasions)) < len(occasions) - 1),
            _searched(survey),
        )
        # One that is found dead was not there to be seen at the interval's end, and may have died anywhere.
        lived, later = (followed & ~observed["recovered"])[:, :-1], marked[:, :-1]
        starts, ends, tried = (
            grid.cut("occasion", slice(None, -1)),
            grid.cut("occasion", slice(1, None)),
            watched[:, :-1],
        )
        predictors: dict[str, Any] = {
            "S": binding.predictor("S", self.S, grid, followed, marked, priors),
            "p": binding.predictor("p", self.p, ends, lived & tried, later & tried, priors),
            "r": binding.predictor("r", self.r, grid, followed & searched, marked & searched, priors),
            "F": binding.predictor("F", self.F, starts, lived, later, priors),
        }
        kinds = Kinds.of(len(marked), *predictors.values(), watched | ~marked, searched | ~marked)
        states = {"animal": survey.coords["animal"], "occasion": occasions, "state": ["present", "away", "dead"]}
        by_kind: dict[str, Any] = {name: kinds.predictor(each) for name, each in predictors.items()}
        return LiveDeadStudy(
            **chain_fields(survey, following, kinds, 2, {name: observed[name] for name in ("captures", "recovered")}),
            **by_kind,
            intervals=intervals,
            watched=kinds.mask(watched | ~marked),
            searched=kinds.mask(searched | ~marked),
            reports=survival.tally_labels(occasions)
            | {
                "in_state": Quantity(states, True, "unit"),
                "recoveries by interval": Quantity({"occasion": occasions}, role="tally"),
                "recoveries by age": Quantity({"age": numbered(0, len(occasions) - 1)}, role="tally"),
            },
        )


def _searched(survey: Survey) -> np.ndarray:
    return survey.arrays().get("searched", np.ones(survey.observed["captures"].shape, bool))


def _followed(survey: Survey) -> tuple[Survey, Following]:
    captures, recovered = (survey.observed[name].values > 0 for name in ("captures", "recovered"))

    def on_the_chain(live: np.ndarray, dead: np.ndarray) -> np.ndarray:
        return np.pad(live, ((0, 0), (0, 1))) | np.pad(dead, ((0, 0), (1, 0)))

    watched = surveys.watched_of(survey)
    following = Following.of(
        survey, on_the_chain(captures, recovered), on_the_chain(watched, _searched(survey)), recovered.any(1)
    )
    last = np.minimum(following.stop - recovered.any(1), captures.shape[1] - 1)
    return binding.carried_forward(survey, last), following._replace(
        watched=np.pad(watched, ((0, 0), (0, 1)), constant_values=True)
    )

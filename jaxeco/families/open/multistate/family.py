"""The multistate family: its settings, its plans, and its formulas bound to a survey."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.layouts.histories.state_tests import state_tables
from jaxeco.data.layouts.histories.states import read_states, state_names, states_table
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.open import binding, planning, surveys, survival
from jaxeco.families.open.binding import Following, Kinds, MarkedFamily
from jaxeco.families.open.chains import chain_fields
from jaxeco.families.open.multistate.cautions import rare_states
from jaxeco.families.open.multistate.model import MultieventStudy, MultistateStudy
from jaxeco.families.open.multistate.predictions import predicted_shares
from jaxeco.families.open.multistate.shares import shares_of
from jaxeco.protocol.family import formula, with_observed
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class Multistate(MarkedFamily):
    """The formulas take covariates and the terms of CJS. `phi`, `p` and `delta` also take `state`.

    states        The states in their order. Any other code in the data is then refused.
    unobservable  States in which no animal can be seen.
    unknown       The code of a sighting whose state was not told. It brings in `delta` and `initial`.
    """

    name = "multistate"
    layout = "releases in states"

    phi: str = formula()
    p: str = formula()
    psi: str = formula()
    delta: str | None = formula(None)
    initial: str | None = formula(None)
    states: Any = None
    unobservable: Any = None
    unknown: Any = None

    def validate(self) -> None:
        state_names(self.states, self.unobservable, self.unknown)
        if self.unknown is None and (self.delta or self.initial):
            raise InputError('delta and initial are for sightings of unknown state. Give their code, as unknown = "U".')

    def read(self, source: Source) -> Survey:
        return read_states(source, state_names(self.states, self.unobservable, self.unknown))

    def plan(self, design: Mapping[str, Any]) -> Survey:
        """The animals that are marked at an occasion are dealt among the states in turn."""
        names, survey = state_names(self.states, self.unobservable, self.unknown), super().plan(design)
        if not names.seen or len(names.seen + names.hidden) < 2:
            raise InputError('A design needs two states or more. List them in the model, as states = ["A", "B"].')
        rows = np.arange(survey.size("animal"))
        # The deal slips by one each round, so that the states cross any covariate that is dealt in turn too.
        state = (rows + rows // len(names.seen)) % len(names.seen)
        survey = with_observed(survey, {"captures": survey.observed["captures"].values * (state[:, None] + 1)})
        survey = surveys.with_axis(survey, "state", names.seen + names.hidden)
        return dataclasses.replace(
            survey, facts=survey.facts | {"seen_states": len(names.seen), "unknown": names.unknown}
        )

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return planning.cohorts_beside(self.replace(states=real.coords["state"]).plan, design, real, self.first_of)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return states_table(binding.simulated_animals(_followed(survey)[0], simulated))

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        groups, labels = surveys.groups_of_rows(survey, {"phi": self.phi, "p": self.p, "psi": self.psi})
        return state_tables(survey, labels, groups.index)

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Mapping[str, tuple[pd.DataFrame, Any]]:
        first = predicted_shares(study.first_shares, draws, new, seed) if self.unknown is not None else {}
        return predicted_shares(study.psi, draws, new, seed) | first

    def study(self, survey: Survey, priors: Priors) -> MultistateStudy:
        intervals, (survey, following) = surveys.intervals_of(survey), _followed(survey)
        states, captures = survey.coords["state"], survey.observed["captures"].values
        visible, time = states[: survey.facts["seen_states"]], np.arange(survey.size("occasion"))
        followed, marked, watched = (
            each[:, None] for each in (following.followed, following.marked, following.watched)
        )
        starts, ends = slice(None, -1), slice(1, None)

        def grid(axis: str, labels: list[str], occasions: slice = slice(None)) -> Grid:
            on = surveys.cohort_grid(
                surveys.with_axis(survey, axis, labels), following.first, "animal", axis, "occasion"
            )
            on = on.with_axis(axis, axis) if axis == "state" else on
            return on.weighted(survey.observed["freq"].values).cut("occasion", occasions)

        phi = binding.predictor("phi", self.phi, grid("state", states, starts), followed, marked, priors)
        tried = watched[..., 1:]
        p = binding.predictor("p", self.p, grid("state", visible, ends), followed & tried, marked & tried, priors)
        moves = grid("move", [""], starts).where(followed)
        psi = shares_of("psi", self.psi, moves, marked, {"from": states, "to": states}, priors)
        parts, tried = [phi, p, psi.learnt], tried | ~marked
        is_steady = intervals is None and tried.all() and all(part.shape[-1] == 1 for part in parts)
        starts_of_m_array = 1 if is_steady else None
        if self.unknown is not None:
            first, stop = following.first[:, None, None], following.stop[:, None, None]
            looked = watched & (time >= first)
            told = self.delta or "~ 1"
            delta = binding.predictor("delta", told, grid("state", visible), looked & (time <= stop), looked, priors)
            arrivals = grid("move", [""]).where(time == first)
            initial = shares_of("initial", self.initial or "~ 1", arrivals, time == first, {"state": visible}, priors)
            parts, starts_of_m_array = [*parts, delta, initial.learnt], 0
        kinds = Kinds.of(len(captures), *parts, tried)
        psi = psi.of_kinds(kinds)
        fields = chain_fields(survey, following, kinds, len(visible), {"captures": captures}, starts_of_m_array)
        fields |= {
            "phi": kinds.predictor(phi),
            "p": kinds.predictor(p),
            "psi": psi,
            "intervals": None if intervals is None else intervals[..., None],
            "watched": kinds.mask(tried),
            "first_state": np.minimum(captures[np.arange(len(captures)), following.first], len(visible)) - np.int32(1),
            "states": len(states),
            "doubts": rare_states(survey) if self.states is None else [],
        }
        reports = psi.reports | _labels(survey, visible)
        if self.unknown is None:
            return MultistateStudy(**fields, reports=reports)
        initial = initial.of_kinds(kinds)
        reports = initial.reports | reports
        return MultieventStudy(**fields, delta=kinds.predictor(delta), first_shares=initial, reports=reports)


def _followed(survey: Survey) -> tuple[Survey, Following]:
    following = Following.of(survey, survey.observed["captures"].values > 0, surveys.watched_of(survey))
    return binding.carried_forward(survey, following.stop), following


def _labels(survey: Survey, visible: list[str]) -> dict[str, Quantity]:
    animals, occasions, states = (survey.coords[axis] for axis in ("animal", "occasion", "state"))
    dead = "dead (not a state)" if "dead" in states else "dead"
    return survival.tally_labels(occasions) | {
        "in_state": Quantity({"animal": animals, "occasion": occasions, "state": [*states, dead]}, True, "unit"),
        "sightings by state": Quantity({"occasion": occasions, "state": visible}, role="tally"),
        "states before and after a sighting": Quantity({"before": visible, "after": visible}, role="tally"),
    }

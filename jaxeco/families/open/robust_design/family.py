"""The robust_design family: its settings, its plans, and its formulas bound to a survey."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.histories.seasons import blank_seasons, read_seasons, seasons_table
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing, whole_number
from jaxeco.families.open import binding, planning, surveys, survival
from jaxeco.families.open.binding import Following, Kinds, MarkedFamily
from jaxeco.families.open.chains import chain_fields
from jaxeco.families.open.robust_design.model import RobustStudy
from jaxeco.protocol.family import formula, option
from jaxeco.protocol.lending import lend
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

BEHAVIOURS = ["first", "again"]


class RobustDesign(MarkedFamily):
    """The formulas take covariates, `season`, `cohort` and `age`. `p` also takes `time` and `behaviour`.

    emigration  "none", "random" (which has `leave`) or "markov" (which has `stay_away` too). Left out, it is the
                simplest that has the formulas given.
    """

    name = "robust_design"
    layout = "releases in seasons"
    design_axes: ClassVar = {}
    design_keys = ("seasons", "releases", "intervals")

    phi: str = formula()
    p: str = formula()
    leave: str | None = formula(None)
    stay_away: str | None = formula(None)
    emigration: str | None = option(None, "none", "random", "markov", markovian="markov")

    def validate(self) -> None:
        if self.stay_away and self.emigration in ("none", "random"):
            raise InputError(
                'stay_away is for animals that remember being away. Set emigration = "markov", or remove it.'
            )
        if self.leave and self.emigration == "none":
            raise InputError('With emigration = "none" no animal leaves. Remove the formula for leave, or the option.')

    def read(self, source: Source) -> Survey:
        return read_seasons(source)

    def first_of(self, survey: Survey) -> np.ndarray:
        return survey.observed["captures"].values.any(2).argmax(1)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        sizes = as_list(design.get("seasons", self.data.get("seasons")))
        if len(sizes) < 2:
            raise InputError(
                "[design] needs the number of occasions in each of two seasons or more, as seasons = [3, 3, 4]."
            )
        sizes = [whole_number(size, "Each of seasons in [design]", 2, 1000) for size in sizes]
        first = planning.planned_first({**design, "occasions": len(sizes)}, len(sizes))
        return planning.with_planned_intervals(blank_seasons(sizes, first), design, self.data)

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        sizes = as_list(design.get("seasons", real.facts["visits"]))
        full = {**design, "seasons": sizes, "occasions": len(sizes)}
        if sizes != real.facts["visits"]:
            return lend(self.plan(planning.beside(full, real, "season")), real, ())
        return planning.cohorts_beside(self.plan, full, real, self.first_of, "season")

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return seasons_table(binding.simulated_animals(_followed(survey)[0], simulated))

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        """Those of the CJS model, with each season as one occasion."""
        pooled = {
            name: each.max("occasion") if "occasion" in each.dims else each for name, each in survey.observed.items()
        }
        coords = {"animal": survey.coords["animal"], "occasion": survey.coords["season"]}
        return surveys.tables_by_group(dataclasses.replace(survey, coords=coords, observed=pooled), self._formulas)

    @property
    def _formulas(self) -> dict[str, str | None]:
        is_markov = self.emigration == "markov" or self.stay_away
        leaves = is_markov or self.emigration == "random" or self.leave
        moves: dict[str, str | None] = {"leave": self.leave or "~ 1"} if leaves else {}
        return {"phi": self.phi, "p": self.p} | moves | ({"stay_away": self.stay_away or "~ 1"} if is_markov else {})

    def study(self, survey: Survey, priors: Priors) -> RobustStudy:
        intervals, (survey, following) = surveys.intervals_of(survey), _followed(survey)
        seasons, observed, first = survey.coords["season"], survey.arrays(), following.first
        between = surveys.cohort_grid(survey, first, "animal", "season", time="season").with_axis("season", "season")
        between = between.weighted(observed["freq"]).cut("season", slice(None, -1))
        predictors: dict[str, Predictor] = {}
        for name, text in self._formulas.items():
            if name == "p":
                predictors[name], tried = self._capture(survey, following, priors)
                continue
            # No animal is away when it is marked.
            can = np.arange(len(seasons) - 1) > first[:, None] if name == "stay_away" else following.marked
            if not (can & following.followed).any():
                raise InputError(f'{survey.name}: stay_away needs three seasons or more. Use emigration = "random".')
            predictors[name] = binding.predictor(name, text or "", between, can & following.followed, can, priors)
        groups = surveys.groups_of_rows(_without_random_groups(survey, predictors), self._formulas)[0]
        kinds = Kinds.of(len(first), *predictors.values(), tried, groups.index)
        flat = observed["captures"].reshape(len(first), -1) > 0
        fields = chain_fields(survey, following, kinds, 1, {"captures": observed["captures"]})
        fields["removal"] = np.where(observed["lost"], surveys.last_of(flat), flat.shape[1]).astype(np.int32)
        fields |= {name: kinds.predictor(each) for name, each in predictors.items()}
        total, occasions = Quantity(groups.axes | {"season": seasons}, whole=True), survey.coords["occasion"]
        states = {"animal": survey.coords["animal"], "season": seasons, "state": ["present", "away", "dead"]}
        return RobustStudy(
            **fields,
            intervals=intervals,
            watched=np.ascontiguousarray(tried[kinds.examples].T),
            group=groups.index[kinds.examples],
            groups=total.shape[:-1],
            doubts=_empty_seasons(survey, total, groups.index),
            reports={"N": total, "in_state": Quantity(states, True, "unit"), **survival.tally_labels(seasons)}
            | {
                "captures within a season": Quantity({"captures": numbered(1, len(occasions))}, role="tally"),
                "captures by season and occasion": Quantity({"season": seasons, "occasion": occasions}, role="tally"),
            },
        )

    def _capture(self, survey: Survey, following: Following, priors: Priors) -> tuple[Predictor, np.ndarray]:
        """p on [animal, season, behaviour, occasion], and where on that grid each animal counts as looked for."""
        axes = ("animal", "season", "behaviour", "occasion")
        grid = surveys.cohort_grid(
            surveys.with_axis(survey, "behaviour", BEHAVIOURS), following.first, *axes, time="season"
        )
        grid = grid.with_axis("season", "season").with_axis("behaviour", "behaviour")
        season, watched = np.arange(survey.size("season"))[:, None, None], survey.observed["watched"].values[:, :, None]
        is_marked = season >= following.first[:, None, None, None]
        # There is no recapture on a season's first occasion.
        planned = is_marked & watched & (np.cumsum(watched, 3) > np.arange(2)[:, None])
        needed = planned & (season <= following.stop[:, None, None, None])
        p = binding.predictor("p", self.p, grid.weighted(survey.observed["freq"].values), needed, planned, priors)
        return p, np.where(is_marked, watched, watched.any(0))


def _followed(survey: Survey) -> tuple[Survey, Following]:
    seen, watched = (survey.observed[name].any("occasion").values for name in ("captures", "watched"))
    following = Following.of(survey, seen, watched)
    return binding.carried_forward(survey, following.stop, "season"), following


def _without_random_groups(survey: Survey, predictors: Mapping[str, Predictor]) -> Survey:
    """N is reported for the levels of the factors, and not for each level of a random effect."""
    fixed = {name.casefold() for each in predictors.values() for name in each.design.formula.columns}
    kept = {name: values for name, values in survey.covariates.items() if name.casefold() in fixed}
    return dataclasses.replace(survey, covariates=kept)


def _empty_seasons(survey: Survey, total: Quantity, group: np.ndarray) -> list[tuple[str, str]]:
    caught = np.zeros((total.size // total.shape[-1], total.shape[-1]), bool)
    np.logical_or.at(caught, group, survey.observed["captures"].values.any(2))
    empty = np.array(total.rows("N"))[~caught.ravel()]
    message = (
        f"No animal was caught for {listing(empty, 6)}. The model scales up from those caught, so it gives 0 there, "
        "however many were present. Do not report these."
    )
    return [("no_captures", message)] if len(empty) else []

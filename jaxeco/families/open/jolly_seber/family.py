"""The jolly_seber family: its settings, its plans, and its formulas bound to a survey."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.reader import blank_histories, histories_table, read_histories
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.open import planning, surveys, survival
from jaxeco.families.open.jolly_seber.coordinates import Seniority
from jaxeco.families.open.jolly_seber.growth import Growth
from jaxeco.families.open.jolly_seber.model import ConditionalStudy, FullStudy
from jaxeco.families.open.jolly_seber.unmarked import UnmarkedStudy
from jaxeco.protocol.family import Family, formula, option, with_observed
from jaxeco.protocol.groups import Groups, columns_of, with_shared_gaps
from jaxeco.protocol.lending import lend
from jaxeco.protocol.planning import planned_losses
from jaxeco.protocol.study import Study
from jaxeco.sums.population import MOST_SIMULATED, PopulationSize
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_GROUPS = 1000
PLANNED_ROWS = 500
"""The rows of a planned survey hold no animals. They carry the covariates from which its groups are found."""


class JollySeber(Family):
    """The formulas take groups, covariates of the occasions, and `time`. Give `entry`, `f`, `growth` or none.

    growth              A formula for log(lambda), such as "~ 1 + (1 | time)".
    correlated          logit(phi) and log(f) have correlated random effects of time.
    conditional         The likelihood is conditional on the number caught, and N_super needs no prior.
    density_dependence  "phi", "f" or "both": these depend on the expected abundance.
    """

    name = "jolly_seber"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = ("intervals", "losses", "caught")

    phi: str = formula()
    p: str = formula()
    entry: str | None = formula(None)
    f: str | None = formula(None)
    growth: str | None = formula(None)
    correlated: bool = False
    conditional: bool = False
    density_dependence: str | None = option(None, "phi", "f", "both")

    def validate(self) -> None:
        if self.entry is not None and self.f is not None:
            raise InputError("Give a formula for entry or for f, not both. The other is derived.")
        if self.entry is not None and (self.correlated or self.density_dependence):
            raise InputError("correlated and density_dependence model the birth rate. Give a formula for f, not entry.")
        others = self.entry or self.f or self.correlated or self.density_dependence
        if self.growth is not None and others:
            raise InputError("growth and phi settle the births. Remove entry, f, correlated and density_dependence.")
        if Priors(self.priors).mentions("U") and (others or self.growth or self.conditional):
            raise InputError("A prior on U leaves no model of entry, births or growth. Keep it alone with phi and p.")
        if self.conditional and Priors(self.priors).mentions("N_super"):
            raise InputError("With conditional = true, N_super has no prior. Remove it from [priors], or the option.")

    @property
    def _formulas(self) -> dict[str, str | None]:
        return {"phi": self.phi, "p": self.p, "entry": self.entry, "f": self.f, "growth": self.growth}

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        occasions = whole_number(design["occasions"], "occasions in [design]", 2)
        losses = planned_losses(design)
        if ("caught" in design) != self.conditional:
            raise InputError(
                "[design] needs caught, the number of animals caught in each group, if and only if conditional = true. "
                "Otherwise N_super sets the size of the population, under [truth] or [priors]."
            )
        caught = [whole_number(n, "caught in [design]", 1, MOST_SIMULATED) for n in as_list(design.get("caught"))]
        survey = with_observed(blank_histories(occasions, PLANNED_ROWS), {"freq": np.zeros(PLANNED_ROWS)})
        survey = planning.with_planned_intervals(survey, design, self.data)
        return dataclasses.replace(survey, facts=survey.facts | {"losses": losses, "caught": caught})

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        design = planning.beside(design, real)
        grouping, losses = Grouping.of(real, self._formulas), _loss_rates(real)
        if self.conditional:
            design.setdefault("caught", _caught(real, grouping).tolist())
        planned = self.plan(design)
        if "losses" not in design and losses.any():
            if design["occasions"] != len(losses):
                raise InputError(
                    f"{real.name} has losses on capture over {len(losses)} occasions, and the design has "
                    f"{design['occasions']}. Add losses to [design]: the chance that a capture is a loss, or 0."
                )
            planned.facts["losses"] = losses.tolist()
        return lend(planned, with_shared_gaps(real, grouping.columns, design["covariates"]))

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        grouping, rows = Grouping.of(survey, self._formulas), len(simulated["freq"])
        group = simulated[grouping.key] if grouping.key else np.zeros(rows, int)
        animals = with_observed(blank_histories(survey.size("occasion"), rows), simulated)
        animals.observed["watched"] = Variable(("animal", "occasion"), grouping.watched[group])
        animals.coords["occasion"] = survey.coords["occasion"]
        for name in grouping.columns:
            animals.covariates[name] = Variable("animal", grouping.grid.columns[name][group, 0])
        return histories_table(animals)

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        return surveys.tables_by_group(survey, self._formulas)

    def study(self, survey: Survey, priors: Priors) -> Study:
        intervals, grouping = surveys.intervals_of(survey), Grouping.of(survey, self._formulas)
        grid, axes, occasions = grouping.grid, grouping.groups.axes, survey.coords["occasion"]
        crowded = [name for name in ("phi", "f") if self.density_dependence in (name, "both")]
        growth = Growth.of(grid, self._formulas, priors, intervals, grouping.columns, self.correlated, crowded)
        observed = {name: survey.observed[name].values for name in ("captures", "freq", "lost")}

        def by_time(name: str, whole: bool = False) -> Quantity:
            return Quantity(axes | {"time": occasions if name in ("N", "U", "entry") else occasions[:-1]}, whole)

        reports = {"correlation_positive": Quantity(whole=True)} if self.correlated else {}
        reports |= {"N_super": Quantity(axes, whole=True)}
        reports |= {name: by_time(name, whole=True) for name in ("N", "B", "U")}
        reports |= {name: by_time(name) for name in growth.derived_names} | survival.tally_labels(occasions)
        p = Predictor.of("p", self.p, grid.where(grouping.watched), priors).transposed()
        common: dict[str, Any] = {
            "growth": growth,
            "p": p,
            "seniority": Seniority.of(growth, p) if grouping.watched.all() else None,
            "watched": None if grouping.watched.all() else np.ascontiguousarray(grouping.watched.T),
            "losses": _loss_rates(survey),
            "groups": Quantity(axes).shape,
            "group_key": grouping.key,
            "observed": observed | ({grouping.key: grouping.groups.index} if grouping.key else {}),
            "reports": reports,
        }
        if priors.mentions("U"):
            unmarked = PopulationSize.of("U", priors, by_time("U"))
            if not unmarked.proper:
                raise InputError(
                    f"The prior on U is {unmarked.kind}, under which an occasion with a poorly known p has no mean "
                    'abundance. Give each U a proper prior, such as U = "DiscreteUniform(0, 2000)".'
                )
            common["reports"] = {"N": reports["N"], "B": by_time("B")} | survival.tally_labels(occasions)
            return UnmarkedStudy(unmarked=unmarked, **common)
        if self.conditional:
            return ConditionalStudy(caught=_caught(survey, grouping), **common)
        return FullStudy(total=PopulationSize.of("N_super", priors, Quantity(axes)), **common)


def _loss_rates(survey: Survey) -> np.ndarray:
    """For simulations: the share of the captures at each occasion that are losses, as planned or as in the data."""
    captures, freq, lost = (survey.observed[name].values for name in ("captures", "freq", "lost"))
    removed = np.bincount(surveys.last_of(captures), freq * lost, captures.shape[1])
    return removed / np.maximum(freq @ captures, 1) + survey.facts.get("losses", 0)


def _caught(survey: Survey, grouping: "Grouping") -> np.ndarray:
    groups, planned = len(grouping.groups.examples), survey.facts.get("caught")
    if not planned:
        return np.bincount(grouping.groups.index, survey.observed["freq"].values, groups).astype(np.int64)
    if len(planned) not in (1, groups):
        raise InputError(f"caught in [design] has {len(planned)} values, for {groups} groups. Give one, or one each.")
    return np.resize(planned, groups)


class Grouping(NamedTuple):
    """Animals never caught have only their group's covariates. `grid` and `watched` are on [group, occasion]."""

    columns: list[str]
    groups: Groups
    grid: Grid
    watched: np.ndarray

    @classmethod
    def of(cls, survey: Survey, formulas: Mapping[str, str | None]) -> "Grouping":
        animals = Grid.over(survey, "animal")
        columns: list[str] = []
        for parameter, text in formulas.items():
            for name in columns_of({parameter: text}, survey.covariates):
                if "animal" in survey.covariates[name].dims:
                    _check_is_a_factor(animals, name, parameter, text or "")
                    columns += [name] * (name not in columns)
        groups = Groups.of(animals, columns, np.ones(1, bool))
        if len(groups.examples) > MOST_GROUPS:
            raise InputError(
                f"{survey.name}: {' and '.join(columns)} make {len(groups.examples):,} groups, each with its own "
                f"N_super, and the limit is {MOST_GROUPS:,}. Pool some of the levels."
            )
        covariates = {
            name: Variable("group", each.values[groups.examples]) if each.dims == ("animal",) else each
            for name, each in survey.covariates.items()
            if name in columns or each.dims != ("animal",)
        }
        coords = {"group": numbered(1, len(groups.examples)), "occasion": survey.coords["occasion"]}
        by_group = dataclasses.replace(survey, coords=coords, observed={}, covariates=covariates, lines=None)
        grid = Grid.over(by_group, "group", "occasion").with_axis("time", "occasion")
        return cls(columns, groups, grid, _watched(survey, groups.index, grid.shape))

    @property
    def key(self) -> str | None:
        """The name of each animal's group among the observations, which tells one grouping from another."""
        return " and ".join(self.columns) + " group" if self.columns else None


def _check_is_a_factor(animals: Grid, name: str, parameter: str, text: str) -> None:
    source = animals.survey.name
    if name in animals.columns:
        values = animals.columns[animals.column(name, parameter)]
        animals.in_use([name], parameter)
        is_declared = re.search(rf"(\bC\(|\|)\s*`?{re.escape(name)}\b", text, re.IGNORECASE)
        if values.dtype == object or is_declared or len(np.unique(values)) <= 2:
            return
    raise InputError(
        f"{source}: {name}, in the formula for {parameter}, differs between animals and is unknown for those never "
        f'caught. Use family = "cjs", which needs only the marked ones. If {name} numbers groups, write C({name}).'
    )


def _watched(survey: Survey, group: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if "watched" not in survey.observed:
        return np.ones(shape, bool)
    observed = survey.arrays()
    by_group = np.zeros(shape, bool)
    np.logical_or.at(by_group, group, observed["watched"])
    gone = observed["lost"][:, None] & (np.arange(shape[1]) > surveys.last_of(observed["captures"])[:, None])
    for cell in np.argwhere(by_group[group] & ~observed["watched"] & ~gone)[:1]:
        raise InputError(
            f"{Grid.over(survey, 'animal', 'occasion').place(cell, gone.shape)}: this animal was not looked for, but "
            "others of its group were, so the effort is unknown for the animals never caught. Write 0 if it could have "
            'been caught, put the column that sets the effort in the formula for p, or use family = "cjs".'
        )
    return by_group

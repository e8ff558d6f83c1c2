"""Closed populations (Otis and others 1978; Link and Barker 2010, chapter 9).

    y[i, t]       ~ Bernoulli(p[i, t])        for each of N animals; those never caught are unknown
    logit p[i, t] = formula + effect[i]

The formula may hold `time` (Mt), `behaviour` (Mb) and covariates, and the effect is the heterogeneity (Mh). This file
binds a model to a survey. The likelihood is in closed_full.py, or, given the animals seen, in closed_conditional.py.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.reader import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.closed.closed.conditional import ConditionalStudy
from jaxeco.families.closed.closed.model import ClosedStudy
from jaxeco.families.closed.heterogeneity import KINDS, heterogeneity_of
from jaxeco.families.closed.histories import Trapping, bucket, padded_histories, padded_rows, tally_labels, written_out
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.groups import with_shared_gaps
from jaxeco.protocol.lending import lend
from jaxeco.protocol.planning import planned_losses
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.covariates.reading import read_entry
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.predictor import Predictor, group_labels
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_CLASSES = 10
TYPICAL_ANIMALS = 200
"""A planned survey has this many stand-ins, from whose covariates the formulas learn their levels and scales."""


class Closed(Family):
    """`p` takes `time`, `behaviour`, and covariates of occasions and of animals.

    heterogeneity  "beta", "logit-normal" or "mixture", which has `classes` (2 unless given).
    groups         A column, each of whose levels has its own N.
    covariates     A model for each covariate of the animals, such as {"sex": "~ 1", "weight": "~ sex"}.
    conditional    Huggins's likelihood, which needs no such model.
    """

    name = "closed"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys: ClassVar = ("losses", "caught")

    p: str = formula()
    heterogeneity: str | None = option(None, *KINDS)
    classes: int | None = None
    groups: str | None = None
    conditional: bool = False
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def validate(self) -> None:
        if self.classes is not None:
            whole_number(self.classes, "classes", 2, MOST_CLASSES)
            if self.heterogeneity != "mixture":
                raise InputError('classes counts the classes of a finite mixture. Add heterogeneity = "mixture".')
        if not isinstance(self.groups, str | None):
            raise InputError(f'groups must name one column, as in groups = "sex", and not be {self.groups!r}.')
        for name, given in self.covariates.items():
            read_entry(name, given)
        if self.conditional and self.covariates:
            raise InputError("A conditional model has no use for [covariates]. Remove that table, or conditional.")
        if self.conditional and self.heterogeneity == "beta":
            raise InputError('A conditional model takes heterogeneity = "logit-normal" or "mixture", and not "beta".')
        if self.conditional and Priors(self.priors).mentions("N"):
            raise InputError("A conditional model derives N and has no prior on it. Remove N from [priors].")

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        if self.conditional and "caught" not in design:
            raise InputError("A conditional model is simulated for a given number seen. Add caught = 50 to [design].")
        if "caught" in design and not self.conditional:
            raise InputError("caught in [design] is for a conditional model. Set N under [truth] or [priors].")
        losses = planned_losses(design)
        animals = whole_number(design.get("caught", TYPICAL_ANIMALS), "caught in [design]", 1)
        survey = blank_histories(
            design["occasions"], animals * bool(self.conditional or self.covariates or self.groups)
        )
        return dataclasses.replace(survey, facts=survey.facts | {"losses": losses})

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        groups = [name for name in [match_name(self.groups or "", real.covariates)] if name]
        ungrouped = with_shared_gaps(real, [], ())
        lent = {"losses": float(Trapping.of(ungrouped, np.zeros(real.size("animal"), int)).losses)}
        lent |= {"caught": int(real.observed["freq"].sum())} if self.conditional else {}
        planned = self.plan({**lent, **design})
        if "watched" in real.observed and not planned.size("animal"):
            # Gaps are held by animal.
            planned = dataclasses.replace(blank_histories(design["occasions"], 1), facts=planned.facts)
        return lend(planned, with_shared_gaps(real, groups, design["covariates"]))

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        if self.conditional:
            own = {name: values for name, values in survey.covariates.items() if "animal" in values.dims}
            return written_out(survey, simulated, {name: own[name][np.asarray(simulated["row"])] for name in own})
        columns = self._covariate_model(survey, self.covariates, Priors(self.priors)).columns(simulated)
        return written_out(survey, simulated, {name: Variable("animal", values) for name, values in columns.items()})

    def _covariate_model(self, survey: Survey, entries: Mapping[str, Any], priors: Priors) -> CovariateModel:
        animals = Grid.over(survey, "animal").weighted(survey.observed["freq"].values)
        return CovariateModel.of(entries, animals, priors, used_in=[self.p], group=self.groups)

    def study(self, survey: Survey, priors: Priors) -> Study:
        model = self._covariate_model(survey, self.covariates, priors)
        group, sizes = np.zeros(survey.size("animal"), int), Quantity(whole=True)
        if self.groups is not None:
            part = model.parts[0]
            group = part.encode(model.seen[part.name]).astype(int)
            sizes = Quantity({part.name: list(group_labels([part.decode(part.points)]))}, whole=True)
        trapping, freq = Trapping.of(survey, group), survey.observed["freq"].values
        grid = _capture_grid(survey, trapping)
        p = Predictor.of("p", self.p, grid, priors)
        mixing = heterogeneity_of(self.heterogeneity, int(self.classes or 2), p, survey.size("occasion"), priors)
        observed, rows, (own, shared) = padded_histories(survey), padded_rows(survey), _columns_of(p, grid)
        reports = mixing.labels(p) | ({"N_total": Quantity(whole=True)} if sizes.axes else {}) | tally_labels(survey)
        common: dict[str, Any] = {"mixing": mixing, "trapping": trapping}
        if self.conditional:
            nodes, p_on_nodes = self._nodes_alone(survey, p, own, shared)
            return ConditionalStudy(
                p=p.take(rows),
                freq=observed["freq"],
                group=group[rows],
                nodes=nodes,
                p_on_nodes=p_on_nodes,
                grouped=bool(sizes.axes),
                capacity=bucket(int(freq.sum())),
                observed=observed | {"row": rows},
                reports={"N": sizes} | reports,
                **common,
            )
        for name in (name for name in own if name not in model.seen):
            can_model = survey.covariates[name].dims == ("animal",)
            mend = f'give it a model under [covariates], such as {name} = "~ 1", or ' if can_model else ""
            raise InputError(
                f"The formula for p uses {name}, which is unknown for the animals never caught. "
                f"To use it, {mend}set conditional = true for Huggins's likelihood."
            )
        return ClosedStudy(
            total=PopulationSize.of("N", priors, sizes),
            p=model.on_nodes(p, shared) if own else p,
            covariates=model,
            seen=np.bincount(group, freq, sizes.size),
            observed=observed | model.observed(*[p] * bool(own), others=shared, rows=rows),
            reports=reports,
            **common,
        )

    def _nodes_alone(
        self, survey: Survey, p: Predictor, own: list[str], shared: Mapping[str, np.ndarray]
    ) -> tuple[CovariateModel | None, Predictor | None]:
        """Nodes with no parameters, on which a conditional model reads p for the animals of another's simulation."""
        entries = {name: "~ 1" for name in own if match_name(self.groups or "", [name]) is None}
        try:
            model = self._covariate_model(survey, entries, Priors({}))
            bare = tuple(part.replace(predictors=(), parameter=None) for part in model.parts)
            return model.replace(parts=bare), model.on_nodes(p, shared) if own else p
        except InputError:
            return None, None


def _capture_grid(survey: Survey, trapping: Trapping) -> Grid:
    """Animals by states by occasions. No animal is caught `again` on the first occasion that was trapped."""
    states = ["first", "again"]
    with_states = dataclasses.replace(survey, coords=survey.coords | {"state": states})
    grid = Grid.over(with_states, "animal", "state", "occasion").with_axis("time", "occasion")
    trapped = trapping.active.any(0)
    needed = trapped & (np.cumsum(trapped) > np.array([[[0], [1]]]))
    grid = grid.with_factor("behaviour", Variable("state", [0, 1]), states)
    return grid.where(needed).weighted(survey.observed["freq"].values)


def _columns_of(p: Predictor, grid: Grid) -> tuple[list[str], dict[str, np.ndarray]]:
    """The names of p's covariates of the animals, and its other columns [state, occasion], filled where not needed."""
    names = [grid.column(written, "p") for written in p.design.formula.all_columns]
    own = [name for name in names if name in grid.survey.covariates and "animal" in grid.survey.covariates[name].dims]
    others = [name for name in names if name not in own]
    in_use = grid.in_use(others, "p")
    shared = {name: np.broadcast_to(grid.columns[name], in_use.shape) for name in others}
    return own, {name: np.where(in_use, values, values[in_use][:1])[0] for name, values in shared.items()}

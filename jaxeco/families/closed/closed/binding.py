"""The formula for p, the groups and the covariates of a closed model, bound to a survey."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.closed.closed.cautions import orders_by_group
from jaxeco.families.closed.closed.conditional import ConditionalStudy
from jaxeco.families.closed.closed.model import ClosedStudy
from jaxeco.families.closed.histories import Trapping, bucket, padded_histories, padded_rows, tally_labels
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.study import Study
from jaxeco.sums.heterogeneity import KINDS, heterogeneity_of
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.predictor import Predictor, group_labels
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import Priors


class ClosedBinding(Family):
    """The settings that shape the study. `Closed` explains them."""

    p: str = formula()
    heterogeneity: str | None = option(None, *KINDS)
    classes: int | None = None
    groups: str | None = None
    conditional: bool = False
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)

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
        seen = np.bincount(group, freq, sizes.size)
        observed, rows, (own, shared) = padded_histories(survey), padded_rows(survey), _columns_of(p, grid)
        reports = mixing.labels(p) | ({"N_total": Quantity(whole=True)} if sizes.axes else {}) | tally_labels(survey)
        common: dict[str, Any] = {"mixing": mixing, "trapping": trapping, "seen": seen}
        times = survey.observed["captures"].values.astype(bool).sum(1)
        common["tails"] = orders_by_group(p, mixing, times, freq, group, self.conditional)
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

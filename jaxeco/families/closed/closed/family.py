"""The settings of a closed model, and how it reads, plans and writes a survey."""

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
from jaxeco.families.closed.closed.binding import ClosedBinding
from jaxeco.families.closed.closed.empirical_bayes import empirical_bayes
from jaxeco.families.closed.histories import Trapping, padded_histories, written_out
from jaxeco.protocol.groups import with_shared_gaps
from jaxeco.protocol.lending import lend
from jaxeco.protocol.planning import planned_losses
from jaxeco.terms.covariates.reading import read_entry
from jaxeco.terms.formulas.grid import match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_CLASSES = 10
TYPICAL_ANIMALS = 200
"""A planned survey has this many stand-ins, from whose covariates the formulas learn their levels and scales."""


class Closed(ClosedBinding):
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
        return read_histories(source, timed=False)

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

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        arrays, occasions = padded_histories(survey), survey.size("occasion")
        is_plain = not (parse_formula(self.p, "p").all_columns or self.groups or {"lost", "watched"} & set(arrays))
        if self.heterogeneity != "beta" or not is_plain or occasions < 3 or not arrays["captures"].any():
            return {}
        frequencies = np.bincount(arrays["captures"].astype(bool).sum(1), arrays["freq"], occasions + 1)[1:]
        return {"Empirical Bayes estimate": empirical_bayes(frequencies)}

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        if self.conditional:
            own = {name: values for name, values in survey.covariates.items() if "animal" in values.dims}
            return written_out(survey, simulated, {name: own[name][np.asarray(simulated["row"])] for name in own})
        columns = self._covariate_model(survey, self.covariates, Priors(self.priors)).columns(simulated)
        return written_out(survey, simulated, {name: Variable("animal", values) for name, values in columns.items()})

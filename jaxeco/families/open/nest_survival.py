"""Nests that are found at any age and checked every few days. fates.py has the mathematics."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.fates import blank_fates, fates_table, read_nests
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.open import binding, surveys
from jaxeco.families.open.fate_binding import carried, fate_study
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.groups import columns_of
from jaxeco.protocol.lending import lend, with_units
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_NEST_DAYS = 1000
USUAL_GAP = 4


class NestSurvival(Family):
    """`S` is daily survival. It takes covariates, `time` (the day of the season) and `age` (the nest's, in days).

    nest_days  The days that a nest must survive. With it, the fit reports `nest_success`.
    """

    name = "nest_survival"
    layout = "nests"
    design_axes: ClassVar = {"nests": "nest", "days": "occasion"}
    design_keys = ("check_every",)

    S: str = formula()
    nest_days: int | None = None

    def validate(self) -> None:
        if self.nest_days is not None:
            whole_number(self.nest_days, "nest_days", 1, MOST_NEST_DAYS)

    def read(self, source: Source) -> Survey:
        return read_nests(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        """Nests start on any day that lets them end in the season, and are found in the first half of their time."""
        gap = whole_number(design.get("check_every", USUAL_GAP), "check_every in [design]", 1)
        if self.nest_days is None or self.nest_days > design["days"]:
            raise InputError("A design needs nest_days in the model, and at least as many days in [design]. Set them.")
        surveys.check_size("The design", design["nests"], design["days"])
        generator, time, length = np.random.default_rng(0), np.arange(design["days"]), int(self.nest_days)
        start = generator.integers(0, len(time) - length + 1, (design["nests"], 1))
        age = generator.integers(0, (length + 1) // 2, start.shape)
        survey = blank_fates("nest", (time >= start + age) & (time < start + length))
        survey.observed["age_found"] = Variable("nest", age[:, 0])
        survey.observed["checked"] = Variable(("nest", "occasion"), (time - start - age + 1) % gap == 0)
        return survey

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        """In the same season, with the same checks, the planned nests are the real ones in a fixed shuffled order."""
        if design["days"] != real.size("occasion") or "check_every" in design:
            return lend(self.plan(design), real, ())
        rows = np.random.default_rng(0).permutation(surveys.rows_of_animals(real))
        nests = with_units(real, np.resize(rows, design["nests"]))
        return with_observed(nests, {"freq": np.ones(design["nests"])})

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return fates_table(binding.simulated_animals(carried(survey), simulated))

    def study(self, survey: Survey, priors: Priors) -> Study:
        if "age_found" not in survey.observed and columns_of({"S": self.S}, {"age": None}):
            raise InputError(
                f"{survey.name} lacks the age of each nest, which the formula for S uses. Add a column AgeFound "
                'with its age in days when it was found, or name one in [data], as columns = { age_found = "age" }.'
            )
        return fate_study(survey, self.S, priors, "nest_success", self.nest_days and int(self.nest_days))

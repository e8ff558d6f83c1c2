"""The recovery family: its settings, its plans, and its formulas bound to a survey."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.recoveries import blank_recoveries, read_recoveries, recoveries_table
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.open import planning, surveys
from jaxeco.families.open.recovery.coordinates import Room
from jaxeco.families.open.recovery.model import BrownieStudy, SeberStudy
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.groups import Groups, columns_of
from jaxeco.protocol.lending import lend
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor, group_units
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_WEIGHTED_CELLS = 20_000_000


class Recovery(Family):
    """Give `r` for Seber's form, which is the default, or `f` for Brownie's. The terms are `time`, `cohort`, `age`."""

    name = "recovery"
    layout = "recoveries"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = ("releases", "groups", "intervals")

    S: str = formula()
    r: str | None = formula(None)
    f: str | None = formula(None)

    def validate(self) -> None:
        if self.r is not None and self.f is not None:
            raise InputError(
                "Give a formula for r (Seber's form) or for f (Brownie's), not both. The other is derived."
            )

    def read(self, source: Source) -> Survey:
        return read_recoveries(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        years = whole_number(design["occasions"], "occasions in [design]", 2)
        groups = whole_number(design.get("groups", 1), "groups in [design]", 1, 10_000)
        releases = planning.planned_releases(design, years)
        first = np.repeat(np.flatnonzero(releases), groups)
        return planning.with_planned_intervals(blank_recoveries(years, first, releases[first]), design, self.data)

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        """New releases are made in each of the real groups: the levels of the text columns in the formulas."""
        design = planning.beside(design, real)
        if design["occasions"] == real.size("occasion") and not design.keys() & {"releases", "groups"}:
            return planning.retimed(real, design)
        grid = Grid.over(real, "release")
        used = columns_of({"S": self.S, "r": self.r, "f": self.f}, grid.columns)
        factors = [name for name in used if grid.columns[name].dtype == object]
        examples = Groups.of(grid, factors, np.ones(1, bool)).examples
        planned = self.plan({"groups": len(examples)} | design)
        rows = np.resize(examples, planned.size("release"))
        planned.covariates.update({name: real.covariates[name][rows] for name in factors})
        return lend(planned, real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return recoveries_table(with_observed(survey, simulated), self.data.get("format") == "live-dead")

    def study(self, survey: Survey, priors: Priors) -> Study:
        first, banded = survey.observed["first"].values, survey.observed["banded"].values
        years = survey.size("occasion")
        is_seber, intervals = self.f is None, surveys.intervals_of(survey)
        name, text = ("r", self.r or "~ 1") if is_seber else ("f", self.f or "~ 1")
        grid = surveys.cohort_grid(survey, first, "release", "occasion").where(np.arange(years) >= first[:, None])
        columns = columns_of({"S": self.S, name: text}, grid.columns)
        numbers = [grid.columns[column] for column in columns if grid.columns[column].dtype != object]
        if any(len(values) > 1 for values in numbers):
            grid = grid.weighted(np.ceil(banded / max(banded.sum() * years / MOST_WEIGHTED_CELLS, 1)))
        lived = grid if is_seber else grid.cut("occasion", slice(None, -1))
        if not lived.needed.any():
            raise InputError(f"{survey.name}: every release is in the last year, so nothing tells of S. Add years.")
        survives, reported = Predictor.of("S", self.S, lived, priors), Predictor.of(name, text, grid, priors)
        examples, kind = group_units(len(first), survives, reported)
        by_time = intervals is not None or any(values.shape[1] > 1 for values in numbers)
        axes, cell, share = _cells_of_other(lived, columns, by_time, banded)
        reported, released = reported.take(examples).transposed(), np.zeros((years, len(examples)), bool)
        released[first, kind] = True
        form: Any = SeberStudy if is_seber else partial(BrownieStudy, room=Room.of(reported, released))
        return form(
            reported=reported,
            S=survives.take(examples).transposed(),
            intervals=None if intervals is None else intervals[: lived.shape[1]],
            shape=(years, len(examples)),
            kind=kind,
            first=first,
            banded=banded.astype(float),
            cell=cell,
            share=share,
            cells=Quantity(axes).shape,
            observed={"recovered": survey.observed["recovered"].values.astype(float)},
            reports={
                "f" if is_seber else "r": Quantity(axes),
                "recoveries by year": Quantity({"occasion": survey.coords["occasion"]}, role="tally"),
                "recoveries by years since banding": Quantity({"age": numbered(0, years - 1)}, role="tally"),
            },
        )


def _cells_of_other(
    grid: Grid, columns: list[str], by_time: bool, banded: np.ndarray
) -> tuple[dict[str, list[str]], np.ndarray, np.ndarray]:
    """The other of r and f is reported for the factors in the formulas, as a mean over the banded animals in each."""
    factors = [name for name in columns if grid.columns[name].dtype == object and name != "time"]
    groups = Groups.of(grid, factors + ["time"] * (by_time or "time" in columns), grid.needed)
    cell, weight = np.maximum(groups.index, 0), (groups.index >= 0) * banded[:, None]
    return groups.axes, cell.T, (weight / np.bincount(cell.ravel(), weight.ravel())[cell]).T

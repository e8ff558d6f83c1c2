"""The settings of a log-linear model, and its formula bound to a table of lists."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.histories.reader import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.closed.histories import padded_histories, tally_labels, written_out
from jaxeco.families.closed.loglinear.model import COEFFICIENTS, MOST_LISTS_TALLIED, LoglinearStudy, refuse_incomplete
from jaxeco.families.closed.loglinear.moves import Inclusion, Selected, SelectionStudy
from jaxeco.families.closed.loglinear.table import Cells, histories_of
from jaxeco.protocol.family import Family, formula
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import REAL, Priors
from jaxeco.terms.priors.text import as_prior

MOST_LISTS = 15


class Loglinear(Family):
    """`cells` takes the lists y1, y2, ..., `captures` and `behaviour`. Left out, the lists are independent.

    select  Average over the formula's interactions, each of which may be in or out.
    """

    name = "loglinear"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}

    cells: str | None = formula(None)
    select: bool = False

    def read(self, source: Source) -> Survey:
        return read_histories(source, timed=False)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_histories(design["occasions"])

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return written_out(survey, simulated, {})

    def study(self, survey: Survey, priors: Priors) -> Study:
        lists, observed = survey.size("occasion"), padded_histories(survey)
        if not 2 <= lists <= MOST_LISTS:
            raise InputError(
                f"{survey.name} has {lists} lists, and a log-linear model takes from 2 to {MOST_LISTS}. "
                'With more, pool the small ones, or use family = "closed".'
            )
        refuse_incomplete(observed, survey.name)
        cells = Cells.of(self.cells, survey)
        quantity = Quantity({"term": cells.columns})
        defaults = ["Normal(0, 1.5)" if interacts else "Normal(0, 3)" for interacts in cells.interacts]
        stated = (
            priors.by_element(COEFFICIENTS, quantity) if self.select else priors.or_fixed(COEFFICIENTS, quantity, REAL)
        )
        given = zip(stated, defaults, strict=True)
        each = [prior or as_prior(default, COEFFICIENTS) for prior, default in given]
        coefficients = Parameter.given(COEFFICIENTS, each, quantity, REAL)
        reports = {"unseen": Quantity(whole=True)} | tally_labels(survey)
        if lists <= MOST_LISTS_TALLIED:
            labels = ["".join(map(str, history)) for history in histories_of(np.arange(1, 2**lists), lists)]
            reports["animals by history"] = Quantity({"history": labels}, role="tally")
        common: dict[str, Any] = {"cells": cells, "observed": observed, "reports": reports}
        total = PopulationSize.of("N", priors)
        if not self.select:
            return LoglinearStudy(total=total, coefficients=coefficients, **common)
        inclusion = Inclusion.of(cells, priors)
        selected = Selected.of(coefficients, inclusion)
        return SelectionStudy(total=total, inclusion=inclusion, coefficients=selected, **common)

"""Animals that carry radios or satellite tags, so that every death is known. fates.py has the mathematics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.layouts.fates import blank_fates, fates_table, read_known_fates
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.families.open import binding, planning
from jaxeco.families.open.binding import MarkedFamily
from jaxeco.families.open.fate_binding import at_risk, carried, fate_study
from jaxeco.protocol.family import formula
from jaxeco.protocol.lending import lend
from jaxeco.protocol.planning import planned_losses
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class KnownFate(MarkedFamily):
    """`S` takes covariates, and the terms `time`, `cohort` (the interval of entry) and `age` (intervals since)."""

    name = "known_fate"
    layout = "known fates"
    design_keys = ("releases", "intervals", "losses")

    S: str = formula()

    def read(self, source: Source) -> Survey:
        return read_known_fates(source)

    def first_of(self, survey: Survey) -> np.ndarray:
        return at_risk(survey).argmax(1)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        """`losses` is the chance that a tag is lost at the end of an interval."""
        time, losses = np.arange(design["occasions"]), planned_losses(design)
        first = planning.planned_first(design, len(time))[:, None]
        kept = np.random.default_rng(0).geometric(losses, first.shape) if losses else len(time)
        survey = blank_fates("animal", (time >= first) & (time < first + kept))
        return planning.with_planned_intervals(survey, design, self.data)

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        if "losses" in design:
            return lend(self.plan(planning.beside(design, real)), real, ())
        return super().plan_beside(design, real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return fates_table(binding.simulated_animals(carried(survey), simulated))

    def study(self, survey: Survey, priors: Priors) -> Study:
        return fate_study(survey, self.S, priors, "S_overall")

"""The settings of the two_sided family, and how it reads its records."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.sided import APART, LAYOUT, blank_sided, check_links, read_sided
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.families.latent.chances import ByOccasion
from jaxeco.families.latent.counts import (
    records_table,
    refuse_gaps_and_losses,
)
from jaxeco.families.latent.two_sided.model import CODES, SIDES, TwoSidedStudy
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.lending import lend
from jaxeco.protocol.study import Study
from jaxeco.protocol.tallies import BY_OCCASION, capture_labels
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class TwoSided(Family):
    """`p` takes `time` and covariates of the occasions.

    `simultaneous` says how often an animal that is seen from both sides on one occasion is seen from both at once.
    Left out, it follows the codes that the file uses.
    """

    name = "two_sided"
    layout = LAYOUT
    design_axes: ClassVar = {"occasions": "occasion"}

    p: str = formula()
    simultaneous: str | None = option(None, *CODES)

    def read(self, source: Source) -> Survey:
        return read_sided(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_sided(design["occasions"], "never")

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return lend(blank_sided(design["occasions"], real.facts["simultaneous"]), real, ())

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return records_table(survey, simulated)

    def study(self, survey: Survey, priors: Priors) -> Study:
        refuse_gaps_and_losses(survey)
        simultaneous = self.simultaneous or survey.facts["simultaneous"]
        check_links(survey, simultaneous)
        occasions, codes = survey.coords["occasion"], CODES[simultaneous]
        records = np.repeat(survey.observed["captures"].values, survey.observed["freq"].values, 0)
        kinds = {"record": ["left", "right", "linked"], "captures": numbered(1, len(occasions))}
        return TwoSidedStudy(
            total=PopulationSize.of("N", priors),
            p=ByOccasion.of("p", self.p, survey, priors),
            side=Parameter.shares("side", priors, Quantity({"seen from": [SIDES[code] for code in codes]})),
            codes=codes,
            occasions=len(occasions),
            observed={"captures": records, "freq": np.ones(len(records), int)},
            reports={
                "seen": Quantity(whole=True),
                **({"overlaps": Quantity({"time": occasions}, whole=True)} if APART in codes else {}),
                "records by number of captures": Quantity(kinds, role="tally"),
                BY_OCCASION: capture_labels(occasions)[BY_OCCASION],
            },
        )

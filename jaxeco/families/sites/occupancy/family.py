"""The settings of an occupancy model, which choose among its three studies."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxeco.data.layouts.detections.planned import blank_detections
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.detections.responses import CERTAINTY, DETECTIONS, Recorded
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.sites.binding import grid_of, predictors_of
from jaxeco.families.sites.family import SiteFamily
from jaxeco.families.sites.occupancy.availability import AvailabilityStudy
from jaxeco.families.sites.occupancy.false_positives import FalsePositiveStudy
from jaxeco.families.sites.occupancy.model import OccupancyStudy
from jaxeco.families.sites.predictions import NewSites, Predictions
from jaxeco.families.sites.unmade import unmade_offers
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.priors.given import Priors


class Occupancy(SiteFamily):
    """`psi` takes site covariates. `p` takes site and visit covariates, and `time`, the visit.

    `false_positive` and `certain` take what `p` does. `availability` takes covariates of sites and their subunits.
    """

    name = "occupancy"
    design_keys: ClassVar = ("subunits",)

    psi: str = formula()
    p: str = formula()
    false_positive: str | None = formula(None)
    certain: str | None = formula(None)
    availability: str | None = formula(None)

    def validate(self) -> None:
        if self.certain and not self.false_positive:
            raise InputError('certain tells sure records from those that may be false. Add false_positive = "~ 1".')
        if self.availability and self.false_positive:
            raise InputError("There is no model with both availability and false_positive. Remove one of them.")

    @property
    def _recorded(self) -> Recorded:
        return CERTAINTY if self.certain else DETECTIONS

    def read_all(self, source: Source) -> Survey:
        if self.availability:
            return read_detections(source, seasons=True, period="subunit")
        return read_detections(source, recorded=self._recorded)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        sizes = design["sites"], design["visits"], design.get("subunits")
        return blank_detections(*sizes, recorded=self._recorded, period="subunit")

    def study(self, survey: Survey, priors: Priors) -> Study:
        if bool(self.availability) != ("subunit" in survey.coords):
            raise InputError(
                f"A model with availability needs two subunits or more at a site, and no other takes any. Look at "
                f"{survey.name}: in [design] they are set as subunits = 4."
            )
        if self.certain and "confirmed" not in survey.observed:
            raise InputError(f"{survey.name} does not tell certain records from others. Remove certain.")
        if self.false_positive or self.availability:
            options = {
                "false_positive": self.false_positive,
                "certain": self.certain,
                "availability": self.availability,
            }
            predictors = predictors_of({"psi": self.psi, "p": self.p} | options, survey, priors)
            return (AvailabilityStudy if self.availability else FalsePositiveStudy).on(survey, predictors, **predictors)
        psi = Predictor.of("psi", self.psi, grid_of("psi", survey), priors)
        return OccupancyStudy.of(survey, {"psi": psi} | predictors_of({"p": self.p}, survey, priors))

    @property
    def has_predictions(self) -> bool:
        return not (self.false_positive or self.availability)

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        return Predictions(unmade_offers(NewSites(study, survey, draws, new, seed)) if self.has_predictions else {})

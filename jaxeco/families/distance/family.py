"""The settings of a distance model, and how it reads and writes its data."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.distances.design import blank_distances, distances_table
from jaxeco.data.layouts.distances.labels import with_label_roles
from jaxeco.data.layouts.distances.reader import read_distances
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.layouts.distances.transects import EFFORT
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.distance.binding import bind_sigma, covariate_model, grid_over, labelled, local_effects, log_link
from jaxeco.families.distance.cautions import refuse_unless_within
from jaxeco.families.distance.detection import Sighting
from jaxeco.families.distance.keys import CHANCES, Key
from jaxeco.families.distance.model import DistanceStudy
from jaxeco.families.distance.planning import beside, with_regions_of, with_typical_objects
from jaxeco.families.distance.predictions import detection_curve
from jaxeco.families.distance.regions import Regions
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor, group_units
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import POSITIVE, Priors

TYPICAL_COVERED = 100
"""The default prior on density is centred on this many objects in all the strips."""
SHOWN_BINS = 10
_LEVELS = {"N_covered": "N_covered", "N": "N", "density": "density", "density_coef": "density"}


class Distance(Family):
    """`density` takes covariates of transects, with `region`, `transect` and `survey`. `sigma` takes objects' too."""

    name = "distance"
    layout = "distances"
    design_axes: ClassVar = {"transects": "transect"}
    design_keys = ("effort", "regions", "area")

    sigma: str = formula()
    density: str = formula()
    transect: str = option("line", "line", "point")
    key: str = option("half-normal", *CHANCES, hn="half-normal", hr="hazard-rate", unif="uniform")
    truncation: Any = None
    cutpoints: Any = None
    covered: float | None = None
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def validate(self) -> None:
        self._strip()
        share = self.covered
        if share is not None and (isinstance(share, bool) or not isinstance(share, int | float) or not 0 < share <= 1):
            raise InputError(
                f"covered is the share of the region within the strips, above 0 and at most 1, not {share!r}. "
                "Leave it out to have it worked out from Effort and Area."
            )
        if self.key == "uniform" and parse_formula(self.sigma, "sigma").all_columns:
            raise InputError("The uniform key sees every object, so it has no sigma. Remove the formula for sigma.")

    def _strip(self, survey: Survey | None = None) -> Strip:
        """A file of intervals supplies the cutpoints that the model leaves out."""
        found = None if survey is None else survey.facts.get("file_cutpoints")
        return Strip.of(self.transect == "point", self.truncation, found if self.cutpoints is None else self.cutpoints)

    def _level(self) -> str:
        """Which of N_covered, N and density is the parameter: the one that a formula, a prior or a truth names."""

        def named(*tables: Mapping[str, Any]) -> list[str]:
            keys = {key.partition("[")[0].strip() for table in tables for key in table}
            return list(dict.fromkeys(level for name, level in _LEVELS.items() if name in keys))

        varies = {"density": None} if parse_formula(self.density, "density").all_columns else {}
        if len(levels := named(self.priors, varies) or named(self.truth, self.vary)) > 1:
            raise InputError(
                f"{' and '.join(levels)} follow from each other, so only one can have a prior, a truth or a formula. "
                "Keep one; where density has a formula, put the prior on density or density_coef."
            )
        return levels[0] if levels else "N_covered"

    def read(self, source: Source) -> Survey:
        return read_distances(source, self._strip(), list(self.covariates))

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_distances(design, Source.from_settings(self.data), self._strip())

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return beside(self.plan(with_regions_of(real, design)), real, self.data.get("columns", {}))

    def _planned(self, design: Mapping[str, Any], real: Survey | None) -> Survey:
        return super()._planned(with_typical_objects(design, self.covariates), real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        if np.isnan(simulated["freq"]).any():
            raise InputError("This draw of density is too far out in its prior to simulate. Narrow the prior.")
        seen = {name: np.asarray(values)[np.asarray(simulated["freq"]) > 0] for name, values in simulated.items()}
        own = covariate_model(self.covariates, survey, self.sigma, Priors({})).columns(seen)
        source = Source.from_settings(self.data)
        return distances_table(survey, source, self._strip(survey), seen["on_transect"], seen["distance"], own)

    def study(self, survey: Survey, priors: Priors) -> Study:
        strip, level, count = self._strip(survey), self._level(), survey.size("transect")
        regions = Regions.of(survey, strip, self.covered, needs_density=level == "density")
        covariates = covariate_model(self.covariates, survey, self.sigma, priors)
        sigma, density, total, shape, observed = None, None, None, None, covariates.observed()
        if self.key != "uniform":
            sigma, observed = bind_sigma(self.sigma, survey, covariates, priors, log_link(strip.right / 2, 1.5))
            if sigma.shape[1] > 1 and not strip.point and EFFORT not in survey.covariates:
                raise InputError(f"{survey.name}: sigma differs between lines, so their lengths matter. Add Effort.")
            sigma = sigma.transposed()
        if self.key == "hazard-rate":
            shape = Parameter.of("shape", priors, "LogNormal(1, 0.7)", allowed=POSITIVE)
        if level == "density":
            link = log_link(TYPICAL_COVERED / regions.covered.sum(), 4)
            density = Predictor.of("density", self.density, grid_over(survey, "transect"), priors, link)
        else:
            total = PopulationSize.of(level, priors)
        if level == "N":
            refuse_unless_within(regions, survey.name)

        examples, kind = group_units(count, regions.of_transect, *filter(None, (sigma, density)))
        binned = bool(strip.cutpoints)
        study = DistanceStudy(
            total=total,
            density=density and density.take(examples),
            detection=Sighting(
                key=Key(name=self.key, point=strip.point, from_zero=strip.left == 0 and not binned),
                sigma=sigma and sigma.take(examples).transposed(),
                shape=shape,
                covariates=covariates,
                edges=strip.edges,
                binned=binned,
            ),
            regions=regions.with_sizes(covariates),
            kind=kind,
            strips=np.bincount(kind, regions.strips),
            region=regions.of_transect[examples],
            shown_edges=strip.edges if binned else np.linspace(strip.left, strip.right, SHOWN_BINS + 1),
            local_effects=() if density is None else local_effects(density, regions.of_transect),
            observed=survey.arrays() | observed,
        )
        return labelled(study, survey.coords["transect"])

    def with_label_roles(self, new: Table, survey: Survey, used: Collection[str]) -> Table:
        return with_label_roles(new, survey, used)

    def detection_curve(self, study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return detection_curve(study, survey, draws)

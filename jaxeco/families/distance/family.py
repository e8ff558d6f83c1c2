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
from jaxeco.data.layouts.distances.transects import AREA, EFFORT
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError
from jaxeco.families.distance import binding
from jaxeco.families.distance.adjustments import Adjustment, checked_orders
from jaxeco.families.distance.cautions import refuse_too_many, refuse_unless_within
from jaxeco.families.distance.clumping import Clumping
from jaxeco.families.distance.detection import Detection
from jaxeco.families.distance.findings import findings
from jaxeco.families.distance.keys import CHANCES, Key
from jaxeco.families.distance.observers import Observers
from jaxeco.families.distance.placement import Placement
from jaxeco.families.distance.planning import beside, with_regions_of, with_typical_objects
from jaxeco.families.distance.predictions import detection_curve
from jaxeco.families.distance.regions import Regions
from jaxeco.families.distance.study import DistanceStudy
from jaxeco.protocol.family import Family, Findings, formula, option
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor, log_link
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import POSITIVE, Priors

TYPICAL_COVERED = 100
"""The default prior on density is centred on this many objects in all the strips."""
SHOWN_BINS = 10
_LEVELS = {"N_covered": "N_covered", "N": "N", "density": "density", "density_coef": "density"}


class Distance(Family):
    """Density and abundance from the distances of objects seen from lines or points.

    `density` takes covariates of transects, with the factors `region`, `transect` and `survey`. `sigma`, the reach of
    detection, also takes those of objects that `covariates` models. `sighting`, the chance that one of two observers
    sees an object, also takes `distance` and `observer`. Give `truncation` or `cutpoints`, and `units` in `data`.
    """

    name = "distance"
    layout = "distances"
    design_axes: ClassVar = {"transects": "transect"}
    design_keys = ("effort", "regions", "area")
    example: ClassVar = {"truncation": 100}
    meanings: ClassVar = {
        "sigma": "the reach of detection",
        "shape": "the sharpness of detection's shoulder",
        "sighting": "the chance that an observer sees an object",
        "concentration": "the evenness of the transects",
        "size_mean": "the mean size of a group",
    }

    sigma: str = formula()
    density: str = formula()
    sighting: str | None = formula(None)
    transect: str = option("line", "line", "point")
    key: str = option("half-normal", *CHANCES, hn="half-normal", hr="hazard-rate", unif="uniform")
    truncation: Any = None
    cutpoints: Any = None
    covered: float | None = None
    distribution: str | None = option(None, "poisson", "negative-binomial", nb="negative-binomial")
    adjustment: str | None = option(
        None, "cosine", "polynomial", "hermite", "none", cos="cosine", poly="polynomial", herm="hermite"
    )
    orders: Any = None
    observers: str | None = option(None, "independent", "trial", io="independent")
    independence: str | None = option(None, "point", "full")
    placement: Any = None
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def validate(self) -> None:
        strip = self._strip()
        if self.placement is not None:
            Placement.of(self.placement, strip)
        share = self.covered
        if share is not None and (isinstance(share, bool) or not isinstance(share, int | float) or not 0 < share <= 1):
            raise InputError(
                f"covered is the share of the region within the strips, above 0 and at most 1, not {share!r}. "
                "Leave it out to have it worked out from Effort and Area."
            )
        if self.key == "uniform" and parse_formula(self.sigma, "sigma").all_columns:
            raise InputError("The uniform key sees every object, so it has no sigma. Remove the formula for sigma.")
        if not self._orders() and self.orders is not None and self.adjustment is None:
            raise InputError('orders are those of adjustment terms. Add adjustment = "cosine", or remove orders.')
        self._validate_observers()

    def _validate_observers(self) -> None:
        for key in (key for key in ("sighting", "independence") if getattr(self, key) and not self.observers):
            raise InputError(f'{key} is for two observers. Set observers = "independent" or "trial", or remove it.')
        used = map(str.casefold, parse_formula(self.sighting or "~ 1", "sighting").all_columns)
        if self.observers == "trial" and "observer" in used:
            raise InputError("In trials, sighting is the chance of observer 1 alone. Take observer out of its formula.")
        has_key = self.key not in ("half-normal", "uniform") or parse_formula(self.sigma, "sigma").all_columns
        if self.independence == "full" and (has_key or self._orders()):
            raise InputError(
                "Under full independence, sighting is the whole detection function. Remove key, sigma and adjustment, "
                'or set independence = "point".'
            )

    def _orders(self) -> tuple[int, ...]:
        return () if self.adjustment in (None, "none") else checked_orders(str(self.adjustment), self.key, self.orders)

    def _strip(self, survey: Survey | None = None) -> Strip:
        """A file of intervals supplies the cutpoints that the model leaves out."""
        found = None if survey is None else survey.facts.get("file_cutpoints")
        return Strip.of(self.transect == "point", self.truncation, found if self.cutpoints is None else self.cutpoints)

    def _level(self) -> str:
        """Which of N_covered, N and density is the parameter: the one that a formula, a prior or a truth names."""

        def named(*tables: Mapping[str, Any]) -> list[str]:
            keys = {key.partition("[")[0].strip() for table in tables for key in table}
            return list(dict.fromkeys(level for name, level in _LEVELS.items() if name in keys))

        parsed = parse_formula(self.density, "density")
        varies = {"density": None} if parsed.all_columns or self.distribution == "negative-binomial" else {}
        if len(levels := named(self.priors, self.fixed, varies) or named(self.truth, self.vary)) > 1:
            raise InputError(
                f"{' and '.join(levels)} follow from each other, so only one can have a prior, a truth or a formula. "
                "Keep one; where density has a formula or the counts are negative binomial, put the prior on density "
                "or density_coef."
            )
        return levels[0] if levels else "N_covered"

    def read(self, source: Source) -> Survey:
        survey = read_distances(source, self._strip(), list(self.covariates), self.observers, self.placement is None)
        if self.covered is not None and AREA in survey.covariates:
            survey.account.note("covered takes the place of the regions' areas.")
        return survey

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_distances(design, Source.from_settings(self.data), self._strip(), bool(self.observers))

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return beside(self.plan(with_regions_of(real, design)), real, self.data.get("columns", {}))

    def _planned(self, design: Mapping[str, Any], real: Survey | None) -> Survey:
        return super()._planned(with_typical_objects(design, self.covariates), real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        if np.isnan(simulated["freq"]).any():
            raise InputError("This draw of density is too far out in its prior to simulate. Narrow the prior.")
        seen = {name: np.asarray(values)[np.asarray(simulated["freq"]) > 0] for name, values in simulated.items()}
        own = self._covariates(survey, Priors({})).columns(seen)
        own |= {"seen_by": seen["seen_by"]} if self.observers else {}
        source = Source.from_settings(self.data)
        return distances_table(survey, source, self._strip(survey), seen["on_transect"], seen["distance"], own)

    def _covariates(self, survey: Survey, priors: Priors) -> CovariateModel:
        return binding.covariate_model(self.covariates, survey, [self.sigma, self.sighting or "~ 1"], priors)

    def _detection(self, survey: Survey, strip: Strip, priors: Priors) -> tuple[Detection, Arrays]:
        """With a kind for each transect, and the covariates of the real objects."""
        covariates, orders, is_full = self._covariates(survey, priors), self._orders(), self.independence == "full"
        placement = None if self.placement is None else Placement.of(self.placement, strip)
        from_zero = strip.left == 0 and not strip.cutpoints and placement is None
        key = Key(name="uniform" if is_full else self.key, point=strip.point, from_zero=from_zero)
        sigma, shape, adjustment, observers, observed = None, None, None, None, covariates.observed()
        if key.name != "uniform":
            link = log_link(strip.right / 2, 1.5)
            sigma, observed = binding.bind_sigma(self.sigma, survey, covariates, priors, link)
        if key.name == "hazard-rate":
            shape = Parameter.of("shape", priors, "LogNormal(1, 0.7)", allowed=POSITIVE)
        if orders:
            adjustment = Adjustment.of(str(self.adjustment), orders, key, sigma, strip.right, priors)
        if orders and strip.cutpoints:
            refuse_too_many(len(orders) + bool(sigma) + bool(shape and shape.size), len(strip.edges) - 1)
        if self.observers:
            sighting = binding.bind_sighting(self.sighting or "~ distance", survey, covariates, priors, strip.right)
            observers = Observers(sighting=sighting, is_trial=self.observers == "trial", is_full=is_full)
        return Detection(
            key=key,
            sigma=sigma,
            shape=shape,
            adjustment=adjustment,
            observers=observers,
            placement=placement,
            covariates=covariates,
            edges=strip.edges,
            binned=bool(strip.cutpoints),
        ), observed

    def study(self, survey: Survey, priors: Priors) -> Study:
        strip, level, line = self._strip(survey), self._level(), binding.lines_of(survey)
        regions = Regions.of(survey, strip, self.covered, needs_density=level == "density")
        detection, observed = self._detection(survey, strip, priors)
        if detection.cells[1] > 1 and not strip.point and EFFORT not in survey.covariates:
            name = "sigma" if detection.sigma and detection.sigma.shape[1] > 1 else "sighting"
            raise InputError(f"{survey.name}: {name} differs between lines, so their lengths matter. Add Effort.")
        if detection.placement is not None:
            regions = regions.thinned(detection.placement.mean)
        density, total, clumping = None, None, None
        if level == "density":
            link = log_link(TYPICAL_COVERED / regions.covered.sum(), 4)
            density = Predictor.of("density", self.density, binding.grid_over(survey, "transect"), priors, link)
        else:
            total = PopulationSize.of(level, priors)
        if level == "N":
            refuse_unless_within(regions, survey.name)
        if self.distribution == "negative-binomial":
            if not line.any():
                raise InputError(
                    f"{survey.name} has one transect, and negative binomial counts need the variation between "
                    'several. Name the column of transects in [data], as columns = { transect = "its name" }.'
                )
            concentration = Parameter.of("concentration", priors, "LogNormal(1, 1.5)", allowed=POSITIVE)
            clumping = Clumping(concentration=concentration, line=line, lines=int(line.max()) + 1)

        detection, examples, kind = binding.by_kind(detection, density, regions.of_transect)
        study = DistanceStudy(
            total=total,
            density=density and density.take(examples),
            detection=detection,
            clumping=clumping,
            regions=regions.with_sizes(detection.covariates),
            kind=kind,
            strips=np.bincount(kind, regions.strips),
            region=regions.of_transect[examples],
            line=line,
            shown_edges=strip.edges if detection.binned else np.linspace(strip.left, strip.right, SHOWN_BINS + 1),
            local_effects=() if density is None else binding.local_effects(density, regions.of_transect),
            observed=survey.arrays() | observed,
        )
        return binding.labelled(study, survey.coords["transect"])

    def findings(
        self, study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray], summary: pd.DataFrame
    ) -> Findings:
        return findings(study, survey, draws, summary)

    @classmethod
    def unit_notes(cls, survey: Survey, quantities: Collection[str]) -> list[str]:
        area = survey.facts.get("units", {}).get("area")
        return [f"Density is per {area}."] if area and any(name.startswith("density") for name in quantities) else []

    def with_label_roles(self, new: Table, survey: Survey, used: Collection[str]) -> Table:
        return with_label_roles(new, survey, used)

    def detection_curve(self, study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return detection_curve(study, survey, draws)

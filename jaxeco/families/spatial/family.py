"""The settings and the data of spatial capture-recapture."""

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxeco.data.layouts.spatial.reader import LAYOUT, captures_table, plane_of, read_spatial
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.spatial import mask as masks
from jaxeco.families.spatial import planning
from jaxeco.families.spatial.binding import BoundSpatialStudy, bind, groups_of
from jaxeco.families.spatial.cautions import WIDENED_AT
from jaxeco.families.spatial.model import SpatialStudy
from jaxeco.protocol.compiled import compiled
from jaxeco.protocol.family import Family, Findings, formula, option
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

DRAWS_MAPPED = 40


class SpatialCapture(Family):
    """`density` takes `session` and covariates of the mask. `g0` and `sigma` also take `time`, `behaviour` and those
    of detectors. A covariate of animals, such as sex, makes groups.

    detector  "multi" for traps that hold an animal, "proximity" for those that record it once an occasion, or "count".
    key       How detection falls with distance.
    buffer    How far from the detectors an activity centre may lie. By default it is chosen, and checked.
    spacing   The width of a cell of the mask. The same holds for it.
    """

    name = "spatial_capture"
    layout = LAYOUT
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = planning.DESIGN_KEYS
    example: ClassVar = {"detector": "multi"}
    leading = ("mean_density", "density")
    meanings: ClassVar = {
        "density": "density",
        "g0": "detection at the centre",
        "sigma": "the scale of movement",
        "N": "the number of centres in the mask",
    }

    density: str = formula()
    g0: str = formula()
    sigma: str = formula()
    detector: str | None = option(None, "multi", "proximity", "count", single="multi")
    key: str = option("half-normal", "half-normal", "exponential", hn="half-normal", ex="exponential")
    buffer: float | None = None
    spacing: float | None = None

    def validate(self) -> None:
        for name, value in (("buffer", self.buffer), ("spacing", self.spacing)):
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive length, in the unit of the coordinates, not {value!r}.")

    @property
    def _detector(self) -> str:
        if self.detector is None:
            raise InputError(
                'Say what the detectors do, since density depends on it: detector = "multi" for traps and nets that '
                'hold an animal, "proximity" for cameras and hair snags, or "count" to use every detection.'
            )
        return self.detector

    @property
    def _formulas(self) -> dict[str, str]:
        return {"density": self.density, "g0": self.g0, "sigma": self.sigma}

    def read(self, source: Source) -> Survey:
        return read_spatial(source, self._detector)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return planning.plan_array(design, Source.from_settings(self.data))

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return planning.plan_beside(design, real, Source.from_settings(self.data))

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        animals = {name: np.asarray(simulated[name]) for name in ("session", "lost")}
        groups = {
            name: own[np.asarray(simulated["group"])] for name, own in groups_of(survey, self._formulas)[1].items()
        }
        return captures_table(survey, np.asarray(simulated["counts"]), animals | groups)

    def study(self, survey: Survey, priors: Priors) -> Study:
        return bind(survey, priors, self._formulas, self._mask(survey), detector=self._detector, key=self.key)

    def _mask(self, survey: Survey) -> masks.Mask:
        detectors = plane_of(survey)
        if "cell" in survey.coords:
            points = np.stack([survey.covariates[axis].values for axis in "xy"], 1)
            return masks.users_mask(points, detectors, self.buffer, self.spacing)
        narrowest = widest = survey.facts.get("spread") or masks.detector_spacing(detectors)
        stated = [*np.ravel(self.vary.get("sigma", [])), *np.ravel(self.truth.get("sigma", []))]
        if not survey.observed["counts"].values.any() and (
            known := [each for each in stated if isinstance(each, np.number)]
        ):
            scale = 1 if self.key == "half-normal" else math.sqrt(3)
            narrowest, widest = scale * float(min(known)), scale * float(max(known))
        spacing = self.spacing or masks.spacing_for(narrowest, survey.facts.get("most_captures", 1), self.key)
        buffer = self.buffer or masks.BUFFER_IN_SPREADS[self.key] * widest
        return masks.own_mask(detectors, buffer, spacing, may_coarsen=self.spacing is None)

    def widened(self, study: BoundSpatialStudy, draws: Mapping[str, np.ndarray]) -> Self | None:
        """A buffer or spacing that was not given is mended once. After that a warning speaks."""
        if study.mask.rows is not None or None not in (self.buffer, self.spacing):
            return None
        verdict, changes = study.verdict(draws), {}
        if self.buffer is None and verdict.beyond > WIDENED_AT:
            changes["buffer"] = verdict.buffer_needed
        if self.spacing is None and study.mask.spacing > verdict.widest_spacing:
            finer = masks.own_mask(
                study.detectors.T, changes.get("buffer", study.mask.buffer), 0.7 * verdict.widest_spacing, True
            )
            changes["spacing"] = float(f"{finer.spacing:.3g}")
        return self.replace(**changes) if changes else None

    @classmethod
    def unit_notes(cls, survey: Survey, quantities: Collection[str]) -> list[str]:
        units = survey.facts["units"]
        return [f"Density is per {units['area']}, and sigma is in {units['distance']}. N counts centres in the mask."]

    def findings(
        self, study: BoundSpatialStudy, survey: Survey, draws: Mapping[str, np.ndarray], summary: pd.DataFrame
    ) -> Findings:
        mask, units = study.mask, survey.facts["units"]
        some = {name: draws[name][:: len(draws[name]) // DRAWS_MAPPED + 1].astype(float) for name in study.parameters}
        with jax.enable_x64(True):
            density, centres = _surfaces(study, some, study.observed)
        surfaces = {"Density": density} if np.ptp(density) > 1e-9 * density.max() else {}
        surfaces["Activity centres, given the captures"] = centres
        places = pd.DataFrame(mask.points, columns=["x", "y"])
        area = len(places) * float(study.area)
        extent = {"cells": len(places), f"spacing ({units['distance']})": mask.spacing}
        extent |= {f"buffer ({units['distance']})": mask.buffer, f"area ({units['area']})": area}
        maps = {f"{title}, per {units['area']}": places.assign(value=values) for title, values in surfaces.items()}
        return Findings(tables={"The mask": pd.DataFrame([extent])}, maps=maps)


@compiled
def _surfaces(study: SpatialStudy, draws: Arrays, observed: Arrays) -> tuple[jax.Array, jax.Array]:
    data = study.prepare(observed)

    def at(params: Arrays) -> tuple[jax.Array, jax.Array]:
        return jax.numpy.exp(study.log_expected(params)).sum(0) / study.area / study.strata[0], study.centres(
            params, data
        )

    return jax.tree.map(lambda each: each.mean(0), jax.lax.map(at, draws))

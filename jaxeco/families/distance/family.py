"""Distance sampling from lines and points (Buckland and others 2001; Link and Barker 2010, section 8.4).

    M[t]    ~ Poisson(density[t] a[t])    objects in the strip or ring of transect t, whose area is a[t]
    x[i]    ~ uniform over that area      an object's distance
    z[i]    ~ [covariates]                its covariates, such as the size of its group
    seen[i] ~ Bernoulli(g(x[i]))          with a scale sigma that depends on z[i] and on the transect

Unseen objects are summed out. With p[t] the mean of g over x and z, those seen contribute

    prod_i density[t_i] f(z_i) g(x_i) exp(-sum_t density[t] a[t] p[t]).

Where density is one constant, a total takes its place: N_covered objects share the strips by area, or N share the
whole region. The likelihood is then N! / (N - n)! (1 - s)^(N - n) prod_i f(z_i) g(x_i), where s is the chance of
being both in a strip and seen. The Reciprocal prior on either total is the prior 1 / density.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.distances.design import blank_distances, distances_table
from jaxeco.data.layouts.distances.labels import with_label_roles
from jaxeco.data.layouts.distances.reader import read_distances
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.layouts.distances.transects import AREA, EFFORT, NAMES, REGION, SAMPLE, SIZE
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing
from jaxeco.families.distance.binding import bind_sigma, covariate_model, grid_over, labelled, local_effects, log_link
from jaxeco.families.distance.detection import Sighting
from jaxeco.families.distance.keys import Key
from jaxeco.families.distance.model import DistanceStudy
from jaxeco.families.distance.regions import Regions
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.lending import lend
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor, group_units
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import POSITIVE, Priors

TYPICAL_COVERED = 100
"""The default prior on density is centred on this many objects in all the strips."""
KEYS = ("half-normal", "hazard-rate", "exponential", "uniform")
SHOWN_BINS, CURVE_POINTS = 10, 101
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
    key: str = option("half-normal", *KEYS, hn="half-normal", hr="hazard-rate", unif="uniform")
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
        """With as many transects as the real survey, and no regions stated, the design has its very transects."""
        planned = self.plan({**design, **_lent_regions(design, real)})
        facts: dict[str, Any] = {key: real.facts[key] for key in ("units", "file_cutpoints") if key in real.facts}
        survey = lend(dataclasses.replace(planned, facts=facts), real)
        if planned.size("transect") == real.size("transect") and REGION not in planned.covariates:
            survey.covariates[SAMPLE] = real.covariates.get(SAMPLE, planned.covariates[SAMPLE])
            return survey
        if REGION in real.covariates and REGION not in planned.covariates:
            for lost in sorted(set(real.covariates[REGION].values) - set(survey.covariates[REGION].values))[:1]:
                raise InputError(
                    f"None of the {design['transects']} transects that the design borrows from {real.name} is in the "
                    f"region {lost}. Add regions to [design], which deals the transects out to them in turn."
                )
        # Planned transects and regions are new ones, so the labels that they have borrowed are not theirs.
        for own in {SAMPLE, REGION} & planned.covariates.keys():
            labels = {name.casefold() for role in NAMES[own] for name in (role, self._heading(role))}
            survey.covariates.update(
                {name: planned.covariates[own] for name in real.covariates if name.casefold() in labels}
            )
        return dataclasses.replace(survey, coords=planned.coords)

    def _planned(self, design: Mapping[str, Any], real: Survey | None) -> Survey:
        """In [design], the values of a covariate that has a model are those of typical objects."""
        if isinstance(stated := design.get("covariates"), Mapping):
            own = {SIZE, *map(str.casefold, self.covariates)}
            typical = {
                name: {"values": values, "by": "object"}
                for name, values in stated.items()
                if name.casefold() in own and not isinstance(values, Mapping)
            }
            design = {**design, "covariates": {**stated, **typical}}
        return super()._planned(design, real)

    def _heading(self, role: str) -> str:
        return str(self.data.get("columns", {}).get(role, role))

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
            _refuse_unless_within(regions, survey.name)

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
        """The histogram of the distances and the fitted curves, in objects seen for each unit of distance."""
        edges, unit = study.shown_edges, survey.facts["units"].get("distance")
        distances = np.linspace(edges[0], edges[-1], CURVE_POINTS)
        with jax.enable_x64(True):
            params = {name: np.asarray(values, float) for name, values in draws.items()}
            counts, curves = jax.device_get(_curves(study, study.observed, params, distances))
        return {
            "edges": edges,
            "heights": counts / np.diff(edges),
            "distances": distances,
            "curves": counts.sum() * curves,
            "label": f"objects seen per {unit or 'unit of distance'}",
        }


def _lent_regions(design: Mapping[str, Any], real: Survey) -> dict[str, Any]:
    """The real regions' names for a design that lists only areas, and their areas for one that lists only regions."""
    own = {name: real.covariates[name].values for name in (REGION, AREA) if name in real.covariates}
    names = own.get(REGION, np.full(real.size("transect"), "1"))
    areas = dict(zip(names, own.get(AREA, np.zeros(len(names))).tolist(), strict=True))
    regions = sorted(areas, key=natural_order)
    given = design.get("regions", len(as_list(design.get("area"))))
    lent = {"regions": regions} if len(regions) > 1 and given == len(regions) else {}
    if "regions" in design and "area" not in design and all(area > 0 for area in areas.values()):
        wanted = [*map(str, given)] if isinstance(given, list | tuple) else regions if given == len(regions) else []
        if not wanted or not areas.keys() >= set(wanted):
            raise InputError(f"{real.name} has areas for other regions: {listing(regions)}. Add area to [design].")
        return {"regions": wanted, "area": [areas[name] for name in wanted]}
    return {} if isinstance(given, list | tuple) else lent


@jax.jit
def _curves(study: DistanceStudy, observed: Arrays, draws: Arrays, distances: np.ndarray) -> tuple[Any, Any]:
    curves = jax.lax.map(lambda params: study.seen_at(params, jnp.asarray(distances)), draws)
    return study.tallies(study.prepare(observed))["objects by distance"], curves


def _refuse_unless_within(regions: Regions, source: str) -> None:
    if regions.area is None:
        raise InputError(
            f"{source}: N is the number in the region, and the share of it that was covered is unknown. "
            "Set covered, or give Effort and Area, or name N_covered in its place."
        )
    if (share := np.max(regions.covered / regions.area)) > 1:
        raise InputError(
            f"{source}: the strips add up to {share:.3g} times the area of their region, so their objects are not a "
            "part of N. Check the units; if the ground was searched again, name density or N_covered in its place."
        )

"""[design] beside a real survey, which lends its regions, units and covariates."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.distances.transects import AREA, NAMES, REGION, SAMPLE, SIZE
from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.protocol.lending import lend


def beside(planned: Survey, real: Survey, headings: Mapping[str, Any]) -> Survey:
    """With as many transects as the real survey, and no regions stated, the design has its very transects."""
    facts: dict[str, Any] = {
        key: real.facts[key] for key in ("units", "file_cutpoints", "observers") if key in real.facts
    }
    survey = lend(dataclasses.replace(planned, facts=facts), real)
    if planned.size("transect") == real.size("transect") and REGION not in planned.covariates:
        survey.covariates[SAMPLE] = real.covariates.get(SAMPLE, planned.covariates[SAMPLE])
        return survey
    if REGION in real.covariates and REGION not in planned.covariates:
        for lost in sorted(set(real.covariates[REGION].values) - set(survey.covariates[REGION].values))[:1]:
            raise InputError(
                f"None of the {planned.size('transect')} transects that the design borrows from {real.name} is in the "
                f"region {lost}. Add regions to [design], which deals the transects out to them in turn."
            )
    # Planned transects and regions are new ones, so the labels that they have borrowed are not theirs.
    for own in {SAMPLE, REGION} & planned.covariates.keys():
        labels = {name.casefold() for role in NAMES[own] for name in (role, str(headings.get(role, role)))}
        survey.covariates.update(
            {name: planned.covariates[own] for name in real.covariates if name.casefold() in labels}
        )
    return dataclasses.replace(survey, coords=planned.coords)


def with_regions_of(real: Survey, design: Mapping[str, Any]) -> dict[str, Any]:
    """The real regions' names for a design that lists only areas, and their areas for one that lists only regions."""
    own = {name: real.covariates[name].values for name in (REGION, AREA) if name in real.covariates}
    names = own.get(REGION, np.full(real.size("transect"), "1"))
    areas = dict(zip(names, own.get(AREA, np.zeros(len(names))).tolist(), strict=True))
    regions = sorted(areas, key=natural_order)
    given = design.get("regions", len(as_list(design.get("area"))))
    if "regions" in design and "area" not in design and all(area > 0 for area in areas.values()):
        wanted = [*map(str, given)] if isinstance(given, list | tuple) else regions if given == len(regions) else []
        if not wanted or not areas.keys() >= set(wanted):
            raise InputError(f"{real.name} has areas for other regions: {listing(regions)}. Add area to [design].")
        return {**design, "regions": wanted, "area": [areas[name] for name in wanted]}
    return {**design, "regions": regions} if len(regions) > 1 and given == len(regions) else dict(design)


def with_typical_objects(design: Mapping[str, Any], modelled: Collection[str]) -> Mapping[str, Any]:
    """In [design], the values of a covariate that has a model are those of typical objects."""
    if not isinstance(stated := design.get("covariates"), Mapping):
        return design
    own = {SIZE, *map(str.casefold, modelled)}
    typical = [name for name, values in stated.items() if name.casefold() in own and not isinstance(values, Mapping)]
    return {**design, "covariates": {**stated, **{name: {"values": stated[name], "by": "object"} for name in typical}}}

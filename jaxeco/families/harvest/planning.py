"""A harvest study that has not been made yet, from [design]."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from xarray import Variable

from jaxeco.data.layouts.harvests import AXES, blank_harvests, with_plan
from jaxeco.data.layouts.neighbours import read_borders
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.protocol.lending import lend
from jaxeco.protocol.planning import stated_covariate
from jaxeco.terms.labels import numbered

DESIGN_KEYS = ("effort", "area", "removed", "removed_per_catch")
OWN_SEEDS = 1000
"""Keeps these draws apart from those of the design's covariates."""


def plan_harvests(design: Mapping[str, Any], source: Source) -> Survey:
    if "effort" not in design:
        raise InputError('[design] lacks effort. Add it, such as effort = "Uniform(10, 50)" or effort = [10, 30, 20].')
    survey = _as_stated(design)
    if source.neighbours is not None:
        survey.facts["borders"] = read_borders(source, survey.coords["site"], survey.coords["site"])
    return with_plan(survey, source)


def plan_harvests_beside(design: Mapping[str, Any], real: Survey) -> Survey:
    """With as many sites as the real survey, the design has its very sites: their names, covariates and borders."""
    same_sites, same_years = design["sites"] == real.size("site"), design["years"] == real.size("time")
    if "borders" in real.facts and not same_sites:
        raise InputError(
            f"[design] has {design['sites']} sites, but the neighbours of [data] are for {real.size('site')}. "
            "Leave sites out of [design], or neighbours out of [data]."
        )
    # Where the catch is all that was removed, a new effort brings its own removals.
    follows_effort = "effort" in design and real.observed["removed"].equals(real.observed["catch"])
    lent = {} if "effort" in design else {"effort": "counted"}
    lent |= {} if follows_effort or design.keys() & {"removed", "removed_per_catch"} else {"removed": "removed"}
    if lent and not same_years:
        raise InputError(
            f"{real.name} has {real.size('time')} years, and the design has {design['years']}. "
            f"Add {' and '.join(lent)} to [design]."
        )
    survey = lend(_as_stated({**design, "removed": 0} if "removed" in lent else design), real, [*lent.values()])
    facts = ["borders"] * same_sites + ["last_year"] * same_years + ["planned"] * (same_sites and same_years)
    return dataclasses.replace(
        survey, facts=survey.facts | {key: real.facts[key] for key in facts if key in real.facts}
    )


def _as_stated(design: Mapping[str, Any]) -> Survey:
    survey = blank_harvests(numbered(1, design["sites"]), design["years"])
    covariates = {"effort": _stated(survey, design, "effort", AXES)} if "effort" in design else {}
    if "area" in design:
        covariates["area"] = _stated(survey, design, "area", ("site",))
        if not covariates["area"].values.all():
            raise InputError("area in [design] must be above 0.")
    removed = _stated(survey, {"removed": 0, **design}, "removed", AXES).round()
    per_catch = design.get("removed_per_catch", 0 if "removed" in design else 1)
    if isinstance(per_catch, bool) or not isinstance(per_catch, int | float) or not 0 <= per_catch < np.inf:
        raise InputError(f"removed_per_catch in [design] must be a number of 0 or more, not {per_catch!r}.")
    facts = survey.facts | {"removed_per_catch": float(per_catch)}
    return dataclasses.replace(
        survey, observed=survey.observed | {"removed": removed}, covariates=covariates, facts=facts
    )


def _stated(survey: Survey, design: Mapping[str, Any], key: str, axes: tuple[str, ...]) -> Variable:
    """One number, a distribution, or a list with a value for each step of the last axis, which is repeated."""
    given = [design[key]] if isinstance(design[key], int | float) else design[key]
    by = list(axes if isinstance(given, str) or np.ndim(np.array(given, object)) != 1 else axes[-1:])
    stated = stated_covariate(survey, key, {"values": given, "by": by}, OWN_SEEDS + DESIGN_KEYS.index(key))
    if stated.dtype == object or not (np.isfinite(stated.values) & (stated.values >= 0)).all():
        raise InputError(f"{key} in [design] must hold only numbers of 0 or more, which {design[key]!r} does not.")
    return stated.set_dims({axis: survey.size(axis) for axis in axes}).copy()

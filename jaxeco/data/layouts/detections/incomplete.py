"""`[data] incomplete = "drop"`: leaving out the visits for which a formula lacks a covariate."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing

MEND = 'To leave out the visits that lack a covariate, set incomplete = "drop" in [data].'


def without_incomplete(survey: Survey, needs: Mapping[str, Collection[str]]) -> Survey:
    """`needs` has the columns that are needed at the "first" season, at each "change" of season, or else at a visit.

    A visit goes if anything that led up to it is unknown. Names that are no column are passed over.
    """
    surveyed = survey.observed["surveyed"]
    spelt = {name.casefold(): name for name in survey.covariates}
    lost = np.zeros(surveyed.shape, bool)
    blamed: dict[str, None] = {}
    for when, names in needs.items():
        for name in (own if own in survey.covariates else spelt.get(own.casefold()) for own in names):
            if name is None or name in survey.facts.get("doubts", {}):
                continue
            variable = survey.covariates[name]
            gaps = Variable(variable.dims, pd.isna(variable.values)).set_dims(dict(surveyed.sizes)).values
            if when in ("first", "change") and "season" in surveyed.dims:
                before = np.logical_or.accumulate(gaps, -2)[..., :-1, :]
                after = np.concatenate([np.zeros_like(gaps[..., :1, :]), before], -2)
                gaps = gaps[..., :1, :] if when == "first" else after
            if (gaps := gaps & surveyed.values).any():
                lost, blamed[name] = lost | gaps, None
    if not lost.any():
        return survey
    kept = surveyed.values & ~lost
    if not kept.any():
        raise InputError(f"{survey.name}: every visit lacks {listing(blamed)}. Leave it out of the model.")
    observed = {name: Variable(own.dims, own.values * kept) for name, own in survey.observed.items()}
    response = survey.observed["y" if "y" in observed else "detected"].values
    by_site = (lost.reshape(len(lost), -1).any(1), kept.reshape(len(lost), -1).any(1))
    sites = np.flatnonzero(by_site[0])
    rows = [] if survey.lines is None else [f" (row {line})" for line in survey.lines[sites[:5]]]
    named = [survey.coords["site"][at] + "".join(rows[index : index + 1]) for index, at in enumerate(sites)]
    visits = lost.any(1) if "species" in surveyed.dims else lost
    survey.account.note(
        f'incomplete = "drop" left out {visits.sum():,} visits that lack {listing(blamed)}, with '
        f"{(response[lost] > 0).sum():,} detections, at site {listing(named, 5)}. "
        f"{(by_site[0] & ~by_site[1]).sum():,} sites have no visit left."
    )
    survey.account.totals |= totals(replace(survey, observed=observed))
    return replace(survey, observed=observed)


def totals(survey: Survey) -> dict[str, object]:
    """What a field worker would know of the survey."""
    surveyed = survey.observed["surveyed"]
    response = survey.observed["y" if "y" in survey.observed else "detected"]
    hits, within = response > 0, surveyed.dims[1:]
    made = surveyed.any("species") if "species" in within else surveyed
    found: dict[str, object] = {
        "sites": survey.size("site"),
        "sites surveyed": int(surveyed.any(within).sum()),
        "sites with a detection": int(hits.any(within).sum()),
        "visits made": int(made.sum()),
    }
    what = "animals counted" if "y" in survey.observed else "detections"
    for axis in within:
        found[f"{what} by {axis}"] = response.sum([own for own in response.dims if own != axis]).values.tolist()
    if "confirmed" in survey.observed:
        found["of them coded 2"] = int(survey.observed["confirmed"].sum())
    return found

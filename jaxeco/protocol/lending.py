"""What a real survey lends to a planned one: its labels, gaps and covariates."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.terms.labels import numbered

MASKS = ("surveyed", "watched", "counted")
"""The observed arrays that are false in a survey's gaps."""
FACTS = ("levels", "doubts", "dates", "unit")
MOST_SHUFFLED = 1_000_000


def lend(survey: Survey, real: Survey, arrays: Sequence[str] = MASKS) -> Survey:
    """`survey` with what it lacks from `real`, whose units it takes in a fixed shuffled order, as often as needed.

    Labels, the observed `arrays` and covariates of the occasions alone are lent only along an axis that is unchanged.
    """
    generator = np.random.default_rng(0)
    shared = [axis for axis in real.coords if real.size(axis) and survey.coords.get(axis)]
    sampled = {next(iter(real.coords)), *_counted_axis(real)}
    known = {axis: at for axis in shared if (at := _same_places(survey, real, axis, axis in sampled)) is not None}
    picks = {axis: np.arange(survey.size(axis)) % real.size(axis) for axis in shared}
    picks |= {axis: _sample(survey, real, axis, generator) for axis in shared if axis in sampled} | known

    def picked(variable: Variable) -> Variable:
        return Variable(variable.dims, variable.values[np.ix_(*(picks[str(axis)] for axis in variable.dims))])

    is_same_calendar = survey.coords.keys() == real.coords.keys() and all(
        axis in known or axis in sampled or axis == "species" for axis in real.coords
    )
    lent = {
        name: picked(real.observed[name])
        for name in arrays
        if is_same_calendar and name in real.observed and set(real.observed[name].dims) <= set(picks)
    }
    mask = next((lent[name] for name in MASKS if name in lent), None)
    facts = {key: real.facts[key] for key in FACTS if key in real.facts}
    covariates = {}
    for name, variable in real.covariates.items():
        values, axes = variable.values[pd.notna(variable.values)], {*map(str, variable.dims)}
        if axes <= set(picks) and values.size:
            covariates[name] = own = picked(variable)
            gaps = pd.isna(own.values) & _made(mask, own)
            own.values[gaps] = generator.choice(values, gaps.sum())
            if not (axes & sampled or axes <= set(known) or name in survey.covariates):
                facts["doubts"] = facts.get("doubts", {}) | {name: _unknown(name, survey, real, axes - set(known))}
    labels = {axis: [real.coords[axis][at] for at in known[axis]] for axis in known if _is_numbered(survey, axis)}
    return dataclasses.replace(
        survey,
        coords=survey.coords | labels,
        observed=survey.observed | lent,
        covariates=covariates | survey.covariates,
        facts=facts | survey.facts,
    )


def with_units(real: Survey, rows: np.ndarray) -> Survey:
    """These rows of the survey's units, numbered afresh."""
    axis = next(iter(real.coords))

    def taken(variables: Mapping[str, Variable]) -> dict[str, Variable]:
        return {name: each.isel({axis: rows}, missing_dims="ignore") for name, each in variables.items()}

    coords = real.coords | {axis: numbered(1, len(rows))}
    return Survey(real.layout, real.name, coords, taken(real.observed), taken(real.covariates), real.facts)


def _counted_axis(survey: Survey) -> list[str]:
    """The axis of animals or objects, whose rows `freq` counts."""
    return [str(survey.observed["freq"].dims[0])] if "freq" in survey.observed else []


def _is_numbered(survey: Survey, axis: str) -> bool:
    return survey.coords[axis] == numbered(1, survey.size(axis))


def _same_places(survey: Survey, real: Survey, axis: str, is_sampled: bool) -> np.ndarray | None:
    """Where each planned label is in the real survey: by name if the design names real ones, else by position."""
    place = {label: at for at, label in enumerate(real.coords[axis])}
    if not (is_sampled or _is_numbered(survey, axis)) and place.keys() >= set(survey.coords[axis]):
        return np.array([place[label] for label in survey.coords[axis]])
    is_pooled = axis in _counted_axis(real) and (real.observed["freq"].values != 1).any()
    return np.arange(real.size(axis)) if survey.size(axis) == real.size(axis) and not is_pooled else None


def _sample(survey: Survey, real: Survey, axis: str, generator: np.random.Generator) -> np.ndarray:
    """Where the planned rows are animals, a real row counts as often as its `freq` says."""
    is_weighted = axis in _counted_axis(real) and axis in _counted_axis(survey) and survey.observed["freq"].any()
    ends = np.cumsum(real.observed["freq"].values if is_weighted else np.ones(real.size(axis))).astype(int)
    order = generator.choice(ends[-1], min(ends[-1], MOST_SHUFFLED), replace=False)
    return np.searchsorted(ends, np.resize(order, survey.size(axis)), "right")


def _made(mask: Variable | None, covariate: Variable) -> np.ndarray | bool:
    """Where a covariate must have a value. One that belongs to a visit needs none if the visit is not made."""
    if mask is None or not {mask.dims[0], mask.dims[-1]} <= set(covariate.dims) <= set(mask.dims):
        return True
    return mask.any([axis for axis in mask.dims if axis not in covariate.dims]).transpose(*covariate.dims).values


def _unknown(name: str, survey: Survey, real: Survey, changed: set[str]) -> str:
    axis = min(changed)
    return (
        f"{real.name} gives {name} by {axis}, with {real.size(axis)} values, and the design needs {survey.size(axis)}. "
        f'State them in [design], as covariates = {{ {name} = {{ values = [...], by = "{axis}" }} }}.'
    )

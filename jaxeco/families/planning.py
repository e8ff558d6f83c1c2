"""A survey that has not been made yet: its size from [design], and covariates for it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices, whole_number
from jaxeco.terms.prior_text import as_prior
from jaxeco.terms.priors import checked

MOST_PLANNED_CELLS = 50_000_000


def plan_survey(
    plan: Callable[[Mapping[str, Any]], Survey],
    design: Mapping[str, Any],
    real: Survey | None,
    axes: Mapping[str, str],
    other_keys: tuple[str, ...],
) -> Survey:
    """Sizes that `design` leaves out are those of the `real` survey, which also lends its covariates."""
    known = [*axes, *other_keys, "covariates"]
    for key in design.keys() - set(known):
        raise InputError(f"[design] has no key {key!r} in this family. {choices(key, known)}")
    full, cells = dict(design), 1
    for key, axis in axes.items():
        if key not in full and real is not None and axis in real.coords:
            full[key] = real.size(axis)
        if key not in full:
            raise InputError(f"[design] lacks {key}. Add it, such as {key} = 10.")
        full[key] = whole_number(full[key], f"{key} in [design]", 1)
        cells *= full[key]
    for key, axis in (("species", "species"), ("seasons", "season")):
        if key in other_keys and real is not None and axis in real.coords:
            full.setdefault(key, real.coords[axis])
    if cells > MOST_PLANNED_CELLS:
        raise InputError(
            f"[design] has {cells:,} cells, past the limit of {MOST_PLANNED_CELLS:,}. Plan a smaller survey."
        )
    stated = full.pop("covariates", {})
    if not isinstance(stated, Mapping):
        raise InputError('covariates in [design] must be a table, such as covariates = { elev = "Normal(0, 1)" }.')
    survey = plan(full)
    covariates = _borrowed(survey, real) if real is not None else {}
    covariates |= survey.covariates
    for index, (name, given) in enumerate(stated.items()):
        covariates[name] = stated_covariate(survey, name, given, index)
    lent_facts = {key: real.facts[key] for key in ("levels", "doubts") if real is not None and key in real.facts}
    return dataclasses.replace(survey, covariates=covariates, facts=lent_facts | survey.facts)


def _borrowed(survey: Survey, real: Survey) -> dict[str, Variable]:
    """The real units in a fixed shuffled order, repeated as needed, with gaps filled from the known values."""
    units = next(iter(real.coords))
    generator = np.random.default_rng(0)
    picks = {axis: np.arange(survey.size(axis)) % real.size(axis) for axis in real.coords if survey.coords.get(axis)}
    if units in picks:
        picks[units] = generator.permutation(real.size(units))[picks[units]]
    borrowed = {}
    for name, variable in real.covariates.items():
        known = variable.values[pd.notna(variable.values)]
        if set(variable.dims) <= set(picks) and known.size:
            values = variable.values[np.ix_(*(picks[str(axis)] for axis in variable.dims))]
            gaps = pd.isna(values)
            values[gaps] = generator.choice(known, gaps.sum())
            borrowed[name] = Variable(variable.dims, values)
    return borrowed


def stated_covariate(survey: Survey, name: str, given: object, index: int) -> Variable:
    """A list is dealt out in turn, and a distribution is drawn from once. `{ values = ..., by = [...] }` sets axes."""
    axes = [next(iter(survey.coords))]
    if isinstance(given, Mapping):
        by = given.get("by", axes)
        axes, given = [by] if isinstance(by, str) else list(by), given.get("values")
        for axis in set(axes) - set(survey.coords):
            raise InputError(
                f"The covariate {name} in [design] cannot vary by {axis!r}. {choices(axis, survey.coords)}"
            )
    shape = tuple(survey.size(axis) for axis in axes)
    if isinstance(given, list | tuple | np.ndarray) and len(given):
        is_text = any(isinstance(value, str) for value in given)
        return Variable(
            axes, np.resize(np.array([*map(str, given)], object) if is_text else np.array(given, float), shape)
        )
    key = f"the covariate {name} in [design]"
    with jax.enable_x64(True):
        drawn = checked(as_prior(given, key), key).sample(jax.random.key(index), shape)
    if drawn.shape != shape:
        raise InputError(f"The distribution of {key} must give one number at a time.")
    return Variable(axes, np.asarray(drawn, float))

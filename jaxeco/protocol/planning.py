"""A survey that has not been made yet: its size from [design], and covariates for it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices, whole_number
from jaxeco.terms.priors.given import checked
from jaxeco.terms.priors.text import as_prior

MOST_PLANNED_CELLS = 50_000_000


def plan_survey(
    plan: Callable[[Mapping[str, Any]], Survey],
    design: Mapping[str, Any],
    real: Survey | None,
    axes: Mapping[str, str],
    other_keys: tuple[str, ...],
) -> Survey:
    """Sizes that `design` leaves out are those of the `real` survey."""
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
    if cells > MOST_PLANNED_CELLS:
        raise InputError(
            f"[design] has {cells:,} cells, past the limit of {MOST_PLANNED_CELLS:,}. Plan a smaller survey."
        )
    stated = full.setdefault("covariates", {})
    if not isinstance(stated, Mapping):
        raise InputError('covariates in [design] must be a table, such as covariates = { elev = "Normal(0, 1)" }.')
    survey = _with_stated(plan(full), stated)
    return survey if real is None else dataclasses.replace(survey, name=f"the design, filled in from {real.name}")


def _with_stated(survey: Survey, stated: Mapping[str, Any]) -> Survey:
    """A stated covariate replaces a borrowed one, whatever the case of its name."""
    spelt = {name.casefold(): name for name in stated}

    def is_replaced(name: str) -> bool:
        return name.casefold() in spelt

    covariates = {spelt.get(name.casefold(), name): each for name, each in survey.covariates.items()}
    periods: dict[Any, int] = {}
    for name, each in covariates.items():
        if not is_replaced(name) and each.dtype == object and each.ndim == 1:
            periods[each.dims] = math.lcm(periods.get(each.dims, 1), _period(each.values))
    for index, (name, given) in enumerate(stated.items()):
        covariates[name] = stated_covariate(survey, name, given, index, periods)
    facts = dict(survey.facts)
    if "doubts" in facts:
        facts["doubts"] = {name: doubt for name, doubt in facts["doubts"].items() if not is_replaced(name)}
    if "dates" in facts:
        facts["dates"] = [name for name in facts["dates"] if not is_replaced(name)]
    return dataclasses.replace(survey, covariates=covariates, facts=facts)


def _period(labels: np.ndarray) -> int:
    """The number of labels, if they were dealt out in turn as a design's regions are, and otherwise 1."""
    count = len(set(labels))
    return count if 0 < count < len(labels) and (labels[count:] == labels[:-count]).all() else 1


def _dealt(length: int, cells: int, period: int) -> np.ndarray:
    """Places in a list, in turn, slipping by one whenever they would repeat in step with a pattern of this period."""
    turn, period = np.arange(cells), min(period, cells)
    return (turn + turn // math.lcm(period, length) % math.gcd(period, length)) % length


def stated_covariate(
    survey: Survey, name: str, given: object, index: int, periods: dict[Any, int] | None = None
) -> Variable:
    """A list is dealt out in turn, and a distribution is drawn from once. `{ values = ..., by = [...] }` sets axes.

    `periods` has the length of the pattern that earlier lists make on each set of axes. This one crosses and joins it.
    """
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
        values = np.array([*map(str, given)], object) if is_text else np.array(given, float).ravel()
        periods, cells = {} if periods is None else periods, math.prod(shape)
        period = periods.get(tuple(axes), 1)
        if len(values) >= cells:
            return Variable(axes, np.resize(values, shape))
        periods[tuple(axes)] = period * len(values)
        return Variable(axes, values[_dealt(len(values), cells, period)].reshape(shape))
    key = f"the covariate {name} in [design]"
    with jax.enable_x64(True):
        drawn = checked(as_prior(given, key), key).sample(jax.random.key(index), shape)
    if drawn.shape != shape:
        raise InputError(f"The distribution of {key} must give one number at a time.")
    return Variable(axes, np.asarray(drawn, float))


def planned_losses(design: Mapping[str, Any]) -> float:
    losses = design.get("losses", 0)
    if isinstance(losses, bool) or not isinstance(losses, int | float) or not 0 <= losses <= 1:
        raise InputError(f"losses in [design] is the chance that a capture is a loss, from 0 to 1, not {losses!r}.")
    return float(losses)

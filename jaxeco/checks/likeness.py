"""Whether models score the same observations on one scale, which is known before any of them is fitted."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.results import storage


class Bound(Protocol):
    """A model with its data: a fit, or one that is yet to be run."""

    @property
    def model(self) -> Family: ...
    @property
    def survey(self) -> Survey: ...
    @property
    def study(self) -> Study: ...


def first_unlike(marks: Mapping[str, Any]) -> tuple[str, str] | None:
    """The first name, and the next whose mark differs from that one's."""
    first = next(iter(marks))
    return next(((first, name) for name in marks if marks[name] != marks[first]), None)


def refuse_other_data(models: Mapping[str, Bound]) -> None:
    """Covariates may differ from file to file."""
    marks = {
        name: storage.fingerprint({key: values.astype(float) for key, values in each.survey.arrays().items()})
        for name, each in models.items()
    }
    if pair := first_unlike(marks):
        one, other = (models[name] for name in pair)
        raise InputError(
            f"{pair[0]} and {pair[1]} are fits of different data ({one.survey.name}; {other.survey.name}). They differ "
            f"in {_how_data_differ(one, other)}. Models can be weighed only on the same observations, in the same "
            "order. Fit both to one file, and keep the same rows of it, as [candidates] does."
        )


def _how_data_differ(one: Bound, other: Bound) -> str:
    mine, theirs = one.survey, other.survey
    found = [
        f"the number of {axis} labels ({mine.size(axis):,} and {theirs.size(axis):,})"
        for axis in mine.coords
        if axis in theirs.coords and mine.size(axis) != theirs.size(axis)
    ]
    found = found or [f"the array {key}" for key in _unequal(mine.arrays(), theirs.arrays())]
    with suppress(InputError):  # A model that is defined in Python cannot be rebuilt, and the rest is enough to say.
        found += [key for key in _unequal(one.study.response, other.study.response) if key not in one.study.observed]
    return listing(found or ["their layout"], 6)


def _unequal(mine: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    return [key for key in mine if key in theirs and not _same(np.asarray(mine[key]), np.asarray(theirs[key]))]


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other, equal_nan=one.dtype.kind == other.dtype.kind == "f")


def refuse_other_units(models: Mapping[str, Bound], sizes: Mapping[str, Any] | None = None) -> None:
    """What is predicted of the response must be the same in all. `sizes` is a mark of each one's units."""
    (first, one), *others = models.items()
    for name, other in others:
        found = _unequal(one.study.response, other.study.response) if type(one.model) is type(other.model) else []
        found += ["the kind of data"] * (one.model.layout != other.model.layout)
        found += ["the units that they count"] * bool(sizes and sizes[first] != sizes[name])
        mend = "Compare models that condition on the same things, and that keep and group the observations alike."
        if modelled := set(one.study.pointwise_of or ()) ^ set(other.study.pointwise_of or ()):
            found += [f"whether they give a probability to the {each}" for each in sorted(modelled)]
            mend = "List such a covariate under [covariates] in both, or condition on the animals seen."
        if found:
            raise InputError(
                f"{first} and {name} score different units, or different parts of the data, so their likelihoods are "
                f"not on one scale. They differ in: {listing(found, 6)}. {mend}"
            )

"""What the families of marked animals share in meeting a survey: who is followed when, and formulas on those cells."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

import numpy as np
from xarray import Variable

from jaxeco.data.layouts.histories.reader import blank_histories
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.open import planning, surveys
from jaxeco.protocol.family import Family, with_observed
from jaxeco.protocol.lending import with_units
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import LOGIT, Link, Predictor, group_units
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class MarkedFamily(Family):
    """A model that is conditional on each animal's first release."""

    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys: ClassVar[tuple[str, ...]] = ("releases", "intervals")

    def first_of(self, survey: Survey) -> np.ndarray:
        return (survey.observed["captures"].values > 0).argmax(1)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        occasions = design["occasions"]
        first = planning.planned_first(design, occasions - 1)
        survey = planning.with_planned_intervals(blank_histories(occasions, len(first)), design, self.data)
        return with_observed(survey, {"captures": first[:, None] == np.arange(occasions)})

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        return planning.cohorts_beside(self.plan, design, real, self.first_of)


class Following(NamedTuple):
    """For each row of a survey, the occasions that bound what is known of it."""

    first: np.ndarray
    removal: np.ndarray  # of its loss on capture, or past the last
    stop: np.ndarray  # of its loss, of the news of its death, or of the last look for it
    watched: np.ndarray  # [row, occasion]

    @classmethod
    def of(cls, survey: Survey, seen: np.ndarray, watched: np.ndarray, dead: Any = False) -> "Following":
        """`seen` is on [row, occasion]. Where `dead`, a row's last encounter is the news of its death."""
        lost, first, last = survey.observed["lost"].values, seen.argmax(1), surveys.last_of(seen)
        stop = np.where(lost | dead, last, surveys.last_of(watched))
        if not (stop > first).any():
            raise InputError(
                f"{survey.name}: no animal was released and then looked for, so nothing tells of survival. "
                "Check the histories, and the column lost."
            )
        return cls(first, np.where(lost, last, seen.shape[1]), stop, watched)

    @property
    def marked(self) -> np.ndarray:
        """[row, interval]: from its first release on. A simulation may follow it through all of these."""
        return np.arange(self.watched.shape[1] - 1) >= self.first[:, None]

    @property
    def followed(self) -> np.ndarray:
        """[row, interval]: those that its history tells of."""
        return self.marked & (np.arange(self.watched.shape[1] - 1) < self.stop[:, None])


def carried_forward(survey: Survey, last: np.ndarray, time: str = "occasion") -> Survey:
    """Each animal keeps its covariates of occasion `last`, since in a simulation it may outlive its real history.

    So whatever fills its later cells has no effect. If that occasion's cell is empty, the one before it serves.
    """
    units, covariates = next(iter(survey.coords)), dict(survey.covariates)
    own, now = Variable(units, last), Variable(time, np.arange(survey.size(time)))
    for name, values in survey.covariates.items():
        if {units, time} <= set(values.dims):
            kept, earlier = (values.isel({units: _all(own), time: at.clip(0)}) for at in (own, own - 1))
            kept = kept.where(kept.notnull(), earlier)
            covariates[name] = values.where(now <= own, kept).transpose(*values.dims)
    return dataclasses.replace(survey, covariates=covariates)


def _all(rows: Variable) -> Variable:
    return rows.copy(data=np.arange(rows.size))


def predictor(
    name: str,
    formula: str,
    grid: Grid,
    needed: np.ndarray,
    planned: np.ndarray,
    priors: Priors,
    link: Link = LOGIT,
    coefficients: bool = False,
) -> Predictor:
    """A formula on the `needed` cells, and on the `planned` ones of a simulation if they add no parameter."""
    plain = Predictor.of(name, formula, grid.where(needed), priors, link, coefficients)
    spare = planned & ~needed & needed.any(0, keepdims=True)
    if plain.shape[0] > 1 and np.prod(plain.shape[1:]) > 1 and spare.any():
        with suppress(InputError):
            wider = Predictor.of(name, formula, grid.where(needed, spare), priors, link, coefficients)
            if [block.reports for block in wider.blocks] == [block.reports for block in plain.blocks]:
                return wider
    return plain


class Kinds(NamedTuple):
    """Rows that share their parameters and gaps are of one kind, and a study's arrays have kinds on their last axis."""

    examples: np.ndarray
    of_row: np.ndarray

    @classmethod
    def of(cls, rows: int, *parts: Predictor | np.ndarray | None) -> "Kinds":
        return cls(*group_units(rows, *(part for part in parts if part is not None)))

    def predictor(self, own: Predictor) -> Predictor:
        return own.take(self.examples).transposed()

    def mask(self, own: np.ndarray) -> np.ndarray | None:
        """None if it is true everywhere."""
        return None if own.all() else np.ascontiguousarray(own[self.examples].T)


def distinct_rows(freq: np.ndarray, *arrays: np.ndarray) -> Arrays:
    """For the sampler: one row of each sort that has animals, and their number.

    They are padded to a power of two, so that similar data sets share a compilation.
    """
    examples, sort = group_units(len(freq), *arrays)
    copies = np.bincount(sort, freq)
    kept = np.flatnonzero(copies)
    size = min(1 << max(len(kept) - 1, 0).bit_length(), len(freq))
    return {"distinct": np.resize(examples[kept], size), "copies": np.pad(copies[kept], (0, size - len(kept)))}


def simulated_animals(survey: Survey, simulated: Arrays) -> Survey:
    """The survey with a row for each simulated animal."""
    return with_observed(with_units(survey, np.asarray(simulated["row"])), simulated)

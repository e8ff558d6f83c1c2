"""The labels of seasons: those that a survey skipped, and those still to come."""

import dataclasses
import itertools
import math

import numpy as np
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError

MOST_PROJECTED = 200


def with_skipped_seasons(survey: Survey) -> Survey:
    """Numbered seasons such as 1997, 1998, 2000 gain a 1999 with no visits, so that all intervals are equally long."""
    labels = survey.coords.get("season", [])
    steps = np.diff([int(label) for label in labels]) if all(map(_is_number, labels)) else np.zeros(0)
    # Years in two digits may cross a century: 98, 99, 01.
    crosses = bool((steps < -50).any()) and all(len(label) == 2 for label in labels)
    steps = np.where(steps < -50, steps + 100, steps) if crosses else steps
    if not len(steps) or (steps <= 0).any():
        return survey
    step = math.gcd(*steps)
    count = steps.sum() // step + 1
    if count == len(labels):
        return survey
    if count > 4 * len(labels):
        at = int(steps.argmax())
        raise InputError(
            f"{survey.name}: the seasons jump from {labels[at]} to {labels[at + 1]}, as if {count - len(labels):,} "
            "had been skipped in all. Number them 1, 2, 3, ... if they are equally far apart, or else add the skipped "
            "seasons with NA."
        )
    limits.check_size(survey.name, survey.observed["surveyed"].size // len(labels) * count, limits.CELLS, "cells")
    places = np.concatenate([[0], np.cumsum(steps) // step])

    def spread(variable: Variable, gap: object) -> Variable:
        if "season" not in variable.dims:
            return variable
        axis = variable.dims.index("season")
        values = np.full((*variable.shape[:axis], count, *variable.shape[axis + 1 :]), gap, variable.dtype)
        np.moveaxis(values, axis, 0)[places] = np.moveaxis(variable.values, axis, 0)
        return Variable(variable.dims, values, fastpath=True)

    every = [labels[0], *_counting_on(labels[0], step, count - 1)]
    return dataclasses.replace(
        survey,
        coords=survey.coords | {"season": [label[-2:] for label in every] if crosses else every},
        observed={name: spread(variable, 0) for name, variable in survey.observed.items()},
        covariates={
            name: spread(own, None if own.dtype == object else np.nan) for name, own in survey.covariates.items()
        },
    )


def later_seasons(labels: list[str], count: int) -> list[str]:
    """Labels for future seasons: the numbers carried on, or else +1, +2, ... None depends on `count`."""
    later = []
    if len(labels) > 1 and all(map(_is_number, labels[-2:])):
        step = int(labels[-1]) - int(labels[-2])
        step += 100 if step < -50 and all(len(label) == 2 for label in labels) else 0
        # Years in two digits come round again: 99, 00, ..., 07 carries on to 98 and no further.
        numbers = _counting_on(labels[-1], step, count) if step > 0 else []
        later = list(itertools.takewhile(lambda label: label not in labels, numbers))
    return later + [f"+{number}" for number in range(len(later) + 1, count + 1)]


def _is_number(label: str) -> bool:
    return label.isdecimal() and len(label) < 10


def _counting_on(label: str, step: int, count: int) -> list[str]:
    return [str(int(label) + step * number).zfill(len(label)) for number in range(1, count + 1)]

"""A spatial survey that has not been made yet: a grid of detectors, or those of a file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.spatial.detectors import read_detectors
from jaxeco.data.layouts.spatial.reader import AXES, array_survey
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.protocol.planning import planned_losses
from jaxeco.terms.labels import numbered

GRID_KEYS = ("rows", "columns", "spacing")
DESIGN_KEYS = (*GRID_KEYS, "sessions", "losses")
MOST_DETECTORS = 10_000
PLACEHOLDERS = 840
"""Animals with no capture, to which [design] can deal the groups. Every number up to 8 divides it."""


def plan_array(design: Mapping[str, Any], source: Source) -> Survey:
    if design.keys() & set(GRID_KEYS) or source.detectors is None:
        source = dataclasses.replace(source, detectors=_grid(design), usage=None, columns={})
    found, count = read_detectors(source), whole_number(design.get("sessions", 1), "sessions in [design]", 1, 1000)
    sessions = numbered(1, count) if found.session is None else list(pd.unique(found.session))
    if found.usage is not None and found.usage.shape[1] != design["occasions"]:
        raise InputError(f"The usage has {found.usage.shape[1]} occasions, and [design] has {design['occasions']}.")
    survey = array_survey(found, sessions, np.full(len(sessions), design["occasions"]), source, found.table)
    return _blank(survey, PLACEHOLDERS, {"losses": planned_losses(design)})


def plan_beside(design: Mapping[str, Any], real: Survey, source: Source) -> Survey:
    """The real animals lend their groups and their spread. Without a grid, the detectors are the real ones."""
    facts: dict[str, Any] = {
        key: real.facts[key] for key in ("spread", "most_captures", "levels", "doubts") if key in real.facts
    }
    of_animals = {name: own for name, own in real.covariates.items() if own.dims == ("animal",)}
    if design.keys() & set(GRID_KEYS):
        planned = plan_array({"sessions": real.size("session"), **design}, dataclasses.replace(source, mask=None))
    else:
        planned = _repeated(real, design)
    count = real.size("animal") if of_animals and not design["covariates"] else PLACEHOLDERS
    lent = {name: Variable("animal", np.resize(own.values, count)) for name, own in of_animals.items()}
    facts |= {"losses": planned_losses(design) if "losses" in design else loss_of(real)}
    return _blank(dataclasses.replace(planned, covariates=planned.covariates | lent), count, facts)


def loss_of(survey: Survey) -> float:
    caught = survey.observed["counts"].values.any(2).sum()
    return float(survey.facts.get("losses", survey.observed["lost"].values.sum() / max(caught, 1)))


def _repeated(real: Survey, design: Mapping[str, Any]) -> Survey:
    """The real sessions and occasions, in turn, as often as the design needs."""
    sessions = whole_number(design.get("sessions", real.size("session")), "sessions in [design]", 1, 1000)
    sizes = {"session": sessions, "occasion": design["occasions"]}
    picks = {axis: np.arange(size) % real.size(axis) for axis, size in sizes.items() if size != real.size(axis)}
    observed = {name: own.isel(picks, missing_dims="ignore") for name, own in real.observed.items()}
    covariates = {name: own for name, own in real.covariates.items() if not {"animal", *picks} & set(own.dims)}
    coords = real.coords | {axis: numbered(1, sizes[axis]) for axis in picks}
    return dataclasses.replace(real, coords=coords, observed=observed, covariates=covariates)


def _grid(design: Mapping[str, Any]) -> pd.DataFrame:
    spacing = design.get("spacing")
    if (
        "rows" not in design
        or isinstance(spacing, bool)
        or not isinstance(spacing, int | float)
        or not 0 < spacing < 1e12
    ):
        raise InputError(
            "[design] needs a grid, as rows = 10, columns = 10 and spacing = 50, or a table of detectors in [data]."
        )
    rows = whole_number(design["rows"], "rows in [design]", 1, MOST_DETECTORS)
    columns = whole_number(design.get("columns", rows), "columns in [design]", 1, MOST_DETECTORS // rows)
    y, x = np.indices((rows, columns)).reshape(2, -1) * float(spacing)
    return pd.DataFrame({"detector": numbered(1, rows * columns), "x": x, "y": y})


def _blank(survey: Survey, animals: int, facts: dict[str, Any]) -> Survey:
    shape = animals, survey.size("occasion"), survey.size("detector")
    observed = {
        "counts": Variable(AXES, np.broadcast_to(np.int16(0), shape)),
        "freq": Variable("animal", np.zeros(animals, int)),
        "lost": Variable("animal", np.zeros(animals, bool)),
        "in_session": Variable("animal", np.zeros(animals, np.int32)),
    }
    coords, facts = survey.coords | {"animal": numbered(1, animals)}, survey.facts | facts
    return Survey(survey.layout, "the design", coords, survey.observed | observed, survey.covariates, facts)

"""A row for each capture, with its animal, occasion and detector, as a Survey.

observed  counts [animal, occasion, detector], each animal's session and whether its last capture was a loss,
          usage [session, occasion, detector], and each detector's place.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.detections.cameras.package import unpacked
from jaxeco.data.layouts.spatial import detectors as arrays
from jaxeco.data.layouts.spatial.captures import Captures, read_captures
from jaxeco.data.layouts.spatial.detectors import Detectors
from jaxeco.data.layouts.spatial.places import DEGREES, PLANE, projected, read_places, refuse_degrees
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import ordinals
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.files import match_labels
from jaxeco.data.tables.roles import codes_of, determines
from jaxeco.data.tables.table import Table
from jaxeco.data.tables.units import area_factor, check_units
from jaxeco.errors import InputError

LAYOUT = "spatial captures"
AXES = ("animal", "occasion", "detector")


def read_spatial(source: Source, kind: str) -> Survey:
    source = unpacked(source)
    found = read_captures(source, kind)
    table, sessions = found.table, found.sessions
    array = array_survey(found.detectors, sessions, found.occasions, source, table)
    usage, detector = array.observed["usage"].values, found.detectors.numbered()[0][found.detector_row]
    idle = f"was not in use on that occasion, by {found.detectors.table.name}. Correct the capture, or the usage."
    table.require(usage[found.session, found.occasion, detector] > 0, found.columns["detector"], idle)

    names = table.labels(found.columns["animal"], exact=True)
    _refuse_other_spellings(table, found.columns["animal"], names)
    labels = names if len(sessions) == 1 else np.array(sessions, object)[found.session] + ":" + names
    animals = sorted(sorted(set(labels)), key=natural_order)
    animal = pd.Index(animals).get_indexer(labels)
    first = np.unique(animal, return_index=True)[1]
    limits.check_size(table.name, len(animals) * usage[0].size, limits.CELLS, "cells (animals, occasions, detectors)")
    counts, lost = _counts(found, kind, animal, detector, usage.shape[1:])

    covariates = Covariates()
    for column in table.others(found.used):
        _add_covariate(covariates, table, column, animal, found.session, len(sessions))
    observed = {"counts": Variable(AXES, counts), "lost": Variable("animal", lost)}
    observed["in_session"] = Variable("animal", found.session[first].astype(np.int32))
    places = plane_of(array)[detector]
    totals = {"animals": len(animals), "captures by occasion": counts.sum((0, 2)).tolist()}
    totals |= {"animals at two detectors or more": int((counts.any(1).sum(1) > 1).sum()), "detectors": usage.shape[2]}
    totals |= {"effort": float(usage.sum())} | ({"losses": int(lost.sum())} if lost.any() else {})
    facts: dict[str, Any] = {
        "spread": _spread(places, animal),
        "most_captures": int(counts.any(1).sum(1).max(initial=1)),
    }
    for key, own in covariates.facts().items():
        facts[key] = own + array.facts.get(key, []) if isinstance(own, list) else own | array.facts.get(key, {})
    for name in covariates.variables.keys() & array.covariates.keys():
        facts["doubts"] = facts.get("doubts", {}) | {name: f"{name} heads a column of two tables. Rename one of them."}
    return replace(
        array,
        name=table.name,
        coords=array.coords | {"animal": animals},
        observed=array.observed | observed,
        covariates=array.covariates | covariates.variables,
        facts=array.facts | facts,
        lines=table.lines[first],
        account=table.accounted(found.columns, totals),
    )


def array_survey(found: Detectors, sessions: list[str], occasions: np.ndarray, source: Source, like: Table) -> Survey:
    """The detectors, their effort and the mask, with no animal yet. `occasions` has their number in each session."""
    symbols = check_units(source.units, point=True)
    square = area_factor(symbols, True, like.name)
    metres = area_factor({"distance": symbols["distance"], "area": "m2"}, True, like.name) ** 0.5
    refuse_degrees(found.places, metres, found.table.name)
    index, labels = found.numbered()
    efforts = np.ones((len(index), 1)) if found.usage is None else found.usage
    limits.check_size(like.name, len(sessions) * int(occasions.max()) * len(labels), limits.CELLS, "cells of usage")
    usage = np.zeros((len(sessions), occasions.max(), len(labels)))
    if found.session is None:
        usage[:, :, index] = efforts.T
    else:
        usage[match_labels(found.session, np.array(sessions, object)), :, index] = efforts
    usage *= (np.arange(usage.shape[1]) < occasions[:, None])[..., None]
    first, covariates = np.unique(index, return_index=True)[1], Covariates()
    for column in found.table.others(found.used):
        covariates.add_visits(
            column, Cells(found.table, [column], ("detector", "session"), _rows(found, index, sessions))
        )
    covariates.add_occasions(source.occasions, {"occasion": usage.shape[1]}, like)
    coords = {"animal": [], "session": sessions, "occasion": ordinals(usage.shape[1]), "detector": labels}
    observed = {
        "counts": Variable(AXES, np.zeros((0, *usage.shape[1:]), np.int16)),
        "lost": Variable("animal", np.zeros(0, bool)),
        "in_session": Variable("animal", np.zeros(0, np.int32)),
        "usage": Variable(("session", "occasion", "detector"), usage),
    }
    axes = DEGREES if found.places.in_degrees else PLANE
    observed |= {axis: Variable("detector", own) for axis, own in zip(axes, found.places.values[first].T, strict=True)}
    if source.mask is not None:
        coords["cell"] = _add_mask(covariates, arrays.beside(source, "mask"), found, metres)
    facts = covariates.facts() | {"units": symbols, "square": square, "metres": metres}
    return Survey(LAYOUT, like.name, coords, observed, covariates.variables, facts)


def plane_of(survey: Survey) -> np.ndarray:
    """The detectors' places [detector, 2], in the unit of distance."""
    places = np.stack([*_as_given(survey).values()], 1)
    return places if "x" in survey.observed else projected(places, places, survey.facts["metres"], survey.name)


def _as_given(survey: Survey) -> dict[str, np.ndarray]:
    return {axis: survey.observed[axis].values for axis in (*PLANE, *DEGREES) if axis in survey.observed}


def _rows(found: Detectors, index: np.ndarray, sessions: list[str]) -> np.ndarray:
    """The row [detector, session] of each detector's covariates: its first, in a session that does not list it."""
    rows = np.repeat(np.unique(index, return_index=True)[1][:, None], len(sessions), 1)
    if found.session is not None:
        rows[index, match_labels(found.session, np.array(sessions, object))] = np.arange(len(index))
    return rows


def _add_mask(covariates: Covariates, table: Table, found: Detectors, metres: float) -> list[str]:
    places = read_places(table)
    if places.in_degrees != found.places.in_degrees:
        raise InputError(f"One of {table.name} and {found.table.name} is in degrees. Give both the same coordinates.")
    twice = pd.DataFrame(places.values).duplicated().to_numpy()
    table.require(~twice, places.columns[0], "and its y are there a second time. Give each cell one row.")
    around = found.places.values[np.unique(found.numbered()[0], return_index=True)[1]]
    values = projected(places.values, around, metres, table.name) if places.in_degrees else places.values
    covariates.add_columns(table, table.others([] if places.in_degrees else places.columns), "cell")
    covariates.variables |= {axis: Variable("cell", own) for axis, own in zip("xy", values.T, strict=True)}
    return ordinals(len(table))


def _refuse_other_spellings(table: Table, column: str, names: np.ndarray) -> None:
    table.require(
        names == table.labels(column),
        column,
        "differs from another animal's name only in its letter case. Spell one animal one way, or two differently.",
    )


def _counts(
    found: Captures, kind: str, animal: np.ndarray, detector: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    table, occasion, column = found.table, found.occasion, found.columns["animal"]
    frame = pd.DataFrame({"animal": animal, "occasion": occasion, "detector": detector})
    if kind == "multi":
        table.require(
            ~frame.duplicated(["animal", "occasion"]).to_numpy() & (found.count == 1),
            column,
            "is caught a second time on one occasion, and a multi-catch trap holds an animal. Keep its first capture "
            'alone, or set detector = "proximity".',
        )
    if kind == "proximity":
        table.account.leave_out(table.lines[frame.duplicated()], "that repeat an animal at one detector and occasion")
    counts = np.zeros((animal.max(initial=-1) + 1, *shape), np.int32)
    np.add.at(counts, (animal, occasion, detector), found.count)
    limits.check_size(table.name, int(counts.max(initial=0)), 2**15 - 1, "detections in one cell")
    death = np.full(len(counts), shape[0])
    np.minimum.at(death, animal[found.lost], occasion[found.lost])
    table.require(occasion <= death[animal], column, "is caught after it was lost. Correct the occasion, or the loss.")
    return (np.minimum(counts, 1) if kind == "proximity" else counts).astype(np.int16), death < shape[0]


def _add_covariate(
    covariates: Covariates, table: Table, column: str, animal: np.ndarray, session: np.ndarray, sessions: int
) -> None:
    """A column that is the same throughout each of several sessions belongs to them, and any other to the animals."""
    codes = codes_of(table, column)
    by_session = sessions > 1 and determines(session, codes) and len(set(session[codes >= 0])) == sessions
    axis, unit = ("session", session) if by_session and animal.max() >= 2 * sessions else ("animal", animal)
    rows = np.zeros(unit.max(initial=-1) + 1, int)
    rows[unit] = np.arange(len(unit))
    rows[unit[codes >= 0]] = np.flatnonzero(codes >= 0)
    covariates.add(column, Cells(table, [column], (axis,), rows))
    for row in np.flatnonzero((codes >= 0) & (codes != codes[rows][unit]))[:1]:
        doubt = f"{table.place(row, column)}: this animal has another {column} in row {table.lines[rows[unit[row]]]}."
        covariates.doubt(column, f"{doubt} Give an animal one value.")


def _spread(places: np.ndarray, animal: np.ndarray) -> float:
    """The pooled sd of captures about each animal's own middle, which is near sigma (Calhoun and Casby 1958)."""
    deviations = places - pd.DataFrame(places).groupby(animal).transform("mean").to_numpy()
    return float(np.sqrt((deviations**2).sum() / max(2 * (len(animal) - len(set(animal))), 1)).round(12))


def captures_table(survey: Survey, counts: np.ndarray, animals: dict[str, np.ndarray]) -> pd.DataFrame:
    """One table that holds the whole survey but for its mask. `animals` has their session, lost and any groups."""
    usage = survey.observed["usage"].values
    sessions, labels = (np.array(survey.coords[axis], object) for axis in ("session", "detector"))
    animal, occasion, detector = np.nonzero(counts)
    is_last = occasion == counts.shape[1] - 1 - counts.sum(2).astype(bool)[animal, ::-1].argmax(1)
    caught = {name: values[animal] for name, values in animals.items()}
    caught |= {"session": sessions[caught["session"]], "lost": (caught["lost"] & is_last).astype(int)}
    caught |= {"animal": animal + 1, "occasion": occasion + 1, "detector": labels[detector]}
    caught["count"] = counts[animal, occasion, detector]
    # A detector that never worked keeps one row, so that the array keeps its shape.
    session, occasion, detector = np.nonzero((usage > 0) | (np.arange(usage.shape[1]) == 0)[:, None])
    out = {"session": sessions[session], "occasion": occasion + 1, "detector": labels[detector]}
    out |= {axis: own[detector] for axis, own in _as_given(survey).items()} | {
        "usage": usage[session, occasion, detector]
    }
    for name, variable in survey.covariates.items():
        if "detector" in variable.dims:
            out[name] = variable.set_dims({"session": len(sessions), "detector": len(labels)}).values[session, detector]
        elif variable.dims == ("session",):
            caught[name] = variable.values[animals["session"][animal]]
    whole = dict.fromkeys(("animal", "count", "lost"), "Int64")
    table = pd.concat([pd.DataFrame(caught).astype(whole), pd.DataFrame(out)], ignore_index=True)
    first = ["session", "animal", "occasion", "detector"]
    return table[[*first, *(name for name in table if name not in first)]]

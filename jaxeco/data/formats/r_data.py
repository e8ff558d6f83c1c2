"""R's .rda, .RData and .rds: data frames, matrices, and the data of secr, unmarked, spOccupancy and camtrapR."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxeco.data.formats.cells import ROW_NAMES, Columns, Frame, choose_part
from jaxeco.data.formats.r_objects import RValue, damaged, read_objects
from jaxeco.errors import InputError, listing

Builder = Callable[[RValue, str], Columns]

_OCCUPANCY_FRAMES = ("unmarkedFrame", "unmarkedFrameOccu", "unmarkedMultFrame", "unmarkedFrameOccuMulti")
_OTHER_FRAMES = tuple(f"unmarkedFrame{kind}" for kind in ("PCount", "PCO", "MPois", "OccuFP", "OccuMS", "GOccu"))


def r_cells(data: bytes, name: str, wanted: str | None, encoding: str | None) -> Frame:
    try:
        objects = read_objects(data, name, encoding)
        found = dict(entry for label, item in objects.items() for entry in _tables(label, item))
        # The Distance package keeps a survey's units in a table beside it.
        likely = [label for label in found if not label.endswith("_units") or label[:-6] not in found]
        likely = [label for label in likely if not _is_in_a_fit(label, objects)] or likely
        chosen = choose_part(name, wanted, list(found), likely, "object")
        name = name if len(likely) == 1 else f"{name}#{chosen}"
        item, build = found[chosen]
        columns = build(item, name)
        if len({len(values) for _, values in columns}) > 1:
            raise ValueError
        return Frame(columns, name, facts=_facts(item, objects.get(f"{chosen}_units")), notes=_notes(item))
    except InputError:
        raise
    except Exception as error:  # The parser reports a damaged file by whatever error it runs into.
        raise damaged(name, error) from None


def _is_in_a_fit(label: str, objects: dict[str, RValue]) -> bool:
    """A fitted model keeps copies of its data, and matrices of its own."""
    outer = objects.get(label.partition("$")[0])
    return "$" in label and outer is not None and bool(outer.classes)


def _tables(label: str, item: RValue) -> Iterator[tuple[str, tuple[RValue, Builder]]]:
    if any(kind.startswith("unmarkedFit") for kind in item.classes) and "data" in item.attributes:
        yield from _tables(f"{label}$data" if label else "data", item.attributes["data"])
    if build := _builder(item):
        yield label, (item, build)
    if "data.frame" not in item.classes and build is None:
        for key, inner in item.items().items():
            yield from _tables(f"{label}${key}" if label else key, inner)


def _builder(item: RValue) -> Builder | None:
    parts = item.items()
    if "capthist" in item.classes:
        return _capthist
    if any(kind.startswith("unmarked") for kind in item.classes) and "y" in item.attributes:
        return _unmarked
    if "data.frame" in item.classes:
        return _data_frame
    if item.shape and item.value.size > 1:
        return _matrix
    if "y" in parts and parts["y"].shape:
        return _sp_occupancy
    if "detection_history" in parts:
        return _camtrapr
    shapes = [part.shape for part in parts.values() if part.shape]
    tables = sum("data.frame" in part.classes for part in parts.values())
    if len(shapes) > 1 and len(set(shapes)) == 1 and len(shapes[0]) == 2 and len(shapes) + tables == len(parts):
        return _matrices
    return None


def _facts(item: RValue, units: RValue | None) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if "capthist" in item.classes and item.get("intervals") is not None:
        facts["intervals"] = item.get("intervals").tolist()
    if _builder(item) is _unmarked:
        facts["layout"] = "sites"
    if item.classes[:1] and item.classes[0] in _OTHER_FRAMES:
        facts["unmarked"] = item.classes[0]
        facts |= {"piFun": item.get("piFun")[0]} if "piFun" in item.attributes else {}
        facts |= {"type": item.get("type").astype(int).tolist()} if "type" in item.attributes else {}
    if units is not None and {"Variable", "Units"} <= set(parts := units.items()):
        pairs = zip(parts["Variable"].column(), parts["Units"].column(), strict=True)
        facts["units"] = {str(variable).lower(): str(unit) for variable, unit in pairs}
    return facts


def _notes(item: RValue) -> list[str]:
    parts = [*item.items().items(), *(each for slot in item.attributes.values() for each in slot.items().items())]
    unzoned = [key for key, part in parts if "POSIXct" in part.classes and part.zone() is None]
    notes = [
        f"{key} has no time zone that is known here, so its times are in UTC. In R, set its tzone." for key in unzoned
    ]
    return notes + [f"The data are an {kind}." for kind in item.classes[:1] if kind.startswith("unmarked")]


def _check_order(name: str, sites: list[str] | None, others: Iterable[RValue | None]) -> None:
    """R joins a list's tables by position, which rows named in another order would belie."""
    for other in others:
        rows = None if other is None else other.labels(0) if other.shape else other.get("row.names")
        if sites and rows is not None and list(rows) != sites and set(rows) == set(sites):
            raise InputError(
                f"{name}: its tables name the same sites in different orders ({listing(sites, 3)}; "
                f"{listing(rows, 3)}). In R, put them in one order, as covs[rownames(y), ]."
            )


def _spread(stem: str, values: np.ndarray) -> Columns:
    """An array on (site), (site, visit) or (site, season, visit) as the columns of a wide table."""
    if values.ndim < 3:
        return [(stem, values)] if values.ndim == 1 else [(f"{stem}.{j + 1}", v) for j, v in enumerate(values.T)]
    return [column for at in range(values.shape[1]) for column in _spread(f"{stem}.{at + 1}", values[:, at])]


def _named(heading: str, labels: Any) -> Columns:
    return [] if labels is None else [(heading, np.array(labels, object))]


def _variables(item: RValue | None) -> Columns:
    """The columns of a data frame, of a matrix, or of a list of vectors and arrays."""
    if item is None:
        return []
    if len(item.shape) == 2:
        names = item.labels(1) or [f"V{at + 1}" for at in range(item.shape[1])]
        return list(zip(names, item.array().T, strict=True))
    columns: Columns = []
    for name, part in item.items().items():
        if part.shape:
            columns += _spread(name, part.array()[:, 0] if part.shape[1:] == (1,) else part.array())
        elif "data.frame" in part.classes:
            columns += [(f"{name}.{at + 1}", values) for at, (_, values) in enumerate(_variables(part))]
        elif isinstance(part.value, np.ndarray) or "POSIXlt" in part.classes:
            columns.append((name, part.column()))
    return columns


def _data_frame(item: RValue, name: str) -> Columns:
    columns = _variables(item)
    if len(columns) > 2 and all(re.fullmatch("[01]{2,}", key) and len(values) == 1 for key, values in columns):
        counts = np.concatenate([values for _, values in columns])  # One count under each history, as CARE1 has it.
        return [*_named("ch", [history for history, _ in columns]), ("freq", counts)]
    rows = item.get("row.names")
    is_named = rows is not None and rows.dtype == object and not all(str(row).isdecimal() for row in rows)
    return [*_named(ROW_NAMES, rows if is_named else None), *columns]


def _matrix(item: RValue, name: str) -> Columns:
    if len(item.shape) != 2:
        raise InputError(
            f"{name} is an array of the shape {item.shape}, and does not say which axis is which. In R, save a matrix "
            "with a row for each site or animal, an unmarkedFrame, or a list as spOccupancy takes it."
        )
    return [*_named(ROW_NAMES, item.labels(0)), *(_variables(item) if item.labels(1) else _spread("y", item.array()))]


def _capthist(item: RValue, name: str) -> Columns:
    """secr's (animal, occasion, detector), where a negative entry is a death on capture. Detectors are pooled."""
    if not item.shape or (item.get("intervals") is not None and not item.get("intervals").all()):
        raise InputError(
            f"{name} has occasions within sessions. For the robust design, save a table with the columns animal, "
            "season and occasion. For other models, pool each session with secr's reduce() and join(), or save one."
        )
    captures = np.nan_to_num(item.array()).reshape(*item.shape[:2], -1)
    return [
        *_named("animal", item.labels(0)),
        *_spread("y", (captures != 0).any(axis=2).astype(np.int8)),
        ("lost", (captures < 0).any(axis=(1, 2)).astype(np.int8)),
        *_variables(item.attributes.get("covariates")),
    ]


def _unmarked(item: RValue, name: str) -> Columns:
    """Covariates of visits and of seasons run site by site."""
    kind, slots = item.classes[0], item.attributes
    if kind not in (*_OCCUPANCY_FRAMES, *_OTHER_FRAMES):
        raise InputError(
            f"{name} is an {kind}, whose model jaxeco does not read from unmarked. It reads "
            f"{listing([*_OCCUPANCY_FRAMES[1:], *_OTHER_FRAMES])}. Save other data as a table."
        )
    sites = slots["y"].shape[0]
    seasons = 1 if item.get("numPrimary") is None else int(item.get("numPrimary")[0])
    if kind in _OCCUPANCY_FRAMES and "obsToY" in slots and slots["obsToY"].shape:
        depends = slots["obsToY"].array()
        if not np.array_equal(depends, np.eye(len(depends))):
            raise InputError(
                f"{name} is an {kind} whose columns are not separate visits, going by its obsToY. For removals or "
                "double observers, make it with unmarkedFrameMPois() in R."
            )
    if "primaryPeriod" in slots and (np.nan_to_num(np.diff(slots["primaryPeriod"].array()), nan=1) != 1).any():
        raise InputError(
            f"{name} has a primaryPeriod that skips seasons. In R, give every season its columns, with NA where a "
            "site was not surveyed."
        )
    _check_order(name, slots["y"].labels(0), [slots.get("siteCovs")])
    shape = (sites, -1) if seasons == 1 else (sites, seasons, -1)
    columns = [*_named("site", slots["y"].labels(0)), *_variables(slots.get("siteCovs"))]
    for stem, matrix in (slots["ylist"].items() if "ylist" in slots else {"y": slots["y"]}).items():
        columns += _spread(stem, matrix.array().reshape(shape))
    for slot, form in (("obsCovs", shape), ("yearlySiteCovs", (sites, -1))):
        for stem, values in _variables(slots.get(slot)):
            rows = _spread(stem, np.arange(len(values)).reshape(form))
            columns += [(heading, values[positions]) for heading, positions in rows]
    return columns


def _sp_occupancy(item: RValue, name: str) -> Columns:
    """y is on (site, visit) or (site, season, visit), after an axis of species if there are several."""
    parts = item.items()
    y = parts["y"]
    covariates = [column for key in ("occ.covs", "det.covs", "coords") for column in _variables(parts.get(key))]
    beside = [parts.get(key) for key in ("occ.covs", "coords")]
    _check_order(name, y.labels(0) if len(y.shape) == 2 else None, beside)
    sizes = {len(values) for _, values in covariates}
    if len(y.shape) == 3 and (y.shape[0] in sizes) == (y.shape[1] in sizes):
        raise InputError(
            f"{name}: y has the shape {y.shape}, which could be species by sites or sites by seasons. "
            "Add coords or occ.covs to the list, or save the data as a table."
        )
    covariates = list(dict(covariates).items())  # One covariate may serve both occupancy and detection.
    if len(y.shape) == 2 or (len(y.shape) == 3 and y.shape[0] in sizes):
        return [*_named("site", y.labels(0)), *_spread("y", y.array()), *covariates]
    species = y.labels(0) or [f"species{at + 1}" for at in range(y.shape[0])]
    responses = [column for stem, values in zip(species, y.array(), strict=True) for column in _spread(stem, values)]
    return [*_named("site", y.labels(1)), *responses, *covariates]


def _camtrapr(item: RValue, name: str) -> Columns:
    parts = item.items()
    history = parts["detection_history"]
    effort = _spread("effort", parts["effort"].array()) if "effort" in parts else []
    return [*_named("site", history.labels(0)), *_spread("y", history.array()), *effort]


def _matrices(item: RValue, name: str) -> Columns:
    """A matrix for each species, and perhaps a data frame of the sites."""
    parts = item.items().items()
    _check_order(name, next(part for _, part in parts if part.shape).labels(0), item.items().values())
    return [c for stem, part in parts for c in (_spread(stem, part.array()) if part.shape else _variables(part))]

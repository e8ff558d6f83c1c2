"""Histories of the robust design: occasions within seasons. The arrays are padded to the longest season."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.formats.values import parse_numbers
from jaxeco.data.layouts.histories.reader import table_histories
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, wide_columns, with_gaps, writable
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

SEASON_NAMES = ("season", "primary", "primary period", "session", "period", "year")
WITHIN_NAMES = ("occasion", "secondary", "secondary period", "visit", "night", "day", "date", "time")
_AXES = ("animal", "season", "occasion")

Sizes = dict[str, int]
"""The number of occasions in each season, by its label."""


def read_seasons(source: Source) -> Survey:
    table = expand_histories(main_table(source))
    slots = wide.response_slots(table)
    table, sizes = _from_wide(table, slots, source) if slots else _from_long(table, source)
    for label in (label for label, size in sizes.items() if size < 2):
        raise InputError(
            f"{table.name}: season {label} has one occasion, and each needs two or more to tell of capture. "
            'Join it to its neighbour, or leave it out. If no season has more, use family = "cjs".'
        )
    if len(sizes) < 2:
        raise InputError(
            f'{table.name} has one season, and survival needs two or more. For one, use family = "closed".'
        )
    counts = list(sizes.values())
    occasions = {
        name: np.repeat(np.array(values, object), counts).tolist() if len(values) == len(sizes) else values
        for name, values in source.occasions.items()
    }
    flat = replace(source, seasons=None, intervals=None, occasions=occasions, format=source.format or "live")
    survey = table_histories(table, flat, timed=False)
    observed = {name: _folded(each, counts, 0) for name, each in survey.observed.items()}
    watched = survey.arrays().get("watched", np.ones(survey.observed["captures"].shape, bool))
    observed["watched"] = _folded(Variable(("animal", "occasion"), watched), counts, False)
    facts = {key: value for key, value in survey.facts.items() if key != "uneven"}
    table.account.totals |= {
        "occasions by season": counts,
        "animals by season": survey.observed["freq"].values @ observed["captures"].values.any(2),
    }
    return replace(
        survey,
        layout="seasonal histories",
        coords={"animal": survey.coords["animal"], "season": list(sizes), "occasion": wide.ordinals(max(counts))},
        observed=observed,
        covariates={name: _covariate(each, counts) for name, each in survey.covariates.items()},
        facts=facts | {"visits": counts} | _intervals(table, source, list(sizes)),
    )


def _declared(table: Table, source: Source, occasions: int, found: Sizes | None = None) -> Sizes:
    """[data] seasons, which must agree with what was `found` in the table."""
    given = source.seasons
    if given is None and found:
        return found
    if isinstance(given, int) and given > 0 and not occasions % given:
        given = [occasions // given] * given
    sizes = dict(zip(wide.ordinals(len(given)), given, strict=True)) if isinstance(given, list) else given
    if not isinstance(sizes, dict) or not all(type(size) is int and size > 0 for size in sizes.values()):
        raise InputError(
            f"{table.name} has {occasions} occasions. Say how many fall in each season in [data], as seasons = "
            "[2, 2, 4]. In MARK's list of time intervals, each 0 joins two occasions of one season."
        )
    if sum(sizes.values()) != occasions or (found and list(found.values()) != list(sizes.values())):
        has = f"seasons of {listing(found.values(), 30)}" if found else f"{occasions}"
        raise InputError(
            f"[data] seasons has {listing(sizes.values(), 30)}, which add up to {sum(sizes.values())}, but "
            f"{table.name} has {has} occasions. Correct the list, or look for a lost leading zero."
        )
    return found or sizes


def _from_wide(table: Table, slots: list[wide.Slot], source: Source) -> tuple[Table, Sizes]:
    """The table with its occasions numbered in one run, and a covariate of the seasons repeated for each occasion."""
    wide.check_slots(table, slots)
    labels = [slot.season for slot in slots if slot.season is not None]
    sizes = _declared(table, source, len(slots), {label: labels.count(label) for label in labels})
    columns = [slot.column for slot in slots]
    season_of = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    spread, old = dict[str, Any](), list[str]()
    for endings, place in (
        ([slot.ending for slot in slots], np.arange(len(slots))),
        (writable(list(sizes)), season_of),
    ):
        for name, group in companions(table.others([*columns, *old]), endings, least=len(endings))[0].items():
            spread |= {f"{name}.{at + 1}": table.cells[group[int(own)]] for at, own in enumerate(place)}
            old += group.values()
    if labels:
        table.account.add_roles({"captures": columns})
        spread |= {f"y[{at + 1}]": table.cells[column] for at, column in enumerate(columns)}
        roles = {role: name for role, name in table.roles.items() if role not in wide.RESPONSE_ROLES}
        table, old = replace(table, roles=roles | {"y": list(spread)[-len(slots) :]}), old + columns
    cells = pd.concat([table.cells.drop(columns=old), pd.DataFrame(spread, index=table.cells.index)], axis=1)
    return replace(table, cells=cells), sizes


def _from_long(table: Table, source: Source) -> tuple[Table, Sizes]:
    season = choose(table, "season", SEASON_NAMES)
    roles = {role: name for role, name in table.roles.items() if role != "season"}
    within = choose(table, "occasion", [name for name in WITHIN_NAMES if table.named(name) != season])
    if within is None:
        raise InputError(
            f"{table.name} has no histories among its columns: {listing(table.columns)}. It needs a text column ch, "
            "or y1.1, y1.2, y2.1, ..., or a row for each capture with the columns animal, season and occasion."
        )
    occasion, labels, _ = wide.ordered_codes(table, within)
    found = None
    if season is not None:
        codes, seasons, _ = wide.ordered_codes(table, season)
        pairs, occasion = np.unique(codes * len(labels) + occasion, return_inverse=True)
        found = dict(zip(seasons, np.bincount(pairs // len(labels)).tolist(), strict=True))
        table.account.add_roles({"season": season})
    cells = table.cells.drop(columns=[season] if season else []).assign(**{within: occasion + 1})
    levels = {name: each for name, each in table.levels.items() if name != within}
    sizes = _declared(table, source, int(occasion.max()) + 1, found)
    return replace(table, cells=cells, roles=roles | {"occasion": within}, levels=levels), sizes


def _folded(values: Variable, counts: list[int], filler: Any) -> Variable:
    """From one run of occasions, on the last axis, to [season, occasion]."""
    if "occasion" not in values.dims:
        return values
    folded = np.full((*values.shape[:-1], len(counts), max(counts)), filler, values.dtype)
    folded[..., np.arange(max(counts)) < np.array(counts)[:, None]] = values.values
    return Variable((*values.dims[:-1], "season", "occasion"), folded)


def _covariate(values: Variable, counts: list[int]) -> Variable:
    """One that does not change within any season belongs to the seasons, so that survival can depend on it."""
    values = _folded(values, counts, None if values.dtype == object else np.nan)
    if "occasion" not in values.dims:
        return values
    codes = pd.factorize(values.values.ravel())[0].reshape(values.shape)
    if not ((codes == codes.max(-1, keepdims=True)) | (codes < 0)).all():
        return values
    return Variable(values.dims[:-1], np.take_along_axis(values.values, codes.argmax(-1)[..., None], -1)[..., 0])


def _intervals(table: Table, source: Source, seasons: list[str]) -> dict[str, Any]:
    if source.intervals is None:
        steps = np.diff(parse_numbers(np.array(seasons, object), table.spelling)[0])
        facts: dict[str, Any] = {"intervals": [1.0] * len(steps)}
        if np.ptp(steps) > 0:
            facts["uneven"] = (
                f"The seasons of {table.name} are not evenly spaced: {listing(seasons)}. Give the times between them "
                f"in [data], such as intervals = [{listing((f'{step:g}' for step in steps), len(steps))}]."
            )
        return facts
    if isinstance(source.intervals, str) or len(source.intervals) != len(seasons) - 1:
        raise InputError(
            f"[data] intervals must list the {len(seasons) - 1} times between the {len(seasons)} seasons of "
            f"{table.name}. The occasions within a season need none."
        )
    return {"intervals": [*map(float, source.intervals)]}


def blank_seasons(counts: list[int], first: np.ndarray) -> Survey:
    """A design in which the animals are first caught in these seasons."""
    limits.check_shape("The design", len(first), len(counts) * max(counts))
    watched = np.tile(np.arange(max(counts)) < np.array(counts)[:, None], (len(first), 1, 1))
    captures = np.zeros(watched.shape, np.int8)
    captures[np.arange(len(first)), first, 0] = 1
    observed = {
        "captures": Variable(_AXES, captures),
        "watched": Variable(_AXES, watched),
        "freq": Variable("animal", np.ones(len(first), np.int64)),
        "lost": Variable("animal", np.zeros(len(first), bool)),
    }
    coords = dict(zip(_AXES, map(wide.ordinals, (len(first), len(counts), max(counts))), strict=True))
    facts = {"visits": counts, "intervals": [1.0] * (len(counts) - 1)}
    return Survey("seasonal histories", "the design", coords, observed, {}, facts)


def seasons_table(survey: Survey) -> pd.DataFrame:
    """A wide table that `read_seasons` takes."""
    observed, seasons = survey.arrays(), writable(survey.coords["season"])
    season, occasion = np.nonzero(np.arange(survey.size("occasion")) < np.array(survey.facts["visits"])[:, None])
    labels = [f"{seasons[own]}.{at + 1}" for own, at in zip(season, occasion, strict=True)]
    captures, gaps = observed["captures"][:, season, occasion], ~observed["watched"][:, season, occasion]
    table = {f"y{label}": with_gaps(captures[:, at], gaps[:, at]) for at, label in enumerate(labels)}
    table |= {"lost": observed["lost"].astype(np.int8)} if observed["lost"].any() else {}
    for name, variable in survey.covariates.items():
        if variable.dims == _AXES:
            table |= wide_columns(name, labels, variable.values[:, season, occasion])
        elif variable.dims[0] == "animal":
            table |= wide_columns(name, seasons, variable.values) if variable.ndim > 1 else {name: variable.values}
    return pd.DataFrame(table)

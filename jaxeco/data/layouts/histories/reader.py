"""Capture histories: one row an animal, or one row a capture."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.formats.cells import ROW_NAMES
from jaxeco.data.formats.values import parse_numbers, text_of
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import KEYS_OF_SITES, Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, stacked_index, wide_columns, with_gaps, writable
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.dates import parse_dates
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing, whole_number

ANIMAL_NAMES = ("animal", "id", "animal id", "individual", "tag", "ring", "band", ROW_NAMES)
OCCASION_NAMES = ("occasion", "session", "visit", "time", "year", "date")
FREQ_NAMES = ("freq", "frequency")
_ROLES = ("animal", "id", "occasion", *wide.RESPONSE_ROLES, "ch", "freq", "lost")
_AXES = ("animal", "occasion")


class _Histories(NamedTuple):
    animals: list[str]
    occasions: list[str]
    captures: np.ndarray  # -1 where the animal was not looked for.
    freq: np.ndarray
    lost: np.ndarray
    lines: np.ndarray


def read_histories(source: Source, codes: Sequence[int] = (0, 1), timed: bool = True) -> Survey:
    """The histories of `source`, whose cells may hold only `codes`. `timed` says whether intervals matter."""
    return table_histories(main_table(source), source, codes, timed)


def table_histories(table: Table, source: Source, codes: Sequence[int] = (0, 1), timed: bool = True) -> Survey:
    table.check_roles(_ROLES)
    _refuse_other_models(table, source)
    table = expand_histories(table)
    covariates = Covariates()
    slots = wide.response_slots(table)
    found = _from_wide(table, slots, source, codes, covariates) if slots else _from_long(table, codes, covariates)
    covariates.add_occasions(source.occasions, {"occasion": len(found.occasions)}, table)
    facts = _intervals(table, source, found.occasions) | covariates.facts()
    return _survey(table.name, found, covariates.variables, facts)


def blank_histories(occasions: int, animals: int = 0) -> Survey:
    """A design with nothing caught yet."""
    occasions = whole_number(occasions, "The number of occasions", 1, limits.COLUMNS)
    animals = whole_number(animals, "The number of animals", 0, limits.ROWS)
    limits.check_shape("The design", animals, occasions)
    found = _Histories(
        wide.ordinals(animals),
        wide.ordinals(occasions),
        np.zeros((animals, occasions), np.int8),
        np.ones(animals, np.int64),
        np.zeros(animals, bool),
        np.arange(1, animals + 1),
    )
    return _survey("the design", found, {}, {"intervals": [1.0] * (occasions - 1)})


def histories_table(survey: Survey) -> pd.DataFrame:
    """A wide table of the animals that were caught. Covariates of the occasions belong in the model file."""
    observed = survey.arrays()
    freq = observed.get("freq", np.ones(len(observed["captures"]), np.int64))
    kept = (freq > 0) & (observed["captures"] > 0).any(axis=1)
    labels = writable(survey.coords["occasion"])
    table: dict[str, Any] = {}
    if survey.coords["animal"] != wide.ordinals(survey.size("animal")):
        table["animal"] = np.array(survey.coords["animal"], object)[kept]
    gaps = ~observed["watched"][kept] if "watched" in observed else np.zeros((kept.sum(), len(labels)), bool)
    for at, label in enumerate(labels):
        table[f"y{label}"] = with_gaps(observed["captures"][kept, at], gaps[:, at])
    if (freq[kept] != 1).any():
        table["freq"] = freq[kept].astype(np.int64)
    if "lost" in observed and observed["lost"][kept].any():
        table["lost"] = observed["lost"][kept].astype(np.int8)
    for name, variable in survey.covariates.items():
        if variable.dims == ("animal",):
            table[name] = variable.values[kept]
        elif variable.dims == _AXES:
            table |= wide_columns(name, labels, variable.values[kept])
    return pd.DataFrame(table)


def _survey(name: str, found: _Histories, covariates: dict[str, Variable], facts: dict[str, Any]) -> Survey:
    observed = {
        "captures": Variable(_AXES, np.maximum(found.captures, 0)),
        "freq": Variable("animal", found.freq),
        "lost": Variable("animal", found.lost),
    }
    if (found.captures < 0).any():
        observed["watched"] = Variable(_AXES, found.captures >= 0)
    coords = {"animal": found.animals, "occasion": found.occasions}
    return Survey("histories", name, coords, observed, covariates, facts, found.lines)


def _refuse_other_models(table: Table, source: Source) -> None:
    if source.format == "live-dead" or table.facts.get("layout") == "recoveries":
        raise InputError(
            f"{table.name} holds recoveries of dead animals, but this model is for live captures. "
            'Use family = "recovery".'
        )
    source.refuse_keys(KEYS_OF_SITES, "capture histories")


def _codes(table: Table, column: str, allowed: Sequence[int], counts: bool = False) -> np.ndarray:
    values, gaps = wide.try_codes(table, column)
    if counts:
        values = np.where((values > 1) & (values % 1 == 0), 1, values)
    table.require(
        np.isin(values, allowed) | gaps,
        column,
        f"is not one of the codes {listing(allowed)}. Correct it if it is a slip. If the codes are states or places, "
        "these are multistate histories, and jaxeco has no multistate model. "
        'If they count captures, set format = "counts" in [data].',
    )
    return np.where(gaps, -1, values).astype(np.int8)


def row_counts(table: Table, least: int | None = None) -> tuple[np.ndarray, str | None]:
    column = table.find(*FREQ_NAMES)
    freq = table.counts(column, least=least) if column else np.ones(len(table), np.int64)
    limits.check_some(table.name, freq, "animals")
    return freq, column


def _weights(table: Table) -> tuple[np.ndarray, np.ndarray, list[str | None]]:
    """How many animals each row stands for, whether they were not released, and the columns that say so."""
    freq, freq_column = row_counts(table)
    lost = freq < 0
    if lost_column := table.find("lost"):
        values, gaps = wide.try_codes(table, lost_column)
        table.require(np.isin(values, (0, 1)) | gaps, lost_column, "is not 1 (not released) or 0. Correct it.")
        lost |= values == 1
    return abs(freq), lost, [freq_column, lost_column]


def refuse_unnamed_freq(table: Table) -> None:
    """Taken for a covariate, a column that counts animals would leave one animal a row."""
    column = None if table.find(*FREQ_NAMES) else table.find("count", "n")
    if column and not table.cells.duplicated(table.others([column, *map(table.named, ANIMAL_NAMES)])).any():
        raise InputError(
            f"{table.name}: no two rows are alike, so column {column} may count the animals in each. If it "
            f'does, set columns = {{ freq = "{column}" }} in [data]. If it does not, rename it.'
        )


def _from_wide(
    table: Table, slots: list[wide.Slot], source: Source, codes: Sequence[int], covariates: Covariates
) -> _Histories:
    wide.check_slots(table, slots)
    if slots[0].season is not None:
        raise InputError(
            f"{table.name} has occasions within seasons ({slots[0].column}, ...). That is the robust design, which "
            "jaxeco has no model for. Pool each season into one column, or keep the columns of one season."
        )
    freq, lost, used = _weights(table)
    refuse_unnamed_freq(table)
    numbers = np.flatnonzero(freq) + 1
    table, freq, lost = table.take(freq > 0), freq[freq > 0], lost[freq > 0]
    captures = np.stack([_codes(table, slot.column, codes, source.format == "counts") for slot in slots], axis=1)
    wide.check_zeros(table, captures, [slot.column for slot in slots])
    if table.facts.get("text") and source.format is None:
        _refuse_live_dead(table, captures)
    if not (seen := (captures > 0).any(axis=1)).all():
        table.refuse(
            int(np.argmin(seen)),
            None,
            "this history has no capture, and an animal that was never seen cannot be in the data. Remove the row. "
            "If the rows are sites, use an occupancy model.",
        )
    animals, named = _animal_names(table)
    sets, alone = companions(
        table.others([*used, *named, *(slot.column for slot in slots)]), [slot.ending for slot in slots]
    )
    covariates.add_columns(table, [column for column in alone if column not in sets], "animal")
    marked = np.cumsum(captures > 0, axis=1) > 0
    for name, group in sets.items():
        index = stacked_index(group, np.arange(len(slots)), np.arange(len(table))[:, None], len(table))
        covariates.add(name, Cells(table, list(group.values()), _AXES, index, marked))
    animals = animals or [str(number) for number in numbers]
    return _Histories(animals, [slot.visit for slot in slots], captures, freq, lost, table.lines)


def _animal_names(table: Table) -> tuple[list[str], list[str]]:
    """Names that do not tell the rows apart are an ordinary covariate, unless `columns` chose them."""
    try:
        labels, used = wide.unit_labels(table, "animal", ANIMAL_NAMES, exact=True)
    except InputError:
        if "animal" in table.roles or "id" in table.roles:
            raise
        return [], []
    return ([], []) if labels is None or pd.Index(labels).has_duplicates else (list(labels), used)


def looks_live_dead(captures: np.ndarray) -> bool:
    """Whether the columns pair up as live and dead: no death before release, and nothing after a death."""
    if captures.shape[1] % 2 or captures.shape[1] < 6:
        return False
    live, dead = captures[:, ::2] > 0, captures[:, 1::2] > 0
    after = np.cumsum(dead, axis=1) - dead > 0
    paired = not ((live | dead) & after).any() and not (dead & (np.cumsum(live, axis=1) == 0)).any()
    # A handful of live histories can fall into that pattern by chance.
    return bool(paired and dead.any() and len(np.unique(captures, axis=0)) >= 8)


def _refuse_live_dead(table: Table, captures: np.ndarray) -> None:
    if looks_live_dead(captures):
        width = captures.shape[1]
        raise InputError(
            f"{table.name} looks like live-dead pairs (LDLD): {width} characters for {width // 2} occasions. "
            'For band recoveries, use family = "recovery" and format = "live-dead" in [data]; jaxeco has no '
            f'known-fate or joint live and dead model. If these are {width} live occasions, set format = "live".'
        )


def _from_long(table: Table, codes: Sequence[int], covariates: Covariates) -> _Histories:
    names, used = wide.unit_labels(table, "animal", ANIMAL_NAMES[:-1], exact=False)
    when = table.find(*OCCASION_NAMES)
    if names is None or when is None:
        raise InputError(
            f"{table.name} has no capture histories among its columns: {listing(table.columns)}. It needs y1, y2, ..., "
            "or a text column ch, or a row for each capture with the columns animal and occasion. Give other names "
            'in [data], as columns = { y = ["first", "second"] } or columns = { animal = "tag", occasion = "night" }.'
        )
    response = wide.response_column(table)
    caught = _codes(table, response, codes) if response else np.ones(len(table), np.int8)
    animal, animals = pd.factorize(names)
    occasion, occasions, _ = wide.ordered_codes(table, when)
    limits.check_shape(table.name, len(animals), len(occasions))
    rows = np.full((len(animals), len(occasions)), -1)
    rows[animal, occasion] = np.arange(len(table))
    table.require(caught[rows[animal, occasion]] == caught, when, "has another row for this animal that disagrees.")
    captures = np.where(rows >= 0, caught[rows], 0).astype(np.int8)
    seen = captures > 0
    if not seen.any(axis=1).all():
        row = int(np.argmin(seen[animal].any(axis=1)))
        table.refuse(row, None, f"animal {names[row]} was never caught, so it cannot be in the data. Remove its rows.")
    freq, lost, weights = _weights(table)
    first = rows[np.arange(len(animals)), seen.argmax(axis=1)]
    last = len(occasions) - 1 - seen[:, ::-1].argmax(axis=1)
    if weights[0]:
        table.require((freq == freq[first][animal]) & (freq > 0), weights[0], "must be one count above 0 an animal.")
    # Either the last capture alone is flagged, or every row of the animal is.
    removed = np.bincount(animal, lost) > 0
    early = lost & ~(np.bincount(animal, lost & (occasion == last[animal])) > 0)[animal]
    if early.any():
        table.refuse(int(np.argmax(early)), None, "this animal was not released, yet is caught later. Correct one row.")
    for column in table.others([*used, when, response, *weights]):
        reading = table.read([column], rows).values
        values = pd.factorize(reading.ravel())[0].reshape(rows.shape)
        if ((values == values.max(axis=1, keepdims=True)) | (values < 0)).all():
            covariates.add_columns(table, [column], "animal", np.where(values >= 0, rows, -1).max(axis=1))
        elif ((values == values.max(axis=0)) | (values < 0)).all():
            covariates.add_columns(table, [column], "occasion", np.where(values >= 0, rows, -1).max(axis=0))
        else:
            covariates.add(column, Cells(table, [column], _AXES, rows))
    return _Histories(list(animals), occasions, captures, freq[first], removed, table.lines[first])


def _intervals(table: Table, source: Source, occasions: list[str]) -> dict[str, Any]:
    """`uneven` is a message for the models to which the time between occasions matters."""
    given = as_list(source.intervals) or table.facts.get("intervals")
    if given is None:
        facts: dict[str, Any] = {"intervals": [1.0] * (len(occasions) - 1)}
        steps = np.diff(_times(occasions, table)).round(6).tolist()
        if len(set(steps)) > 1 and min(steps) > 0:
            facts["uneven"] = (
                f"The occasions of {table.name} are not evenly spaced: {listing(occasions)}. "
                "Give the times between them in [data], "
                f"such as intervals = [{listing(map(text_of, steps), len(steps))}]."
            )
        return facts
    if len(given) != len(occasions) - 1:
        raise InputError(
            f"[data] intervals has {len(given)} values, but the {len(occasions)} occasions of {table.name} have "
            f"{len(occasions) - 1} intervals between them. Give one value for each."
        )
    return {"intervals": [float(value) for value in given]}


def _times(occasions: list[str], table: Table) -> np.ndarray:
    """When the occasions were, if their labels are numbers or dates."""
    labels = np.array(occasions, object)
    readings = parse_numbers(labels, table.spelling)[0], parse_dates(labels, table.spelling.dates)[0]
    return next((times for times in readings if not np.isnan(times).any()), np.zeros(0))

"""Capture histories: one row an animal, or one row a capture."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.histories.captures import from_captures, lists_captures
from jaxeco.data.layouts.histories.intervals import interval_facts
from jaxeco.data.layouts.histories.rows import ANIMAL_NAMES, AXES, FREQ_NAMES, Histories, capture_codes, weights
from jaxeco.data.layouts.histories.rows import row_counts as row_counts
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import companions, stacked_index, wide_columns, with_gaps, writable
from jaxeco.data.tables.covariates import Cells, Covariates
from jaxeco.data.tables.dates import day_numbers
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.roles import candidates
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing, whole_number

_ROLES = ("animal", "id", "occasion", *wide.RESPONSE_ROLES, "ch", "freq", "lost")
FEWEST_WITHOUT_A_MISS = 100
_KINDS_OF_ANIMAL = ("site", "plot", "area", "colony", "group", "species", "sex")


def read_histories(source: Source, codes: Sequence[int] = (0, 1), timed: bool = True) -> Survey:
    """The histories of `source`, whose cells may hold only `codes`. `timed` says whether intervals matter."""
    return table_histories(main_table(source), source, codes, timed)


def table_histories(table: Table, source: Source, codes: Sequence[int] = (0, 1), timed: bool = True) -> Survey:
    table.check_roles(_ROLES)
    if source.format == "live-dead" or table.facts.get("layout") == "recoveries":
        raise InputError(
            f"{table.name} holds recoveries of dead animals, but this model is for live captures. "
            'Use family = "recovery" or, if animals were also caught again alive, "live_dead".'
        )
    if table.facts.get("layout") in ("sites", "nests"):
        families = {"sites": 'a model of sites, such as "occupancy"', "nests": '"nest_survival"'}
        family = families[table.facts["layout"]]
        raise InputError(f"{table.name} holds {table.facts['layout']}, and not captures. As the family, use {family}.")
    check_keys(table, source, "capture histories", uses=("intervals", "occasions", "format"))
    table = expand_histories(table)
    covariates = Covariates()
    if slots := _slots(table):
        found = _from_wide(table, slots, source, codes, covariates)
    else:
        found = from_captures(table, source, codes, timed, covariates)
    covariates.add_occasions(source.occasions, {"occasion": len(found.occasions)}, table)
    facts = interval_facts(table, source, found.occasions, covariates, timed) | covariates.facts()
    if (kind := table.named("species")) and len(kinds := set(table.labels(kind, missing=True)) - {None}) > 1:
        table.account.note(f"The animals are of {len(kinds)} species. Unless a formula uses {kind}, they are pooled.")
    totals = {"animals": found.freq.sum(), "captures by occasion": found.freq @ (found.captures > 0)}
    totals |= {"not released": found.freq @ found.lost} if found.lost.any() else {}
    return replace(_survey(table.name, found, covariates.variables, facts), account=table.accounted({}, totals))


def _slots(table: Table) -> list[wide.Slot] | None:
    """The columns of a row for each animal. A list of captures may have numbered columns of zeros and ones too."""
    if wide.response_setting(table) or table.facts.get("text"):
        return wide.response_slots(table)
    groups = wide.stems(table)
    if not any(wide.stem_slots(groups, name) for name in wide.RESPONSE_NAMES):
        sets = [[slot.column for slot in slots] for slots in wide.binary_stems(table).values()]
        has_blank = [not np.any([wide.try_codes(table, each)[0] > 0 for each in set_], axis=0).all() for set_ in sets]
        if "occasion" in table.roles or (sets and all(has_blank) and lists_captures(table)):
            return None
    return wide.response_slots(table)


def blank_histories(occasions: int, animals: int = 0) -> Survey:
    """A design with nothing caught yet."""
    occasions = whole_number(occasions, "The number of occasions", 1, limits.COLUMNS)
    animals = whole_number(animals, "The number of animals", 0, limits.ROWS)
    limits.check_shape("The design", animals, occasions)
    found = Histories(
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
    # Uneven intervals may have come from the dates, which must then be there to be read again.
    dates = np.array(survey.coords["occasion"], object)
    is_dated = set(survey.facts.get("intervals", [])) - {1} and day_numbers(dates, None) is not None
    for at, label in enumerate(labels):
        table[dates[at] if is_dated and label != dates[at] else f"y{label}"] = with_gaps(
            observed["captures"][kept, at], gaps[:, at]
        )
    if (freq[kept] != 1).any():
        table["freq"] = freq[kept].astype(np.int64)
    if "lost" in observed and observed["lost"][kept].any():
        table["lost"] = observed["lost"][kept].astype(np.int8)
    for name, variable in survey.covariates.items():
        if variable.dims == ("animal",):
            table[name] = variable.values[kept]
        elif variable.dims == AXES:
            table |= wide_columns(name, labels, variable.values[kept])
    return pd.DataFrame(table)


def _survey(name: str, found: Histories, covariates: dict[str, Variable], facts: dict[str, Any]) -> Survey:
    observed = {
        "captures": Variable(AXES, np.maximum(found.captures, 0)),
        "freq": Variable("animal", found.freq),
        "lost": Variable("animal", found.lost),
    }
    if (found.captures < 0).any():
        observed["watched"] = Variable(AXES, found.captures >= 0)
    coords = {"animal": found.animals, "occasion": found.occasions}
    return Survey("histories", name, coords, observed, covariates, facts, found.lines)


def refuse_unnamed_freq(table: Table) -> None:
    """Taken for a covariate, a column that counts animals would leave one animal a row."""
    column = None if table.find(*FREQ_NAMES) else table.find("count", "n")
    if column and not table.cells.duplicated(table.others([column, *map(table.named, ANIMAL_NAMES)])).any():
        raise InputError(
            f"{table.name}: no two rows are alike, so column {column} may count the animals in each. If it "
            f'does, set columns = {{ freq = "{column}" }} in [data]. If it does not, rename it.'
        )


def _warn_of_counts(table: Table, captures: np.ndarray, columns: list[str]) -> None:
    """Animals share their histories. A table of most of the possible ones, each once, counts them somewhere."""
    if len(captures) < max(3, 2.0 ** min(captures.shape[1] - 1, 30)) or len(np.unique(captures, axis=0)) < len(
        captures
    ):
        return
    numbers = {column: table.try_numbers(column)[0] for column in columns}
    if found := [column for column, values in numbers.items() if (values % 1 == 0).all() and values.max() > 1]:
        mend = f'columns = {{ freq = "{found[0]}" }}' + (f" or groups = {json.dumps(found)}" if len(found) > 1 else "")
        table.account.warn(
            "unused_column",
            f"{table.name}: each row was taken for one animal, but no two have the same history, so "
            f"{listing(found)} may count the animals. If so, set {mend} in [data]. If not, add a column freq of ones.",
        )


def _from_wide(
    table: Table, slots: list[wide.Slot], source: Source, codes: Sequence[int], covariates: Covariates
) -> Histories:
    wide.check_slots(table, slots)
    if len({slot.season for slot in slots}) > 1:
        raise InputError(
            f"{table.name} has occasions within seasons ({slots[0].column}, ...). That is the robust design: use "
            'family = "robust_design", pool each season into one column, or keep the columns of one season.'
        )
    freq, lost, roles = weights(table)
    refuse_unnamed_freq(table)
    numbers = np.flatnonzero(freq) + 1
    table, freq, lost = table.without(freq == 0, "with a count of 0"), freq[freq > 0], lost[freq > 0]
    captures = np.stack([capture_codes(table, slot.column, codes, source.format == "counts") for slot in slots], axis=1)
    wide.check_zeros(table, captures, [slot.column for slot in slots])
    if captures.size >= FEWEST_WITHOUT_A_MISS and not (captures == 0).any():
        table.account.warn(
            "no_misses",
            f"{table.name} has no 0 in its histories, so no animal was ever missed. If another code or NA means that "
            "it was not seen, as in data for BUGS, write 0 for that.",
        )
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
        table.others([*roles.values(), *named, *(slot.column for slot in slots)]), [slot.ending for slot in slots]
    )
    covariates.add_columns(table, [column for column in alone if column not in sets], "animal")
    if not animals and len(table) > 4 and (site := table.named("site")) and table.cells[site].is_unique:
        table.account.warn(
            "unused_column",
            f"{table.name}: each row was taken for an animal, but each has its own {site}. If the rows are sites, use "
            'family = "occupancy". If they are animals, name them in a column animal.',
        )
    if not (roles["freq"] or animals):
        _warn_of_counts(table, captures, alone)
    several = [table.named(name) or name for name in as_list(table.roles.get("animal"))]
    table.account.add_roles({"animal": named or several, "captures": [slot.column for slot in slots]} | roles)
    marked = np.cumsum(captures > 0, axis=1) > 0
    for name, group in sets.items():
        index = stacked_index(group, np.arange(len(slots)), np.arange(len(table))[:, None], len(table))
        covariates.add(name, Cells(table, list(group.values()), AXES, index, marked))
    animals = animals or [str(number) for number in numbers]
    return Histories(animals, [slot.visit for slot in slots], captures, freq, lost, table.lines)


def _animal_names(table: Table) -> tuple[list[str], list[str]]:
    """Names that do not tell the rows apart are an ordinary covariate."""
    try:
        labels, used = wide.unit_labels(table, "animal", ANIMAL_NAMES, exact=True)
    except InputError:
        if "animal" in table.roles or "id" in table.roles:
            raise
        return [], []
    if labels is None:
        return [], []
    if not (again := pd.Index(labels).duplicated()).any():
        return list(labels), used
    apart = [*used, *candidates(table, _KINDS_OF_ANIMAL)]
    if used and again.mean() <= 0.5 and table.cells.duplicated(apart).any():
        rows = labels == labels[np.argmax(again)]
        table.account.warn(
            "repeated_animal",
            f"{table.name}: each row was taken for another animal, but {used[0]} {labels[rows][0]} is in "
            f"{table.places(rows)}. Merge the rows of one animal or, if they are two, give each its own name.",
        )
    return [], []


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
            'For band recoveries, use family = "recovery" and format = "live-dead" in [data]. With live recaptures, '
            f'use family = "live_dead" or "known_fate". If these are {width} live occasions, set format = "live".'
        )

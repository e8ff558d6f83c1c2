"""Multistate histories, in which a letter, a digit or a word says where an animal was seen, and 0 that it was not."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold, natural_order, text_of
from jaxeco.data.layouts.histories.coded import with_codes
from jaxeco.data.layouts.histories.reader import histories_table, table_histories
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.files import main_table, match_labels
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

STATE_NAMES = ("state", "stratum", "status", "site", "location", "colony", "event", "y")
MOST_STATES = 50


class StateNames(NamedTuple):
    """The states that can be `seen`, if they are listed, and those that cannot."""

    seen: list[str]
    hidden: list[str]
    unknown: str | None


def state_names(states: Any, unobservable: Any, unknown: Any) -> StateNames:
    named = {}
    for key, given in (("states", states), ("unobservable", unobservable), ("unknown", unknown)):
        is_plain = all(type(each) in (str, int) for each in as_list(given))
        named[key] = names = [text_of(each).strip() for each in as_list(given)] if is_plain else [""]
        if len(set(names)) < len(names) or {"", "0", "."} & set(names) or (key == "unknown" and len(names) > 1):
            wanted = "one code" if key == "unknown" else 'a list of distinct names, such as ["A", "B"]'
            raise InputError(f"{key} must be {wanted}, other than 0 and a dot, not {given!r}.")
    if set(named["unknown"]) & {*named["states"], *named["unobservable"]}:
        raise InputError(f"unknown = {unknown!r} is the code of no state in particular. Take it out of the states.")
    seen = [name for name in named["states"] if name not in named["unobservable"]]
    return StateNames(seen, named["unobservable"], next(iter(named["unknown"]), None))


def read_states(source: Source, names: StateNames) -> Survey:
    """Code c of `captures` is the c-th state, and the code after the last that can be seen is an unknown state."""
    table = expand_histories(main_table(source))
    if source.format not in (None, "live"):
        raise InputError(f'[data] format cannot be "{source.format}" for multistate histories. Remove it.')
    columns = _state_columns(table)
    cells = np.stack([table.labels(column, missing=True, exact=True) for column in columns], axis=1)
    # A code that the model names is no gap, even if it is a question mark or NA.
    raw = table.cells[columns]
    cells = np.where(raw.isin([*names.seen, *filter(None, [names.unknown])]), raw, cells)
    codes, labels = pd.factorize(cells.ravel())
    labels = np.array([label.removesuffix(".0") if label[:-2].isdecimal() else label for label in labels], object)
    seen = names.seen or _found_states(table, labels, np.bincount(codes[codes >= 0]), names)
    known = ["0", *seen, *filter(None, [names.unknown])]
    place = match_labels(labels, np.array(known + names.hidden, object))
    codes = np.append(place, -2)[codes].reshape(cells.shape)
    for column, own in zip(columns, codes.T, strict=True):
        table.require(own != -1, column, f"is not one of the states, {listing(seen)}. Correct it, or add it to states.")
        table.require(own < len(known), column, "is a sighting in a state that is unobservable. Correct one of them.")
    wide.check_zeros(table, codes, columns)
    states = seen + names.hidden
    if not 2 <= len(states) <= MOST_STATES:
        raise InputError(
            f"{table.name} has {len(states)} state{'s' * (len(states) != 1)} ({listing(states)}), and this model takes "
            f'from 2 to {MOST_STATES}. For one, use family = "cjs". Pool the states if there are too many.'
        )
    if names.unknown and not (codes == len(known) - 1).any():
        table.account.note(f"No sighting has the code {names.unknown} of an unknown state.")
    coded = with_codes(table, dict(zip(columns, np.where(codes < 0, np.nan, codes).T, strict=True)))
    survey = table_histories(coded, replace(source, format="live"), range(len(known)))
    captures, freq = survey.observed["captures"].values, survey.observed["freq"].values
    table.account.totals |= {
        f"sightings as {name}": freq @ (captures == at).sum(1) for at, name in enumerate(known) if at
    }
    facts = survey.facts | {"seen_states": len(seen), "unknown": names.unknown}
    return replace(survey, layout="state histories", coords=survey.coords | {"state": states}, facts=facts)


def _state_columns(table: Table) -> list[str]:
    groups = wide.stems(table)
    stems = [table.roles["state"]] if isinstance(table.roles.get("state"), str) else STATE_NAMES[:2]
    named = next(filter(None, (wide.stem_slots(groups, stem) for stem in stems)), None)
    if wide.response_setting(table) or wide.stem_slots(groups, "y") or not (named or "state" in table.roles):
        named = wide.response_slots(table)
    if named:
        return [slot.column for slot in named]
    if column := choose(table, "state", STATE_NAMES):
        return [column]
    raise InputError(
        f"{table.name} has no states among its columns: {listing(table.columns)}. It needs a text column ch such as "
        "0AB0, or y1, y2, ..., or a row for each sighting with the columns animal, occasion and state. Give another "
        'name in [data], as columns = { state = "colony" }.'
    )


def _found_states(table: Table, labels: np.ndarray, counts: np.ndarray, names: StateNames) -> list[str]:
    """In their natural order. Words that differ only in case are one state."""
    others = {fold(name) for name in ("0", *names.hidden, names.unknown or "0")}
    spelt: dict[str, str] = {}
    for label in labels[np.argsort(-counts, kind="stable")]:
        if fold(label) not in others and spelt.setdefault(fold(label), label) != label and len(label) == 1:
            raise InputError(
                f"{table.name} has both {spelt[fold(label)]} and {label}, which may be one state or two. List the "
                'states in the model, as states = ["A", "B"]. A letter that is listed in one case matches both.'
            )
    return sorted(spelt.values(), key=natural_order)


def states_table(survey: Survey) -> pd.DataFrame:
    """A wide table that `read_states` takes."""
    table = histories_table(survey)
    names = np.array(
        ["0", *survey.coords["state"][: survey.facts["seen_states"]], survey.facts["unknown"], None], object
    )
    columns = [column for column in table if column != "animal"][: survey.size("occasion")]
    return table.assign(**{column: names[table[column].fillna(-1).to_numpy(int)] for column in columns})

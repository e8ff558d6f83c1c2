"""MARK's pairs (LDLD): whether an animal was seen alive at an occasion, and whether it died in the next interval."""

from dataclasses import replace

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.coded import covariate_columns, deaths, refuse_histories, with_codes
from jaxeco.data.layouts.histories.reader import blank_histories, table_histories
from jaxeco.data.layouts.histories.rows import ANIMAL_NAMES
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.roles import choose, with_joined
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

_AXES = ("animal", "occasion")
OCCASION_NAMES = ("occasion", "interval", "session", "period", "week", "month", "time", "year")
GAP = 2
"""Each half of a pair is 0, 1 or GAP, and the pair's code is the first plus three times the second."""


def read_live_dead(source: Source) -> Survey:
    return read_pairs(main_table(source), source, is_followed=False)


def read_pairs(table: Table, source: Source, is_followed: bool) -> Survey:
    """`captures` and `recovered`, with `watched` and `searched` if they have gaps, and an interval after each occasion.

    In a long table of animals that are `followed`, a death's row also says that the animal started the interval alive.
    """
    if source.format not in (None, "live-dead"):
        raise InputError(f'[data] format cannot be "{source.format}" for this model, which reads pairs. Remove it.')
    if table.facts.get("layout") == "recoveries":
        raise InputError(
            f'{table.name} is a matrix of band recoveries, with no live encounter. Use family = "recovery".'
        )
    table = expand_histories(table)
    slots = None if "fate" in table.roles else wide.response_slots(table)
    coded = _from_wide(table, slots) if slots else _from_long(table, is_followed)
    survey = table_histories(coded, replace(source, format="live", intervals=None), range(9))
    dead, live = np.divmod(survey.observed["captures"].values, 3)
    seen, found, freq = live == 1, dead == 1, survey.observed["freq"].values
    after = np.cumsum(found, 1) > found
    refuse_histories(
        survey,
        {
            "has no release. Put a 1 first in the pair of the occasion of marking.": ~seen.any(1),
            "has a death before its release. Correct it.": (found & (np.cumsum(seen, 1) == 0)).any(1),
            "has two deaths. Correct it.": found.sum(1) > 1,
            "has a sighting after its death. Correct it. A death belongs to the occasion that starts its interval.": (
                seen & after
            ).any(1),
            "has a death in the wild, though the animal was not released. Correct one of them.": found.any(1)
            & survey.observed["lost"].values,
        },
    )
    arrays = {"captures": seen.astype(np.int8), "recovered": found}
    arrays |= {name: half != GAP for name, half in (("watched", live), ("searched", dead)) if (half == GAP).any()}
    table.account.totals = {"animals": freq.sum(), "alive by occasion": freq @ seen, "deaths by interval": freq @ found}
    observed = survey.observed | {name: Variable(_AXES, values) for name, values in arrays.items()}
    return replace(survey, layout="live and dead", observed=observed, facts=_intervals(survey, source))


def _intervals(survey: Survey, source: Source) -> dict:
    count = survey.size("occasion")
    if source.intervals is None:
        return survey.facts | {"intervals": [1.0] * count}
    if isinstance(source.intervals, str) or len(source.intervals) != count:
        raise InputError(
            f"[data] intervals must list {count} numbers, since each of the {count} occasions of {survey.name} starts "
            "an interval. Give the length of each, the last one too."
        )
    facts = {key: value for key, value in survey.facts.items() if key != "uneven"}
    return facts | {"intervals": [*map(float, source.intervals)]}


def _from_wide(table: Table, slots: list[wide.Slot]) -> Table:
    if len(slots) % 2 or len(slots) < 4:
        raise InputError(
            f"{table.name} has histories of {len(slots)} characters, but this model takes a pair for each of two "
            'occasions or more. Look for a lost leading zero. If these are live captures alone, use family = "cjs".'
        )
    wide.check_slots(table, slots)
    values, gaps = np.transpose([wide.try_codes(table, slot.column) for slot in slots], (1, 2, 0))
    for slot, own, is_gap in zip(slots, values.T, gaps.T, strict=True):
        table.require(
            np.isin(own, (0, 1)) | (is_gap > 0), slot.column, "is not 0 or 1, as each half of a pair must be."
        )
    columns = [slot.column for slot in slots]
    wide.check_zeros(table, values, columns)
    table.account.add_roles({"pairs": columns})
    halves = np.where(gaps, GAP, values)
    return with_codes(
        table, {f"y[{at + 1}]": pair for at, pair in enumerate((halves[:, ::2] + 3 * halves[:, 1::2]).T)}, columns
    )


def _from_long(table: Table, is_followed: bool) -> Table:
    table = with_joined(table, "occasion")
    animals = wide.unit_labels(table, "animal", ANIMAL_NAMES[:-1], exact=False)[0]
    when = choose(table, "occasion", OCCASION_NAMES)
    if animals is None or when is None:
        raise InputError(
            f"{table.name} has no histories among its columns: {listing(table.columns)}. It needs a text column ch of "
            "pairs, such as 101011, or a row for each encounter with the columns animal, occasion and status."
        )
    dead, column = deaths(table)
    cell = pd.factorize(pd.factorize(animals)[0] * len(table) + wide.ordered_codes(table, when)[0])[0]
    live, found = ((np.bincount(cell, each) > 0)[cell] for each in (~dead | is_followed, dead))
    table.account.note(f"A death was taken to fall in the interval that its {when} starts.")
    return with_codes(replace(table, roles=table.roles | {"occasion": when}), {column: live + 3 * found})


def blank_pairs(occasions: int, first: np.ndarray) -> Survey:
    """A design in which the animals are marked at these occasions."""
    survey, marked = blank_histories(occasions, len(first)), first[:, None] == np.arange(occasions)
    arrays = {"captures": marked.astype(np.int8), "recovered": np.zeros_like(marked)}
    observed = survey.observed | {name: Variable(_AXES, values) for name, values in arrays.items()}
    return replace(survey, layout="live and dead", observed=observed, facts={"intervals": [1.0] * occasions})


def pairs_table(survey: Survey) -> pd.DataFrame:
    observed = survey.arrays()
    live = np.where(observed.get("watched", True), observed["captures"], GAP)
    table = {"ch": pairs_as_text(live, np.where(observed.get("searched", True), observed["recovered"], GAP))}
    lost = {"lost": observed["lost"].astype(np.int8)} if observed["lost"].any() else {}
    return pd.DataFrame(table | lost | covariate_columns(survey, wide.ordinals(live.shape[1])))


def pairs_as_text(live: np.ndarray, dead: np.ndarray) -> np.ndarray:
    letters = np.array([*"01."])[np.stack([live, dead], 2).reshape(len(live), -1).astype(int)]
    return letters.view(f"U{letters.shape[1]}").ravel().astype(object)

"""Animals and nests whose fates are known: from MARK's pairs, from a row each with its dates, or from a row a check.

A Survey of them has `survived` and `died` on [unit, occasion], where each occasion starts an interval. `died` marks
every interval between the last check at which it was alive and the next. With dates, the intervals are days.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.layouts.dated_fates import NAMES, fate_arrays, read_dated
from jaxeco.data.layouts.histories import coded
from jaxeco.data.layouts.histories.pairs import pairs_as_text, read_pairs
from jaxeco.data.layouts.history_text import HISTORY_NAMES
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.files import main_table


def read_nests(source: Source) -> Survey:
    return read_dated(main_table(source), source, "nest")


def read_known_fates(source: Source) -> Survey:
    table = main_table(source)
    has_histories = (
        table.find(*HISTORY_NAMES) or wide.stem_slots(wide.stems(table), "y") or wide.response_setting(table)
    )
    is_by_check = table.find(*NAMES["date"]) and not table.find("occasion", "interval")
    if not has_histories and (table.find(*NAMES["entry"]) or is_by_check):
        return read_dated(table, source, "animal")
    survey = read_pairs(table, source, is_followed=True)
    observed = survey.arrays()
    followed, died = (observed["captures"] > 0) & observed.get("searched", True), observed["recovered"]
    faults = {
        'has the pair 01, a death while it was not followed. Write 11, or use family = "live_dead".': (
            died & ~followed
        ).any(1),
        "has no interval with a known fate. Remove it.": ~followed.any(1),
        "is marked as not released, which a known fate cannot be. To censor it, write 00 from then on.": observed[
            "lost"
        ],
    }
    coded.refuse_histories(survey, faults)
    if (gaps := (np.diff(followed.astype(int), prepend=0) > 0).sum(1) > 1).mean() > 0.1:
        table.account.warn(
            "gaps_in_fates",
            f"{gaps.sum():,} of the {len(gaps):,} histories in {table.name} break off and start again. That suits "
            'lost signals, whose intervals are left out. If 00 means "sought and not seen", use family = "live_dead".',
        )
    return replace(survey, layout="fates", observed=fate_arrays("animal", followed & ~died, died, observed["freq"]))


def blank_fates(units: str, followed: np.ndarray) -> Survey:
    """A design in which nothing has died yet."""
    coords = {units: wide.ordinals(len(followed)), "occasion": wide.ordinals(followed.shape[1])}
    observed = fate_arrays(units, followed, np.zeros_like(followed), np.ones(len(followed), np.int64))
    return Survey("fates", "the design", coords, observed, {}, {"intervals": [1.0] * followed.shape[1]})


def fates_table(survey: Survey) -> pd.DataFrame:
    """Pairs, or MARK's columns for nests where the intervals are days."""
    observed, labels = survey.arrays(), survey.coords["occasion"]
    survived, died = observed["survived"], observed["died"]
    if "animal" in survey.coords and "period" not in survey.facts:
        pairs = {"ch": pairs_as_text(survived | died, died)}
        return pd.DataFrame(pairs | coded.covariate_columns(survey, wide.ordinals(len(labels))))
    entry = int(labels[0]) + (survived | died).argmax(1)
    table: dict[str, Any] = {
        "FirstFound": entry,
        "LastPresent": entry + survived.sum(1),
        "LastChecked": entry + (survived | died).sum(1),
    }
    table |= {"Fate": died.any(1).astype(np.int8)} | (
        {"AgeFound": observed["age_found"]} if "age_found" in observed else {}
    )
    return pd.DataFrame(table | coded.covariate_columns(survey, labels))

"""No key of `[data]` is passed over in silence: a reader uses it, refuses it, or notes that it changes nothing."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.values import fold
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

OF_ANY_TABLE = ("file", "columns", "keep", "encoding", "decimal", "dates", "missing", "groups", "covariates")
"""The keys that `main_table` answers for."""
HARMLESS = ("units", "planned")
MOST_CELLS_SEARCHED = 200_000
_RULES = {
    ("format", "counts"): "a cell may be a count.",
    ("format", "live"): "the histories are not live-dead pairs.",
    ("format", "live-dead"): "the histories have two characters an occasion.",
    ("incomplete", "drop"): "a visit is left out if it lacks a covariate that a formula uses.",
}
"""Settings that may leave no other trace in the account."""


def check_keys(
    table: Table, source: Source, layout: str, uses: Collection[str] = (), harmless: Collection[str] = ()
) -> None:
    """Refuse every key that is set, unless the reader `uses` it or it could not change the answer."""
    for key in source.given():
        if key in uses and (rule := _RULES.get((key, table.account.words.get(key, "")))):
            table.account.note(f'[data] {key} = "{table.account.words[key]}": {rule}')
        if key in (*OF_ANY_TABLE, *uses):
            continue
        if key not in (*HARMLESS, *harmless) and (key, getattr(source, key)) != ("incomplete", "refuse"):
            mend = "Remove it, and choose rows with keep." if key in ("species", "seasons") else "Remove it."
            raise InputError(f"[data] {key} has no meaning for {layout}. {mend}")
        table.account.note(f"[data] {key} changes nothing in this model.")


def answer_for_formats(table: Table, source: Source) -> Table:
    """The keys that only some formats use. Beside a plain table, `groups` may name columns that count animals."""
    idle = [key for key in ("encoding", "groups", "covariates") if key in source.given()]
    idle = [key for key in idle if key not in table.facts.get("keys", ())]
    groups = source.groups if isinstance(source.groups, dict) else {"group": as_list(source.groups)}
    for factor, levels in groups.items() if "groups" in idle else []:
        counts = [table.named(str(level)) for level in levels]
        if column := table.named(factor):
            labels = table.labels(column, missing=True)
            table.require(
                pd.isna(labels) | np.isin([*map(fold, labels)], [*map(fold, levels)]),
                column,
                "is not among [data] groups, which only names the groups of an .inp file. Choose rows with keep.",
            )
        elif all(counts) and len(groups) == 1 and not table.find("freq", "frequency"):
            table = _one_row_a_group(table, factor, [column for column in counts if column])
            idle.remove("groups")
    for key in idle:
        table.account.note(f"[data] {key} changes nothing in {table.name}, whose format has no use for it.")
    if table.cells.size <= MOST_CELLS_SEARCHED and (source.decimal or source.dates or source.missing is not None):
        _note_idle_spellings(table, source)
    return table


def _note_idle_spellings(table: Table, source: Source) -> None:
    cells = [*pd.unique(table.cells.to_numpy(object).ravel()), *table.columns]
    texts = [cell for cell in cells if isinstance(cell, str) and not re.fullmatch("[01.]{4,}", cell)]  # Not histories.
    is_met = {
        "decimal": any(re.fullmatch(r"\W?[\d\s]*[.,]\d.*", cell) for cell in texts),
        "dates": any(re.match(r"\D*\d\d?\W+\d\d?\W+\d\d", cell) for cell in texts),
        "missing": not table.spelling.missing.isdisjoint(map(fold, cells)),
    }
    for key in source.given():
        if not is_met.get(key, True):
            table.account.note(f"[data] {key} changes nothing in {table.name}, which has no such cell.")


def _one_row_a_group(table: Table, factor: str, columns: list[str]) -> Table:
    counts = np.column_stack([table.counts(column, least=None) for column in columns])
    limits.check_some(table.name, counts, "animals")
    table.account.add_roles({"groups": columns})
    table.account.leave_out(table.lines[~counts.any(axis=1)], "with no animal in any group")
    row, group = np.nonzero(counts)
    table = table.take(row)
    cells = table.cells.assign(freq=counts[row, group], **{factor: np.array(columns, object)[group]})
    return replace(table, cells=cells, levels=table.levels | {factor: columns})

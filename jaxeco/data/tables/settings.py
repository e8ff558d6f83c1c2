"""No key of `[data]` is passed over in silence: a reader uses it, refuses it, or notes that it changes nothing."""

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


def check_keys(
    table: Table, source: Source, layout: str, uses: Collection[str] = (), harmless: Collection[str] = ()
) -> None:
    """Refuse every key that is set, unless the reader `uses` it or it could not change the answer."""
    for key in source.given():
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
    return table


def _one_row_a_group(table: Table, factor: str, columns: list[str]) -> Table:
    counts = np.column_stack([table.counts(column, least=None) for column in columns])
    limits.check_some(table.name, counts, "animals")
    table.account.add_roles({"groups": columns})
    table.account.leave_out(table.lines[~counts.any(axis=1)], "with no animal in any group")
    row, group = np.nonzero(counts)
    table = table.take(row)
    cells = table.cells.assign(freq=counts[row, group], **{factor: np.array(columns, object)[group]})
    return replace(table, cells=cells, levels=table.levels | {factor: columns})

"""A count for each of some named categories."""

import dataclasses
import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import ordinals
from jaxeco.data.tables.files import main_table, match_labels, positions
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

LAYOUT = "recorded counts"


def read_counts(source: Source, labels: Sequence[str]) -> Survey:
    """A vector in the order of `labels`, or a table with the column `count` and, to name its rows, `record`."""
    given = source.file
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        source = dataclasses.replace(source, file=pd.DataFrame({"record": given.index, "count": given.to_numpy()}))
    elif not isinstance(given, str | os.PathLike | Mapping) and np.asarray(given, object).ndim == 1:
        source = dataclasses.replace(source, file=pd.DataFrame({"count": list(given)}))
    table = main_table(source)
    table.check_roles(("record", "count"))
    check_keys(table, source, LAYOUT, harmless=("format",) if source.format != "live-dead" else ())
    column = choose(table, "count", ("count", "freq"), sure=0) or table.column("count", "freq")
    counts = table.counts(column)
    if named := table.find("record"):
        place = positions(table, named, labels, "is none of the matrix's columns.")
        counts, rows = np.bincount(place, counts, len(labels)).astype(np.int64), np.bincount(place, None, len(labels))
        for which, what in ((rows == 0, "no row, and so a count of 0"), (rows > 1, "several rows, which were added")):
            if which.any():
                table.account.note(f"These records have {what}: {listing(np.array(labels)[which])}.")
    elif len(counts) != len(labels):
        raise InputError(
            f"{table.name} has {len(counts)} counts, but the matrix has {len(labels)} columns. Give a count for each "
            "column, and the matrix a row for each latent cell and a column for each recorded count."
        )
    else:
        _refuse_other_order(table, table.others([column]), labels)
    account = table.accounted({"record": named, "count": column}, {"records": counts.sum()})
    return dataclasses.replace(counts_survey(table.name, labels, counts), account=account)


def _refuse_other_order(table: Table, columns: list[str], labels: Sequence[str]) -> None:
    """Rows are taken by position, which a column that names them in another order would belie."""
    for column in columns:
        names = table.labels(column, missing=True, exact=True)
        place = match_labels(names, np.array(labels, object)).tolist()
        if place != sorted(place) == list(range(len(labels))) and list(names) != ordinals(len(names)):
            raise InputError(
                f"{table.name}: column {column} names the matrix's columns, in another order. To match the counts by "
                f'it, set columns = {{ record = "{column}" }} in [data]. To take them as they stand, remove it.'
            )


def counts_survey(name: str, labels: Sequence[str], counts: np.ndarray) -> Survey:
    return Survey(LAYOUT, name, {"count": list(labels)}, {"counts": Variable("count", counts)})

"""A count for each of some named categories."""

import dataclasses
import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.files import main_table, positions
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError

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
    counts = table.counts(table.column("count", "freq"))
    if named := table.find("record"):
        place = positions(table, named, labels, "is none of the matrix's columns.")
        counts = np.bincount(place, counts, len(labels)).astype(np.int64)
    elif len(counts) != len(labels):
        raise InputError(
            f"{table.name} has {len(counts)} counts, but the matrix has {len(labels)} columns. Give a count for each "
            "column, and the matrix a row for each latent cell and a column for each recorded count."
        )
    return counts_survey(table.name, labels, counts)


def counts_survey(name: str, labels: Sequence[str], counts: np.ndarray) -> Survey:
    return Survey(LAYOUT, name, {"count": list(labels)}, {"counts": Variable("count", counts)})

"""The regions, transects and surveys of a new table, under any heading by which a distance survey knows them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold
from jaxeco.data.layouts.distances.transects import NAMES, REGION, SAMPLE, SURVEY, distinct_labels
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

_TERMS = {REGION: "region", SAMPLE: "transect", SURVEY: "survey"}


def with_label_roles(table: Table, survey: Survey, used: Collection[str]) -> Table:
    """The table with a role for each name that formulas have `used` for a label: Region.Label serves for region."""
    own = {label: survey.covariates[label].values for label in _TERMS if label in survey.covariates}
    taken, columns = set(map(fold, survey.covariates)), {}
    roles: dict[str, str] = {}
    for label in own:
        # The reader keeps a label under the file's own heading too. Other synonyms may be a grid's own numbering.
        names = [name for name, variable in survey.covariates.items() if variable.equals(survey.covariates[label])]
        names += [] if _TERMS[label] in taken else [_TERMS[label]]
        mapped = [str(table.roles[role]) for role in NAMES[label] if role in table.roles]
        columns[label] = column = next(filter(None, map(table.named, [*mapped, label, *names])), None)
        if column is not None:
            roles |= {name: table.named(name) or column for name in used if fold(name) in map(fold, names)}
    table = replace(table, roles=table.roles | roles)
    term = next((name for name in roles if fold(name) == _TERMS[SAMPLE] and fold(name) not in taken), None)
    if term is None or np.array_equal(distinct_labels(own, survey.size("transect")), own[SAMPLE]):
        return table
    return _with_regions_in_front(table, term, columns[REGION], set(own[SAMPLE]))


def _with_regions_in_front(table: Table, term: str, region: str | None, known: set[str]) -> Table:
    """Where regions number their transects afresh, the fit calls each REGION:TRANSECT."""
    labels = table.labels(term, missing=True, exact=True).copy()
    is_bare = np.array([label in known for label in labels], bool)
    regions = np.full(len(table), None) if region is None else table.labels(region, missing=True, exact=True)
    for row in np.flatnonzero(is_bare & pd.isna(regions))[:1]:
        raise InputError(
            f"{table.place(row)}: the regions of this survey share labels of transects, so {labels[row]} needs its "
            f"region. Give it in a column {REGION}."
        )
    labels[is_bare] = regions[is_bare] + ":" + labels[is_bare]
    return replace(table, cells=table.cells.assign(**{term: labels}), roles=table.roles | {term: term})

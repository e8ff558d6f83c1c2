"""Counts at sites that are visited repeatedly, for a user's own family."""

import dataclasses

import numpy as np
from xarray import Variable

from jaxeco.data.layouts.detections.reader import table_detections
from jaxeco.data.layouts.detections.visits import locate_visits
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import try_codes
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError


def site_counts(source: Source) -> Survey:
    """A wide or long table of counts, laid out as for occupancy, with covariates of its sites and visits.

    On the axes site and visit, `y` holds the counts, with 0 in the gaps, and `surveyed` is false in the gaps.
    """
    table, source = main_table(source), dataclasses.replace(source, format="counts")
    if column := table.find("freq"):
        raise InputError(f"{table.name} has a column {column}, and counts need a row for each site. Write them out.")
    survey, table = table_detections(table, source), expand_histories(table)
    visits, surveyed = locate_visits(table, source, False, False), survey.observed["surveyed"]
    cells = np.stack([try_codes(table, column)[0] for column in visits.responses[0]], 1)
    counts = np.zeros(surveyed.shape)
    counts[: len(visits.sites)] = cells[visits.rows, visits.slots].reshape(len(visits.sites), -1)
    y = Variable(surveyed.dims, np.where(surveyed.values, counts, 0).astype(np.int64))
    return dataclasses.replace(survey, layout="site counts", observed={"y": y, "surveyed": surveyed})

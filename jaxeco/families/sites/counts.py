"""Counts at sites that are visited repeatedly, for a user's own family."""

import dataclasses

from jaxeco.data.layouts.detections.reader import table_detections
from jaxeco.data.layouts.detections.responses import COUNTS
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError


def site_counts(source: Source) -> Survey:
    """A wide or long table of counts, laid out as for occupancy, with covariates of its sites and visits.

    On the axes site and visit, `y` holds the counts, with 0 in the gaps, and `surveyed` is false in the gaps.
    """
    table = main_table(source)
    if source.incomplete == "drop":
        raise InputError('[data] incomplete = "drop" is only for the built-in families of sites. Remove it.')
    if column := table.find("freq"):
        raise InputError(f"{table.name} has a column {column}, and counts need a row for each site. Write them out.")
    return dataclasses.replace(table_detections(table, source, recorded=COUNTS), layout="site counts")

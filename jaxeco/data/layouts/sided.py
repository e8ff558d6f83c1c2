"""Histories of animals that are known by their left side, their right side, or both."""

import dataclasses

import numpy as np
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.histories.reader import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError

LEFT, RIGHT, APART, AT_ONCE = 1, 2, 3, 4
LAYOUT = "sided histories"
MOST_RECORDS = 20_000


def read_sided(source: Source) -> Survey:
    """The fact `simultaneous` says how often both sides were seen at once, going by the codes in use.

    In a file with 3 and no 4, 3 is the only code for both sides, and so it is the link.
    """
    if source.format == "counts":
        raise InputError('[data] format = "counts" has no meaning here: the cells are sides, 1 to 4. Remove it.')
    survey = read_histories(source, (0, LEFT, RIGHT, APART, AT_ONCE), timed=False)
    limits.check_size(survey.name, int(survey.observed["freq"].values.sum()), MOST_RECORDS, "two-sided records")
    dims, captures = survey.observed["captures"].dims, survey.observed["captures"].values
    if not (captures == AT_ONCE).any():
        captures = np.where(captures == APART, AT_ONCE, captures).astype(np.int8)
    linked = (captures == AT_ONCE).any(1)
    _refuse(
        survey,
        ~linked & ((captures == APART).any(1) | ((captures == LEFT).any(1) & (captures == RIGHT).any(1))),
        "this history has both sides but no picture of both at once (code 4), so nothing could have matched them. "
        "Split it into a left row and a right row, or mark the occasion that linked them with 4.",
    )
    simultaneous = "sometimes" if (captures == APART).any() else "always" if linked.any() else "never"
    return dataclasses.replace(
        survey,
        layout=LAYOUT,
        observed=survey.observed | {"captures": Variable(dims, captures)},
        facts=survey.facts | {"simultaneous": simultaneous, "unit": "record"},
    )


def blank_sided(occasions: int, simultaneous: str) -> Survey:
    survey = blank_histories(occasions)
    return dataclasses.replace(survey, layout=LAYOUT, facts=survey.facts | {"simultaneous": simultaneous})


def check_links(survey: Survey, simultaneous: str) -> None:
    """Refuse the codes that the model's `simultaneous` rules out."""
    for rule, code, how in (("never", AT_ONCE, "at once"), ("always", APART, "in separate pictures")):
        if simultaneous == rule:
            problem = f'both sides were seen {how}, which simultaneous = "{rule}" rules out. Set it to "sometimes".'
            _refuse(survey, (survey.observed["captures"].values == code).any(1), problem)


def _refuse(survey: Survey, rows: np.ndarray, problem: str) -> None:
    if rows.any():
        raise InputError(f"{survey.name}, row {np.asarray(survey.lines)[np.argmax(rows)]}: {problem}")

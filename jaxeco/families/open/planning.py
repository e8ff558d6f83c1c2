"""What [design] means to the open-population families: intervals and releases."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing, whole_number
from jaxeco.families.open.surveys import intervals_of


def with_planned_intervals(survey: Survey, design: Mapping[str, Any], data: Mapping[str, Any]) -> Survey:
    """The intervals of [design], or else those of [data], which may have no file."""
    count = len(survey.facts["intervals"])
    given = as_list(design["intervals"]) if "intervals" in design else _lent_intervals(data.get("intervals"), count)
    if len(given) not in (1, count) or not all(type(each) in (int, float) and 0 < each < np.inf for each in given):
        raise InputError(f"intervals in [design] must be one positive number, or a list of {count}, not {given!r}.")
    lengths = np.resize(given, count).astype(float).tolist()
    return dataclasses.replace(survey, facts=survey.facts | {"intervals": lengths})


def _lent_intervals(intervals: Any, count: int) -> list[Any]:
    if set(intervals := as_list(intervals)) <= {1}:
        return [1]
    if len(intervals) != count:
        raise InputError(
            f"The data have {len(intervals)} intervals ({listing(f'{each:g}' for each in intervals)}), and the design "
            f"has {count}. Add intervals to [design], as one number or a list of {count}."
        )
    return intervals


def beside(design: Mapping[str, Any], real: Survey) -> dict[str, Any]:
    """`design`, with the real survey's intervals if it states none."""
    if "intervals" in design:
        return dict(design)
    intervals_of(real)
    intervals = real.facts["intervals"]
    count = len(intervals) + design["occasions"] - real.size("occasion")
    return {**design, "intervals": _lent_intervals(intervals, count)}


def retimed(real: Survey, design: Mapping[str, Any]) -> Survey:
    """The real survey with the design's intervals."""
    facts = {key: value for key, value in real.facts.items() if key != "uneven"}
    return with_planned_intervals(dataclasses.replace(real, facts=facts), design, {})


def planned_releases(design: Mapping[str, Any], useful: int) -> np.ndarray:
    """The number newly marked at each occasion. One number stands for each of the first `useful` occasions."""
    given = design.get("releases")
    if given is None:
        raise InputError("[design] lacks releases, the number newly marked at each occasion. Add it, as releases = 50.")
    counts = [whole_number(count, "releases in [design]", 0, 10**9) for count in as_list(given)]
    if np.ndim(given) == 0:
        counts *= useful
    if len(counts) > design["occasions"] or not any(counts[:useful]):
        raise InputError(
            f"releases in [design] must mark some animals within the first {useful} of the {design['occasions']} "
            f"occasions, and list no more than those, not {given!r}."
        )
    return np.array(counts)

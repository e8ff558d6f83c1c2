"""What [design] means to the open-population families: intervals and releases."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing, whole_number
from jaxeco.families.open.surveys import check_size, intervals_of, one_row_an_animal
from jaxeco.protocol.lending import lend, with_units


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


def beside(design: Mapping[str, Any], real: Survey, time: str = "occasion") -> dict[str, Any]:
    """`design`, with the real survey's intervals if it states none."""
    if "intervals" in design:
        return dict(design)
    intervals_of(real)
    intervals = real.facts["intervals"]
    count = len(intervals) + design["occasions"] - real.size(time)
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


def planned_first(design: Mapping[str, Any], useful: int) -> np.ndarray:
    """The occasion at which each animal is marked."""
    releases = planned_releases(design, useful)
    check_size("The design", releases.sum(), design["occasions"])
    return np.repeat(np.arange(len(releases)), releases)


def cohorts_beside(
    plan: Callable[[Mapping[str, Any]], Survey],
    design: Mapping[str, Any],
    real: Survey,
    first_of: Callable[[Survey], np.ndarray],
    time: str = "occasion",
) -> Survey:
    """On the same occasions, each cohort is made of the real one's animals, with their gaps and losses."""
    design, animals = beside(design, real, time), one_row_an_animal(real)
    is_same = design["occasions"] == real.size(time)
    if is_same and "releases" not in design:
        return retimed(animals, design)
    planned = plan(design)
    first, wanted = first_of(animals), first_of(planned)
    if not (is_same and np.isin(wanted, first).all()):
        return lend(planned, real, ())
    shuffled = np.random.default_rng(0).permutation(len(first))
    cohorts = zip(*np.unique(wanted, return_counts=True), strict=True)
    rows = np.concatenate([np.resize(shuffled[first[shuffled] == at], count) for at, count in cohorts])
    return retimed(with_units(animals, rows), design)

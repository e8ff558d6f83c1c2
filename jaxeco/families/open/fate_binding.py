"""The formula for S bound to known fates, and the checks that a simulation of them makes."""

from contextlib import suppress
from typing import Any

import numpy as np
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.open import binding, surveys
from jaxeco.families.open.binding import Kinds
from jaxeco.families.open.fates import FateStudy
from jaxeco.protocol.groups import Groups
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.priors.given import Priors

MOST_BINS = 10
GOLDEN = (5**0.5 - 1) / 2


def at_risk(survey: Survey) -> np.ndarray:
    return survey.observed["survived"].values | survey.observed["died"].values


def carried(survey: Survey) -> Survey:
    return binding.carried_forward(survey, surveys.last_of(at_risk(survey)))


def fate_study(survey: Survey, formula: str, priors: Priors, overall: str, days: int | None = None) -> FateStudy:
    """`overall` names survival over `days` from age 0. For S_overall, it is over all the intervals of the study."""
    lengths, survey = np.array(survey.facts["intervals"], float), carried(survey)
    surveys.intervals_of(survey)
    units, observed, followed = next(iter(survey.coords)), survey.arrays(), at_risk(survey)
    time, entry, rows = np.arange(len(lengths)), followed.argmax(1), surveys.rows_of_animals(survey)
    born = entry - observed.get("age_found", 0)
    grid = _grid(survey, entry, born)
    oldest = (surveys.last_of(followed) - born).max()
    possible = (time >= entry[:, None]) & (time - born[:, None] <= oldest)
    survives = binding.predictor("S", formula, grid, followed, possible, priors)

    since, until = _schedule(survey, born, possible)
    used = np.nonzero(followed | (until >= 0))
    flat = survives.at(used)
    cells, cell = Kinds.of(len(used[0]), flat), np.zeros(followed.shape, np.int32)
    # In the formula's own order, so that the order of the rows does not call for another compilation.
    order = np.argsort(flat.cells.index[cells.examples] if flat.cells else cells.examples)
    cell[used] = np.argsort(order)[cells.of_row]

    span = np.arange(entry.min(), surveys.last_of(followed).max() + 1)
    typical, axes = None, dict[str, list[str]]()
    if overall == "S_overall":
        with suppress(InputError):  # A group may have no S in some of the intervals.
            typical, axes = _typical(survives, span, span - span[0])
    elif days:
        start = np.clip(round(np.average(born, weights=observed["freq"])), span[0], max(span[-1] + 1 - days, span[0]))
        span = np.minimum(start + np.arange(days), span[-1])
        try:
            typical, axes = _typical(survives, span, np.arange(days))
        except InputError as error:
            mend = "Use a trend, as I(age) or I(time), or remove nest_days."
            raise InputError(f"Nest success needs S at each age from 0 to {days - 1}. {error} {mend}") from None
    width = -(-len(time) // MOST_BINS)
    bins = {
        "deaths by time": survey.coords["occasion"][::width],
        "deaths by time since entry": [*map(str, time[::width])],
    }
    died, freq = observed["died"], observed["freq"]
    return FateStudy(
        S=flat.take(cells.examples[order]),
        cell=cell,
        lengths=lengths,
        entry=entry,
        since=since,
        until=until,
        animals=rows,
        longest=int(max(died.sum(1).max(), (until - since).max() + 1)),
        bins=(len(time[::width]), width),
        typical=typical,
        spanned=lengths[span, None],
        overall=(overall, Quantity(axes).shape),
        observed={"survived": observed["survived"], "died": died, "freq": freq, "row": np.arange(len(freq))}
        | binding.distinct_rows(freq * died.any(1), np.where(died, cell + 1, 0)),
        reports=({overall: Quantity(axes)} if typical else {})
        | {"last_alive": Quantity({units: survey.coords[units]}, True, "unit")}
        | {name: Quantity({"from": labels}, role="tally") for name, labels in bins.items()},
    )


def _grid(survey: Survey, entry: np.ndarray, born: np.ndarray) -> Grid:
    """Where the occasions are days and S is for a `period` of them, the built-in terms count periods."""
    units, period, time = next(iter(survey.coords)), survey.facts.get("period", 1), np.arange(survey.size("occasion"))
    labels = survey.coords["occasion"] if period == 1 else numbered(1, time[-1] // period + 1)
    age = np.maximum(time - born[:, None], 0) // period
    grid = Grid.over(survey, units, "occasion").weighted(survey.observed["freq"].values)
    grid = grid.with_factor("time", Variable("occasion", time // period), labels)
    grid = grid.with_factor("cohort", Variable(units, entry // period), labels)
    return grid.with_factor("age", Variable((units, "occasion"), age), numbered(0, age.max()))


def _schedule(survey: Survey, born: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`since` and `until` of a FateStudy. One that died is followed on, for as long as others like it were."""
    followed, died = at_risk(survey), survey.observed["died"].values
    time, entry, last = np.arange(followed.shape[1]), followed.argmax(1)[:, None], surveys.last_of(followed)[:, None]
    ends = _ends_had_they_lived(survey, born)[:, None]
    planned = followed | (possible & followed.any(0) & (time > last) & (time <= ends))
    is_end = planned & ~np.pad(planned[:, 1:], ((0, 0), (0, 1)))
    usual = int(np.median(died.sum(1)[died.any(1)])) if died.any() else 1
    # Where the checks are not recorded, they come at the usual gap between those that bracket a death.
    known = survey.arrays().get("checked", (time - entry + 1) % usual == 0)
    window = died.argmax(1)[:, None] * died.any(1, keepdims=True)
    checked = np.where(time > last, (time - last) % usual == 0, (known | (time == window - 1)) & ~died | (time == last))
    checked = planned & (checked | is_end)
    until = np.minimum.accumulate(np.where(checked, time, len(time))[:, ::-1], 1)[:, ::-1]
    after = np.pad(np.where(checked | ~planned, time + 1, 0)[:, :-1], ((0, 0), (1, 0)))
    return np.maximum.accumulate(after, 1).astype(np.int32), np.where(planned, until, -1).astype(np.int32)


def _ends_had_they_lived(survey: Survey, born: np.ndarray) -> np.ndarray:
    """Evenly spread quantiles of the age at which following stops, by Kaplan and Meier with deaths as censorings."""
    followed, freq, died = at_risk(survey), survey.observed["freq"].values, survey.observed["died"].values.any(1)
    last = surveys.last_of(followed)
    young, old = followed.argmax(1) - born, last - born
    stopped = ~died & (last < followed.shape[1] - 1)
    ages = old.max() + 2
    could_stop = np.cumsum(np.bincount(young, freq, ages) - np.bincount(old + stopped, freq, ages))
    still = np.cumprod(1 - np.bincount(old, freq * stopped, ages) / np.maximum(could_stop, 1))
    turn = np.argsort(np.lexsort((born, old, ~died)))
    share = ((turn + 1) * GOLDEN % 1) * np.append(1, still)[old]
    return np.where(died, born + np.maximum(np.searchsorted(-still, -share), old), last)


def _typical(survives: Predictor, span: np.ndarray, ages: np.ndarray) -> tuple[Predictor, dict[str, list[str]]]:
    """S on [interval, group] at these times and ages, for the levels of the factors, with numbers at their means."""
    grid = survives.design.grid
    names = {written: grid.column(written, "S") for written in survives.design.columns.levels}
    own = [name for name in names.values() if name not in grid.factors and len(grid.columns[name]) > 1]
    groups = Groups.of(grid, [name for name in own if grid.columns[name].dtype == object], grid.needed)
    columns: dict[str, Any] = {}
    for written, name in names.items():
        values = np.broadcast_to(grid.columns[name], grid.shape)
        if name in grid.factors and name != "time":
            periods = ages // grid.survey.facts.get("period", 1)
            values = periods.astype(str).astype(object)[:, None] if name == "age" else grid.columns["time"][0, span[0]]
        elif name not in own:
            values = values[0, span, None]
        elif values.dtype == object:
            values = values.ravel()[groups.examples]
        else:
            weights = (
                grid.collapse(grid.needed, grid.columns[name].shape) * grid.survey.observed["freq"].values[:, None]
            )
            values = np.average(np.nan_to_num(grid.columns[name]), weights=weights)
        columns[written] = np.broadcast_to(values, (len(span), len(groups.examples))).ravel()
    typical = survives.on(columns, len(span) * len(groups.examples))
    return typical.moved(lambda values: values.reshape(len(span), -1)), groups.axes

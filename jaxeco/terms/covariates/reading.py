"""From an entry of [covariates] and the animals that were seen to the covariate's distribution."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, choices, whole_number
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.covariates import kinds
from jaxeco.terms.covariates.units import mean_in_units, sd_in_units
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import IDENTITY, LOG, Predictor, group_labels
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import POSITIVE, Priors

DISTRIBUTIONS = ("bernoulli", "categorical", "normal", "lognormal", "count")
MOST_NODES = 50_000
MOST_LEVELS = 200
MARGIN = 3.0
"""How many standard deviations the points reach beyond the values seen."""
_ROUGH = re.compile(r"[<>%]|//|\b(abs|minimum|maximum|bs|cr|cs|cc|sin|cos)\(")


class Entry(NamedTuple):
    formula: str = "~ 1"
    distribution: str | None = None
    nodes: int | None = None


def read_entry(name: str, given: Any) -> Entry:
    """A formula, or a table such as `{ formula = "~ sex", distribution = "lognormal" }`."""
    given = dict(given) if isinstance(given, Mapping) else {"formula": given}
    for key in given.keys() - set(Entry._fields):
        raise InputError(f"{name} in [covariates] has no key {key!r}. {choices(key, Entry._fields)}")
    entry = Entry(**given)
    if parse_formula(entry.formula, f"{name} in [covariates]").groups:
        raise InputError(f"{name} in [covariates] cannot have a random effect. Make its group a plain term.")
    word = None if entry.distribution is None else re.sub(r"[-_ ]", "", str(entry.distribution)).casefold()
    if word is not None and word not in DISTRIBUTIONS:
        raise InputError(f"The distribution of {name} cannot be {entry.distribution!r}. {choices(word, DISTRIBUTIONS)}")
    nodes = entry.nodes if entry.nodes is None else whole_number(entry.nodes, f"nodes of {name}", 8, MOST_NODES)
    return Entry(entry.formula, word, nodes)


def levels_of(name: str, grid: Grid) -> np.ndarray:
    column = grid.columns[name]
    levels = np.array(grid.levels(name, pd.unique(column)), object) if column.dtype == object else np.unique(column)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{grid.survey.name}: {name} has {len(levels):,} levels, past the limit of {MOST_LEVELS}. "
            "Is a column of numbers being read as text? Otherwise, pool some levels."
        )
    return levels


def covariate_of(name: str, entry: Entry, grid: Grid, priors: Priors, used_in: Sequence[str]) -> kinds.Covariate:
    """`grid` holds the animals that were seen, and the predictors are still on them."""
    column = grid.columns[name]
    distinct = len(pd.unique(column))
    if distinct < 2 and entry.distribution != "count":
        raise InputError(
            f"{grid.survey.name}: every animal has the same {name}, so neither its effect nor its distribution can be "
            "estimated. Take it out of the formulas and of [covariates]."
        )
    kind = entry.distribution or (
        "bernoulli" if distinct == 2 else "categorical" if column.dtype == object else "normal"
    )
    if kind in ("bernoulli", "categorical"):
        return _discrete(name, entry, kind, grid, priors)
    if column.dtype == object:
        raise InputError(f"{grid.survey.name}: {name} holds text, so it cannot be {kind}. Make it categorical.")
    if kind != "normal":
        wrong, needs = (
            ((column < 1) | (column % 1 > 0), "a whole number from 1") if kind == "count" else (column <= 0, "above 0")
        )
        for row in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"{grid.place([row], grid.shape)}: {name} is {column[row]:g}, and a {kind} covariate must be {needs}. "
                "Correct it, or choose another distribution under [covariates]."
            )
    if kind == "count":
        largest = int(column.max())
        if entry.nodes is not None and entry.nodes <= largest:
            raise InputError(
                f"{grid.survey.name}: {name} reaches {largest:,}, and a count needs a node for each value and more. "
                'Raise its nodes under [covariates], or write distribution = "lognormal", which needs few.'
            )
        return kinds.Count(
            name=name,
            points=np.arange(1.0, (entry.nodes or min(3 * largest + 20, MOST_NODES + 1)) + 1),
            predictors=(Predictor.of(f"{name}_excess", entry.formula, grid, priors, LOG),),
            parameter=Parameter.of(f"{name}_concentration", priors, "LogNormal(1, 1)", allowed=POSITIVE),
        )
    return _normal(name, entry, kind == "lognormal", grid, priors, used_in)


def _discrete(name: str, entry: Entry, kind: str, grid: Grid, priors: Priors) -> kinds.Covariate:
    levels = levels_of(name, grid)
    labels = list(group_labels([levels]))
    common: dict[str, Any] = {"name": name, "points": np.arange(float(len(levels))), "levels": levels}
    if kind == "bernoulli":
        if len(levels) > 2:
            raise InputError(f"{grid.survey.name}: {name} has {len(levels)} values, not two. Make it categorical.")
        chance = Predictor.of(f"{name}_is_{labels[1]}", entry.formula, grid, priors)
        return kinds.Bernoulli(predictors=(chance,), **common)
    if not parse_formula(entry.formula, name).columns:
        shares = Parameter.shares(f"{name}_share", priors, Quantity({name: labels}))
        return kinds.Categorical(parameter=shares, **common)
    odds = [Predictor.of(f"{name}_is_{label}", entry.formula, grid, priors, coefficients=True) for label in labels[1:]]
    return kinds.Categorical(predictors=tuple(odds), **common)


def _normal(name: str, entry: Entry, logged: bool, grid: Grid, priors: Priors, used_in: Sequence[str]) -> kinds.Normal:
    values = np.log(grid.columns[name]) if logged else grid.columns[name]
    centre = float(np.average(values, weights=grid.weights))
    spread = math.sqrt(np.average((values - centre) ** 2, weights=grid.weights))
    stem = f"{name}_log" if logged else name
    mean = Predictor.of(f"{stem}_mean", entry.formula, grid, priors, IDENTITY)
    low, high = values.min() - MARGIN * spread, values.max() + MARGIN * spread
    step = min(spread / 3, max(_residual_sd(mean, values), spread / 30)) / (8 if _is_rough(name, used_in) else 1)
    points = np.linspace(low, high, entry.nodes or 8 * math.ceil((high - low) / step / 8))
    return kinds.Normal(
        name=name,
        points=np.exp(points) if logged else points,
        predictors=(mean_in_units(mean, priors, centre, spread),),
        parameter=sd_in_units(f"{stem}_sd", priors, spread),
        logged=logged,
    )


def _residual_sd(mean: Predictor, values: np.ndarray) -> float:
    if mean.cells is not None:
        cell = np.broadcast_to(mean.cells.index, values.shape)
        return float(np.std(values - (np.bincount(cell, values) / np.bincount(cell))[cell]))
    assert mean.matrix is not None
    terms = np.broadcast_to(mean.matrix, (len(mean.matrix), len(values))).T
    return float(np.std(values - terms @ np.linalg.lstsq(terms, values)[0]))


def _is_rough(name: str, formulas: Sequence[str]) -> bool:
    """Whether a formula has a step, a kink or a spline in this covariate, which needs closer points."""
    factors = (item for formula in formulas for item in parse_formula(formula, name).variables.items())
    return any(_ROUGH.search(factor) and match_name(name, columns) for factor, columns in factors)

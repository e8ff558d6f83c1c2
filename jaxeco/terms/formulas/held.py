"""The cells of a formula that [fixed] picks by their levels, as "r[time=16]" = 0 does."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxeco.data.tables.files import match_labels
from jaxeco.errors import InputError, choices
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import Formula
from jaxeco.terms.priors.fixed import Fixed, Rule
from jaxeco.terms.priors.given import Range

DEPENDENT = 1e-8


@dataclass(frozen=True, eq=False)
class Holding:
    """`rules` spell each column as the formula does, and each level as the data do. `grid` has all their columns."""

    rules: tuple[Rule, ...]
    grid: Grid

    @classmethod
    def of(cls, name: str, grid: Grid, fixed: Fixed, allowed: Range, formula: Formula | None = None) -> Self:
        """A key may name a column, a built-in term or an axis of the grid."""
        rules = []
        for rule in fixed.rules(name, allowed):
            for axis in filter(None, (match_name(written, grid.coords) for written in rule.levels)):
                grid = grid.with_axis(axis, axis)
            try:
                levels = dict(_condition(name, *each, grid, formula) for each in rule.levels.items())
            except InputError as error:
                fixed.missed(rule.key, str(error))
                continue
            rule = rule._replace(levels=levels)
            if np.any(_picks(rule, _columns(levels, grid)) & (grid.needed | grid.optional)):
                fixed.take(rule.key)
                rules.append(rule)
            else:
                fixed.missed(rule.key, f"this survey has no {name} there. Check the levels.")
        return cls(tuple(rules), grid)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for rule in self.rules for column in rule.levels))

    def at(self, columns: Mapping[str, Any] | pd.DataFrame, shape: tuple[int, ...]) -> np.ndarray:
        """The value in each cell, on the natural scale, with NaN where it is free."""
        values = np.full(shape, np.nan)
        for rule in self.rules:
            picked = _picks(rule, columns)
            if np.any(picked & ~np.isnan(values) & (values != rule.value)):
                raise InputError(f"{rule.key} in [fixed] and an earlier key give one cell two values. Keep one.")
            values = np.where(picked, rule.value, values)
        return values

    def on_grid(self) -> np.ndarray:
        return self.at(_columns(self.columns, self.grid), (1,) * len(self.grid.shape))


def _columns(written: Any, grid: Grid) -> dict[str, np.ndarray]:
    return {name: grid.columns[match_name(name, grid.columns) or name] for name in written}


def _condition(name: str, written: str, level: str, grid: Grid, formula: Formula | None) -> tuple[str, str]:
    if (column := match_name(written, grid.columns)) is None:
        raise InputError(f"{name} does not vary by {written}. {choices(written, [*grid.columns, *grid.coords])}")
    values = grid.columns[grid.column(column, name)]
    known = pd.unique(values[pd.notna(values)])
    labels = np.array([each if isinstance(each, str) else f"{each:.15g}" for each in known], object)
    if (found := match_labels(np.array([level], object), labels)[0]) < 0:
        raise InputError(f"{name} has no cell where {column} is {level}. {choices(level, labels[:2000])}")
    spelt = (own for own in (formula.all_columns if formula else ()) if match_name(own, grid.columns) == column)
    return next(spelt, column), str(known[found])


def _picks(rule: Rule, columns: Any) -> np.ndarray:
    picked: Any = True
    for name, level in rule.levels.items():
        values = np.asarray(columns[name])
        picked = picked & (values == (level if values.dtype.kind in "OU" else float(level)))
    return picked


def still_estimable(terms: pd.DataFrame) -> list[str]:
    """The columns that these rows tell apart. Where a factor's first level is fixed, its next takes over as base."""
    stems = [re.sub(r"\[[^\]]*\]", "", name) for name in terms.columns]
    order = sorted(range(len(stems)), key=lambda at: (stems.index(stems[at]), -at))
    columns, kept = terms.to_numpy(), []
    basis = np.zeros((len(columns), 0))
    for at in order:
        rest = columns[:, at]
        for _ in range(2):  # One pass of Gram and Schmidt leaves rounding error that can pass for a direction.
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > DEPENDENT * np.linalg.norm(columns[:, at]):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(at)
    return list(terms.columns[sorted(kept)])

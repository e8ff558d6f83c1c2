"""Design matrices through formulaic, with what was learnt from the data frozen for prediction."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from jaxeco.errors import InputError, choices
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.parsing import CONTEXT, Formula

MOST_MATRIX_CELLS = 100_000_000
MOST_COEFFICIENTS = 5_000


@dataclass(frozen=True, eq=False)
class Columns:
    """How columns are typed for formulaic. `levels` is None for numbers.

    A `counted` built-in has whole-number levels. It is a factor where the formula has it `bare`, and else a number.
    """

    levels: dict[str, list[str] | None]
    counted: frozenset[str]
    bare: frozenset[str]

    @classmethod
    def of(cls, grid: Grid, names: Mapping[str, str], in_use: np.ndarray, bare: frozenset[str]) -> Self:
        levels, counted = {}, set()
        for written, name in names.items():
            values = grid.columns[name]
            present = np.broadcast_to(values, in_use.shape)[in_use]
            levels[written] = found = grid.levels(name, pd.unique(present)) if values.dtype == object else None
            if (
                found
                and name in grid.factors
                and all(level.isdecimal() and str(int(level)) == level for level in found)
            ):
                counted.add(written)
        return cls(levels, frozenset(counted), bare)

    def frame(self, columns: Mapping[str, np.ndarray], rows: int) -> pd.DataFrame:
        typed: dict[str, Any] = {}
        for name, values in columns.items():
            levels = self.levels[name]
            if name in self.counted:
                typed[name] = np.asarray(values).astype(float).astype(int)
                if name in self.bare:
                    _refuse_unseen(
                        name,
                        [str(value) for value in pd.unique(typed[name]) if str(value) not in (levels or ())],
                        levels,
                    )
                    typed[name] = pd.Categorical(typed[name], categories=[*map(int, levels or ())], ordered=True)
            elif levels is None:
                typed[name] = np.asarray(values, float)
            else:
                by_folded = {level.casefold(): level for level in levels} | {level: level for level in levels}
                found = {value: by_folded.get(value, by_folded.get(value.casefold())) for value in pd.unique(values)}
                _refuse_unseen(name, [value for value, level in found.items() if level is None], levels)
                typed[name] = pd.Categorical(pd.Series(values).map(found), categories=levels)
        return pd.DataFrame(typed, index=pd.RangeIndex(rows))


def _refuse_unseen(name: str, unseen: list[str], levels: list[str] | None) -> None:
    if unseen:
        raise InputError(
            f"{name} has the level {unseen[0]}, which the fit has not seen. {choices(unseen[0], levels or ())}"
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's fixed terms, as learnt on a grid. `matrix(frame)` gives the same rows for the same covariates.

    `factors` holds a one-factor spec for each factor, and `rows` the distinct covariates of the grid. `index` gives
    each cell's row, or -1 where the cell is not in use.
    """

    formula: Formula
    parameter: str
    columns: Columns
    factors: dict[str, ModelSpec]
    rows: pd.DataFrame
    index: np.ndarray
    in_use: np.ndarray
    grid: Grid

    @classmethod
    def learn(cls, formula: Formula, grid: Grid, parameter: str) -> Self:
        names = {written: grid.column(written, parameter) for written in formula.columns}
        in_use = grid.in_use(list(names.values()), parameter)
        if names and not in_use.any():
            raise InputError(f"{grid.survey.name}: there is nothing to estimate {parameter} from. Check the data.")
        columns = Columns.of(grid, names, in_use, frozenset(formula.variables))
        factors = {}
        for factor in (factor for term in formula.fixed for factor in term.factors if factor.expr in formula.variables):
            if factor.expr not in factors:
                own = {written: names[written] for written in formula.variables[factor.expr]}
                factors[factor.expr] = _learn_factor(formula, factor, grid, own, columns, parameter)
        first, index = distinct_cells([grid.columns[name] for name in names.values()], in_use)
        values = {
            written: np.broadcast_to(grid.columns[name], index.shape).ravel()[first] for written, name in names.items()
        }
        return cls(formula, parameter, columns, factors, columns.frame(values, len(first)), index, in_use, grid)

    def example(self, written: str) -> Any:
        """A column's value in the first of `rows`, as a grid holds it."""
        value = self.rows[written].iloc[0]
        return float(value) if self.columns.levels[written] is None else str(value)

    def levels(self, factor: str) -> list[str] | None:
        kind, state = self.factors[factor].encoder_state[factor]
        if kind != Factor.Kind.CATEGORICAL:
            return None
        return [f"{level:.15g}" if isinstance(level, float) else str(level) for level in state["categories"]]

    @property
    def is_cells(self) -> bool:
        """Whether the formula is of factors alone, with every cell free."""
        if any(self.levels(factor) is None for factor in self.factors):
            return False
        return any({factor.expr for factor in term.factors} >= set(self.factors) for term in self.formula.fixed)

    def level_codes(self, frame: pd.DataFrame) -> np.ndarray:
        """For a formula of factors, each row's level of each factor."""
        codes = np.zeros((len(frame), len(self.factors)), int)
        for position, (factor, spec) in enumerate(self.factors.items()):
            with evaluating(self.parameter, self.formula.as_written(factor)):
                indicators = spec.get_model_matrix(
                    self.formula.aliased(frame), context=CONTEXT, output="sparse"
                ).tocsr()
            codes[:, position] = np.asarray(indicators.argmax(axis=1)).ravel()
        return codes

    def matrix(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The design matrix for covariates that `columns.frame` has typed."""
        widths = {factor: len(spec.column_names) for factor, spec in self.factors.items()}
        width = sum(
            np.prod([float(widths.get(factor.expr, 1)) for factor in term.factors]) for term in self.formula.fixed
        )
        if width > MOST_COEFFICIENTS or width * len(frame) > MOST_MATRIX_CELLS:
            raise InputError(
                f"The formula for {self.parameter} gives {width:,.0f} coefficients on {len(frame):,} rows, past the "
                f"limit of {MOST_COEFFICIENTS:,} coefficients or {MOST_MATRIX_CELLS:,} cells. Is a column of numbers "
                "being read as text? For a factor with many levels, use (1 | factor)."
            )
        specs = self.factors.values()
        spec = ModelSpec(
            formula=self.formula.fixed,
            na_action="ignore",
            transform_state={name: state for spec in specs for name, state in spec.transform_state.items()},
            encoder_state={name: state for spec in specs for name, state in spec.encoder_state.items()},
        )
        with evaluating(self.parameter, self.formula.text):
            table = pd.DataFrame(spec.get_model_matrix(self.formula.aliased(frame), context=CONTEXT)).astype(float)
        return table.rename(columns=self.formula.as_written)

    def finite_matrix(self, unused: np.ndarray | None = None) -> pd.DataFrame:
        """The matrix of the grid's own `rows`, with zeros in those that are `unused`."""
        table = self.matrix(self.rows)
        if unused is not None:
            table.loc[unused] = 0.0
        for row, column in np.argwhere(~np.isfinite(table.to_numpy()))[:1]:
            cell = np.argwhere((self.index == row) & self.in_use)[0]
            raise InputError(
                f"{self.grid.place(cell, self.index.shape)}: {table.columns[column]}, in the formula for "
                f"{self.parameter}, is not a finite number. Look for a logarithm of zero, or the scale() of a column "
                "that never varies."
            )
        return table


def _learn_factor(
    formula: Formula, factor: Factor, grid: Grid, names: Mapping[str, str], columns: Columns, parameter: str
) -> ModelSpec:
    """A transform learns where its columns vary: `scale(elev)` on the sites, even in a formula for visits."""
    in_use = grid.in_use(list(names.values()), parameter)
    repeats = np.ones(in_use.shape, int)
    if grid.weights is not None and in_use.shape[0] == len(grid.weights):
        repeats = repeats * grid.weights.astype(int).reshape(-1, *(1,) * (in_use.ndim - 1))
    values = {written: np.broadcast_to(grid.columns[name], in_use.shape)[in_use] for written, name in names.items()}
    for written, levels in columns.levels.items():
        # A level can be in use here, yet lack another covariate wherever it occurs.
        if written in values and levels is not None:
            kept = pd.Series(values[written]).isin(levels).to_numpy()
            values[written] = np.where(kept, values[written], levels[0])
    frame = columns.frame(values, int(in_use.sum()))
    frame = frame.loc[frame.index.repeat(repeats[in_use])].reset_index(drop=True)
    spec = ModelSpec(
        formula=SimpleFormula([Term([factor])]), ensure_full_rank=False, na_action="ignore", output="sparse"
    )
    with evaluating(parameter, formula.as_written(factor.expr)):
        return spec.get_model_matrix(formula.aliased(frame), context=CONTEXT).model_spec


def distinct_cells(columns: list[np.ndarray], in_use: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group cells by their values: the flat position of one cell of each group in use, and each cell's group or -1."""
    if not columns:
        return np.zeros(1, int), np.zeros(in_use.shape, int)
    codes = np.zeros(in_use.size, np.int64)
    for values in columns:
        own, distinct = pd.factorize(np.broadcast_to(values, in_use.shape).ravel())
        codes = pd.factorize(codes * (len(distinct) + 1) + own + 1)[0]
    used, where = np.unique(codes[in_use.ravel()], return_index=True)
    groups = np.full(codes.max() + 1, -1)
    groups[used] = np.arange(len(used))
    return np.flatnonzero(in_use)[where], groups[codes].reshape(in_use.shape)


@contextmanager
def evaluating(parameter: str, what: str) -> Iterator[None]:
    """Turn formulaic's failures, and its warning about an unknown level, into refusals."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:  # A term can fail in NumPy, pandas, SciPy or formulaic.
        cause = str(error.__cause__ or error).splitlines()[0].rstrip(".").split(". They are being")[0]
        raise InputError(
            f"In the formula for {parameter}, {what} cannot be computed: {cause}. Check the columns that it uses."
        ) from None

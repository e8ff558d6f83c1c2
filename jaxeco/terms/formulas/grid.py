"""The cells at which a parameter has a value, with the covariates of each: the one place that handles their gaps."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.formats.values import natural_order
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices

RMARK_TRENDS = ("Time", "Age", "Cohort")


@dataclass(frozen=True, eq=False)
class Grid:
    """Sites by visits, say. Every array here has one axis for each of `coords`, of length 1 where it does not vary.

    needed    Where the parameter's value matters. Elsewhere a covariate may hold anything.
    optional  Where it is wanted if its covariates are known, as at a site that was never surveyed.
    weights   How many units each row stands for, so that `scale()` sees a table with `freq` as if written out.
    factors   Built-in terms, with their levels. They are factors, and numbers inside a function where they can be.
    gap_mend  A further way to mend a missing covariate, for the refusal of one.
    """

    survey: Survey
    coords: dict[str, list[str]]
    columns: dict[str, np.ndarray]
    needed: np.ndarray
    optional: np.ndarray
    weights: np.ndarray | None = None
    factors: dict[str, list[str]] = field(default_factory=dict)
    gap_mend: str = ""

    @classmethod
    def over(cls, survey: Survey, *axes: str) -> Self:
        """The grid on these axes of a survey, with every covariate that varies along no other."""
        point = np.ones((1,) * len(axes), bool)
        grid = cls(survey, {axis: survey.coords[axis] for axis in axes}, {}, point, ~point)
        for name, variable in survey.covariates.items():
            if set(variable.dims) <= set(axes):
                grid.columns[name] = grid._aligned(variable)
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    def _aligned(self, variable: Variable) -> np.ndarray:
        return variable.set_dims(tuple(self.coords)).transpose(*self.coords).values

    def _has(self, name: str) -> bool:
        return any(name.casefold() == column.casefold() for column in self.columns)

    def with_factor(self, name: str, codes: Variable, levels: Sequence[str]) -> Self:
        """Add a built-in factor, whose `codes` index its `levels`. A column of the user's comes first."""
        if self._has(name):
            return self
        values = np.array(levels, object)[self._aligned(codes)]
        return dataclasses.replace(
            self, columns=self.columns | {name: values}, factors=self.factors | {name: [*levels]}
        )

    def with_axis(self, name: str, axis: str) -> Self:
        """Add the labels of an axis as a built-in factor, as `time` is."""
        labels = self.coords[axis]
        codes, levels = pd.factorize(np.array(labels, object))
        return self.with_factor(name, Variable(axis, codes), list(levels))

    def where(self, needed: np.ndarray, optional: np.ndarray | None = None) -> Self:
        return dataclasses.replace(self, needed=needed, optional=self.optional if optional is None else optional)

    def weighted(self, weights: np.ndarray) -> Self:
        return dataclasses.replace(self, weights=weights)

    def cut(self, axis: str, kept: slice) -> Self:
        """Part of an axis: `slice(None, -1)` turns occasions into the intervals that they start."""
        position = list(self.coords).index(axis)

        def part(values: np.ndarray) -> np.ndarray:
            return values if values.shape[position] == 1 else values[(slice(None),) * position + (kept,)]

        return dataclasses.replace(
            self,
            coords=self.coords | {axis: self.coords[axis][kept]},
            columns={name: part(values) for name, values in self.columns.items()},
            needed=part(self.needed),
            optional=part(self.optional),
        )

    def column(self, written: str, parameter: str) -> str:
        """The column that a formula means by `written`, whatever its case."""
        name = match_name(written, self.columns)
        elsewhere = match_name(written, self.survey.covariates)
        if name is None and elsewhere is not None:
            varies = " and ".join(str(a) for a in self.survey.covariates[elsewhere].dims if a not in self.coords)
            raise InputError(
                f"{self.survey.name}: {elsewhere} varies by {varies}, and {parameter} does not. "
                f"Take it out of the formula for {parameter}, or summarise it in a column of its own."
            )
        if name is None:
            raise InputError(
                f"{self.survey.name}: the formula for {parameter} uses {written}, which is not a column. "
                f"{choices(written, self.columns)}"
            )
        if written in RMARK_TRENDS and name != written and name in self.factors:
            raise InputError(
                f"The formula for {parameter} uses {written}, which is a linear trend in RMark, but {name} is a factor "
                f"here. Write scale({name}) for a trend, or {name} for a value at each level."
            )
        if doubt := self.survey.facts.get("doubts", {}).get(name):
            raise InputError(doubt + self._hides_time(name))
        if written == "time" and (hint := self._hides_time(name)):
            message = f"{self.survey.name}: time, in the formula for {parameter}, was taken for a column.{hint}"
            self.survey.account.warn("ambiguous_column", f"{message} For a slope on it, write {name}.")
        return name

    def _hides_time(self, name: str) -> str:
        """A sentence, if this is a column of numbers such as Time, which takes the place of the occasions' factor."""
        hides = name != "time" == name.casefold() and "occasion" in self.coords and self.columns[name].dtype != object
        return f" {name} hides the term time: for a value at each occasion, rename that column." if hides else ""

    def levels(self, name: str, present: np.ndarray) -> list[str]:
        """The levels of a text column that are `present`, in their declared order or else their natural one."""
        seen = set(present)
        declared = self.factors.get(name) or self.survey.facts.get("levels", {}).get(name, [])
        return [level for level in declared if level in seen] + sorted(seen - set(declared), key=natural_order)

    def in_use(self, names: Sequence[str], parameter: str, setting: str | None = None) -> np.ndarray:
        """The cells that count, on the axes along which these columns vary. A gap in a needed cell is refused.

        The refusal names the parameter's formula, or else the `setting` that asks for the columns.
        """
        asker = setting or f"the formula for {parameter}"
        known = np.ones((1,) * len(self.coords), bool)
        for name in names:
            values = self.columns[name]
            missing = pd.isna(values) if values.dtype == object else ~np.isfinite(values)
            if (gaps := missing & self.needed).any():
                # The place is that of the covariate's cell: no one animal is to blame for a gap in the weather.
                raise InputError(
                    f"{self.place(np.argwhere(gaps)[0], values.shape)}: {name} is missing, and {asker} needs it "
                    f"there. Fill it in, or leave {name} out of the model. {self.gap_mend}".rstrip()
                    + self._hides_time(name)
                )
            known = known & ~missing
        return self.collapse(self.needed | self.optional, known.shape) & known

    def collapse(self, mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(mask.any(tuple(axis for axis, length in enumerate(shape) if length == 1), keepdims=True))

    def place(self, cell: Sequence[int], shape: tuple[int, ...]) -> str:
        """A cell in words, such as "birds.csv, row 4, site 3, visit 2"."""
        words, lines = [self.survey.name], self.survey.lines
        for (axis, labels), index, length in zip(self.coords.items(), cell, shape, strict=True):
            if length != len(labels):
                continue
            if axis == next(iter(self.survey.coords)) and lines is not None and len(lines) == length:
                words += [f"row {lines[index]}", f"{axis} {labels[index]}"]
            elif length > 1:
                words.append(f"{axis} {labels[index]}")
        return ", ".join(words)


def match_name(written: str, names: Mapping[str, object] | Sequence[str]) -> str | None:
    if written in names:
        return written
    return next((name for name in names if name.casefold() == written.casefold()), None)

"""Gathering a survey's covariates, each on the fewest axes that its values allow."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.formats.values import fold
from jaxeco.data.tables.sheets import frame_table
from jaxeco.data.tables.table import Reading, Table
from jaxeco.errors import InputError


class Cells(NamedTuple):
    """Where a covariate on `axes` lies in a table, in the terms of `Table.read`."""

    table: Table
    columns: Sequence[str]
    axes: Sequence[str]
    at: np.ndarray
    matters: np.ndarray | None = None


class Covariates:
    """`variables` and `facts()` go into a Survey. No cell is refused here: a doubt waits for a formula to use it."""

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self._doubts: dict[str, str] = {}
        self._levels: dict[str, list[str]] = {}
        self._dates: list[str] = []

    def facts(self) -> dict[str, Any]:
        found = {"doubts": self._doubts, "levels": self._levels, "dates": self._dates}
        return {key: value for key, value in found.items() if value}

    def doubt(self, name: str, message: str) -> None:
        """The refusal that a formula meets if it uses this covariate."""
        self._doubts.setdefault(name, message)

    def add_columns(self, table: Table, columns: Iterable[str], axis: str, rows: np.ndarray | None = None) -> None:
        """Columns with one value a unit. `rows` gives each unit's row, or -1, if they are not simply in order."""
        index = np.arange(len(table)) if rows is None else rows
        for column in columns:
            self.add(column, Cells(table, [column], (axis,), index))

    def add(self, name: str, cells: Cells) -> None:
        self._store(name, cells, cells.table.read(cells.columns, cells.at, cells.matters))

    def add_visits(self, name: str, cells: Cells) -> None:
        """As `add`, but without the axes along which it is constant, and blind to visits that were not made."""
        table, columns, axes, index, matters = cells
        reading = table.read(columns, index, matters)
        surveyed = np.ones(index.shape, bool) if matters is None else matters
        codes = pd.factorize(reading.values.ravel())[0].reshape(index.shape)
        known = surveyed & (codes >= 0)
        gap = surveyed & ~known
        across = _constant_axes(codes, known, may_drop_units=not gap.any())
        if not across:
            reading.values[~surveyed] = None if reading.kind == "text" else np.nan
            return self._store(name, cells, reading)
        kept = [axis for axis in range(len(axes)) if axis not in across]
        # A gap at a visit that was made stays a gap. A site with no visit takes its value from any row of a long table.
        chosen = np.where(known, index, -1).max(axis=across)
        by_column = len(columns) > 1 and "visit" in axes
        if "visit" not in [axes[axis] for axis in kept] and not by_column:
            filled = np.concatenate([table.distinct(table.cells[column].to_numpy())[0] >= 0 for column in columns])
            spare = np.where(filled[index], index, -1).max(axis=across)
            chosen = np.where(surveyed.any(axis=across), chosen, spare)
        chosen[gap.any(axis=across)] = -1
        return self.add(name, Cells(table, columns, [axes[axis] for axis in kept], chosen))

    def add_occasions(self, occasions: Mapping[str, Any], sizes: Mapping[str, int], like: Table) -> None:
        """`[data] occasions`. Each list goes on the first axis of `sizes` that has its length."""
        for name, values in occasions.items():
            fitting = [axis for axis, size in sizes.items() if size == len(values)]
            if not fitting:
                have = " and ".join(f"{size} {axis}s" for axis, size in sizes.items())
                raise InputError(
                    f"[data] occasions: {name} has {len(values)} values, but {like.name} has {have}. "
                    "Give one value for each; an interval takes the value of its start."
                )
            frame = pd.DataFrame({name: pd.Series(list(values), dtype=object)})
            self.add_columns(frame_table(frame, "[data] occasions", like.spelling), [name], fitting[0])

    def _store(self, name: str, cells: Cells, reading: Reading) -> None:
        table, columns = cells.table, cells.columns
        variable = Variable(tuple(cells.axes), reading.values, fastpath=True)
        if name in self.variables:
            if not _agree(self.variables[name], variable):
                self._doubts[name] = f"{table.name} gives {name} a second time, with other values. Rename one of them."
                return
            self._doubts.pop(name, None)
        self.variables[name] = variable
        if reading.doubt:
            self._doubts[name] = reading.doubt
        if repeated := table.repeated.intersection(columns):
            self._doubts[name] = table.repeated_message(min(repeated))
        if reading.kind == "date" and name not in self._dates:
            self._dates.append(name)
        if declared := [level for column in columns for level in table.levels.get(column, [])]:
            present = {fold(value): value for value in set(reading.values.ravel()) - {None}}
            self._levels[name] = list(dict.fromkeys(present[key] for key in map(fold, declared) if key in present))


def _agree(first: Variable, second: Variable) -> bool:
    """Whether the second has the first one's values wherever the first has any."""
    if first.dims != second.dims:
        return False
    return bool((pd.isna(first.values) | (first.values == second.values)).all())


def _constant_axes(codes: np.ndarray, known: np.ndarray, may_drop_units: bool) -> tuple[int, ...]:
    """The most axes along which the known codes do not change. A covariate that never changes belongs to the units."""
    for size in range(1, codes.ndim):
        for kept in combinations(range(codes.ndim), size):
            across = tuple(axis for axis in range(codes.ndim) if axis not in kept)
            if may_drop_units or 0 in kept:
                highest = np.where(known, codes, -1).max(axis=across, keepdims=True)
                if ((codes == highest) | ~known).all():
                    return across
    return ()

"""The covariates of a formula, from a new table or from the fit's own survey, and a predictor's draws at them.

rows = read_rows([psi, gamma], table)       after asking `lacking(psi, table)`
values = evaluate(psi, rows, draws, seed)   [draw, row], to go with rows.labels
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from jaxeco.data import limits
from jaxeco.data.tables.columns import Slot, stem_slots, stems
from jaxeco.data.tables.files import SITE_NAMES, match_labels
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.effects import draws_at
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.predictor import Predictor

_ON_HOST: dict[str, Any] = {"logit": expit, "log": np.exp, "identity": np.asarray}
_AT = ("place", "row")


class Rows(NamedTuple):
    """`columns` has each covariate as the formula spells it, and `places` says which row or cell each entry is."""

    places: pd.DataFrame
    columns: dict[str, np.ndarray]

    @property
    def labels(self) -> pd.DataFrame:
        """What identifies each entry to a reader: its place, then its covariates."""
        shown = {name: values for name, values in self.columns.items() if name not in self.places}
        return pd.concat([self.places, pd.DataFrame(shown, index=self.places.index)], axis=1)

    def take(self, rows: Any) -> "Rows":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Rows(self.places.iloc[rows].reset_index(drop=True), columns)


def own_rows(predictor: Predictor) -> Rows:
    """The fit's own cells, on the axes along which the formula varies. Those that the fit did not use are gaps."""
    grid = predictor.design.grid
    names = {written: grid.column(written, predictor.name) for written in predictor.design.formula.all_columns}
    in_use = grid.in_use(list(names.values()), predictor.name)
    in_use = np.broadcast_to(in_use, grid.shape) if len(grid.shape) == 1 else in_use
    # Every site keeps its row, but a visit that was never made has none.
    cells = np.nonzero(in_use | (np.count_nonzero(np.array(in_use.shape) > 1) < 2)) if grid.shape else ()
    places = {
        axis: np.array(labels, object)[index]
        for (axis, labels), index, length in zip(grid.coords.items(), cells, in_use.shape, strict=True)
        if length > 1
    }
    used, columns = np.atleast_1d(in_use[cells]), {}
    for written, name in names.items():
        values = np.broadcast_to(grid.columns[name], in_use.shape)[cells]
        columns[written] = np.where(used, values, None if values.dtype == object else np.nan)  # type: ignore[arg-type]
    return Rows(pd.DataFrame(places, index=pd.RangeIndex(len(used))), columns)


def lacking(predictor: Predictor, table: Table) -> list[str]:
    """The covariates that the table must add. Built-in terms and the groups of random effects may be left out."""
    design = predictor.design
    needed = dict.fromkeys([*design.formula.columns, *design.formula.coordinates])
    wanted = (written for written in needed if not _is_built_in(written, design.grid))
    return [written for written in wanted if not _find(written, design.grid, table)]


def read_rows(predictors: Sequence[Predictor], table: Table) -> Rows:
    """An entry for each row, times each visit of wide columns, times each level of a built-in term that is left out."""
    designs = {written: each.design for each in predictors for written in each.design.formula.all_columns}
    designs |= {written: each.design for each in predictors for written in each.design.formula.columns}
    for predictor in predictors:
        if absent := lacking(predictor, table):
            raise InputError(
                f"{table.name} has no column {listing(absent)}, which the formula for {predictor.name} uses. "
                f"Add it, or correct its name. The table has: {listing(table.columns, 24)}."
            )
    # Columns are keyed by pairs, since a covariate may be called row or visit.
    frame = pd.DataFrame({0: np.arange(len(table))}).set_axis(pd.Index([_AT], tupleize_cols=False), axis=1)
    for written, design in designs.items():
        if slots := _find(written, design.grid, table):
            frame = _joined(frame, _read(written, design, table, slots), "outer", table)
    for written, design in designs.items():
        axes = _axes_of(written, design.grid)
        is_open = ("value", written) not in frame and _is_built_in(written, design.grid)
        if is_open and len(axes) == 1 and ("place", axes[0]) in frame:
            frame = _along(frame, written, design, axes[0], table)
    for design in (predictor.design for predictor in predictors):
        if open_ := [written for written in design.formula.columns if ("value", written) not in frame]:
            # Built-in terms come in the combinations that the survey had: no animal is older than its cohort.
            given = [name for name in design.formula.columns if name not in open_ and _is_built_in(name, design.grid)]
            seen = design.rows[open_ + given].drop_duplicates().sort_values(open_)
            crossed = {("value", name): _as_given(seen[name], design) for name in seen}
            frame = _joined(frame, _frame(crossed), "left", table)
    frame = frame.iloc[np.argsort(frame[_AT].to_numpy(), kind="stable")]
    at = frame[_AT].to_numpy()
    places = {"row": table.lines[at]}
    if site := table.find(*SITE_NAMES):
        places[site if site.isidentifier() else "site"] = table.labels(site, missing=True, exact=True)[at]
    places |= {name: frame[kind, name].to_numpy() for kind, name in frame if kind == "place" and name != "row"}
    columns = {name: frame[kind, name].to_numpy() for kind, name in frame if kind == "value"}
    return Rows(pd.DataFrame(places), columns)


def _frame(columns: Mapping[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    typed = {at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(columns.values())}
    return pd.DataFrame(typed).set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)


def _joined(frame: pd.DataFrame, other: pd.DataFrame, how: Any, table: Table) -> pd.DataFrame:
    keys = [key for key in other if key in frame]
    if not keys:
        limits.check_size(f"The prediction for {table.name}", len(frame) * len(other), limits.ROWS, "rows")
        return frame.merge(other, how="cross")
    if how == "outer":  # An outer join would sort visits as text.
        places = pd.concat([frame[keys], other[keys]]).drop_duplicates()
        frame, how = places.merge(frame, on=keys, how="left"), "left"
    return frame.merge(other, on=keys, how=how)


def _as_given(values: pd.Series, design: Design) -> np.ndarray:
    return values.to_numpy(float) if design.columns.levels[values.name] is None else values.astype(str).to_numpy(object)


def _is_built_in(written: str, grid: Grid) -> bool:
    name = match_name(written, grid.columns)
    return name in grid.factors or name not in grid.survey.covariates


def _axes_of(written: str, grid: Grid) -> list[str]:
    shape = grid.columns[grid.column(written, "")].shape
    return [axis for axis, length in zip(grid.coords, shape, strict=True) if length > 1]


def _find(written: str, grid: Grid, table: Table) -> list[Slot]:
    """The column of a covariate, or its numbered columns. A column `visit` stands for the term that counts visits."""
    names = [written]
    if _is_built_in(written, grid) and len(axes := _axes_of(written, grid)) == 1:
        is_axis = list(grid.columns[grid.column(written, "")].ravel()) == grid.coords[axes[0]]
        names += [axes[0], *(SITE_NAMES if axes[0] == "site" else ())] if is_axis else []
    if column := table.find(*names):
        return [Slot(column, None, "", "")]
    return stem_slots(stems(table), written) or []


def _read(written: str, design: Design, table: Table, slots: list[Slot]) -> pd.DataFrame:
    grid, places = design.grid, {}
    if slots[0].visit:
        units = next(iter(grid.survey.coords))
        parts = [[slot.season or "" for slot in slots]] * (slots[0].season is not None) + [[s.visit for s in slots]]
        own, every = ([axis for axis in axes if axis != units] for axes in (_axes_of(written, grid), grid.coords))
        axes = next((axes for axes in (own, every) if len(axes) >= len(parts)), None)
        if axes is None:
            raise InputError(
                f"{table.name} has {listing((slot.column for slot in slots), 3)}, but {design.parameter} does not "
                f"vary in that way. Give one column, {written}."
            )
        kept = np.ones(len(slots), bool)
        for axis, part in zip(axes[-len(parts) :], parts, strict=True):
            places[axis] = labels = _axis_labels(part, grid.survey.coords.get(axis, grid.coords[axis]))
            # The last season starts no transition.
            kept &= np.isin(labels, grid.coords[axis]) | ~np.isin(labels, grid.survey.coords.get(axis, []))
        if not kept.any():
            raise InputError(f"{table.name}: {design.parameter} has no value at {slots[0].column}. Give another.")
        slots = [slot for slot, keep in zip(slots, kept, strict=True) if keep]
        places = {axis: np.repeat(labels[kept], len(table)) for axis, labels in places.items()}
    values = _values(written, design, table, [slot.column for slot in slots])
    columns = {_AT: np.tile(np.arange(len(table)), len(slots))} | {("place", a): own for a, own in places.items()}
    return _frame(columns | {("value", written): values})


def _axis_labels(endings: list[str], labels: list[str]) -> np.ndarray:
    """The survey's label for each ending of a column's name: by name if any matches, and otherwise by position."""
    found = match_labels(np.array(endings, object), np.array(labels, object))
    if (found < 0).all():
        found = np.array([int(end) - 1 if end.isdecimal() and int(end) <= len(labels) else -1 for end in endings])
    return np.array([labels[at] if at >= 0 else end for at, end in zip(found, endings, strict=True)], object)


def _values(written: str, design: Design, table: Table, columns: list[str]) -> np.ndarray:
    """The columns end to end, of the type that the covariate had in the fit, and with its spelling of each level."""
    name = design.grid.column(written, design.parameter)
    fitted = design.grid.columns[name]
    if fitted.dtype != object:
        reading = table.read(columns, np.arange(len(table) * len(columns)))
        if reading.doubt:
            raise InputError(reading.doubt)
        if reading.kind == "number" or (reading.kind == "date" and name in design.grid.survey.facts.get("dates", [])):
            return reading.values
        return np.concatenate([table.numbers(column, missing=True) for column in columns])
    levels = design.columns.levels.get(written)
    known = np.array(levels or list(pd.Series(fitted.ravel()).dropna().unique()), object)
    is_trend = written in design.columns.counted and written not in design.factors
    parts = []
    for column in columns:
        if is_trend:
            table.counts(column, missing=True, least=None)
        codes, labels = pd.factorize(table.labels(column, missing=True, exact=True))
        labels = np.asarray(labels, object)
        found = match_labels(labels, known)
        if levels and not is_trend and (found < 0).any():
            mend = choices(labels[np.argmin(found)], levels[:2000])
            table.require(np.append(found >= 0, True)[codes], column, f"is a level that the fit has not seen. {mend}")
        parts.append(np.array([*np.where(found >= 0, known[found], labels), None], object)[codes])
    return np.concatenate(parts)


def _along(frame: pd.DataFrame, written: str, design: Design, axis: str, table: Table) -> pd.DataFrame:
    """Add a built-in term, such as `time`, from the visit that each entry of a wide table is for."""
    grid = design.grid
    values = grid.columns[grid.column(written, design.parameter)].ravel()
    labels = frame["place", axis].to_numpy()
    found = pd.Index(grid.coords[axis]).get_indexer(labels)
    if (found < 0).any() and written in design.factors:
        raise InputError(
            f"{table.name} has columns for {axis} {labels[np.argmin(found)]}, a level of {written} that the fit has "
            f"not seen. Keep to: {listing(grid.coords[axis], 24)}."
        )
    beyond: Any = labels if list(values) == grid.coords[axis] else None if values.dtype == object else np.nan
    added = _frame({("value", written): np.where(found >= 0, values[found], beyond)})
    return pd.concat([frame.reset_index(drop=True), added], axis=1)


def evaluate(
    predictor: Predictor, rows: Rows, draws: Mapping[str, np.ndarray], seed: int = 0, link_scale: bool = False
) -> np.ndarray:
    """[draw, entry], with NaN where a covariate is missing. It runs in NumPy, since each table has its own shape."""
    fixed, needed = draws[predictor.blocks[0].name], predictor.design.formula.columns
    known = np.ones(len(rows.places), bool)
    for written in needed:
        known &= pd.notna(rows.columns[written])
    known |= ~np.isnan(predictor.holding.at(rows.columns, known.shape))
    if not known.all():
        result = np.full((len(fixed), len(known)), np.nan)
        if known.any():
            result[:, known] = evaluate(predictor, rows.take(known), draws, seed, link_scale)
        return result
    frozen = predictor.on(rows.columns, len(known))
    if frozen.cells is not None:
        values = fixed.reshape(len(fixed), -1)[:, frozen.cells.index]
        if frozen.held is not None:
            values = np.where(np.isnan(frozen.held), values, predictor.holding.at(rows.columns, known.shape))
        return predictor.link.on_host(values) if link_scale else values
    assert frozen.matrix is not None
    offset = 0 if frozen.offset is None else frozen.offset
    for at in np.flatnonzero(~np.isfinite(frozen.matrix.sum(0) + offset))[:1]:
        where = ", ".join(f"{name} {value}" for name, value in rows.take([at]).labels.astype(object).iloc[0].items())
        raise InputError(
            f"At {where}, the formula for {predictor.name} is not a finite number. Look for a logarithm of zero."
        )
    # Draws lie together in memory, as summaries want them.
    linear = (frozen.matrix.T @ fixed.T).T + offset
    for term, block in zip(predictor.design.formula.varying, predictor.blocks[2:], strict=True):
        if all(written in rows.columns for written in term.group):
            linear += draws_at(term, block, rows.columns, draws, seed)
    if frozen.held is not None:
        linear = np.where(np.isnan(frozen.held), linear, frozen.held)
    if link_scale:
        return linear
    with np.errstate(over="ignore"):
        inverse = _ON_HOST.get(predictor.link.name)
        return inverse(linear) if inverse else _in_double(predictor.link.inverse, linear)


def _in_double(function: Any, values: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(function(values))


def lacks_a_season(predictor: Predictor, new: Table) -> bool:
    """Whether the table names a season, such as a future one, for which the formula has no value."""
    seasons, column = predictor.design.grid.coords.get("season"), new.find("season")
    if not (seasons and column and match_name("season", predictor.design.formula.all_columns)):
        return False
    if (match_labels(new.labels(column, exact=True), np.array(seasons, object)) >= 0).all():
        return False
    try:
        read_rows([predictor], new)  # A trend carries on, and a factor does not.
    except InputError:
        return True
    return False

"""What a prediction carries over from its table: the other columns, and which rows lie outside the fitted range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.tables.columns import stem_slots, stems
from jaxeco.data.tables.table import Table
from jaxeco.errors import listing
from jaxeco.terms.formulas.grid import match_name
from jaxeco.terms.formulas.predictor import Predictor

OUTSIDE = "outside_range"
ROUNDING = 1e-9


def with_new_columns(
    predicted: pd.DataFrame, table: Table, predictors: Sequence[Predictor], quantity: str | None
) -> pd.DataFrame:
    """`predictors` are those of every model behind the prediction. `quantity` names it if it has no such column."""
    if "row" not in predicted:
        return predicted
    at = pd.Index(table.lines).get_indexer(pd.Index(predicted["row"].astype(float)))
    written = [name for each in predictors for name in each.design.formula.all_columns]
    wide = {slot.column for name in written if not table.find(name) for slot in stem_slots(stems(table), name) or []}
    result, estimates = predicted.copy(), _estimate_columns(predicted)
    for column in table.others(wide):
        values = _as_written(table, column).reindex(at).set_axis(result.index)
        name = match_name(column, [*predicted]) or column
        if name in ("quantity", "row", OUTSIDE, *estimates):
            if f"{column}_covariate" not in result:
                result[f"{column}_covariate"] = values
        elif name not in result:
            result[name] = values
        elif name in written and result[name].dtype.kind == "f" and values.dtype.kind in "fi":
            result[name] = result[name].fillna(values.astype(float))  # Coordinates, in another quantity's rows.
    quantities = result["quantity"] if quantity is None else pd.Series(quantity, result.index)
    outside = np.full(len(result), "", object)
    for name, rows in quantities.groupby(quantities.to_numpy()).indices.items():
        own = [each for each in predictors if each.design.parameter == name]
        outside[rows] = _outside(result.iloc[rows], _ranges(own or predictors))
    return result.assign(**{OUTSIDE: outside})


def _estimate_columns(predicted: pd.DataFrame) -> list[str]:
    names = [*predicted]
    return names[max(names.index(first) for first in ("mean", "estimate") if first in names) :]


def _as_written(table: Table, column: str) -> pd.Series:
    """Numbers where every cell is plainly one. A code such as 007 stays text."""
    cells = table.cells[column]
    if cells.dtype.kind in "fbM":
        return cells.reset_index(drop=True)
    numbers, gaps = table.try_numbers(column)
    texts = cells[~gaps].astype(str).str.strip()
    if np.isnan(numbers[~gaps]).any() or texts.str.match(r"0\d|\d{16}").any():
        return pd.Series(np.where(gaps, None, cells.to_numpy(object)), dtype=object)  # type: ignore[call-overload]
    return pd.Series(numbers, dtype="Int64" if texts.str.fullmatch(r"[-+]?\d+").all() else float)


def _ranges(predictors: Sequence[Predictor]) -> dict[str, tuple[float, float]]:
    """Of the covariates that are numbers in a formula, trends over time among them."""
    ranges: dict[str, tuple[float, float]] = {}
    for predictor in predictors:
        design = predictor.design
        rows = design.rows[np.isnan(predictor.holding.at(design.rows, (len(design.rows),)))]
        seen = {name: rows[name].to_numpy() for name in design.formula.term_columns if rows[name].dtype.kind in "fi"}
        seen |= {name: design.grid.columns[design.grid.column(name, "")] for name in design.formula.coordinates}
        for name, values in ((name, values) for name, values in seen.items() if values.size):
            low, high = ranges.get(name, (np.inf, -np.inf))
            ranges[name] = min(low, np.nanmin(values)), max(high, np.nanmax(values))
    return ranges


def _outside(rows: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> np.ndarray:
    names: Any = np.full(len(rows), "", object)
    for name, (low, high) in ranges.items():
        if column := match_name(f"{name}_covariate", [*rows]) or match_name(name, [*rows]):
            values, slack = (
                pd.to_numeric(rows[column], errors="coerce").astype(float),
                ROUNDING * max(abs(low), abs(high)),
            )
            beyond = ((values < low - slack) | (values > high + slack)).to_numpy()
            names[beyond] = np.where(names[beyond] == "", name, names[beyond] + f", {name}")
    return names


def outside_notes(predicted: pd.DataFrame) -> list[str]:
    """A sentence on the rows that extrapolate, if any do."""
    if OUTSIDE not in predicted or (beyond := predicted[predicted[OUTSIDE] != ""]).empty:
        return []
    rows, names = beyond["row"].unique(), beyond[OUTSIDE].drop_duplicates().str.split(", ").explode().unique()
    return [
        f"{len(rows):,} of {predicted['row'].nunique():,} rows lie outside the range of {listing(names)} that the fit "
        f"saw (row {listing(rows, 6)}), so their predictions rest on the formula's shape. "
        f"The column {OUTSIDE} marks them."
    ]

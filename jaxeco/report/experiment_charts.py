"""The charts of calibration checks and coverage experiments."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.report.charts import COLOURS, GREY, Band, Chart, Line, Mark, Points, colour, dodge
from jaxeco.results.summary import brief

MOST_ROWS = 30
MEASURES = {"coverage": "coverage", "power": "power", "rmse": "root mean squared error", "bias": "bias"}


def calibration_charts(table: pd.DataFrame, ranks: pd.DataFrame, band: Mapping[str, Any]) -> Iterator[Chart]:
    """The distribution of each quantity's ranks, less the uniform one. The least uniform come first."""
    lower, upper = (np.asarray(band[side], float) for side in ("lower", "upper"))
    for row in table.sort_values("p_value", kind="stable").to_dict("records"):
        own = ranks[row["name"]].dropna().to_numpy(int) if row["name"] in ranks else []
        if not len(own):
            continue
        uniform = np.arange(1, len(lower) + 1) / len(lower)
        found = np.cumsum(np.bincount(own, minlength=len(lower))) / len(own)
        x = np.r_[0, uniform]
        marks = [
            Band(x=x, y=np.r_[0, lower - uniform], high=np.r_[0, upper - uniform], colour=GREY),
            Line(x=x, y=np.r_[0, found - uniform], colour=COLOURS[0 if row["calibrated"] else 1]),
        ]
        verdict = "Calibrated" if row["calibrated"] else f"Not calibrated: {row['diagnosis']}".rstrip(".: ")
        caption = f"{verdict} (p = {row['p_value']:.2g})."
        yield Chart(row["name"], marks, "rank of the truth among the draws", "ECDF less uniform", caption)


def coverage_charts(run: Mapping[str, Any], table: pd.DataFrame, measure: str) -> Iterator[Chart]:
    """A measure against the first key of [vary], for each quantity. With one design, the quantities side by side."""
    keys = list(run.get("vary") or [])
    if measure not in table or not len(table := table[table[measure].notna()]):
        return
    aim = {"coverage": run.get("level", 0.95), "bias": 0.0}.get(measure)
    caption = "Bars are two Monte Carlo standard errors." + " The grey line is the aim." * (aim is not None)
    methods = [
        prefix for prefix in ("", "wald_") if prefix + measure in table and table[prefix + measure].notna().any()
    ]
    if not keys:
        if measure in ("coverage", "power"):
            yield _side_by_side(table.head(MOST_ROWS), measure, methods, aim, caption)
        return
    places = list(dict.fromkeys(table[keys[0]].map(brief)))
    for name, own in table.groupby("name", sort=False):
        groups = [", ".join(f"{key} {brief(row[key])}" for key in keys[1:]) for row in own.to_dict("records")]
        lines = list(own.groupby(np.array(groups), sort=False))[: len(COLOURS)]
        marks: list[Mark] = []
        if aim is not None:
            marks.append(Line(x=[-0.5, len(places) - 0.5], y=[aim, aim], colour=GREY, dashed=True))
        series = [(group, prefix) for group in range(len(lines)) for prefix in methods]
        for index, (group, prefix) in enumerate(series):
            label, rows = lines[group]
            x = rows[keys[0]].map(brief).map(places.index).to_numpy() + dodge(index, len(series))
            value, ends = _with_error(rows, prefix + measure)
            shade = colour(index if len(series) <= len(COLOURS) else group)
            label = ", ".join(filter(None, [label, _method(prefix, methods)]))
            marks.append(Line(x=x, y=value, colour=shade, dashed=bool(prefix), label=label))
            marks.append(Points(x=x, y=value, **ends, colour=shade))
        rest = f" The first {len(lines)} of {len(set(groups))} lines are drawn." * (len(set(groups)) > len(lines))
        yield Chart(f"{name}: {MEASURES[measure]}", marks, keys[0], MEASURES[measure], caption + rest, columns=places)


def _side_by_side(table: pd.DataFrame, measure: str, methods: Sequence[str], aim: float | None, caption: str) -> Chart:
    marks: list[Mark] = []
    if aim is not None:
        marks.append(Line(x=[aim, aim], y=[-0.5, len(table) - 0.5], colour=GREY, dashed=True))
    for index, prefix in enumerate(methods):
        value, ends = _with_error(table, prefix + measure)
        y = np.arange(len(table)) + 2 * dodge(index, len(methods))
        marks.append(Points(x=value, y=y, **ends, colour=colour(index), label=_method(prefix, methods)))
    return Chart(measure.capitalize(), marks, measure, caption=caption, rows=list(table["name"]))


def _method(prefix: str, methods: Sequence[str]) -> str:
    return "" if len(methods) == 1 else "Wald" if prefix else "Bayesian"


def _with_error(rows: pd.DataFrame, column: str) -> tuple[np.ndarray, dict[str, Any]]:
    value = rows[column].to_numpy(float)
    error = 2 * rows[f"{column}_se"].to_numpy(float) if f"{column}_se" in rows else 0 * value
    limits = (0, 1) if column.endswith(("coverage", "power")) else (-np.inf, np.inf)
    return value, {"low": np.clip(value - error, *limits), "high": np.clip(value + error, *limits)}

"""A quantity against each of its covariates, with the others at their median or commonest value."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.report.charts import COLOURS, Band, Chart, Line, Mark, Points, colour, dodge
from jaxeco.report.fit_charts import MOST_POINTS, MOST_ROWS, Names, chosen, thinned
from jaxeco.report.wording import spoken
from jaxeco.results.fitted import Fitted
from jaxeco.results.prediction import family_predictions, new_table, plain_predictors
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.new_rows import Rows, evaluate
from jaxeco.terms.formulas.predictor import Predictor

CURVE_POINTS, MOST_CURVES = 40, 100
Curves = dict[str, pd.DataFrame]
"""Summaries along a covariate, by label: one for a plain formula, and one a species where each has its own."""


def effect_charts(fit: Fitted, names: Names = None, covariates: Names = None, quick: bool = False) -> Iterator[Chart]:
    """`quick` leaves out what the summary's own charts show, and what the family may have to compile."""
    plain = plain_predictors(fit)
    predictors = {name: each for name, each in plain.items() if not quick or each.cells is None}
    if not quick and fit.model.has_predictions:
        predictors = fit.study.predictors | predictors
    wanted = [predictors[name] for name in chosen(names, list(predictors))]
    known = list(dict.fromkeys(column for each in wanted for column in each.design.formula.columns))
    columns, draws = chosen(covariates, known), thinned(fit)
    for predictor in wanted:
        for column in (column for column in predictor.design.formula.columns if column in columns):
            x, held = _settings(predictor, column)
            values = {name: np.full(len(x), at, object if isinstance(at, str) else float) for name, at in held.items()}
            values[column] = x
            if predictor.name in plain:
                curves = {
                    "": fit.intervals(evaluate(predictor, Rows(pd.DataFrame(index=range(len(x))), values), draws))
                }
            else:
                curves = _from_family(fit, predictor.name, pd.DataFrame(values), draws)
            if curves:
                yield _chart(fit, predictor, column, x, held, curves)


def _is_factor(design: Design, name: str) -> bool:
    within = (factor for factor, names in design.formula.variables.items() if name in names)
    return any(design.levels(factor) is not None for factor in within) or design.rows[name].nunique() <= 2


def _settings(predictor: Predictor, column: str) -> tuple[np.ndarray, dict[str, Any]]:
    """The values of the covariate to draw, and those at which the others are held."""
    design = predictor.design
    every = design.rows.iloc[design.index[design.in_use]]
    is_free = np.isnan(predictor.holding.at(every, (len(every),)))
    used = every[is_free] if is_free.any() and column not in design.formula.selectors else every
    held = {
        name: used[name].mode().iloc[0] if _is_factor(design, name) else used[name].quantile(0.5, "lower")
        for name in used
        if name != column
    }
    if predictor.cells is not None and held:  # Only the cells that the data hold have a value.
        held = dict(zip(held, used[list(held)].value_counts().index[0], strict=True))
        used = used[np.all([used[name] == value for name, value in held.items()], axis=0)]
    seen = np.asarray(used[column].drop_duplicates().sort_values())
    is_listed = _is_factor(design, column) or seen.dtype.kind == "i"
    return seen[:MOST_POINTS] if is_listed else np.linspace(seen[0], seen[-1], CURVE_POINTS), held


def _from_family(fit: Fitted, name: str, table: pd.DataFrame, draws: Mapping[str, np.ndarray]) -> Curves:
    offered = family_predictions(fit, new_table(table, {}), draws)
    if name not in offered or "row" not in offered[name][0]:
        return {}
    labels, found = offered[name][0], fit.intervals(np.asarray(offered[name][1]))
    others = labels.drop(columns=["row", *table], errors="ignore").astype(str)
    groups = found.groupby(np.array([", ".join(row) for row in others.to_numpy()]), sort=False)
    return {str(label): curve for label, curve in groups if len(curve) == len(table)}


def _chart(
    fit: Fitted, predictor: Predictor, column: str, x: np.ndarray, held: Mapping[str, Any], curves: Curves
) -> Chart:
    design, name, is_crowded = predictor.design, predictor.name, len(curves) > len(COLOURS)
    is_listed = _is_factor(design, column)
    is_sideways = x.dtype == object and len(x) <= MOST_ROWS and not is_crowded
    marks: list[Mark] = []
    for index, (label, curve) in enumerate(list(curves.items())[:MOST_CURVES]):
        middle, low, high = (curve[each].to_numpy() for each in fit.band)
        places, shade = np.arange(len(x)) + dodge(index, len(curves)) if is_listed else x, colour(index)
        if is_crowded:
            marks.append(Line(x=np.arange(len(x)) if is_listed else x, y=middle, thin=True))
        elif is_listed:
            across, up = (middle, places) if is_sideways else (places, middle)
            marks.append(Points(x=across, y=up, low=low, high=high, colour=shade, label=label))
        else:
            marks += [Band(x=x, y=low, high=high, colour=shade), Line(x=x, y=middle, colour=shade, label=label)]
    caption = f"{len(marks)} curves, without their intervals." if is_crowded else fit.band_words
    caption += f" At {', '.join(f'{other} {_shown(value)}' for other, value in held.items())}." * bool(held)
    caption += " Random effects are zero." * bool(design.formula.groups)
    title, labels = (
        f"{spoken(name, fit.meanings)} against {column}",
        [_shown(value) for value in x] if is_listed else None,
    )
    if is_sideways:
        return Chart(title, marks, name, caption=caption, rows=labels)
    is_date = design.grid.column(column, name) in design.grid.survey.facts.get("dates", []) and x[-1] > 24
    return Chart(title, marks, column + " (days since 30 December 1899)" * bool(is_date), name, caption, columns=labels)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"

"""Every parameter on its natural scale: at each combination of its factors, with numbers at their means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.results.fitted import Fitted
from jaxeco.results.prediction import beside, family_predictions, new_table, plain_predictors, stacked, summarise_rows
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.effects import group_labels
from jaxeco.terms.formulas.new_rows import Rows
from jaxeco.terms.formulas.pooled import Pooled
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.formulas.slopes import Slopes
from jaxeco.terms.formulas.stacked import Stacked
from jaxeco.terms.labels import Quantity

MOST_GROUPS = 60
"""A random effect with more levels than this is shown only at zero."""
NOTE = "Each parameter on its natural scale. Numbers are at their means, and a random effect left blank is zero."


def real_parameters(fit: Fitted) -> pd.DataFrame:
    """`quantity`, a column for each factor and covariate, then the fit's own columns of estimates."""
    study, plain = fit.study, plain_predictors(fit)
    formulas: dict[str, list[Predictor]] = {}
    for predictor in parts_of(study, Predictor):
        formulas.setdefault(predictor.design.parameter, []).append(predictor)
    found = {}
    for name, predictors in formulas.items():
        # What a family works out under the name of a formula, such as shares from their logits, comes before it.
        if name in study.reports and name in fit.quantities:
            found[name] = _of_summary(fit, name, study.reports[name])
        elif name in plain and not isinstance(plain[name], Pooled):
            rows = _rows([plain[name]])
            found[name] = beside(_labels(rows, predictors), summarise_rows(fit, plain[name], rows))
        elif fit.model.has_predictions:
            found |= _of_family(fit, name, predictors)
    of_formulas = {block.name for block in parts_of(parts_of(study, (Predictor, Stacked)), Block)}
    for block in (block for block in study.blocks if block.name not in of_formulas and not block.pooled):
        for name in (name for name in block.reports if name in fit.quantities and not name.endswith("_coef")):
            found.setdefault(name, _of_summary(fit, name, block.reports[name]))
    return stacked(found, fit.columns)


def as_surveyed(table: pd.DataFrame, fit: Fitted) -> pd.DataFrame:
    """Without the rows that cross two models' factors in a way that never occurred, as a flood in a dry year."""
    occurs = np.ones(len(table), bool)
    for name, predictor in fit.study.predictors.items():
        grid, own = predictor.design.grid, (table["quantity"] == name).to_numpy()
        factors = [each for each in table if each in grid.columns and grid.columns[each].dtype == object]
        factors = [each for each in factors if table.loc[own, each].notna().all()]
        if own.any() and len(factors) > 1:
            used = grid.collapse(
                grid.needed | grid.optional, np.broadcast_shapes(*(grid.columns[each].shape for each in factors))
            )
            *columns, used = np.broadcast_arrays(*(grid.columns[each] for each in factors), used)
            surveyed = {*zip(*(column[used].astype(str) for column in columns), strict=True)}
            is_found = np.array([tuple(row) in surveyed for row in table.loc[own, factors].to_numpy().astype(str)])
            occurs[own] = is_found | ~is_found.any()
    return table[occurs].reset_index(drop=True)


def _of_summary(fit: Fitted, name: str, quantity: Quantity) -> pd.DataFrame:
    labels = pd.DataFrame(index=range(1))
    for axis, levels in quantity.axes.items():
        labels = labels.merge(pd.DataFrame({axis: list(levels)}), how="cross")
    return beside(labels, fit.of_quantities([name]).reset_index(drop=True))


def _of_family(fit: Fitted, name: str, predictors: Sequence[Predictor]) -> dict[str, pd.DataFrame]:
    """For a formula with a set of coefficients for each member, such as a species."""
    rows = _rows(predictors)
    design = predictors[0].design  # A family needs coordinates, so a spatial effect is taken at the sites' middle.
    middle = {each: _mean(predictors[0], design.grid.column(each, name)) for each in design.formula.coordinates}
    rows = Rows(rows.places, {each: np.full(len(rows.places), at) for each, at in middle.items()} | rows.columns)
    table = pd.DataFrame(rows.columns or {"_": np.zeros(1)})
    offered = family_predictions(fit, new_table(table, {}), fit.points())
    if name not in offered:
        return {}
    labels, values = offered[name]
    if "row" in labels:
        at = labels["row"].to_numpy(int) - 1
        is_partial = any(name in labels for name in rows.columns)  # Each member then shows the covariates of its own.
        labels = labels if is_partial else labels.assign(**{name: own[at] for name, own in rows.columns.items()})
    labels = labels.drop(columns="row", errors="ignore").reset_index(drop=True)
    first = np.flatnonzero(~labels.duplicated()) if labels.shape[1] else np.zeros(1, int)
    return {name: beside(labels.iloc[first], fit.intervals(np.asarray(values)[:, first]))}


def _rows(predictors: Sequence[Predictor]) -> Rows:
    frame = pd.DataFrame(index=range(1))
    for predictor in predictors:
        own = _combinations(predictor)
        shared = [name for name in own if name in frame and own[name].dtype.kind == "O"]
        own = own[[name for name in own if name in shared or name not in frame]]
        if own.shape[1] > len(shared):
            frame = frame.merge(own, on=shared) if shared else frame.merge(own, how="cross")
    columns = {name: frame[name].to_numpy() for name in frame}
    return Rows(pd.DataFrame(index=frame.index), columns)


def _labels(rows: Rows, predictors: Sequence[Predictor]) -> pd.DataFrame:
    """Under the data's own spelling of each column, so that the tables of two models can be joined."""
    design = predictors[0].design
    return rows.labels.rename(columns=lambda written: design.grid.column(written, design.parameter))


def _combinations(predictor: Predictor) -> pd.DataFrame:
    """The combinations of factors that the survey has, each group of a random effect among them."""
    design, grid = predictor.design, predictor.design.grid
    names = {written: grid.column(written, design.parameter) for written in design.formula.all_columns}
    factors = [written for written in design.formula.columns if _is_factor(predictor, written, names[written])]
    groups = [
        written
        for written in names
        if written not in (*design.formula.columns, *design.formula.coordinates)
        and len(pd.unique(grid.columns[names[written]].ravel())) <= MOST_GROUPS
    ]
    listed = [names[written] for written in factors + groups]
    used = grid.in_use(listed, design.parameter)
    if predictor.cells is not None:  # Only the cells that have every covariate have a value.
        used = used & (design.in_use | ~np.isnan(predictor.holding.on_grid()))
    cells: dict[str, Any] = {
        written: np.broadcast_to(grid.columns[names[written]], used.shape)[used] for written in factors + groups
    }
    frame = pd.DataFrame(cells, index=range(used.sum() if cells else 1)).drop_duplicates()
    frame = frame.astype({name: object for name in frame if frame[name].dtype.kind not in "fiub"})
    if groups:
        frame = frame.assign(**{name: pd.Series(group_labels([frame[name]]), frame.index, object) for name in groups})
        blank = frame.assign(**{name: pd.Series(None, frame.index, object) for name in groups}).drop_duplicates()
        frame = pd.concat([blank, frame])

    def places(column: pd.Series) -> Any:
        if column.dtype.kind != "O":
            return column
        return pd.Series(pd.Index(grid.levels(names[str(column.name)], column.dropna())).get_indexer(pd.Index(column)))

    frame = frame.sort_values(factors + groups, key=places).reset_index(drop=True)
    means = {written: _mean(predictor, names[written]) for written in design.formula.columns if written not in factors}
    return _one_for_each_level(frame.assign(**means), design)


def _is_factor(predictor: Predictor, written: str, name: str) -> bool:
    """A built-in term is one even in a trend, and so is a number inside C(), or one by which [fixed] picks cells."""
    design = predictor.design
    designs = [design, *(block.design for block in predictor.blocks if isinstance(block, Slopes))]
    is_declared = any(
        own.levels(factor) is not None
        for own in designs
        for factor, names in own.formula.variables.items()
        if written in names
    )
    return is_declared or design.grid.columns[name].dtype == object or written in design.formula.selectors


def _one_for_each_level(frame: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Under C(elev > 500), the least elev on each side stands for the rest."""
    uses = design.formula.variables
    counted = {name for factor in uses if design.levels(factor) is None for name in uses[factor]}
    only_sorted = {name for names in uses.values() for name in names if frame[name].dtype.kind != "O"}
    only_sorted -= counted | set(design.formula.selectors)
    if not only_sorted:
        return frame
    typed = design.columns.frame({name: frame[name].to_numpy() for name in design.formula.columns}, len(frame))
    codes = pd.DataFrame(design.level_codes(typed)[:, [design.levels(factor) is not None for factor in design.factors]])
    return frame[~pd.concat([frame.drop(columns=list(only_sorted)), codes], axis=1).duplicated()]


def _mean(predictor: Predictor, name: str) -> float:
    """Over the sites, animals or visits that the covariate belongs to, as `scale()` takes it."""
    grid = predictor.design.grid
    used = grid.in_use([name], predictor.design.parameter)
    weights = used * 1.0
    if grid.weights is not None and len(used) == len(grid.weights):
        weights = (weights.T * grid.weights).T
    return float(np.average(np.broadcast_to(grid.columns[name], used.shape)[used], weights=weights[used]))

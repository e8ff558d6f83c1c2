"""A fit's quantities at new covariates, summarised a bounded number of rows at a time.

A family may add quantities of its own, which come before any predictor of the same name:

    predictions(study, survey, draws, new: Table, seed) -> {name: (frame of labels, values [draw, row])}

It leaves out what the table lacks the covariates for. A quantity whose labels have the column `row`, which holds
`new.lines`, is asked for in pieces of a long table. Any other, such as a total or a forecast, gets the table whole.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.files import read_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing, whole_number
from jaxeco.inference import runtime
from jaxeco.results.fitted import Fitted
from jaxeco.results.new_columns import with_new_columns
from jaxeco.results.summary import VALUES_AT_A_TIME
from jaxeco.terms.formulas.grid import match_name
from jaxeco.terms.formulas.new_rows import Rows, evaluate, lacking, lacks_a_season, own_rows, read_rows
from jaxeco.terms.formulas.predictor import Predictor, parts_of

PIECES_AT_A_TIME = 4
"""A family gets this many times the usual piece, since each call may compile."""
_TABLE_SECOND = 'Give a table as predict(new="grid.csv"), or after a quantity, as predict("psi", "grid.csv").'


def predict(fit: Fitted, quantity: str | None, new: Any, seed: int) -> pd.DataFrame:
    if new is not None and isinstance(quantity, str | None):
        new = new_table(new, fit.run["model"].get("data", {}))
    return annotated(predict_bare(fit, quantity, new, seed), [fit], quantity, new)


def annotated(predicted: pd.DataFrame, fits: Sequence[Fitted], quantity: str | None, new: Any) -> pd.DataFrame:
    """A prediction of these fits, or of their average, with its table's other columns and the rows that extrapolate."""
    if new is None:
        return predicted
    predictors = [predictor for fit in fits for predictor in parts_of(fit.study, Predictor)]
    name = quantity and (match_name(quantity, [each.design.parameter for each in predictors]) or quantity)
    return with_new_columns(predicted, new_table(new, fits[0].run["model"].get("data", {})), predictors, name)


def predict_bare(fit: Fitted, quantity: str | None, new: Any, seed: int) -> pd.DataFrame:
    """The labels of each entry, then the fit's own columns of estimates."""
    if not isinstance(quantity, str | None):
        raise InputError(f"The first argument names a quantity. {_TABLE_SECOND}")
    seed = whole_number(seed, "seed", 0, 2**63 - 1)
    plain, table = plain_predictors(fit), None
    if new is not None:
        used = {name for each in plain.values() for name in each.design.formula.all_columns}
        table = fit.model.with_label_roles(new_table(new, fit.run["model"].get("data", {})), fit.survey, used)
    found, offered = _from_family(fit, quantity, table, seed)
    names = list(dict.fromkeys([*plain, *offered]))
    if quantity is not None:
        if (name := match_name(quantity, names)) is None:
            is_file = re.search(r"\.[A-Za-z]\w*$", quantity)
            mend = _TABLE_SECOND if is_file else choices(quantity, names) + _needs(fit, table)
            raise InputError(f"This fit cannot predict {quantity!r}. {mend}")
        names = [name]
    elif table is not None:
        names = [name for name in names if name in found or not lacking(plain[name], table)]
        # A projection goes past the seasons that a formula knows. The family has checked the table's seasons.
        names = [name for name in names if name in found or not (found and lacks_a_season(plain[name], table))]
        # Constants alone would hide that the table was of no use, as when a column is misspelt.
        is_idle = all(name in plain and not plain[name].design.formula.all_columns for name in names)
        if not names or (is_idle and _needs(fit, table)):
            raise InputError(
                f"{table.name} has the covariates of no quantity that varies.{_needs(fit, table)} "
                f"The table has: {listing(table.columns, 24)}."
            )
    for name in (name for name in names if name not in found):
        rows = own_rows(plain[name]) if table is None else read_rows([plain[name]], table)
        try:
            found[name] = beside(rows.labels, summarise_rows(fit, plain[name], rows, seed))
        except InputError as error:
            raise InputError(f"{fit.survey.name if table is None else table.name}: {error}") from None
    if quantity is not None:
        return found[names[0]]
    if not names:
        raise InputError("This model has no formula to predict from. Its estimates are in the summary.")
    return stacked({name: found[name] for name in names}, fit.columns)


def stacked(found: Mapping[str, pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    """Several quantities in one table. Whole-number labels stay whole beside the gaps that another quantity leaves."""
    parts = [
        own.assign(**{label: own[label].astype("Int64") for label in own.select_dtypes("integer")}, quantity=name)
        for name, own in found.items()
    ]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["quantity", *columns])
    return table[["quantity", *(name for name in table if name not in ("quantity", *columns)), *columns]]


def new_table(new: Any, settings: Mapping[str, Any]) -> Table:
    """Codes for missing values, the order of dates and the names of columns carry over from the fit's [data]."""
    if isinstance(new, Table):
        return new
    given = dict(new) if isinstance(new, Mapping) and "file" in new else {"file": new}
    if isinstance(columns := given["file"], Mapping) and not any(map(np.ndim, columns.values())):
        given["file"] = pd.DataFrame([columns])
    inherited = {key: settings.get(key) for key in ("missing", "dates", "columns")}
    source = Source.from_settings(inherited | {key: value for key, value in given.items() if key != "file"})
    table = read_table(given["file"], source)
    table.require_rows()
    return table.with_roles(source.columns)


def plain_predictors(fit: Fitted) -> dict[str, Predictor]:
    """The predictors whose parameters the fit holds as they are, unlike those with a set for every species."""
    shapes = {name: quantity.shape for name, quantity in fit.quantities.items()}
    found: dict[str, Predictor] = {}
    for predictor in parts_of(fit.study, Predictor):
        is_stored = [shapes.get(block.name) == block.reports[block.name].shape for block in predictor.blocks]
        if is_stored and all(is_stored) and len(predictor.blocks[2:]) == len(predictor.design.formula.groups):
            found.setdefault(predictor.name, predictor)
    return found


def summarise_rows(fit: Fitted, predictor: Predictor, rows: Rows, seed: int = 0) -> pd.DataFrame:
    """Entries with the same covariates are worked out once."""
    same = np.zeros(len(rows.places), np.int64)
    for values in rows.columns.values():
        codes, distinct = pd.factorize(values)
        same = pd.factorize(same * (len(distinct) + 1) + codes + 1)[0]
    first = np.unique(same, return_index=True)[1]
    draws, name = fit.points(), predictor.blocks[0].name
    if fit.is_maximum and predictor.cells is not None and predictor.held is None:
        # The summary's intervals may know more than the delta method, such as the degrees of freedom of a design.
        own = fit.of_quantities([name])
        cells = evaluate(predictor, rows.take(first), {name: np.arange(len(own), dtype=float)[None]})[0]
        return own.reindex(np.nan_to_num(cells, nan=-1).astype(int)[same]).reset_index(drop=True)
    pieces = _pieces(len(first), draws)
    parts = [fit.intervals(evaluate(predictor, rows.take(first[piece]), draws, seed)) for piece in pieces]
    return pd.concat(parts).iloc[same].reset_index(drop=True)


def _pieces(rows: int, draws: Mapping[str, np.ndarray], entries_a_row: float = 1) -> Iterator[slice]:
    step = max(int(VALUES_AT_A_TIME / len(next(iter(draws.values()))) / entries_a_row), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def beside(labels: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    clashes = {name: f"{name}_covariate" for name in labels if name in ("quantity", *summary)}
    return pd.concat([labels.rename(columns=clashes).reset_index(drop=True), summary], axis=1)


def family_predictions(fit: Fitted, table: Table, draws: Mapping[str, np.ndarray], seed: int = 0) -> Mapping[str, Any]:
    with runtime.computing():
        return fit.model.predictions(fit.study, fit.survey, draws, table, seed)


def _from_family(
    fit: Fitted, quantity: str | None, table: Table | None, seed: int
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The summaries of the family's own quantities that were asked for, and the names of all that it offers."""
    if not fit.model.has_predictions:
        return {}, []
    whole, draws = read_table(own_table(fit.survey), Source()) if table is None else table, fit.points()

    def offered_for(rows: slice) -> Mapping[str, Any]:
        return family_predictions(fit, whole.take(np.arange(len(whole))[rows]), draws, seed)

    def summarised(name: str, offered: Mapping[str, Any]) -> pd.DataFrame:
        labels, values = offered[name][0], np.asarray(offered[name][1])
        is_whole = values.dtype.kind in "iub" or (fit.run["whole_numbers"].get(name) and not (values % 1).any())
        return beside(labels, fit.intervals(values, bool(is_whole)))

    # A row may give an entry for every species and season. Where that could be many, one row shows how many.
    entries = len(whole) * math.prod(len(labels) for labels in list(fit.survey.coords.values())[1:])
    probe = None
    if entries * len(next(iter(draws.values()))) > PIECES_AT_A_TIME * VALUES_AT_A_TIME:
        with suppress(InputError):  # One row of a plan is no plan.
            probe = offered_for(slice(1))
    everything = cache(lambda: offered_for(slice(None)))
    names, found = list(everything() if probe is None else probe), {}
    names = [name for name in names if quantity is not None or name not in fit.model.on_request]
    for name in names if quantity is None else filter(None, [match_name(quantity, names)]):
        if probe is None or "row" not in probe[name][0]:
            found[name] = summarised(name, everything())
        else:
            pieces = _pieces(len(whole), draws, len(probe[name][0]) / PIECES_AT_A_TIME)
            found[name] = pd.concat([summarised(name, offered_for(piece)) for piece in pieces], ignore_index=True)
    return found, names


def own_table(survey: Survey) -> pd.DataFrame:
    """The survey's units with their covariates, as a user would write them in a wide table."""
    units = next(iter(survey.coords))
    columns: dict[str, Any] = {units: survey.coords[units]}
    for name, variable in survey.covariates.items():
        others = [str(axis) for axis in variable.dims if axis != units]
        values = variable.set_dims({units: survey.size(units)} | dict(variable.sizes)).transpose(units, *others).values
        for cell in np.ndindex(values.shape[1:]):
            labels = [survey.coords[axis][at] for axis, at in zip(others, cell, strict=True)]
            ending = [label if label.isdecimal() else str(at + 1) for label, at in zip(labels, cell, strict=True)]
            columns[".".join([name, *ending])] = values[(slice(None), *cell)]
    return pd.DataFrame(columns)


def _needs(fit: Fitted, table: Table | None) -> str:
    absent = {name: lacking(each, table) for name, each in fit.study.predictors.items()} if table else {}
    return "".join(f" For {name}, add {listing(columns)}." for name, columns in absent.items() if columns)

"""psi and `initial` at new covariates. A row's chances are always worked out together, whichever are asked for."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxeco.data.tables.files import positions
from jaxeco.data.tables.table import Table
from jaxeco.families.open.multistate.shares import MOVE_TERMS, LogitShares, Shares
from jaxeco.terms.formulas.grid import match_name
from jaxeco.terms.formulas.new_rows import Rows, evaluate, lacking, own_rows, read_rows
from jaxeco.terms.formulas.stacked import Stacked


def predicted_shares(
    shares: Shares, draws: Mapping[str, np.ndarray], new: Table, seed: int
) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    """Columns of the table that name an axis, as `from` and `to` do, choose among the moves."""
    if lacking(shares.learnt, new):
        return {}
    asked = {axis: column for axis in shares.axes if (column := new.find(axis))}
    covariates = dataclasses.replace(new, cells=new.cells.drop(columns=list(asked.values())))
    rows = _rows(shares, covariates, by_row=bool(asked))
    values = _by_logit(shares, rows, draws, seed) if isinstance(shares, LogitShares) else _by_cell(shares, rows, draws)
    cells = pd.DataFrame(itertools.product(*shares.axes.values()), columns=list(shares.axes))
    labels = rows.labels.drop(columns=list(cells), errors="ignore").merge(cells, how="cross")
    kept = np.ones(len(labels), bool)
    for axis, column in asked.items():
        wanted = positions(new, column, shares.axes[axis], "is not one of the states.")
        kept &= labels[axis] == np.array(shares.axes[axis], object)[wanted[np.searchsorted(new.lines, labels["row"])]]
    return {shares.name: (labels[kept].reset_index(drop=True), values.reshape(len(values), -1)[:, kept])}


def _rows(shares: Shares, new: Table, by_row: bool) -> Rows:
    """An entry for each value of the covariates other than the move."""
    design = shares.learnt.design
    names = [name for name in design.formula.all_columns if not match_name(name, MOVE_TERMS)]
    is_of_data = any(new.find(name) or match_name(name, design.grid.survey.covariates) for name in names)
    rows = read_rows([shares.learnt], new) if by_row or is_of_data else own_rows(shares.learnt)
    kept = {name: rows.columns[name] for name in names if name in rows.columns}
    rows = Rows(rows.places.drop(columns="move", errors="ignore"), kept)
    return rows.take(np.flatnonzero(~rows.labels.duplicated()) if rows.labels.shape[1] else [0])


def _by_cell(shares: Shares, rows: Rows, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    count = shares.learnt.blocks[0].reports[shares.name].size
    cell = evaluate(shares.learnt, rows, {shares.name: np.arange(count, dtype=float)[None]})[0]
    values = draws[shares.name].reshape(len(draws[shares.name]), count, -1)[:, np.nan_to_num(cell).astype(int)]
    return np.where(np.isnan(cell)[:, None], np.nan, values)


def _by_logit(shares: LogitShares, rows: Rows, draws: Mapping[str, np.ndarray], seed: int) -> np.ndarray:
    def of_move(at: int) -> Rows:
        terms = {name: match_name(name, MOVE_TERMS) for name in shares.learnt.design.formula.all_columns}
        own = {name: np.full(len(rows.places), shares.moves[term][at], object) for name, term in terms.items() if term}
        return Rows(rows.places, rows.columns | own)

    if isinstance(shares.odds, Stacked):
        each = [evaluate(shares.members[move], rows, own, seed, True) for move, _, own in shares.odds.members(draws)]
    else:
        each = [evaluate(shares.learnt, of_move(at), draws, seed, True) for at in range(len(shares.places))]
    return np.moveaxis(np.asarray(shares.from_odds(np.stack(each, 1))), -1, 1)  # type: ignore[arg-type]

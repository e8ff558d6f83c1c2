"""A formula of factors alone, whose parameters are its cells on the natural scale."""

import dataclasses

import numpy as np

from jaxeco.errors import InputError
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.held import Holding
from jaxeco.terms.formulas.parsing import Formula, parse_formula
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import Priors


def cells_of(design: Design) -> tuple[Quantity, np.ndarray, np.ndarray]:
    """The cells in use, their level codes, and the cell of each distinct row."""
    if not design.factors:
        return Quantity(), np.zeros((1, 0), int), np.zeros(len(design.rows), int)
    codes, cell_of_row = np.unique(design.level_codes(design.rows), axis=0, return_inverse=True)
    levels = [np.array(design.levels(factor), object) for factor in design.factors]
    names = [":".join(design.formula.variables[factor]) for factor in design.factors]
    present = [list(own[np.unique(column)]) for own, column in zip(levels, codes.T, strict=True)]
    if np.prod([len(own) for own in present]) == len(codes) and len(set(names)) == len(names):
        return Quantity(dict(zip(names, present, strict=True))), codes, cell_of_row.ravel()
    labels = [", ".join(own[code] for own, code in zip(levels, cell, strict=True)) for cell in codes]
    return Quantity({":".join(names): labels}), codes, cell_of_row.ravel()


def with_selectors(formula: Formula, holding: Holding, name: str, priors: Priors, coefficients: bool) -> Formula:
    """A formula that [fixed] leaves nothing to estimate gives way to one whose cells hold the fixed values."""
    grid = holding.grid
    if holding.rules and not np.any(np.isnan(holding.on_grid()) & (grid.needed | grid.optional)):
        if coefficients:
            raise InputError(f"[fixed] cannot hold every cell of {name} in this model. Leave some to be estimated.")
        formula = parse_formula("~ " + ":".join(f"C(`{column}`)" for column in holding.columns), name)
    elif priors.fixed.has_whole(name) and not coefficients:
        is_cells = (
            not formula.groups and Design.learn(formula, grid.where(grid.needed & False, grid.needed), name).is_cells
        )
        formula = formula if is_cells else parse_formula("~ 1", name)
    return dataclasses.replace(formula, selectors=holding.columns)


def held_whole(name: str, quantity: Quantity, cell_of_row: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    """The value of each cell that [fixed] holds in all its rows, and NaN for the others."""
    low, high = np.full(quantity.size, np.inf), np.full(quantity.size, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, cell_of_row, by_row)
        np.maximum.at(high, cell_of_row, by_row)
    for cell in np.flatnonzero(low < high)[:1]:
        raise InputError(
            f"[fixed] holds all of {quantity.rows(name)[cell]}, at different values. Put the columns that its "
            f"keys name in the formula for {name}."
        )
    return low

"""The cells of a table of lists, and the terms of a formula on them. Cell c is on list j if bit j of c is set."""

import math
import re
from typing import Any, Self

import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.sums.tails import tail_orders
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import numbered
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.given import Priors

ROUNDING = 1e-7


def histories_of(cells: Any, lists: int) -> Any:
    return (cells[:, None] >> np.arange(lists)) & 1


class Cells(Node):
    """Each column of the design over the cells that can be seen, less its value in the cell that cannot.

    `behaviour` counts recaptures. With it, the odds on every list change for an animal that an earlier list holds,
    which also lowers its chance of staying off those lists. `marked` carries that second part, so Mb is exact.
    """

    matrix: np.ndarray  # [column, cell]
    offset: np.ndarray | None
    marked: np.ndarray | None  # [list, cell]
    lists: int = static()
    behaviour: int | None = static()
    columns: list[str] = host()
    interacts: np.ndarray = host()  # [column]: whether it is more than a sum of effects of single lists
    terms: dict[str, tuple[frozenset[str], np.ndarray]] = host()  # The factors and the columns of each.

    @classmethod
    def of(cls, text: str | None, survey: Survey) -> Self:
        labels = survey.coords["occasion"]
        names = [label if label.isidentifier() else f"y{label}" for label in labels]
        text = text or f"~ {' + '.join(name if name.isidentifier() else f'`{name}`' for name in names)}"
        formula, histories = parse_formula(text, "cells"), histories_of(np.arange(2 ** len(names)), len(names))
        marked = np.cumsum(histories, 1) > histories
        known = dict(zip(names, histories.T, strict=True))
        known |= {"captures": histories.sum(1), "behaviour": (histories * marked).sum(1)}
        known |= {f"y{at + 1}": on for at, on in enumerate(histories.T) if not any(map(str.isdecimal, labels))}
        for written in formula.all_columns:
            if formula.groups or (match_name(written, survey.covariates) and not match_name(written, known)):
                raise InputError(
                    "The formula for cells takes the lists, captures and behaviour, and no covariate or random effect. "
                    f'Take out {formula.groups[0][0] if formula.groups else written}, or use family = "closed".'
                )
        grid = Grid.over(Survey(survey.layout, survey.name, {"cell": numbered(1, len(histories))}, {}), "cell")
        grid.columns.update({name: values.astype(float) for name, values in known.items()})
        linear = Predictor.of("cells", text, grid, Priors({}), coefficients=True)
        assert linear.matrix is not None
        matrix = np.broadcast_to(linear.matrix, (len(linear.matrix), len(histories)))
        matrix = matrix[:, 1:] - matrix[:, :1]
        kept = matrix.any(1)
        if not kept.any():
            raise InputError(f'cells = "{text}" has no term but the intercept. For M0, write cells = "~ captures".')
        every = linear.blocks[0].reports["cells_coef"].axes["term"]
        columns = [name.replace(".0]", "]") for name, keep in zip(every, kept, strict=True) if keep]
        matrix, terms = np.ascontiguousarray(matrix[kept]), {}
        for term in formula.fixed:
            factors = [factor.expr for factor in term.factors]
            pattern = ":".join(re.escape(factor) + r"(\[[^\]]*\])?" for factor in factors)
            terms[":".join(factors)] = frozenset(factors), np.array([bool(re.fullmatch(pattern, c)) for c in columns])
        uses = [name for name, (factors, _) in terms.items() if _reads_behaviour(factors, formula.variables)]
        if [name.casefold() for name in uses] not in ([], ["behaviour"]):
            raise InputError('In cells, behaviour must be a term of its own, as in "~ captures + behaviour".')
        return cls(
            matrix=matrix,
            offset=None if linear.offset is None else linear.offset[1:] - linear.offset[0],
            marked=np.ascontiguousarray(marked[1:].T, float) if uses else None,
            lists=len(names),
            behaviour=columns.index(uses[0]) if uses else None,
            columns=columns,
            interacts=np.abs(matrix - matrix[:, 2 ** np.arange(len(names)) - 1] @ histories[1:].T).max(1) > ROUNDING,
            terms=terms,
        )

    def eta(self, coefficients: Array) -> Array:
        """The log odds of each cell that can be seen against the one that cannot."""
        eta = coefficients @ self.matrix
        if self.behaviour is not None and self.marked is not None:
            alone = coefficients @ self.matrix[:, 2 ** np.arange(self.lists) - 1]
            eta = eta - (softplus(alone + coefficients[self.behaviour]) - softplus(alone)) @ self.marked
        return eta if self.offset is None else eta + self.offset

    def tail_order(self, coefficients: Block, observed: Arrays) -> float:
        """The cheapest way for every cell that can be seen to fall by one power (see sums/tails.py).

        A coefficient costs the order of its prior's tail, and a cell that falls further costs a power for each case.
        """
        from scipy.optimize import linprog

        costs = np.concatenate([tail_orders(coefficients, side) for side in ("high", "low")])
        if not (is_open := np.isfinite(costs)).any():
            return math.inf
        cell = observed["captures"].astype(int) @ 2 ** np.arange(self.lists)
        counts = np.bincount(cell, observed["freq"], 2**self.lists)[1:]
        moves = np.vstack([self.matrix, -self.matrix])[is_open]
        best = linprog(costs[is_open] - moves @ counts, moves.T, -np.ones(len(counts)))
        return round(best.fun - counts.sum(), 6) if best.success else math.inf

    def identifies_total(self, used: np.ndarray) -> bool:
        """N is lost if these columns can raise every cell that is seen by the same factor."""
        columns = self.matrix[used & (np.arange(len(used)) != self.behaviour)].T
        ones = np.ones(len(columns))
        return bool(np.abs(columns @ np.linalg.lstsq(columns, ones)[0] - ones).max() > ROUNDING)


def _reads_behaviour(factors: frozenset[str], variables: dict[str, tuple[str, ...]]) -> bool:
    return any(match_name("behaviour", variables.get(factor, ())) for factor in factors)

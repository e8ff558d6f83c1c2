"""A formula bound to a grid: the blocks that it needs, and its value in every cell."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter, beta_shapes
from jaxeco.terms.formulas.cells import cells_of, held_whole, with_selectors
from jaxeco.terms.formulas.coefficients import Coefficients
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.effects import Placing, group_labels, placed_at, random_effects
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.held import Holding, still_estimable
from jaxeco.terms.formulas.lookup import LARGEST_ONE_HOT, Change, Lookup, moved_stack
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.links import LONG, logit, sigmoid
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.given import POSITIVE, PROBABILITY, REAL, Priors, Range
from jaxeco.terms.priors.text import as_prior

__all__ = [
    "IDENTITY",
    "LARGEST_ONE_HOT",
    "LOG",
    "LOGIT",
    "Link",
    "Lookup",
    "Predictor",
    "group_labels",
    "group_units",
    "log_link",
    "parts_of",
]

MOST_TERMS_UNROLLED = 8
EDGE = 50.0
"""What stands on the link scale for a fixed 0 or 1. It is finite, so gradients are, and its error is below rounding."""


def _same(values: Array) -> Array:
    return values


@dataclass(frozen=True)
class Link:
    """A link function, with the default priors of a cell on the natural scale and of an intercept."""

    name: str
    forward: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    allowed: Range
    cell_prior: str
    intercept_prior: str

    def on_host(self, values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.forward(values))


LOGIT = Link("logit", logit, sigmoid, PROBABILITY, "Uniform(0, 1)", "Normal(0, 1.5)")
LOG = Link("log", jnp.log, jnp.exp, POSITIVE, "LogNormal(0, 1.5)", "Normal(0, 1.5)")
IDENTITY = Link("identity", _same, _same, REAL, "Normal(0, 1.5)", "Normal(0, 1.5)")


def log_link(centre: float, spread: float) -> Link:
    """The log link, with default priors about a value that the survey's design suggests."""
    arguments = f"({math.log(centre):.9g}, {spread})"
    return dataclasses.replace(LOG, cell_prior=f"LogNormal{arguments}", intercept_prior=f"Normal{arguments}")


class Predictor(Node):
    """The value of one parameter, such as p, in each cell of a grid.

    The result has one axis for each of the grid's, of length 1 where the formula does not vary. It is either a value
    a cell on the natural scale (`cells`), or `matrix` (coefficients first) times coefficients, plus random effects.
    `held` has the link-scale value of the cells that [fixed] picks, and NaN in the others. Where any value is fixed,
    `edge` takes the place of an infinite one.
    """

    name: str = static()
    link: Link = static()
    blocks: tuple[Block, ...]
    cells: Lookup | None = None
    matrix: np.ndarray | None = None
    offset: np.ndarray | None = None
    groups: tuple[Placing, ...] = ()
    held: np.ndarray | None = None
    edge: np.ndarray | None = None
    design: Design = host()
    holding: Holding = host()
    known: np.ndarray = host()
    cell_codes: np.ndarray | None = host(default=None)

    @classmethod
    def of(
        cls,
        name: str,
        formula: str,
        grid: Grid,
        priors: Priors,
        link: Link = LOGIT,
        coefficients: bool = False,
        fixable: bool = False,
    ) -> Self:
        """`coefficients` asks for link-scale coefficients even where the formula would give cells.

        [fixed] then picks no cells, unless `fixable` says that the inverse link still gives the value of `name`.
        """
        parsed, holding = parse_formula(formula, name), Holding((), grid)
        if fixable or not coefficients:
            holding = Holding.of(name, grid, priors.fixed, link.allowed, parsed)
        parsed = with_selectors(parsed, holding, name, priors, coefficients)
        grid, held = holding.grid, holding.on_grid()
        if holding.rules:  # A cell that is fixed needs no covariates.
            grid = grid.where(grid.needed & np.isnan(held), grid.optional | (grid.needed & ~np.isnan(held)))
        design = Design.learn(parsed, grid, name)
        known = grid.in_use([grid.column(column, name) for column in parsed.all_columns], name) | ~np.isnan(held)
        by_row = holding.at(design.rows, (len(design.rows),))
        common: dict[str, Any] = {"name": name, "link": link, "design": design, "holding": holding, "known": known}
        if holding.rules:
            common |= {"held": link.on_host(held), "edge": np.array(EDGE)}
        has_coefficient_priors = priors.mentions(f"{name}_coef") and not priors.fixed.has_whole(name)
        if design.is_cells and not (coefficients or parsed.groups or has_coefficient_priors):
            quantity, codes, cell_of_row = cells_of(design)
            given = priors.or_fixed(name, quantity, link.allowed, held_whole(name, quantity, cell_of_row, by_row))
            default = as_prior(link.cell_prior, name)
            block = Parameter.given(name, [prior or default for prior in given], quantity, link.allowed)
            common |= {} if block.is_free.all() else {"edge": np.array(EDGE)}
            index = cell_of_row[np.maximum(design.index, 0)]
            return cls(blocks=(block,), cells=Lookup.of(index, quantity.size), cell_codes=codes, **common)

        terms, offsets = _split_offsets(design.finite_matrix(~np.isnan(by_row)))
        terms = terms[still_estimable(terms)] if holding.rules else terms.loc[:, (terms != 0).any()]
        if terms.empty:
            raise InputError(f"The formula for {name} gives no coefficient to estimate. Keep its intercept.")
        columns, index = terms.to_numpy(), np.maximum(design.index, 0)
        is_used = design.in_use & np.isnan(held)
        used = columns[index[is_used]] if is_used.any() else columns
        fixed = Coefficients.of(f"{name}_coef", list(terms.columns), used, priors, link.intercept_prior)
        random, groups = random_effects(name, parsed, grid, priors)
        return cls(
            blocks=(fixed, *random),
            matrix=np.ascontiguousarray(columns.T[:, index]),
            offset=None if offsets is None else offsets[index],
            groups=groups,
            **common,
        )

    def _arrays(self) -> list[Any]:
        """Each array with the grid's axes first."""
        lookups = [array for lookup in (self.cells, *self.groups) if lookup is not None for array in lookup.arrays()]
        return [
            *lookups,
            *(() if self.matrix is None else self.matrix),
            *(array for array in (self.offset, self.held) if array is not None),
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape for array in self._arrays()))

    def beta_shapes(self) -> np.ndarray | None:
        """[2, cell], where the parameter is a value a cell and each has a beta prior."""
        block = self.blocks[0]
        if self.cells is None or self.held is not None or not isinstance(block, Parameter):
            return None
        each = [beta_shapes(prior) for prior, count in block.runs for _ in range(count)]
        return None if None in each else np.array(each, float).T

    def linear(self, params: Arrays) -> Array:
        """The value on the link scale."""
        values = self._free_linear(params)
        if self.held is not None:
            values = jnp.where(jnp.isnan(self.held), values, self.held)
        return values if self.edge is None else jnp.where(jnp.isinf(values), jnp.sign(values) * self.edge, values)

    def _free_linear(self, params: Arrays) -> Array:
        if self.cells is not None:
            shortcut = params.get(f"_{self.link.name}_{self.name}")
            return self.cells(self.link.forward(params[self.name]) if shortcut is None else shortcut)
        assert self.matrix is not None
        coefficients = params[self.blocks[0].name]
        if len(coefficients) <= MOST_TERMS_UNROLLED and self.matrix[0].size < LONG:
            total = sum(coefficients[term] * self.matrix[term] for term in range(len(coefficients)))
        else:
            # The gradient of a product with a flat matrix is vectorised, and that of a sum of terms is not.
            flat = self.matrix.reshape(len(coefficients), -1)
            total = jnp.matmul(coefficients, flat, precision="highest").reshape(self.matrix.shape[1:])
        for block, lookup in zip(self.blocks[2:], self.groups, strict=True):
            total = total + lookup(params[block.name])
        return jnp.asarray(total if self.offset is None else total + self.offset)

    def __call__(self, params: Arrays) -> Array:
        """The value on the natural scale."""
        if self.cells is not None and self.edge is None:
            return self.cells(jnp.asarray(params[self.name]))
        return self.link.inverse(self.linear(params))

    def moved(self, change: Change) -> Self:
        """The predictor with `change` made to each of its arrays on the grid's axes, on the host or in compiled code.

        It is the one way to rearrange a predictor, since only this class knows all its arrays.
        """

        def made(array: Any) -> Any:
            array = None if array is None else change(array)
            return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else array

        first, effects = self.blocks[0], zip(self.groups, self.blocks[2:], strict=True)
        return self.replace(
            cells=self.cells and self.cells.moved(change, math.prod(first.shape)),  # type: ignore[attr-defined]
            matrix=None if self.matrix is None else moved_stack(self.matrix, change),
            offset=made(self.offset),
            held=made(self.held),
            groups=tuple(lookup.moved(change, block.size) for lookup, block in effects),
            known=made(self.known),
        )

    def take(self, rows: Any) -> Self:
        """The predictor on some rows of the grid's first axis."""
        if isinstance(rows, np.ndarray):
            return self.moved(lambda array: array if len(array) == 1 else array[rows])
        return self.moved(lambda array: array if len(array) == 1 else jnp.take(array, rows, 0, mode="clip"))

    def at(self, index: Sequence[np.ndarray]) -> Self:
        """The predictor on a flat list of its grid's cells. `index` has their places along each axis."""

        def picked(array: np.ndarray) -> np.ndarray:
            places = tuple(own if length > 1 else [0] for own, length in zip(index, array.shape, strict=True))
            return array[places]

        return self.moved(picked)

    def transposed(self) -> Self:
        """The predictor with the grid's axes reversed. A likelihood runs fastest with its many units last."""
        turned = self.moved(lambda array: array.T)
        if self.cells and self.cells.in_order and self.cells.index.size in self.cells.index.shape:
            return turned.replace(cells=self.cells.replace(index=self.cells.index.T))
        return turned

    def on(self, columns: Mapping[str, np.ndarray], rows: int) -> Self:
        """The predictor on new rows, with the transforms and levels of the fit, and without its random effects."""
        columns = {name: columns[name] for name in self.design.formula.columns}
        held = self.holding.at(columns, (rows,))
        if not np.isnan(held).all():  # A fixed cell may lack covariates, so it borrows those of some other.
            columns = {name: np.where(np.isnan(held), own, self.design.example(name)) for name, own in columns.items()}
        frame = self.design.columns.frame(columns, rows)
        common: dict[str, Any] = {"blocks": self.blocks[:2], "groups": (), "known": np.ones(rows, bool)}
        common["held"] = None if self.held is None else self.link.on_host(held)
        if self.cell_codes is not None:
            cell_of = {tuple(codes): cell for cell, codes in enumerate(self.cell_codes)}
            index = np.array([cell_of.get(tuple(codes), -1) for codes in self.design.level_codes(frame)])
            if (index < 0).any():
                unseen = ", ".join(f"{name} {value}" for name, value in frame.iloc[np.argmin(index)].items())
                raise InputError(f"The fit has no {self.name} for {unseen}. Ask for a combination that the data hold.")
            return self.replace(cells=Lookup.of(index, len(cell_of)), **common)
        table = self.design.matrix(frame)
        table.loc[~np.isnan(held)] = 0.0
        terms, offsets = _split_offsets(table)
        fixed = self.blocks[0]
        matrix = terms[list(fixed.reports[fixed.name].axes["term"])].to_numpy().T
        return self.replace(matrix=matrix, offset=offsets, **common)

    def on_cells(self, columns: Mapping[str, np.ndarray], axes: int) -> Self:
        """As `on`, with the random effects, for columns that broadcast to a grid with this many axes."""
        shape = np.broadcast_shapes((1,) * axes, *(values.shape for values in columns.values()))
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        effects = zip(self.design.formula.varying, self.blocks[2:], strict=True)
        groups = tuple(placed_at(term, block, flat) for term, block in effects)
        whole = self.on(flat, math.prod(shape)).replace(blocks=self.blocks, groups=groups)
        return whole.moved(lambda array: array.reshape(shape))


def group_units(units: int, *parts: Predictor | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the units that agree in every part: one unit of each group, and each unit's group."""
    arrays = [array for part in parts for array in (part._arrays() if isinstance(part, Predictor) else [part])]
    varying = [array.reshape(units, -1) for array in arrays if len(array) == units and units > 0]
    if not varying:
        return np.zeros(min(units, 1), int), np.zeros(units, np.int32)
    rows = np.ascontiguousarray(np.concatenate(varying, 1, dtype=float) + 0.0)
    group = pd.factorize(np.array([row.tobytes() for row in rows], object))[0]
    return np.unique(group, return_index=True)[1], group.astype(np.int32)


def _split_offsets(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray | None]:
    is_offset = np.array([name.startswith("offset(") for name in table.columns], bool)
    return table.loc[:, ~is_offset], table.loc[:, is_offset].to_numpy().sum(1) if is_offset.any() else None


def parts_of(tree: Any, kind: type | tuple[type, ...]) -> list[Any]:
    """The predictors or blocks within a node, in the order of its fields."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]

"""The random terms of a formula on a grid: their blocks, their place in each cell, and their draws at new rows.

A predictor's second block holds the spreads of all its random terms, and each further block the effects of one.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.formats.values import natural_order
from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.formulas.coefficients import INTERCEPT, Coefficients, Effects, column_spreads
from jaxeco.terms.formulas.design import Design, distinct_cells
from jaxeco.terms.formulas.field import RANGE_LOG_SCALE, USUAL_RANGE, Box, Field, FieldLookup
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.lookup import Lookup
from jaxeco.terms.formulas.parsing import Formula
from jaxeco.terms.formulas.slopes import SlopeLookup, Slopes, correlations
from jaxeco.terms.formulas.varying import Varying
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import POSITIVE, Priors, Range

Placing = Lookup | SlopeLookup | FieldLookup
"""What turns a block of effects into their value in each cell."""


def group_labels(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The label of each row's group, for `(1 | a)` or `(1 | a:b)`."""
    texts = [[f"{value:.15g}" if isinstance(value, float) else str(value) for value in column] for column in columns]
    return np.array([":".join(cell) for cell in zip(*texts, strict=True)], object)


class Spreads(Block):
    """The standard deviations, and with them the correlations and the range that some terms have."""

    parts: tuple[Block, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        stops = np.cumsum([part.size for part in self.parts])
        each = [
            part.constrain(free[stop - part.size : stop], earlier) for part, stop in zip(self.parts, stops, strict=True)
        ]
        return _merged([values for values, _ in each]), sum((own for _, own in each[1:]), each[0][1])

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return _merged([part.draw(jax.random.fold_in(key, at), earlier) for at, part in enumerate(self.parts)])

    def upper_bounds(self) -> dict[str, np.ndarray]:
        return _merged([part.upper_bounds() for part in self.parts])

    def fixed_values(self) -> dict[str, np.ndarray]:
        return _merged([part.fixed_values() for part in self.parts])

    def ranges(self) -> dict[str, Range]:
        return _merged([part.ranges() for part in self.parts])


def _merged(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: value for table in tables for name, value in table.items()}


def random_effects(name: str, formula: Formula, grid: Grid, priors: Priors) -> tuple[list[Block], tuple[Placing, ...]]:
    """The blocks that follow the coefficients, and a placing for each but the first of them."""
    if not formula.varying:
        return [], ()
    sd, spreads, others, blocks, placings = (
        f"{name}_sd",
        dict[str, float](),
        list[Block](),
        list[Block](),
        list[Placing](),
    )
    for term in formula.varying:
        names = [grid.column(written, name) for written in term.group]
        effect, which, in_use = f"{name}_by_{term.title}", len(spreads), grid.in_use(names, name)
        if term.basis:
            points = _coordinates(grid, names, in_use)
            box = Box.around(names, np.stack([own[in_use] for own in points]), grid.survey.name)
            blocks.append(field := Field.of(effect, box, term.basis, sd, which, f"{name}_range"))
            others.append(_range(field.reach, box.extent, priors))
            placings.append(field.sines(points))
            spreads[term.title] = 1.0
            continue
        labels, lookup = _groups(grid, names, in_use)
        if not term.has_slopes:
            reports = {effect: Quantity({term.title: labels})}
            blocks.append(Effects(name=effect, reports=reports, count=len(labels), sd=sd, which=which))
            placings.append(lookup)
            spreads[term.title] = 1.0
            continue
        design = Design.learn(formula.slopes[term.title], grid, name)
        table = design.finite_matrix()
        table, index = table.loc[:, (table != 0).any()], np.maximum(design.index, 0)
        terms, correlation = list(table.columns), None
        if term.correlated and len(terms) > 1:
            others.append(correlations(correlation := f"{name}_cor_{term.title}", terms, priors))
        blocks.append(
            Slopes(
                name=effect,
                reports={effect: Quantity({term.title: labels, "term": terms})},
                shape=(len(labels), len(terms)),
                sd=sd,
                which=which,
                correlation=correlation,
                design=design,
            )
        )
        placings.append(SlopeLookup(group=lookup, terms=np.ascontiguousarray(table.to_numpy().T[:, index])))
        titles = [term.title if own == INTERCEPT else f"{own} | {term.title}" for own in terms]
        spreads |= dict(zip(titles, column_spreads(table.to_numpy()[index[design.in_use]]), strict=True))
    quantity = Quantity({"group": list(spreads)})
    first: Block
    if any(term.has_slopes for term in formula.varying):
        first = Coefficients.deviations(sd, quantity, np.ones(len(spreads)), np.array([*spreads.values()]), priors)
    else:
        first = Parameter.of(sd, priors, "HalfNormal(1)", quantity, POSITIVE)
    return [_together(first, others), *blocks], tuple(placings)


def _together(first: Block, others: Sequence[Block]) -> Block:
    parts = (first, *others)
    reports, texts = _merged([part.reports for part in parts]), _merged([part.priors for part in parts])
    return Spreads(name=first.name, reports=reports, priors=texts, parts=parts) if others else first


def _groups(grid: Grid, names: Sequence[str], in_use: np.ndarray) -> tuple[list[str], Lookup]:
    first, index = distinct_cells([grid.columns[column] for column in names], in_use)
    labels = group_labels([np.broadcast_to(grid.columns[column], index.shape).ravel()[first] for column in names])
    order = sorted(range(len(labels)), key=lambda level: natural_order(labels[level]))
    return list(labels[order]), Lookup.of(np.argsort(order)[np.maximum(index, 0)], len(labels))


def _coordinates(grid: Grid, names: Sequence[str], in_use: np.ndarray) -> list[np.ndarray]:
    for name in (name for name in names if grid.columns[name].dtype == object):
        raise InputError(f"{grid.survey.name}: {name} holds text, and spatial() needs coordinates that are numbers.")
    return [np.where(in_use, grid.columns[name], 0.0) for name in names]


def _range(name: str, extent: float, priors: Priors) -> Block:
    """Under any prior, the sampler's coordinate is near zero where the range is in proportion to the sites' extent."""
    usual = USUAL_RANGE * extent
    plain = Parameter.of(name, priors, f"LogNormal({math.log(usual):.6g}, {RANGE_LOG_SCALE})", allowed=POSITIVE)
    is_logged = plain.size and plain.supports[0] == POSITIVE
    return Shifted(**vars(plain), shift=np.array(math.log(usual) if is_logged else 0.0))


class Shifted(Parameter):
    shift: np.ndarray

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        return super().constrain(free + self.shift, earlier)


def placed_at(term: Varying, block: Block, columns: Mapping[str, np.ndarray]) -> Placing:
    """The placing on new rows, whose groups must all be the fit's."""
    own = [columns[name] for name in term.group]
    if isinstance(block, Field):
        return block.sines(own)
    labels = list(block.reports[block.name].axes[term.title])
    index = pd.Index(labels).get_indexer(pd.Index(group_labels(own)))
    if (index < 0).any():
        raise InputError(f"(1 | {term.title}) has no effect for some of them. Make it categorical.")
    lookup = Lookup.of(index, len(labels))
    return SlopeLookup(group=lookup, terms=block.terms_at(columns, len(index))) if isinstance(block, Slopes) else lookup


def draws_at(
    term: Varying, block: Any, columns: Mapping[str, np.ndarray], draws: Mapping[str, np.ndarray], seed: int
) -> np.ndarray:
    """[draw, row]. A known group has its own effects and a blank has none. A new one's are drawn, alike in any row."""
    own = [columns[name] for name in term.group]
    if isinstance(block, Field):
        return block.at(own, draws, _luck(seed, block.name))
    blank = np.any([pd.isna(values) for values in own], axis=0)
    codes, labels = pd.factorize(np.where(blank, None, group_labels(own)))  # type: ignore[call-overload]
    fitted = draws[block.name].reshape(*draws[block.name].shape[:2], -1).transpose(1, 2, 0)
    effects = np.zeros((len(labels) + 1, *fitted.shape[1:]))
    known = pd.Index(block.reports[block.name].axes[term.title]).get_indexer(labels)
    for row, (label, at) in enumerate(zip(labels, known, strict=True)):
        if at >= 0:
            effects[row] = fitted[at]
            continue
        standard = _luck(seed, f"{block.name} {label}").standard_normal(fitted.shape[1:])
        if isinstance(block, Slopes):
            effects[row] = block.scaled(
                standard, {name: draws[name].T for name in (block.sd, block.correlation) if name}
            )
        else:
            effects[row] = draws[block.sd][:, block.which] * standard
    if not isinstance(block, Slopes):
        return effects[codes, 0].T
    terms = np.zeros((block.shape[1], len(codes)))
    if not blank.all():
        terms[:, ~blank] = block.terms_at({name: values[~blank] for name, values in columns.items()}, (~blank).sum())
    return sum(effects[codes, at].T * terms[at] for at in range(len(terms)))  # type: ignore[return-value]


def _luck(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])])

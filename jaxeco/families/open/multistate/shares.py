"""Chances that sum to one over the states: each row of psi, and `initial`.

Under a formula of factors alone, each cell has free shares with a Dirichlet prior. Any other formula is a multinomial
logit: it gives the log odds of each move against staying, or of each first state against the first in order. Each
move has its own coefficients, unless the formula names `from`, `to` or `move` and so says itself what they share.
"""

import dataclasses
import itertools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from xarray import Variable

from jaxeco.errors import InputError
from jaxeco.families.open import binding
from jaxeco.families.open.binding import Kinds
from jaxeco.protocol.groups import Groups
from jaxeco.sums.numerics import tally
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.held import Holding
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import LOG, Lookup, Predictor
from jaxeco.terms.formulas.stacked import MemberPriors, Stacked
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.given import PROBABILITY, Priors
from jaxeco.terms.shares import fixable_shares

MOVE_TERMS = ("from", "to", "move")


class Shares(Node):
    """Once it has its kinds, its value is on [time, from, to, kind]. `axes` are those last two, or `state` alone."""

    name: str = static()
    axes: dict[str, list[str]] = host()
    learnt: Predictor = host()  # The formula on [animal, move, time]

    def of_kinds(self, kinds: Kinds) -> Self:
        raise NotImplementedError

    def __call__(self, params: Arrays) -> Array:
        raise NotImplementedError

    def derived(self, params: Arrays) -> Arrays:
        return {}

    @property
    def reports(self) -> dict[str, Quantity]:
        return {}


class FreeShares(Shares):
    block: Parameter
    cells: Lookup | None = None

    def of_kinds(self, kinds: Kinds) -> Self:
        group = kinds.predictor(self.learnt).cells
        assert group is not None
        within = np.arange(Quantity(self.axes).size).reshape(-1, self.block.shape[-1], 1)
        index = group.index[:, :, None] * within.size + within
        return self.replace(cells=Lookup.of(index, int(np.prod(self.block.shape))))

    def __call__(self, params: Arrays) -> Array:
        assert self.cells is not None
        return self.cells(jnp.asarray(params[self.name]))


class LogitShares(Shares):
    """It is reported for the levels of the formula's factors, as a mean over the animals and intervals in each."""

    members: dict[str, Predictor] = host()  # Each move's own formula, or none if `learnt` serves them all
    moves: dict[str, np.ndarray] = host()  # The labels of each move that has odds, by term
    odds: Predictor | Stacked | None = None
    places: np.ndarray  # [move, from, to]: 1 at the move's cell
    fixed: np.ndarray  # [from, to], 0 where free
    is_free: np.ndarray  # [from, to]
    averaged: tuple[np.ndarray, ...] = ()  # For each term of the means: its level, time, kind and weight
    shape: tuple[int, ...] = static(default=())
    levels: dict[str, list[str]] = host(default_factory=dict)

    def of_kinds(self, kinds: Kinds) -> Self:
        own = {label: kinds.predictor(member) for label, member in self.members.items()}
        # The value of a formula is no chance, so it must not be predicted under the chance's name.
        odds = Stacked.of(own, axis="move") if own else kinds.predictor(self.learnt).replace(name=f"{self.name}_odds")
        design, (rows, _, times) = self.learnt.design, self.learnt.shape
        grid = design.grid.cut("move", slice(1))
        written = [*design.formula.columns, *(name for name in design.formula.all_columns if name == "time")]
        columns = [grid.column(name, self.name) for name in written if not match_name(name, MOVE_TERMS)]
        factors = [name for name in dict.fromkeys(columns) if grid.columns[name].dtype == object]
        groups = Groups.of(grid, factors, grid.needed)
        row, _, time = used = np.nonzero(groups.index >= 0)
        sizes = (len(groups.examples), times, len(kinds.examples))
        flat = np.ravel_multi_index((groups.index[used], time * (times > 1), kinds.of_row[row] * (rows > 1)), sizes)
        flat, term = np.unique(flat, return_inverse=True)
        level, time, kind = np.unravel_index(flat, sizes)
        weight = np.bincount(term, grid.survey.observed["freq"].values[row])
        averaged = level, time, kind, weight / np.bincount(level, weight)[level]
        return self.replace(
            odds=odds, averaged=averaged, levels=groups.axes, shape=Quantity(groups.axes | self.axes).shape
        )

    def __call__(self, params: Arrays) -> Array:
        assert self.odds is not None
        log_odds = self.odds.linear(params)
        return self.from_odds(jnp.broadcast_to(log_odds, (len(log_odds), len(self.places), log_odds.shape[-1])))

    def from_odds(self, log_odds: Array) -> Array:
        """From [time, move, kind]. The free cells of a row divide what the fixed ones leave."""
        placed = jnp.einsum("tmk,mfs->tfsk", log_odds, self.places, precision="highest")
        shares = jax.nn.softmax(jnp.where(self.is_free[..., None], placed, -jnp.inf), 2)
        return self.fixed[..., None] + jnp.maximum(1 - self.fixed.sum(1), 0)[:, None, None] * shares

    def derived(self, params: Arrays) -> Arrays:
        (level, time, kind, weight), values = self.averaged, self(params)
        levels = int(np.prod(self.shape)) // self.fixed.size
        return {self.name: tally(level, values[time, :, :, kind] * weight[:, None, None], levels).reshape(self.shape)}

    @property
    def reports(self) -> dict[str, Quantity]:
        return {self.name: Quantity(self.levels | self.axes)}


def shares_of(
    name: str, formula: str, grid: Grid, planned: np.ndarray, axes: dict[str, list[str]], priors: Priors
) -> Shares:
    """`grid` is on [animal, move, time], with one move, and says which cells are needed."""

    def learn(grid: Grid, priors: Priors, coefficients: bool = True) -> Predictor:
        return binding.predictor(name, formula, grid, grid.needed, planned, priors, LOG, coefficients)

    is_shared = "from" in axes and any(
        match_name(each, MOVE_TERMS) for each in parse_formula(formula, name).all_columns
    )
    known = priors.fixed.elements(name, Quantity(axes), PROBABILITY).reshape(Quantity(axes).shape)
    if not (is_shared or priors.mentions(f"{name}_coef")) and (learnt := learn(grid, Priors({}), False)).cells:
        quantity = Quantity({**learnt.blocks[0].reports[name].axes, **axes})
        block = fixable_shares(name, priors, quantity, _with_levels(name, grid, quantity, known, priors))
        return FreeShares(name=name, axes=axes, learnt=learnt, block=block)

    # The block of free shares is made only for its checks of the fixed values, and for what those settle.
    known = _with_levels(name, grid, Quantity(axes), known, priors)
    known = fixable_shares(name, Priors({}), Quantity(axes), known).fixed_values().get(name, known)
    known = np.atleast_2d(np.reshape(known, Quantity(axes).shape))
    is_free, origins = np.isnan(known), np.arange(len(known))
    reference = np.where(is_free[origins, origins], origins, is_free.argmax(1))
    is_reference = reference[:, None] == np.arange(known.shape[1])
    cells = np.flatnonzero(is_free & ~is_reference)
    if not len(cells):
        raise InputError(f"[fixed] leaves nothing of {name} to estimate. Remove its formula.")
    labels = np.array(list(itertools.product(*axes.values())), object)[cells]
    moves = {"move": np.array([", ".join(pair) for pair in labels], object), "from": labels[:, 0], "to": labels[:, -1]}
    members = {} if is_shared else {move: learn(grid, MemberPriors(priors, move)) for move in moves["move"]}
    return LogitShares(
        name=name,
        axes=axes,
        learnt=learn(_with_moves(grid, moves, axes["to"]), priors) if is_shared else next(iter(members.values())),
        members=members,
        moves=moves,
        places=1.0 * (cells[:, None] == np.arange(known.size)).reshape(-1, *known.shape),
        fixed=np.nan_to_num(known),
        is_free=is_free | is_reference,
    )


def _with_levels(name: str, grid: Grid, quantity: Quantity, known: np.ndarray, priors: Priors) -> np.ndarray:
    """`known`, and the values of keys such as "psi[from=1, to=3]"."""
    point = np.ones((1,) * len(quantity.shape), bool)
    rows = Grid(grid.survey, {axis: list(labels) for axis, labels in quantity.axes.items()}, {}, point, ~point)
    by_level = Holding.of(name, rows, priors.fixed, PROBABILITY).on_grid()
    return np.broadcast_to(np.where(np.isnan(known), by_level, known), quantity.shape)


def _with_moves(grid: Grid, moves: dict[str, np.ndarray], states: list[str]) -> Grid:
    grid = dataclasses.replace(grid, coords=grid.coords | {"move": list(moves["move"])}).with_axis("move", "move")
    for term in ("from", "to"):
        grid = grid.with_factor(term, Variable("move", [states.index(state) for state in moves[term]]), states)
    return grid

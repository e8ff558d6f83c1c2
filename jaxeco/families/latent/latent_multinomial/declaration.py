"""A user's latent multinomial, checked: its matrix and moves, its parameters, and its function for the cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.errors import InputError, choices, listing, whole_number
from jaxeco.families.latent.latent_multinomial import markov_bases
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors, checked

MOST_CELLS = 2_500
MOST_MOVES = 20_000
LARGEST_ENTRY = 1_000


@dataclass(frozen=True, eq=False)
class Declaration:
    """`cells` and `records` label the rows and columns of `matrix`. All moves are on the cells that leave a record."""

    matrix: np.ndarray
    cells: list[str]
    records: list[str]
    given_moves: np.ndarray | None

    @classmethod
    def of(cls, matrix: Any, moves: Any) -> Self:
        values = _whole_numbers(matrix, "matrix", "a row for each latent cell and a column for each recorded count")
        if max(values.shape) > MOST_CELLS:
            raise InputError(f"matrix is {values.shape}, past the limit of {MOST_CELLS:,} rows or columns. Pool cells.")
        if (values < 0).any() or not values.any():
            raise InputError("matrix says how many records each latent cell leaves: none negative, and not all 0.")
        labels = [numbered(1, length) for length in values.shape]
        for axis, index in enumerate(matrix.axes if isinstance(matrix, pd.DataFrame) else ()):
            if not isinstance(index, pd.RangeIndex):
                labels[axis] = [str(label) for label in index]
            if len(set(labels[axis])) < len(index):
                raise InputError(f"Two {('rows', 'columns')[axis]} of matrix have the same label. Rename one.")
        if moves is not None:
            moves = _whole_numbers(moves, "moves", "a row for each move and a column for each latent cell")
            if moves.shape[1] != len(values) or len(moves) > MOST_MOVES:
                raise InputError(
                    f"moves is {moves.shape}. It needs a column for each of the {len(values)} latent cells, and may "
                    f"have up to {MOST_MOVES:,} rows."
                )
            if len(wrong := np.flatnonzero((moves.astype(float) @ values).any(1))):
                raise InputError(f"Move {listing(wrong + 1)} changes the recorded counts: moves @ matrix must be 0.")
            moves = moves[:, values.any(1)]
            moves = moves[moves.any(1)]
        return cls(values, labels[0], labels[1], moves)

    @cached_property
    def recorded_rows(self) -> np.ndarray:
        return self.matrix[self.matrix.any(1)]

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray]:
        return markov_bases.lattice(self.recorded_rows)

    @property
    def solver(self) -> np.ndarray:
        return self._lattice[1]

    @cached_property
    def _graver(self) -> np.ndarray | None:
        return markov_bases.graver_basis(self._lattice[0])

    @cached_property
    def moves(self) -> np.ndarray:
        """The user's, else the Graver basis, else a basis of the lattice, which may be the unit moves."""
        if self.given_moves is not None:
            return self.given_moves
        return self._lattice[0] if self._graver is None else self._graver

    def tables(self, counts: np.ndarray, low: float, high: float) -> np.ndarray | None:
        """The tables that give the counts and have a total within the limits, or None if there are too many."""
        tables = markov_bases.all_tables(self.recorded_rows, counts)
        return None if tables is None else tables[(tables.sum(1) >= low) & (tables.sum(1) <= high)]

    def doubt(self, counts: np.ndarray, low: float, high: float) -> str | None:
        """Why the moves may not connect those tables, or None where they provably do."""
        is_unit = markov_bases.has_unit_cells(self.recorded_rows) and markov_bases.includes(
            self.moves, self._lattice[0]
        )
        if is_unit and low == 0 and high >= counts.sum():
            return None
        if self._graver is not None and markov_bases.includes(self.moves, self._graver):
            return None
        mend = "Give moves that form a Markov basis, such as those from the program 4ti2"
        mend += f", or let the prior on N run from 0 to {counts.sum()} at least." if is_unit else "."
        tables = self.tables(counts, low, high)
        if tables is None:
            return (
                "It is not known whether the moves connect all the latent tables that give these counts. If they do "
                f"not, the posterior is wrong, and R-hat may not show it. {mend}"
            )
        parts = markov_bases.count_components(tables, self.moves)
        if parts == 1:
            return None
        return (
            f"The moves do not connect the {len(tables):,} latent tables that give these counts: those fall into "
            f"{parts:,} separate sets, so the posterior is wrong. {mend}"
        )


def _whole_numbers(given: Any, name: str, layout: str) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not np.all((values == np.round(values)) & (np.abs(values) <= LARGEST_ENTRY)):
        raise InputError(f"{name} must be a table of whole numbers up to {LARGEST_ENTRY:,}, with {layout}.")
    return values.astype(np.int64)


def parameter_blocks(priors: Priors, shapes: Mapping[str, Any]) -> tuple[Parameter, ...]:
    """A block for each name with a prior, but N."""
    first_keys: dict[str, str] = {}
    for key in priors.texts():
        first_keys.setdefault(key.partition("[")[0].strip(), key)
    names = [name for name in first_keys if name != "N"]
    for name in shapes.keys() - set(names):
        raise InputError(f"shapes names {name}, which has no prior. Give it one in priors. {choices(name, names)}")
    blocks = []
    for name in names:
        if name == "latent" or not name.isidentifier() or name[0] == "_":
            raise InputError(f"A parameter cannot be called {name!r}. Use a plain name that starts with a letter.")
        prior = priors.get(name if name in priors.texts() else first_keys[name])
        assert prior is not None
        shape = shapes[name] if name in shapes else checked(prior, name).shape()
        lengths = [whole_number(each, f"The shape of {name}", 1, MOST_CELLS) for each in np.ravel(shape).tolist()]
        quantity = Quantity({f"{name}_{axis + 1}": numbered(1, length) for axis, length in enumerate(lengths)})
        each = priors.by_element(name, quantity)
        if None in each:
            raise InputError(
                f"{quantity.rows(name)[each.index(None)]} has no prior. Give one, and the shape in shapes."
            )
        if prior.name == "Dirichlet" and lengths:
            blocks.append(Parameter.shares(name, priors, quantity))
        else:
            blocks.append(Parameter.of(name, priors, str(prior), quantity))
    return tuple(blocks)


def refuse_bad_probabilities(
    probabilities: Callable[[Arrays], Array], blocks: Sequence[Parameter], cells: Sequence[str]
) -> None:
    """Try the function at one point near the middle of the priors."""

    def at_a_point() -> Array:
        params = {
            block.name: block.constrain(0.3 * jnp.cos(index + jnp.arange(block.size)), {})[0][block.name]
            for index, block in enumerate(blocks)
        }
        return jnp.ravel(jnp.asarray(probabilities(params)))

    try:
        values = np.asarray(jax.jit(at_a_point)())
    except KeyError as error:
        names = choices(error.args[0], [block.name for block in blocks])
        raise InputError(f"probabilities asks for {error}, which is no parameter. Give it a prior. {names}") from error
    except Exception as error:  # The function is the user's own, and may fail in any way.
        raise InputError(
            f"probabilities failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} It gets one dict of "
            "JAX arrays, in the shapes that priors and shapes give, and must use jax.numpy."
        ) from error
    if len(values) != len(cells):
        raise InputError(f"probabilities gives {len(values)} values, but matrix has {len(cells)} rows. Give one a row.")
    if not (values > 0).all():
        raise InputError(
            f"probabilities gives cell {cells[int(np.argmin(values > 0))]} no positive probability. "
            "Correct it or, if the "
            "cell cannot happen, remove its row from matrix."
        )
    if abs(values.sum() - 1) > 1e-4:
        raise InputError(
            f"The probabilities sum to {values.sum():.6g}, not 1. Include the cells that leave no record, each with a "
            "row of zeros in matrix."
        )

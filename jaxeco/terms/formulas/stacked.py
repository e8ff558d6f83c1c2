"""A formula for each of several members, such as species, whose parameters are reported under one name.

Neighbouring members that have the same predictor form a run, which is traced once and mapped over them.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.links import sigmoid
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.given import Priors
from jaxeco.terms.priors.text import Prior


class MemberPriors(Priors):
    """The user's priors as one member sees them: `p_coef[fox, elev]`, else `p_coef[fox]`, else `p_coef`."""

    def __init__(self, whole: Priors, member: str) -> None:
        self.whole, self.member = whole, member
        self.fixed = whole.fixed.renamed(lambda row: _row_of(member, row))

    def mentions(self, name: str) -> bool:
        own = plain(f"{name}[{self.member}")
        return any(key == name or key.startswith((f"{own},", f"{own}]")) for key in map(plain, self.whole.texts()))

    def get(self, name: str, default: str | Prior | None = None) -> Prior | None:
        return self.whole.get(_row_of(self.member, name), default if "[" in name else self.whole.get(name, default))


def _row_of(member: str, row: str) -> str:
    name, bracket, rest = row.partition("[")
    return f"{name}[{member}, {rest}" if bracket else f"{name}[{member}]"


class Place(NamedTuple):
    """Where the values of a run's members lie in the flattened quantity `name`."""

    name: str
    start: int
    members: int
    shape: tuple[int, ...]

    def cut(self, values: Any) -> Any:
        """From [..., flattened] to [..., member, *shape]."""
        own = values[..., self.start : self.start + self.members * math.prod(self.shape)]
        return own.reshape(*values.shape[:-1], self.members, *self.shape)


def _of_run(params: Arrays, places: Sequence[Place]) -> Arrays:
    return {
        name: place.cut(jnp.ravel(params[name]))
        for place in places
        for name in (place.name, f"_logit_{place.name}")
        if name in params
    }


class StackedBlock(Block):
    """The blocks of one name. `places` holds, for each of `parts`, all the quantities of its run."""

    parts: tuple[Block, ...]
    places: tuple[tuple[Place, ...], ...] = static()
    shape: tuple[int, ...] = static()

    @property
    def _runs(self) -> list[tuple[Block, tuple[Place, ...], int]]:
        return [(part, places, places[0].members) for part, places in zip(self.parts, self.places, strict=True)]

    @property
    def size(self) -> int:
        return sum(part.size * members for part, _, members in self._runs)

    @property
    def pooled(self) -> bool:
        return self.parts[0].pooled

    def _joined(self, pieces: Sequence[Arrays]) -> Arrays:
        names = [name for name in pieces[0] if all(name in piece for piece in pieces)]
        return {name: jnp.concatenate([piece[name].ravel() for piece in pieces]).reshape(self.shape) for name in names}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        pieces, log_prior, start = [], jnp.zeros(()), 0
        for part, places, members in self._runs:
            own = free[start : start + members * part.size].reshape(members, part.size)
            values, log_densities = jax.vmap(part.constrain)(own, _of_run(earlier, places))
            pieces.append(values)
            log_prior, start = log_prior + log_densities.sum(), start + own.size
        return self._joined(pieces), log_prior

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        pieces = [
            jax.vmap(part.draw)(jax.random.split(jax.random.fold_in(key, index), members), _of_run(earlier, places))
            for index, (part, places, members) in enumerate(self._runs)
        ]
        return self._joined(pieces)

    def _of_members(self, by_part: Sequence[Any]) -> dict[str, np.ndarray]:
        runs = zip(by_part, self._runs, strict=True)
        each = [np.resize(own, members * part.reports[self.name].size) for own, (part, _, members) in runs]
        return {self.name: np.concatenate(each).reshape(self.shape)}

    def upper_bounds(self) -> dict[str, np.ndarray]:
        return self._of_members([part.upper_bounds().get(self.name, math.inf) for part in self.parts])

    def fixed_values(self) -> dict[str, np.ndarray]:
        return self._of_members([part.fixed_values().get(self.name, math.nan) for part in self.parts])


class Stacked(Node):
    """Each member's predictor has length one on its last axis but one, along which the members are stacked.

    A member whose predictor is None has no parameters, and is zero on the link scale.
    """

    blocks: tuple[StackedBlock, ...]
    parts: tuple[Predictor | None, ...]
    places: tuple[tuple[Place, ...], ...] = static()
    lengths: tuple[int, ...] = static()
    labels: list[str] = host()

    @classmethod
    def of(cls, members: Mapping[str, Predictor | None], axis: str = "species") -> Self:
        parts: list[Predictor | None] = []
        lengths: list[int] = []
        for predictor in members.values():
            for name in (name for name, block in _blocks(predictor).items() if len(block.reports) > 1):
                raise InputError(
                    f"{name.removesuffix('_sd')} has a formula for each {axis}, and these take no spatial() term or "
                    "correlated slopes. Leave that out, or write slopes without correlations, as (x || group)."
                )
            if parts and _alike(parts[-1], predictor):
                lengths[-1] += 1
            else:
                parts.append(predictor)
                lengths.append(1)
        filled: dict[str, int] = {}
        places = []
        for part, length in zip(parts, lengths, strict=True):
            own = {name: block.reports[name] for name, block in _blocks(part).items()}
            places.append(tuple(Place(name, filled.get(name, 0), length, own[name].shape) for name in own))
            filled |= {name: filled.get(name, 0) + length * own[name].size for name in own}

        def stacked(name: str) -> StackedBlock:
            each = {label: _blocks(part)[name] for label, part in members.items() if name in _blocks(part)}
            runs = [run for run, part in enumerate(parts) if name in _blocks(part)]
            quantity = _joined_quantity({label: block.reports[name] for label, block in each.items()}, axis)
            texts = [block.priors for block in each.values()]
            by_member = {_row_of(label, row): text for label in each for row, text in each[label].priors.items()}
            is_one_prior = len(each) == len(members) and all(own == texts[0] and name in own for own in texts)
            return StackedBlock(
                name=name,
                reports={name: quantity},
                priors=texts[0] if is_one_prior else by_member,
                parts=tuple(_blocks(parts[run])[name] for run in runs),
                places=tuple(places[run] for run in runs),
                shape=quantity.shape,
            )

        return cls(
            blocks=tuple(map(stacked, filled)),
            parts=tuple(parts),
            places=tuple(places),
            lengths=tuple(lengths),
            labels=list(members),
        )

    def linear(self, params: Arrays) -> Array:
        pieces = [
            jnp.zeros((length, 1))
            if part is None
            else jax.vmap(part.linear, out_axes=-2)(_of_run(params, places)).squeeze(-3)
            for part, places, length in zip(self.parts, self.places, self.lengths, strict=True)
        ]
        *leading, _, units = np.broadcast_shapes(*((*piece.shape[:-2], 1, piece.shape[-1]) for piece in pieces))
        return jnp.concatenate([jnp.broadcast_to(piece, (*leading, piece.shape[-2], units)) for piece in pieces], -2)

    def __call__(self, params: Arrays) -> Array:
        return sigmoid(self.linear(params))

    def members(self, draws: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Predictor | None, Arrays]]:
        """Each member's label, its plain predictor, and its part of the draws, as that predictor names them."""
        labels = iter(self.labels)
        for part, places, length in zip(self.parts, self.places, self.lengths, strict=True):
            run = {place.name: place.cut(draws[place.name].reshape(len(draws[place.name]), -1)) for place in places}
            for member in range(length):
                yield next(labels), part, {name: values[:, member] for name, values in run.items()}


def _blocks(predictor: Predictor | None) -> dict[str, Block]:
    return {} if predictor is None else {block.name: block for block in predictor.blocks}


def _alike(one: Predictor | None, other: Predictor | None) -> bool:
    if one is None or other is None:
        return one is other
    (arrays, structure), (other_arrays, other_structure) = map(jax.tree.flatten, (one, other))
    return (
        one.design.formula.text == other.design.formula.text
        and [block.reports for block in one.blocks] == [block.reports for block in other.blocks]
        and structure == other_structure  # type: ignore[operator]
        and all(map(np.array_equal, [*arrays, one.known], [*other_arrays, other.known]))
    )


def _joined_quantity(each: Mapping[str, Quantity], axis: str) -> Quantity:
    """A further axis where the members agree on their own axes, and otherwise one axis that lists every element."""
    first = next(iter(each.values()))
    if all(quantity == first for quantity in each.values()) and axis not in first.axes:
        return Quantity({axis: list(each), **first.axes})
    cells = (cell for label, own in each.items() for cell in itertools.product([label], *own.axes.values()))
    return Quantity({f"{axis}:term": [", ".join(cell) for cell in cells]})

"""Repeated visits: the chance of what they recorded where a species is present, at a cost in step with those made."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.terms.formulas.predictor import LARGEST_ONE_HOT, Predictor, parts_of
from jaxeco.terms.formulas.stacked import Stacked
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays, Node, static

Part = TypeVar("Part", bound=Predictor | Stacked | None)

VISIT = -4
RUN_LENGTH = 4


def rearranged(part: Part, change: Callable[[np.ndarray], np.ndarray]) -> Part:
    """The predictor with `change` made to each of its arrays of cells."""
    if part is None:
        return part
    if isinstance(part, Stacked):
        return part.replace(parts=tuple(rearranged(each, change) for each in part.parts))  # type: ignore[return-value]
    return part.moved(lambda array: np.ascontiguousarray(change(array)))  # type: ignore[return-value]


def at_units(array: Any, units: Any) -> Any:
    """Some units of the last axis, unless the array is the same for all."""
    return array if array.shape[-1] == 1 else array[..., units]


def _shape(p: Predictor | Stacked) -> tuple[int, ...]:
    return np.broadcast_shapes(*(each.shape for each in parts_of(p, Predictor)))


def trials(p: Predictor | Stacked, made: Any) -> Any:
    """Counts by visit, added up if p is the same on all of them."""
    return made.sum(0, keepdims=True) if _shape(p)[VISIT] == 1 else made


class Runs(Node):
    """The visits that were made, cut into runs of RUN_LENGTH. A site has as many runs as it needs."""

    visit: np.ndarray  # [place in the run, season, 1, run]
    owner: np.ndarray  # [run]
    filled: np.ndarray  # as `visit`: false for the padding past the last visit
    shape: tuple[int, int, int] = static()  # visits, seasons, units

    @classmethod
    def of(cls, made: np.ndarray) -> Self:
        made = np.asarray(made.any(-2, keepdims=True))
        counts = -(-made.sum(0).max((0, 1)) // RUN_LENGTH)
        owner = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        position = (rank * RUN_LENGTH + np.arange(RUN_LENGTH)[:, None])[:, None, None]
        seasons = np.arange(made.shape[1])[:, None, None]
        visit = np.argsort(~made, 0, kind="stable")[np.minimum(position, len(made) - 1), seasons, 0, owner]
        return cls(visit=visit, owner=owner, filled=position < len(made), shape=(len(made), len(seasons), len(counts)))

    def pack(self, array: Any) -> Any:
        """From [..., visit, season, species, unit] to [..., place in the run, season, species, run]."""
        visits, seasons, units = self.shape
        species = array.shape[-2]
        broadcast = np.broadcast_to if isinstance(array, np.ndarray) else jnp.broadcast_to
        full = broadcast(array, (*array.shape[:VISIT], visits, seasons, species, units))
        return full[..., self.visit, np.arange(seasons)[:, None, None], np.arange(species)[:, None], self.owner]

    def by_unit(self, values: Array) -> Array:
        units = self.shape[2]
        if values.size * units > LARGEST_ONE_HOT:
            return jnp.zeros((*values.shape[:-1], units)).at[..., self.owner].add(values, indices_are_sorted=True)
        return jnp.where(self.owner == np.arange(units)[:, None], values[..., None, :], 0).sum(-1)


class Detection(Node):
    """p on [visit, season, species, unit], perhaps after one further axis, and how often each cell was `tried`.

    Where most visits were not made, the likelihood uses `packed`, which is p on `runs` of those that were.
    """

    p: Predictor | Stacked
    tried: np.ndarray
    runs: Runs | None = None
    packed: Predictor | Stacked | None = None

    @classmethod
    def of(cls, p: Predictor | Stacked, surveyed: np.ndarray) -> Self:
        tried = trials(p, surveyed.astype(float))
        if _shape(p)[VISIT] > 1 and _shape(p)[-1] > 1:
            runs = Runs.of(surveyed)
            if 2 * runs.visit.size * surveyed.shape[2] <= surveyed.size:
                return cls(p=p, tried=runs.pack(tried) * runs.filled, runs=runs, packed=rearranged(p, runs.pack))
        return cls(p=p, tried=np.ascontiguousarray(tried))

    def hits(self, detected: Array) -> Array:
        """Numbers of detections, laid out as `logit` is."""
        return trials(self.p, detected) if self.runs is None else self.runs.pack(detected) * self.runs.filled

    def logit(self, params: Arrays) -> Array:
        return (self.p if self.packed is None else self.packed).linear(params)

    def log_missed(self, logit: Array) -> Array:
        """The log chance of no detection on any visit [season, species, unit]."""
        return self.total(-self.tried * softplus(logit))

    def total(self, by_visit: Array) -> Array:
        return by_visit.sum(VISIT) if self.runs is None else self.runs.by_unit(by_visit.sum(VISIT))

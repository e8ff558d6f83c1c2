"""The range of distances that a survey covers, and its bins."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from jaxeco.data.source import as_list
from jaxeco.errors import InputError, listing

MOST_BINS = 1000


@dataclass(frozen=True)
class Strip:
    """Both limits are inside it. A distance on an inner cutpoint belongs to the nearer bin: [0, 5], (5, 10].

    `cutpoints` are all that were declared, those beyond the limits too, and are empty for exact distances.
    """

    point: bool
    left: float
    right: float
    cutpoints: tuple[float, ...] = ()

    @classmethod
    def of(cls, point: bool, truncation: Any, cutpoints: Any) -> Self:
        cuts = () if cutpoints is None else increasing(cutpoints)
        if cutpoints is not None and not 2 <= len(cuts) <= MOST_BINS + 1:
            raise InputError(
                f"cutpoints must be 2 to {MOST_BINS + 1:,} increasing distances from 0 up, such as [0, 25, 50, 100], "
                f"not {str(cutpoints)[:80]}."
            )
        if truncation is None and not cuts:
            raise InputError(
                "The distance family needs the limit of the search. Set truncation, such as truncation = 100, "
                "or for binned distances cutpoints, such as cutpoints = [0, 25, 50, 100]."
            )
        limits = (cuts[0], cuts[-1]) if truncation is None else increasing(truncation)
        if len(limits) not in (1, 2) or limits[-1] == 0:
            raise InputError(
                f"truncation must be a positive distance, or a pair such as [2, 15], not {truncation!r}. "
                "It is in the units of the distances."
            )
        left, right = limits if len(limits) == 2 else (cuts[0] if cuts else 0.0, limits[0])
        if cuts and not (left in cuts and right in cuts and left < right):
            raise InputError(
                f"truncation at {left if left not in cuts else right:g} does not keep whole bins. Binned distances can "
                f"be truncated only at a cutpoint: {listing(f'{cut:g}' for cut in cuts)}."
            )
        return cls(point, left, right, cuts)

    @property
    def edges(self) -> np.ndarray:
        """The limits, with the cutpoints between them."""
        return np.array([self.left, *(cut for cut in self.cutpoints if self.left < cut < self.right), self.right])

    @property
    def cover(self) -> float:
        """The area of a ring, or the width of both sides of a line."""
        return math.pi * (self.right**2 - self.left**2) if self.point else 2 * (self.right - self.left)

    def holds(self, distances: np.ndarray) -> np.ndarray:
        return (distances >= self.left) & (distances <= self.right)


def bin_labels(edges: np.ndarray) -> list[str]:
    return [f"{low:.6g}-{high:.6g}" for low, high in pairwise(edges)]


def increasing(given: Any) -> tuple[float, ...]:
    """The numbers, or none of them unless they rise from zero or more."""
    values = as_list(given)
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return ()
    rising = all(0 <= value < 1e100 for value in values) and all(low < high for low, high in pairwise(values))
    return tuple(map(float, values)) if rising else ()

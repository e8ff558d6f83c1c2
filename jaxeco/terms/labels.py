"""Names of quantities: one spelling serves a prior, a truth and a row of the summary."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Quantity:
    """The labels of something that a model reports.

    A "summary" quantity gets rows in the summary and is ranked in calibration. A "unit" quantity has a value for each
    site or animal, and is drawn on demand. A "tally" is a table of counts for predictive checks.
    """

    axes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    whole: bool = False
    role: Literal["summary", "unit", "tally"] = "summary"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def rows(self, name: str) -> list[str]:
        """`p` for a scalar, and `phi[F, 3]` for each element of an array, in C order."""
        if not self.axes:
            return [name]
        return [f"{name}[{', '.join(cell)}]" for cell in itertools.product(*self.axes.values())]


def plain(name: str) -> str:
    """A name as it is matched: spaces and the kind of quotation mark do not count."""
    return "".join(name.split()).replace('"', "'")


def numbered(start: int, stop: int) -> list[str]:
    """Labels from `start` to `stop`, both included."""
    return [str(number) for number in range(start, stop + 1)]

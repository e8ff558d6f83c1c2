"""A checked data set with its labels: what every reader makes and every family takes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from xarray import Variable

from jaxeco.data.account import Account


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays on named axes. It is stored whole with a fit, so it holds only arrays, text and JSON values.

    layout      The kind of data. A model can be fitted to another's simulations when they share it.
    name        The file's name, for messages.
    coords      The labels along each axis, as text. The first axis holds the units: sites, animals or transects.
    observed    The response, as numbers, with a finite filler in the gaps.
    covariates  Floats with NaN in the gaps, or text (an object array) with None in the gaps.
    facts       Whatever else the layout knows, such as the intervals between occasions.
    lines       For each unit, its row in the file.
    account     How the file was read. A fit keeps it in run.json, and not with the arrays.
    """

    layout: str
    name: str
    coords: dict[str, list[str]]
    observed: dict[str, Variable]
    covariates: dict[str, Variable] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    lines: np.ndarray | None = None
    account: Account = field(default_factory=Account)

    def size(self, axis: str) -> int:
        return len(self.coords[axis])

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: variable.values for name, variable in self.observed.items()}

"""Groups of animals: the combinations of some columns, and the gaps that a whole group shares."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.survey import Survey
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import group_labels


def columns_of(formulas: Mapping[str, str | None], known: Mapping[str, Any]) -> list[str]:
    """Those of the `known` columns that the formulas use, in their order."""
    written = (name for key, text in formulas.items() if text for name in parse_formula(text, key).all_columns)
    return list(dict.fromkeys(filter(None, (match_name(name, known) for name in written))))


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """The combinations of some columns that occur: their labels, and the group of each cell, or -1 if unused."""

    axes: dict[str, list[str]]
    index: np.ndarray
    examples: np.ndarray
    """The flat position of one cell of each group."""

    @classmethod
    def of(cls, grid: Grid, columns: Sequence[str], used: np.ndarray) -> "Groups":
        """The columns get an axis each if every combination occurs, and share one if not, as a formula's cells do."""
        used = np.broadcast_to(used, grid.shape)
        levels, codes = [], [np.zeros(used.sum(), int)]
        for name in columns:
            own, values = pd.factorize(np.broadcast_to(grid.columns[name], grid.shape)[used], use_na_sentinel=False)
            labels = group_labels([values])
            levels.append(grid.levels(name, labels))
            codes.append(pd.Index(levels[-1]).get_indexer(labels)[own])
        cells, first, group = np.unique(np.stack(codes, 1), axis=0, return_index=True, return_inverse=True)
        axes = dict(zip(columns, levels, strict=True))
        if np.prod([float(len(own)) for own in levels]) != len(cells):
            rows = [", ".join(own[code] for own, code in zip(levels, cell[1:], strict=True)) for cell in cells]
            axes = {":".join(columns): rows}
        index = np.full(grid.shape, -1)
        index[used] = group.ravel()
        return cls(axes, index, np.flatnonzero(used)[first])


def with_shared_gaps(real: Survey, columns: Sequence[str], stated: Collection[str]) -> Survey:
    """Only the gaps of whole groups, which hold for animals never caught too. A `stated` column makes new groups."""
    if "watched" not in real.observed:
        return real
    kept = [name for name in columns if not match_name(name, [*stated])]
    group = Groups.of(Grid.over(real, "animal"), kept, np.ones(1, bool)).index
    watched = real.observed["watched"]
    shared = watched.copy(data=pd.DataFrame(watched.values).groupby(group).transform("any").to_numpy())
    return dataclasses.replace(real, observed=real.observed | {"watched": shared})

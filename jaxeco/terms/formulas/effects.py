"""Random effects: the groups that a formula names, and the blocks of their effects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import natural_order
from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.formulas.coefficients import Effects
from jaxeco.terms.formulas.design import distinct_cells
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.lookup import Lookup
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import POSITIVE, Priors


def group_labels(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The label of each row's group, for `(1 | a)` or `(1 | a:b)`."""
    texts = [[f"{value:.15g}" if isinstance(value, float) else str(value) for value in column] for column in columns]
    return np.array([":".join(cell) for cell in zip(*texts, strict=True)], object)


def random_effects(
    name: str, groups: Sequence[tuple[str, ...]], grid: Grid, priors: Priors
) -> tuple[list[Block], tuple[Lookup, ...]]:
    if not groups:
        return [], ()
    titles = [":".join(group) for group in groups]
    blocks: list[Block] = [Parameter.of(f"{name}_sd", priors, "HalfNormal(1)", Quantity({"group": titles}), POSITIVE)]
    lookups = []
    for which, (title, group) in enumerate(zip(titles, groups, strict=True)):
        names = [grid.column(written, name) for written in group]
        first, index = distinct_cells([grid.columns[column] for column in names], grid.in_use(names, name))
        labels = group_labels([np.broadcast_to(grid.columns[column], index.shape).ravel()[first] for column in names])
        order = sorted(range(len(labels)), key=lambda level: natural_order(labels[level]))
        effect = f"{name}_by_{title}"
        reports = {effect: Quantity({title: list(labels[order])})}
        blocks.append(Effects(name=effect, reports=reports, count=len(labels), sd=f"{name}_sd", which=which))
        lookups.append(Lookup.of(np.argsort(order)[np.maximum(index, 0)], len(labels)))
    return blocks, tuple(lookups)


def known_groups(block: Block, group: Sequence[str], columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each row's place among the groups of a block of effects."""
    labels = list(block.reports[block.name].axes[":".join(group)])
    index = pd.Index(labels).get_indexer(pd.Index(group_labels([columns[name] for name in group])))
    if (index < 0).any():
        raise InputError(f"(1 | {':'.join(group)}) has no effect for some of them. Make it categorical.")
    return index

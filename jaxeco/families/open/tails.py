"""Which moments an abundance has, where it is scaled up from the animals caught. sums/tails.py has the argument."""

from collections.abc import Sequence

import numpy as np

from jaxeco.sums.tails import rarity, tail_orders
from jaxeco.terms.formulas.predictor import Predictor


def vanishing_orders(p: Predictor, recaptures: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """For each mask of `places`, how fast the posterior dies away as p vanishes there. All are on the grid of p."""
    if p.cells is None:
        return np.full(len(places), rarity(p) + recaptures.sum())
    index, by_prior = np.broadcast_to(p.cells.index, recaptures.shape), tail_orders(p.blocks[0], "zero")
    by_cell = by_prior + np.bincount(index.ravel(), recaptures.ravel(), len(by_prior))[: len(by_prior)]
    return np.array([by_cell[np.unique(index[own])].sum() if own.any() else np.inf for own in places])

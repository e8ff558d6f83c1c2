"""How long a tail N has without a bound, in each closed model. sums/tails.py says what the order of a tail decides.

    M0, Mt        a + recaptures, where a adds up the first shapes of the beta priors on p
    Mb            a: as p[first] vanishes, first captures spread evenly, which some chance always remains for
    beta          a: as the mean of p vanishes, a few animals keep a high p and give all the recaptures
    mixture       a + the recaptures, or what it costs the priors to keep a few animals in a class far above
    logit-normal  between those, by how fast the prior on the sd lets it grow

A normal prior on the logit of p has a = infinity, and leaves N every moment.
"""

import math

import numpy as np

from jaxeco.sums.heterogeneity import Alike, Beta, LogitNormal, Mixture
from jaxeco.sums.tails import priors_of, rarity, tail_orders
from jaxeco.terms.formulas.predictor import Predictor

LIGHT_TAILED = ("HalfNormal", "TruncatedNormal")


def orders_by_group(
    p: Predictor, mixing: Alike, times: np.ndarray, freq: np.ndarray, group: np.ndarray, conditional: bool
) -> np.ndarray:
    """[2, group]: the order of the tail, and how many groups grow with this one. `times` counts each row's captures."""
    groups = group.max(initial=0) + 1
    if p.cells is None or not len(freq):
        order = _order(mixing, rarity(p), times, freq)
        if p.shape[1] > 1 and math.isfinite(order):
            response = tail_orders(p.blocks[0], "high")[1:].min(initial=math.inf)
            order = min(order, _order(mixing, rarity(p), np.ones_like(times), freq) + response)
        return np.tile([[order], [groups]], groups)
    cells, of_cells = np.where(p.known, p.cells.index, -1), np.append(tail_orders(p.blocks[0], "zero"), 0)
    kinds, kind = np.unique(cells, axis=0, return_inverse=True)
    kind, orders = np.broadcast_to(kind.ravel(), freq.shape), np.zeros(len(kinds))
    for at, (first, again) in enumerate(kinds[:, [0, -1]]):
        own, is_shared = kind == at, bool(set(first) & set(again) - {-1})
        orders[at] = _order(mixing, of_cells[np.unique(first)].sum(), times[own] ** is_shared, freq[own])
    found = []
    for number in range(groups):
        own = np.unique(kind[group == number])
        # The other kinds of animal must be as hard to catch, or else rare, which costs a uniform share one power.
        others = np.minimum(orders[own], 0 if conditional else 1)
        found.append([np.min(orders[own] + others.sum() - others), len(np.unique(group[np.isin(kind, own)]))])
    return np.array(found).T


def _order(mixing: Alike, a: float, times: np.ndarray, freq: np.ndarray) -> float:
    recaptures = float(freq @ np.maximum(times - 1, 0))
    if isinstance(mixing, Beta) or not math.isfinite(a):
        return a
    if isinstance(mixing, Mixture):
        above = np.cumsum(tail_orders(mixing.share, "zero")[::-1])[::-1][1:]
        return a + min(recaptures, np.min(tail_orders(mixing.spread, "high") + above))
    if isinstance(mixing, LogitNormal) and math.isinf(mixing.spread.supports[0][1]):
        (prior,) = priors_of(mixing.spread)
        return _logit_normal_order(a, prior["scale"] if prior and prior.name in LIGHT_TAILED else math.inf, times, freq)
    return a + recaptures


def _logit_normal_order(a: float, scale: float, times: np.ndarray, freq: np.ndarray) -> float:
    """With logit(p) = -L and sd^2 = c L, k captures have a chance of exp(-L cost(k, c)). The cheapest c decides."""
    c, counts = np.linspace(0, 1, 1001)[1:, None], np.bincount(times, freq, 2)[1:]
    k = np.arange(1, len(counts) + 1)
    cost = np.where(k * c < 1, k - k**2 * c / 2, 1 / (2 * c))
    return float(np.min((a + c[:, 0] / (2 * scale**2) + (cost - cost[:, :1]) @ counts) / cost[:, 0]))

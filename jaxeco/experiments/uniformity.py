"""Are ranks uniform? Simultaneous ECDF bands (Sailynoja, Burkner and Vehtari 2022), computed exactly.

At each possible rank, the number of ranks up to it is binomial. The statistic is the smallest two-sided tail
probability along the way, and its p-value is the chance that uniform ranks leave the band that it defines.
"""

from functools import lru_cache

import numpy as np
from scipy.special import bdtr, bdtrc, gammaln, ndtri

NEGLIGIBLE = 1e-10
CLEAR = 3
"""Standard errors beyond which a shift or a change of spread is named in a diagnosis."""


class RankTest:
    """For `count` ranks, each from 0 to `draws`."""

    def __init__(self, count: int, draws: int) -> None:
        self.count, self.draws = count, draws
        self._shares = np.arange(1, draws + 1) / (draws + 1)
        reach = int(4 * np.sqrt(count)) + 10
        self._counts = np.clip(
            np.round(count * self._shares).astype(int)[:, None] + np.arange(-reach, reach + 1), 0, count
        )
        self._tails = self._tail(self._counts, self._shares[:, None])

    def _tail(self, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
        above = np.where(counts > 0, bdtrc(np.maximum(counts - 1, 0), self.count, shares), 1)
        return 2 * np.minimum(bdtr(counts, self.count, shares), above)

    def _limits(self, tail: float) -> tuple[np.ndarray, np.ndarray]:
        """The counts whose tail probability is above `tail`. Mirror images differ by rounding, hence the margin."""
        inside = self._tails > tail * (1 + 1e-9)
        return np.where(inside, self._counts, self.count + 1).min(1), np.where(inside, self._counts, -1).max(1)

    def _chance_outside(self, tail: float) -> float:
        # A multinomial is independent Poissons given their total, so each step is one convolution.
        rate = self.count / (self.draws + 1)
        steps = np.arange(int(rate + 10 * np.sqrt(rate)) + 30)
        poisson = np.exp(steps * np.log(rate) - rate - gammaln(steps + 1))
        mass, first = np.ones(1), 0
        for low, high in (*zip(*self._limits(tail), strict=True), (self.count, self.count)):
            low = max(low, first)
            mass, first = np.convolve(mass, poisson)[low - first : max(high + 1 - first, 0)], low
            if not len(mass):
                return 1.0
        log_total = self.count * np.log(self.count) - self.count - gammaln(self.count + 1)
        return float(np.clip(1 - mass[0] / np.exp(log_total), tail / 2, 1))

    def p_value(self, ranks: np.ndarray) -> float:
        counts = np.cumsum(np.bincount(ranks, minlength=self.draws + 1))[:-1]
        tail = float(self._tail(counts, self._shares).min())
        return self._chance_outside(tail) if tail > NEGLIGIBLE else tail * self.draws

    def band(self, false_alarm: float) -> dict[str, list[float]]:
        """Limits on the ECDF at each rank, which uniform ranks cross with a chance of `false_alarm` at most."""
        safe, unsafe = false_alarm / self.draws, min(2 * false_alarm, 1)
        for _ in range(16):
            middle = np.sqrt(safe * unsafe)
            safe, unsafe = (middle, unsafe) if self._chance_outside(middle) <= false_alarm else (safe, middle)
        lower, upper = self._limits(safe)
        return {"lower": [*(lower / self.count).tolist(), 1.0], "upper": [*(upper / self.count).tolist(), 1.0]}


rank_test = lru_cache(maxsize=4)(RankTest)


def diagnosis(ranks: np.ndarray, draws: int) -> str:
    """What ranks that failed say about the posterior. A low rank is a truth below most of the draws."""
    scores = ndtri((np.arange(draws + 1) + 0.5) / (draws + 1))
    seen = scores[ranks] / scores.std()
    shift, stretch = seen.mean(), np.log(max(seen.std(), 1e-9))
    words = []
    if abs(shift) * np.sqrt(len(ranks)) > CLEAR:
        words.append("biased high" if shift < 0 else "biased low")
    # A strong bias piles the ranks at one end, which shrinks their spread without the posterior being wide.
    if abs(stretch) * np.sqrt(2 * len(ranks)) > CLEAR and (stretch > 0 or abs(shift) < 0.5):
        words.append("too narrow" if stretch > 0 else "too wide")
    return " and ".join(words) or "of the wrong shape"

"""An empirical Bayes estimate of N under beta heterogeneity, after Huggins (2002, Aust. N. Z. J. Stat. 44:55-62).

The beta distribution is fitted by moments to X, the captures of each animal seen in T occasions:

    E[X (X - 1)] / E[X] = (T - 1) (p theta + 1) / (theta + 1),    E[X] = T p / s,    s = 1 - P(never caught)

and N is Horvitz and Thompson's n / s. It uses no prior, so it is a second opinion on the posterior.
"""

import numpy as np
import pandas as pd

RESAMPLES = 2000
HALVINGS = 50
LEAST_P = 1e-9


def moment_estimates(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """N, p and theta from [..., T] counts of the animals caught 1 to T times. N is infinite where no beta will do."""
    occasions = frequencies.shape[-1]
    times, seen = np.arange(1, occasions + 1), frequencies.sum(-1)
    mean = frequencies @ times / seen
    again = frequencies @ (times * (times - 1)) / (frequencies @ times) / (occasions - 1)

    def chance_seen(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Where the captures vary less than binomial ones, theta is infinite and this is M0.
        spread = np.maximum(again - p, 0) / np.maximum(1 - again, LEAST_P)
        log_missed = np.log1p(-p[..., None] / (1 + spread[..., None] * (times - 1))).sum(-1)
        return -np.expm1(log_missed), spread

    low, high = np.full(mean.shape, LEAST_P), np.full(mean.shape, 1 - LEAST_P)
    for _ in range(HALVINGS):
        p = (low + high) / 2
        is_low = occasions * p / chance_seen(p)[0] < mean
        low, high = np.where(is_low, p, low), np.where(is_low, high, p)
    chance, spread = chance_seen(p)
    with np.errstate(divide="ignore"):
        return np.where(low > LEAST_P, seen / chance, np.inf), p, 1 / spread


def empirical_bayes(frequencies: np.ndarray) -> pd.DataFrame:
    """The estimates, with the 95% percentile intervals of a bootstrap that draws the whole population again."""
    estimates, seen = np.array(moment_estimates(frequencies)), frequencies.sum()
    limits = np.full((2, 3), np.nan)
    if np.isfinite(size := estimates[0]):
        shares = np.append(frequencies, max(size - seen, 0))
        resampled = np.random.default_rng(0).multinomial(round(size), shares / shares.sum(), RESAMPLES)[:, :-1]
        again = moment_estimates(resampled[resampled.any(1)])
        limits = np.quantile(again, [0.025, 0.975], axis=1, method="inverted_cdf")
        limits[0, 0] = max(limits[0, 0], seen)
    names = pd.Index(["N", "p", "heterogeneity_theta"], name="name")
    return pd.DataFrame({"estimate": estimates, "low": limits[0], "high": limits[1]}, names)

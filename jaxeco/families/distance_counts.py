"""Warnings that the counts on the transects vary more than the formula for density allows."""

import math

import numpy as np
from scipy.special import chdtri

LEAST_RATIO = 1.5
LEAST_STANDARD_ERRORS = 4
FALSE_ALARM = 1e-3
"""Of the warning that regions differ."""


def count_cautions(
    counts: np.ndarray, rates: np.ndarray, region: np.ndarray, has_local_effects: bool, reports_regions: bool
) -> list[tuple[str, str]]:
    """`rates` are in proportion to the counts expected on each transect, without any effect of its own."""
    cautions = []
    statistic, mean, variance = _pearson(counts, rates, region)
    ratio = statistic / mean if mean else 1.0
    is_beyond_chance = statistic > mean + LEAST_STANDARD_ERRORS * math.sqrt(max(variance, 1))
    if ratio > LEAST_RATIO and is_beyond_chance and not has_local_effects:
        example = "~ region + (1 | transect)" if reports_regions else "~ (1 | transect)"
        message = (
            f"Counts vary {ratio:.1f} times as much between transects as the model allows, so the intervals of "
            f'density and N are too narrow. Add (1 | transect) to the formula for density, as in "{example}".'
        )
        cautions.append(("overdispersed", message))
    if reports_regions:
        totals = np.bincount(region, counts)
        between, freedom, _ = _pearson(totals, np.bincount(region, rates), np.zeros(len(totals), int))
        if freedom and between > max(ratio, 1) * chdtri(freedom, FALSE_ALARM):
            message = (
                "The regions' counts differ by more than the model allows, so N_region is wrong, and so is N unless "
                'effort is in proportion to area. Add region to the formula for density, as in "~ region".'
            )
            cautions.append(("regions_differ", message))
    return cautions


def _pearson(counts: np.ndarray, rates: np.ndarray, group: np.ndarray) -> tuple[float, float, float]:
    """Pearson's statistic, with its mean and variance were the counts of each group multinomial.

    The variance is exact (Haldane 1937, Biometrika 29:133-143), which keeps sparse counts from raising the alarm.
    """
    used = (np.bincount(group, counts)[group] > 0) & (rates > 0)
    counts, rates, group = counts[used], rates[used], np.unique(group[used], return_inverse=True)[1]
    total, cells, share = np.bincount(group, counts), np.bincount(group), rates / np.bincount(group, rates)[group]
    statistic, mean = np.sum((counts - total[group] * share) ** 2 / (total[group] * share)), np.sum(cells - 1)
    return statistic, mean, 2 * mean + np.sum((np.bincount(group, 1 / share) - cells**2 - 2 * cells + 2) / total)
